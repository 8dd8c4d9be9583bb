import pytest
from magicgui.widgets import LineEdit
from qtpy.QtCore import QPoint, QPointF, Qt, QTimer
from qtpy.QtGui import QWheelEvent
from qtpy.QtTest import QTest
from qtpy.QtWidgets import QApplication, QDialog

from gapless.app.gui.widgets import button, choice, column, field, form, holding, number


class Form:
    def __init__(self):
        self.acted, self.stopped, self.named = [], [], []
        self.length = number("Length (s)", "tip", -5, 2000)
        self.length.value = 2
        self.binning = choice("Binning", "tip", [1, 2, 4])
        self.name = field(LineEdit, "Name", "tip")
        self.name.native.editingFinished.connect(lambda: self.named.append(self.name.value))
        self.record = button("Record", "tip", lambda: self.acted.append(self.length.value), "F7")
        self.stop = button("Stop", "tip", lambda: self.stopped.append(1), "F8", urgent=True)
        controls = form(self.length, self.binning, self.name)
        self.page = holding(column(self.record, self.stop, controls))

    def type(self, control, text):
        control.native.setFocus()
        control.native.selectAll()
        QTest.keyClicks(control.native, text)

    def press(self, key):
        QTest.keyClick(QApplication.focusWindow(), key)


@pytest.fixture
def shown(qtbot):
    made = Form()
    qtbot.addWidget(made.page)
    made.page.show()
    made.page.activateWindow()
    qtbot.waitUntil(made.page.isActiveWindow, timeout=60_000)
    return made


@pytest.mark.parametrize("finish", [Qt.Key.Key_F7, Qt.Key.Key_Return, Qt.Key.Key_Tab])
def test_a_typed_number_is_taken_as_meant_or_refused_aloud(shown, finish, caplog):
    meant = {"8": 8, "1,5": 1.5, " 2.5": 2.5, "1e3": 1000, "-,25": -0.25, "0,126": 0.13}
    for typed, value in meant.items():
        shown.type(shown.length, typed)
        shown.press(finish)
        assert shown.length.value == value
    for typed in ("1,000", "2001", "-6", "1.2.3", "8 s", "nan"):
        shown.type(shown.length, typed)
        shown.press(finish)
        assert shown.length.native.text() == "0.13"
        assert f"Length (s) cannot be {typed!r}" in caplog.text
    assert shown.acted == (list(meant.values()) if finish == Qt.Key.Key_F7 else [])


def test_typed_text_is_finished_before_a_key_acts(shown):
    shown.type(shown.name, "N2")
    shown.press(Qt.Key.Key_F7)
    assert shown.named == ["N2"]


def test_the_wheel_changes_only_the_control_with_the_focus(shown):
    def turn(control):
        at, no_key = QPointF(5, 5), Qt.KeyboardModifier.NoModifier
        how = (Qt.MouseButton.NoButton, no_key, Qt.ScrollPhase.NoScrollPhase, False)
        QApplication.sendEvent(control.native, QWheelEvent(at, at, QPoint(), QPoint(0, -120), *how))
        return control.value

    assert (turn(shown.length), turn(shown.binning)) == (2, 1)
    shown.length.native.setFocus()
    assert (turn(shown.length), turn(shown.binning)) == (1, 1)


def test_an_urgent_key_works_past_bad_typing_a_hidden_button_and_a_dialog(shown, qtbot):
    shown.type(shown.length, "nonsense")
    shown.press(Qt.Key.Key_F8)
    shown.stop.hide()
    shown.press(Qt.Key.Key_F8)
    dialog = QDialog(shown.page, modal=True)
    dialog.show()
    QTimer.singleShot(0, dialog.activateWindow)
    qtbot.waitUntil(dialog.isActiveWindow, timeout=60_000)
    shown.press(Qt.Key.Key_F8)
    dialog.close()
    assert len(shown.stopped) == 3
