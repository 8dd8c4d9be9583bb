import threading
from concurrent.futures import Future

from psygnal import SignalInstance, emit_queued
from qtpy.QtCore import QEvent, QObject
from qtpy.QtWidgets import QApplication

from gapless.app.gui.relay import follow, when_done


def on_another_thread(action, *values):
    thread = threading.Thread(target=action, args=values)
    thread.start()
    thread.join()


def test_announcements_arrive_on_the_main_thread_past_errors_until_their_owner_is_gone(caplog):
    signal, owner, heard = SignalInstance((int,)), QObject(), []
    follow(signal, lambda value: heard.append((6 // value, threading.current_thread())), owner)
    for value in (0, 2):
        on_another_thread(signal.emit, value)
    emit_queued()
    assert heard == [(3, threading.main_thread())]
    assert "ZeroDivisionError" in caplog.text

    on_another_thread(signal.emit, 3)
    owner.deleteLater()
    QApplication.sendPostedEvents(owner, QEvent.Type.DeferredDelete)
    emit_queued()
    assert (len(heard), len(signal)) == (1, 0)


def test_a_job_gives_its_result_or_else_says_that_it_has_none():
    owner, heard, futures = QObject(), [], [Future() for _ in range(3)]
    for future in futures:
        when_done(future, heard.append, owner, otherwise=lambda: heard.append("none"))
    on_another_thread(futures[0].set_result, 7)
    on_another_thread(futures[1].set_exception, OSError())
    on_another_thread(futures[2].cancel)
    assert not heard
    emit_queued()
    assert heard == [7, "none", "none"]
