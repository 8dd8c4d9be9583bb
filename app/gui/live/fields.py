"""What live mode's forms need of their controls, beyond the shared widgets."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

from magicgui.widgets import LineEdit
from qtpy.QtWidgets import QFormLayout, QLineEdit, QWidget

from gapless.app.gui.widgets import form, number

LABEL_PX = 126


def labelled(*controls: Any) -> QFormLayout:
    """A form whose controls line up with those of the other forms on its page."""
    return form(*controls, label_px=LABEL_PX)


def keep_room(control: QWidget) -> None:
    """So that its neighbours do not move when it is hidden or shown."""
    policy = control.sizePolicy()
    policy.setRetainSizeWhenHidden(True)
    control.setSizePolicy(policy)


def count(label: str, tip: str, most: int) -> Any:
    """A whole number from 1."""
    return number(label, tip, 1, most, decimals=0)


def on_finished(control: Any, slot: Callable[..., None]) -> None:
    """Act on a value once it is complete: text only when the typing ends."""
    if not isinstance(control, LineEdit):
        control.changed.connect(slot)
        return

    def finished() -> None:
        control.native.setModified(False)
        slot()

    control.native.editingFinished.connect(finished)


def is_being_typed(control: Any) -> bool:
    """Whether showing another value would wipe out what the user has begun to type."""
    native = control.native
    text = native if isinstance(native, QLineEdit) else native.findChild(QLineEdit)
    return text is not None and native.hasFocus() and bool(text.isModified())


def restore(controls: Mapping[str, Any], remembered: object) -> None:
    """Show remembered values. One that is absent or impossible leaves its control as it is."""
    values = remembered if isinstance(remembered, dict) else {}
    for name, control in controls.items():
        with suppress(KeyError, TypeError, ValueError):
            control.value = type(control.value)(values[name])


def values_of(controls: Mapping[str, Any]) -> dict[str, Any]:
    return {name: control.value for name, control in controls.items()}
