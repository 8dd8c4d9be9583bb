"""The XY stage, if there is one."""

from functools import partial
from typing import Any

from qtpy.QtWidgets import QWidget

from gapless.app.gui.live.fields import is_being_typed, labelled
from gapless.app.gui.widgets import number, row, set_quietly
from gapless.app.live.actions import DeviceChoices
from gapless.app.live.session import LiveSession


class StageBox(QWidget):
    """It shows where the stage says that it is, so a move that falls short springs back."""

    def __init__(self, session: LiveSession) -> None:
        super().__init__()
        self._session = session
        self.axes: list[Any] = [
            number(f"Stage {name} (µm)", "The XY stage's position", -1e6, 1e6, 100, 1)
            for name in "yx"
        ]
        for axis, control in enumerate(self.axes):
            control.changed.connect(partial(self._move, axis))
        layout = row(labelled(self.axes[1]), labelled(self.axes[0]), even=True)
        layout.setContentsMargins(0, 0, 0, 0)
        self.setLayout(layout)
        self.hide()

    def show_choices(self, choices: DeviceChoices) -> None:
        self.setVisible(choices.stage_um is not None)
        for control, position_um in zip(self.axes, choices.stage_um or (), strict=False):
            if not is_being_typed(control):
                set_quietly(control, position_um)

    def _move(self, axis: int, position_um: float) -> None:
        session = self._session

        def work() -> None:
            array = session.connected()[0]
            try:
                y_um, x_um = array.stage_um or (0, 0)
                array.move_stage(*((y_um, position_um) if axis else (position_um, x_um)))
            finally:
                session.devices_changed.emit()

        session.later(f"Moving the stage along {'yx'[axis]}", work)
