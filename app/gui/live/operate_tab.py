"""The Operate tab: the daily controls, the presets and the aids."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

from qtpy.QtWidgets import QWidget

from gapless.app.gui.live.aids_box import AidsBox
from gapless.app.gui.live.controls_box import ControlsBox
from gapless.app.gui.live.devices_box import PresetsBox
from gapless.app.gui.live.fields import keep_room
from gapless.app.gui.live.stage_box import StageBox
from gapless.app.gui.widgets import Note, button, column, heading, leading, row
from gapless.app.live import actions, status
from gapless.app.live.actions import DeviceChoices
from gapless.app.live.session import LiveSession
from gapless.app.live.setup import Setup
from gapless.recon.trust import MISFIT_COARSE

_LASTING = 3  # refreshes in a row, since one frame can misfit while the light changes


class OperateTab(QWidget):
    def __init__(self, session: LiveSession, folder: Callable[[], Path]) -> None:
        super().__init__()
        self._session, self._folder, self._misfits = session, folder, 0
        self._described: Setup | None = None
        self.source = Note(tip="The Set-up tab changes these")
        self.controls = ControlsBox(session)
        self.stage = StageBox(session)
        self.presets = PresetsBox(session)
        self.aids = AidsBox(self, session, folder)
        self.calibrate = button(
            "Calibrate now",
            "The preview does not fit. If the optics have moved, measure them from what is in view",
            self._calibrate,
        )
        keep_room(self.calibrate)
        leading(self.calibrate).hide()
        source = row(self.source, self.calibrate)
        source.setStretch(0, 1)
        controls = heading("Controls"), self.controls.layout, self.stage, self.presets
        self.setLayout(column(source, *controls, heading("Aids"), self.aids.layout, None))

    def show_choices(self, choices: DeviceChoices) -> None:
        for box in (self.controls, self.stage, self.presets):
            box.show_choices(choices)

    def refresh(self) -> None:
        session = self._session
        if session.setup is not self._described:
            self._described = session.setup
            self.source.say(status.source_line(session.setup))
        self.controls.refresh()
        quality = session.last.scene.quality if session.last else None
        misfits = quality and quality.warnings and quality.unexplained_light > MISFIT_COARSE
        self._misfits = self._misfits + 1 if misfits else 0
        self.calibrate.setVisible(self._misfits >= _LASTING and not session.recordings.acquiring)
        if self.isVisible():
            self.aids.refresh()

    def _calibrate(self) -> None:
        work = partial(actions.calibrate_now, self._session, self._folder())
        self._session.jobs.submit("Calibration", work, supersede=True)
