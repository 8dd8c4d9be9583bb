"""The Operate tab: the camera, its controls and presets, and the aids."""

from collections.abc import Callable
from pathlib import Path

from qtpy.QtWidgets import QWidget

from gapless.app.desktop.preferences import Preferences
from gapless.app.gui.live.aids_box import AidsBox
from gapless.app.gui.live.controls_box import ControlsBox
from gapless.app.gui.live.devices_box import FaultsBox, PresetsBox
from gapless.app.gui.live.properties import PropertyDialog
from gapless.app.gui.live.source_box import SourceBox
from gapless.app.gui.widgets import button, column, heading, row
from gapless.app.live.session import LiveSession


class OperateTab(QWidget):
    def __init__(
        self, session: LiveSession, preferences: Preferences, folder: Callable[[], Path]
    ) -> None:
        super().__init__()
        self._session = session
        self.faults = FaultsBox(session, preferences.live.get("faults"))
        self.source = SourceBox(self, session)
        self.controls = ControlsBox(session)
        self.presets = PresetsBox(session)
        self.aids = AidsBox(self, session, folder)
        self.properties = button(
            "Device properties…",
            "Every other Micro-Manager property of the devices",
            self._show_properties,
        )
        source = column(
            heading("Source"),
            self.source.layout,
            heading("If a camera fails"),
            self.faults.layout,
            None,
        )
        controls = column(
            heading("Controls"), self.controls.layout, self.presets, self.properties, None
        )
        top = row(source, controls, even=True)
        top.setSpacing(14)
        self.setLayout(column(top, heading("Aids"), self.aids.layout, None))

    def refresh(self) -> None:
        for box in (self.source, self.faults, self.controls):
            box.refresh()
        if self.isVisible():
            self.aids.refresh()

    def _show_properties(self) -> None:
        dialog = self.findChild(PropertyDialog) or PropertyDialog(self, self._session)
        dialog.show()
        dialog.raise_()
