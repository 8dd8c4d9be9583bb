"""Keys and the wheel, made to do what the user meant."""

import re
from collections.abc import Callable

from qtpy.QtCore import QEvent, QLocale, QObject, Qt
from qtpy.QtGui import QKeyEvent, QKeySequence, QWindow
from qtpy.QtWidgets import QApplication, QDoubleSpinBox, QLineEdit, QWidget

from gapless.app.desktop.jobs import reported
from gapless.errors import GaplessError

_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)(e[+-]?\d+)?", re.IGNORECASE)
_PERHAPS_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")


def commit_typed() -> None:
    """Let what is being typed take effect, as Enter would. A value that cannot be is an error."""
    focused = QApplication.focusWidget()
    if isinstance(focused, QDoubleSpinBox) and (entry := focused.findChild(NumberEntry)):
        entry.commit()
    elif isinstance(focused, QLineEdit) and focused.isModified():
        focused.setModified(False)
        focused.editingFinished.emit()


class NumberEntry(QObject):
    """Lets a spin box take any text, and judges it when it is finished.

    Qt drops each key that does not fit, in silence: "1,5" becomes 15, and "100" becomes 10.
    """

    def __init__(self, box: QDoubleSpinBox) -> None:
        super().__init__(box)
        self._box, self._text = box, box.lineEdit()
        box.setLocale(QLocale.c())
        box.setKeyboardTracking(False)
        self._text.setValidator(None)  # type: ignore[arg-type]
        box.installEventFilter(self)

    def commit(self) -> None:
        if not self._text.isModified():
            return
        box, typed = self._box, self._text.text().strip()
        self._text.setModified(False)
        value = box.value()
        try:
            value = self._parse(typed)
        finally:
            box.setValue(value)  # which also rewrites the text

    def eventFilter(self, _: QObject, event: QEvent) -> bool:  # noqa: N802
        finishing = (Qt.Key.Key_Return, Qt.Key.Key_Enter, Qt.Key.Key_Up, Qt.Key.Key_Down)
        pressed = event.type() == QEvent.Type.KeyPress and isinstance(event, QKeyEvent)
        left = event.type() in (QEvent.Type.FocusOut, QEvent.Type.Hide)
        if (left or (pressed and event.key() in finishing)) and self._text.isModified():  # type: ignore[attr-defined]
            with reported(self._box.accessibleName()):
                self.commit()
        return False

    def _parse(self, typed: str) -> float:
        box = self._box
        if typed and typed == box.specialValueText():
            return box.minimum()
        if _PERHAPS_THOUSANDS.fullmatch(typed):
            remedy = f"write {typed.replace(',', '')} or {typed.replace(',', '.')}"
        elif not _NUMBER.fullmatch(typed):
            remedy = "write a number"
        elif box.minimum() <= (value := float(typed.replace(",", "."))) <= box.maximum():
            return value
        else:
            remedy = f"use {box.minimum():g} to {box.maximum():g}"
        raise GaplessError(
            f"{box.accessibleName()} cannot be {typed!r}, and stays {box.value():g}; {remedy}"
        )


def ignore_stray_wheel(control: QWidget, surface: QWidget | None = None) -> None:
    """Let the wheel scroll the panel past a control, unless that has the focus.

    Args:
        surface: The part of the control that gets the wheel's events, if not itself.
    """
    control.setFocusPolicy(Qt.FocusPolicy.StrongFocus)  # else the wheel itself would give it
    (surface or control).installEventFilter(_WheelGuard(control))


class _WheelGuard(QObject):
    def eventFilter(self, _: QObject, event: QEvent) -> bool:  # noqa: N802
        if event.type() == QEvent.Type.Wheel and self.parent() is not QApplication.focusWidget():
            event.ignore()  # so that it goes on to the parent
            return True
        return False


class KeyEverywhere(QObject):
    """A key that works in whichever window has the keyboard. Qt's shortcuts stop at a dialog."""

    def __init__(self, owner: QObject, keys: QKeySequence, action: Callable[[], object]) -> None:
        super().__init__(owner)
        self._keys, self._action = keys, action
        application = QApplication.instance()
        assert isinstance(application, QApplication)
        application.focusWindowChanged.connect(self._watch)
        self._watch(application.focusWindow())

    def eventFilter(self, _: QObject, event: QEvent) -> bool:  # noqa: N802
        if event.type() != QEvent.Type.KeyPress or not isinstance(event, QKeyEvent):
            return False
        if QKeySequence(event.keyCombination()) != self._keys:
            return False
        if not event.isAutoRepeat():
            self._action()
        return True

    def _watch(self, window: QWindow | None) -> None:
        if window is not None:
            window.installEventFilter(self)
