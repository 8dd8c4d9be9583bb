import json
import logging
import signal

from qtpy.QtCore import QPoint, Qt, QTimer
from qtpy.QtWidgets import (
    QAbstractButton,
    QAbstractSlider,
    QAbstractSpinBox,
    QApplication,
    QComboBox,
    QLineEdit,
    QPlainTextEdit,
    QScrollArea,
    QScrollBar,
    QTabBar,
    QTableView,
    QTextBrowser,
    QWidget,
)

from gapless.app.desktop.preferences import preferences_path
from gapless.app.gui import dialogs
from gapless.optics import save_instrument
from support.experiments import SLOW
from support.window import named, press, previews, problem, reviewed, type_key, wait

CONTROLS = (QAbstractButton, QAbstractSlider, QAbstractSpinBox, QComboBox, QLineEdit, QTableView)
PARTS_OF_CONTROLS = (QAbstractSpinBox, QComboBox, QTabBar, QTableView)


def test_settings_and_layout_are_remembered_and_a_damaged_file_is_set_aside(open_window, tmp_path):
    save_instrument(SLOW, tmp_path / "slow.toml")
    preferences_path().parent.mkdir()
    preferences_path().write_bytes(b'{"format_version": 1, "name": "wor')
    first = open_window(str(tmp_path / "slow.toml"), remember=True)
    wait(first, lambda: "window.damaged-1.json" in problem(first))
    operate = first.panel.live.operate
    first.panel.live.recording.name.value = "mutants"
    operate.controls.gain.value = 2
    operate.controls.focus.value = 30
    press(first, named(first.panel, "Layers"))
    first.qt.resize(1200, 720)
    wait(first, lambda: not first.panel.live.session.jobs.current)
    first.close()
    assert json.loads(preferences_path().read_text())["format_version"] == 2

    second = open_window(None, remember=True)
    live = second.panel.live
    assert (live.recording.name.value, live.set_up.cameras.source.instrument.value) == (
        "mutants",
        "slow.toml",
    )
    assert (second.qt.width(), second.qt.height()) == (1200, 720)
    assert second.qt.findChild(QWidget, "layer list").isVisible()
    press(second, live.snap)
    previews(second)
    assert (live.session.array.controls.gain, live.session.array.controls.focus_um) == (2, 0)


def test_every_control_has_a_label_and_a_tooltip_and_all_fits_a_laptops_screen(window, results):
    panel = window.panel
    window.qt.resize(1366, 768 - 30)  # less a title bar
    press(window, panel.live.start)
    wait(window, lambda: "It fits" in panel.live.recording.space.text())
    press(window, panel.live.stop)
    panel.open(results)
    reviewed(window)
    for tab in range(panel.tabs.count()):
        panel.tabs.setCurrentIndex(tab)
        page = panel.tabs.currentWidget().findChild(QScrollArea)
        wait(window, page.widget().isVisible)
        needed = page.widget().minimumSizeHint()
        assert needed.width() <= page.width()
        assert max(needed.height(), page.widget().heightForWidth(page.width())) <= page.height()
    assert (window.qt.width(), window.qt.height()) == (1366, 738)

    controls = [
        widget
        for widget in panel.findChildren(QWidget)
        + panel.review.playback.dock.widget().findChildren(QWidget)
        if isinstance(widget, CONTROLS)
        and not isinstance(widget, QScrollBar)
        and not any(isinstance(above, PARTS_OF_CONTROLS) for above in ancestors(widget))
    ]
    assert len(controls) > 50
    for control in controls:
        label = control.accessibleName() or control.text()
        assert label
        assert control.toolTip(), label
        if isinstance(control, QAbstractSpinBox):
            assert label.endswith(")"), f"{label} has no unit"


def ancestors(widget):
    while widget := widget.parentWidget():
        yield widget


def test_the_frame_is_steady_and_stop_and_help_are_at_hand(open_window):
    window = open_window(remember=True)
    panel, session = window.panel, window.panel.live.session
    assert window.qt.size() == window.qt.screen().availableSize()
    QApplication.processEvents()
    corner = panel.page.mapToGlobal(QPoint())
    for number in range(6):
        logging.getLogger("gapless").error("fault %d: %s", number, "a long story " * 30)
    press(window, panel.live.start)
    previews(window)
    newest = panel.footer.messages[0]
    assert "Fault 5" in newest.text()
    assert newest.height() >= newest.heightForWidth(newest.width())  # no line is cut
    assert panel.page.mapToGlobal(QPoint()) == corner
    press(window, panel.footer.more)
    assert "Fault 0" in window.qt.findChild(QPlainTextEdit).toPlainText()
    window.qt.findChild(QPlainTextEdit).close()
    panel.show_page(panel.review)
    assert panel.live.stop.isVisible()

    actions = {action.text(): action for action in window.viewer.window.help_menu.actions()}
    actions["Keys and Mouse"].trigger()
    actions["gapless Manual"].trigger()
    pages = [each for each in window.qt.findChildren(QTextBrowser) if each.window() != window.qt]
    keys, manual = (page.toPlainText() for page in pages)
    assert all(key in keys for key in ("F8", "Ctrl+Y", "Shift-click"))
    assert "microscope" in manual

    panel.parent().hide()
    assert named(window.qt.statusBar(), "■ Stop").isVisible()
    type_key(window, Qt.Key.Key_F8)
    wait(window, lambda: not session.running)
    panel.parent().show()
    wait(window, lambda: not panel.live.stop.isVisible())  # review has only its own controls
    panel.parent().hide()
    window.close()
    assert open_window(None, remember=True).panel.isVisible()


def test_ctrl_c_ends_the_window_though_a_question_is_open(window, request):
    before = signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))

    def ask():
        QTimer.singleShot(0, lambda: signal.raise_signal(signal.SIGINT))
        answers.append(dialogs.confirm(window.panel, "Close", "Stop it and close?"))

    answers = []
    QTimer.singleShot(0, ask)
    window.run()
    assert answers == [False]
