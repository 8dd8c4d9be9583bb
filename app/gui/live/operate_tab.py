"""The Operate tab: the camera, its controls, the aids and the recording."""

from qtpy.QtWidgets import QWidget

from gapless.app.desktop.preferences import Preferences
from gapless.app.gui.live.aids_box import AidsBox
from gapless.app.gui.live.controls_box import ControlsBox
from gapless.app.gui.live.properties import PropertyDialog
from gapless.app.gui.live.record_box import RecordBox
from gapless.app.gui.live.source_box import SourceBox
from gapless.app.gui.widgets import button, column, heading, row
from gapless.app.live.session import LiveSession


class OperateTab(QWidget):
    def __init__(self, session: LiveSession, preferences: Preferences) -> None:
        super().__init__()
        self.source = SourceBox(self, session)
        self.controls = ControlsBox(session)
        self.record = RecordBox(session, preferences)
        self.aids = AidsBox(self, session, lambda: self.record.take().folder)
        self.properties = button(
            "Device properties…",
            "Every other Micro-Manager property of the devices",
            lambda: PropertyDialog(self, session).show(),
        )
        source = column(heading("Source"), self.source.layout, self.properties, None)
        controls = column(heading("Controls"), self.controls.layout)
        top = row(source, controls, even=True)
        top.setSpacing(14)
        self.setLayout(
            column(
                top,
                heading("Aids"),
                self.aids.layout,
                heading("Recording"),
                self.record.layout,
                None,
            )
        )

    def refresh(self) -> None:
        self.record.refresh()  # also while hidden: it keeps the frames for a pre-trigger
        if self.isVisible():
            for box in (self.source, self.controls, self.aids):
                box.refresh()
