import errno
import signal
import time

import pytest
from qtpy.QtCore import Qt, QTimer
from qtpy.QtTest import QTest

from gapless.app.gui.live.properties import PropertyDialog
from gapless.app.live.worker import PreviewWorker
from gapless.drivers.buffer.ring import RingBuffer
from gapless.drivers.recording import recorder
from gapless.storage import open_recording
from support.cameras import wait_until
from support.disks import before_each_frame_write
from support.instruments import TINY
from support.window import PATIENCE_S, press, problem, wait

QUICK = TINY.replace(frame_rate_fps=20)


@pytest.fixture
def window(open_window, monkeypatch):
    """Live, without the previews, which cost the most and which no test here looks at."""
    monkeypatch.setattr(PreviewWorker, "_preview", lambda *_: None)
    monkeypatch.setattr(PreviewWorker, "_renew_raw", lambda *_: None)
    window = open_window(QUICK, specimen="empty")
    window.panel.show_page(window.panel.live.recording)
    window.qt.activateWindow()
    wait(window, window.qt.isActiveWindow)
    press(window, window.panel.live.start)
    wait(window, lambda: window.panel.live.session.running)
    return window


def type_into(control, text):
    """Without Enter, as people do."""
    control.native.setFocus()
    control.native.selectAll()
    QTest.keyClicks(control.native, text)


def finished(window):
    recordings = window.panel.live.session.recordings
    wait(window, lambda: recordings.finished and not recordings.busy)
    return open_recording(recordings.finished[0])


def test_the_frame_of_the_click_is_in_the_file_though_memory_comes_slowly(window, monkeypatch):
    def stamping(self, slot, *rest):
        slot.pixels[0, 0, 0, :2] = divmod(self.next_number, 256)
        publish(self, slot, *rest)

    def slow(function):
        def a_few_frames_later(*arguments, **options):
            since = ring.next_number
            wait_until(lambda: ring.next_number > since + 6 or not live.session.running)
            return function(*arguments, **options)

        return a_few_frames_later

    live, ring, publish = (
        window.panel.live,
        window.panel.live.session.array.ring,
        RingBuffer.publish,
    )
    monkeypatch.setattr(RingBuffer, "publish", stamping)
    live.recording.length.value, live.recording.pre_trigger.value = 0.25, 0.25
    wait(window, lambda: "It fits" in live.recording.space.text() and ring.history_frames)
    wait(window, lambda since=ring.next_number: ring.next_number > since + 6)
    monkeypatch.setattr(RingBuffer, "allocate", slow(RingBuffer.allocate))
    monkeypatch.setattr(recorder, "prepare_recording", slow(recorder.prepare_recording))
    live.record.pressed.connect(lambda: clicked.append(ring.next_number))
    clicked = []
    press(window, live.record)
    with finished(window) as recording:
        stamps = [int.from_bytes(frame.pixels[0, 0, 0, :2]) for frame in recording]
        assert (recording.complete, len(recording.lost)) == (True, 0)
    assert stamps == list(range(stamps[0], stamps[0] + 10))
    assert clicked[0] in stamps


def test_notes_a_stimulus_a_mark_and_a_change_reach_the_file_as_they_were_typed(window):
    live, tab = window.panel.live, window.panel.live.recording
    wait(window, lambda: live.operate.presets.groups)
    press(window, tab.stimuli.add)
    (flash,) = tab.stimuli.rows
    assert (flash.target.value, flash.value.value) == ("Stimulus", "On")
    for control, text in (
        (tab.strain, "N2"),
        (tab.condition, "fed"),
        (tab.event_name, "food added"),
        (flash.start, "0,1"),
        (flash.duration, "0.1"),
        (tab.length, "100"),
    ):
        type_into(control, text)
    QTest.keyClick(tab.length.native, Qt.Key.Key_F7)
    press(window, live.mark)
    wait(window, lambda: any(event.ends for event in live.session.array.recent_events.copy()))
    assert live.session.recordings.current.protocol.frames == 2000

    live.set_up.cameras.properties.click()
    dialog, operate = window.panel.findChild(PropertyDialog), live.operate
    wait(window, lambda: "Gain" in dialog.editors)
    fixed = (
        tab.length,
        tab.strain,
        live.set_up.cameras.source.camera,
        live.set_up.cameras.faults.timeout,
        operate.controls.gain,
    )
    assert not any(each.native.isEnabled() for each in fixed)
    fixed = (dialog.editors["Gain"], live.snap, live.record, tab.stimuli.add)
    assert not any(each.isEnabled() for each in fixed)
    operate.controls.light.value = 50
    wait(window, lambda: live.session.array.controls.illumination == 0.5)
    press(window, live.stop)
    with finished(window) as recording:
        record = recording.record
    assert record.notes == {"strain": "N2", "condition": "fed"}
    ((onset, end),) = record.stimuli()
    assert 0.1 <= onset.t_s + 0.05 < end.t_s + 0.05
    assert {("mark", "food added"), ("change", "illumination")} <= {
        (event.kind, event.name) for event in record.events
    }
    assert live.session.running
    wait(window, tab.length.native.isEnabled)


def test_a_time_lapse_goes_on_in_another_folder_when_its_disk_stays_bad(
    window, answer, monkeypatch, tmp_path
):
    def refuse(_):
        if not (current := live.session.recordings.current) or current.path.parent != other:
            raise OSError(errno.ENOSPC, "No space left on device")

    live, tab, other = window.panel.live, window.panel.live.recording, tmp_path / "other"
    other.mkdir()
    tab.length.value, tab.bursts.value, tab.interval.value = 0.1, 2, 0.2
    assert not tab.pre_trigger.enabled
    wait(window, lambda: "4 frames" in tab.space.text() and "It fits" in tab.space.text())
    before_each_frame_write(monkeypatch, refuse)
    press(window, live.record)
    wait(window, lambda: "Save elsewhere" in problem(window))
    answer(other)
    press(window, tab.elsewhere)
    with finished(window) as recording:
        assert (recording.path.parent, len(recording), recording.complete) == (other, 4, True)
    wait(window, lambda: not problem(window) and live.light.text() == "Light off")


@pytest.mark.parametrize("way_out", ["close", "SIGHUP" if hasattr(signal, "SIGHUP") else "SIGTERM"])
def test_the_light_and_a_stimulus_go_off_on_the_way_out(window, answer, way_out):
    live, tab, array = (
        window.panel.live,
        window.panel.live.recording,
        window.panel.live.session.array,
    )
    wait(window, lambda: live.operate.presets.groups)
    press(window, tab.stimuli.add)
    tab.stimuli.rows[0].start.value, tab.stimuli.rows[0].duration.value = 0, 90
    tab.length.value = 100
    press(window, live.record)
    wait(window, lambda: array.current_preset("Stimulus") == "On")
    assert array.light_on
    answer(True)
    by_signal = way_out != "close" and getattr(signal, way_out)
    QTimer.singleShot(0, lambda: signal.raise_signal(by_signal) if by_signal else window.qt.close())
    deadline_s = time.monotonic() + PATIENCE_S
    window.run(lambda: time.monotonic() > deadline_s)
    window.close()
    assert not array.light_on
    with open_recording(live.session.recordings.finished[0]) as recording:
        assert recording.complete
    assert array.recent_events[-1].ends
