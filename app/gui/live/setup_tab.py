"""The Set-up tab: four steps from first light to a verdict."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

from qtpy.QtGui import QHideEvent
from qtpy.QtWidgets import QWidget

from gapless.app.characterization.gauges import Gauges
from gapless.app.desktop.preferences import Preferences
from gapless.app.gui.canvas.canvas import Canvas
from gapless.app.gui.live.align_step import AlignStep
from gapless.app.gui.live.bench_box import BenchBox
from gapless.app.gui.live.cameras_step import CamerasStep
from gapless.app.gui.live.scale_step import ScaleStep
from gapless.app.gui.live.tile_map import TileMap
from gapless.app.gui.live.verdict_step import VerdictStep
from gapless.app.gui.widgets import ACCENT, button, column, row
from gapless.app.live.actions import DeviceChoices
from gapless.app.live.session import LiveSession

_Step = CamerasStep | AlignStep | ScaleStep | VerdictStep

_STEP_STYLE = f"""
QPushButton {{ background: transparent; border-radius: 0; border-bottom: 2px solid gray; }}
QPushButton:checked {{ font-weight: bold; border-bottom: 2px solid {ACCENT}; }}"""


class SetUpTab(QWidget):
    def __init__(
        self,
        session: LiveSession,
        canvas: Canvas,
        preferences: Preferences,
        folder: Callable[[], Path],
    ) -> None:
        super().__init__()
        self._session, self._canvas, self._gauges = session, canvas, Gauges()
        self._source: Path | None = None
        self.tiles = TileMap(self)
        self.cameras = CamerasStep(session, self.tiles, preferences, folder)
        self.align = AlignStep(session)
        self.scale = ScaleStep(session, canvas, folder)
        self.verdict = VerdictStep(session, folder, self.align.range_um)
        self.align.shown.changed.connect(self.refresh)
        self.bench = BenchBox(session)
        steps: list[tuple[_Step, str, str]] = [
            (self.cameras, "1  Cameras", "Connect them, and find which is which"),
            (self.align, "2  Align", "Focus, level the specimen and turn the DOE"),
            (self.scale, "3  Scale", "Measure the magnification"),
            (self.verdict, "4  Verdict", "Judge the microscope, and keep a report"),
        ]
        self.steps = {
            step: button(name, tip, partial(self.turn_to, step)) for step, name, tip in steps
        }
        for control in self.steps.values():
            control.setCheckable(True)
            control.setStyleSheet(_STEP_STYLE)
        # The bench comes first, where no message can move it from under the pointer.
        layout = column(self.bench, row(*self.steps.values(), even=True), *self.steps)
        for step in self.steps:
            layout.setStretchFactor(step, 1)
        self.setLayout(layout)
        self.turn_to(self.cameras)

    def turn_to(self, chosen: _Step) -> None:
        for step, control in self.steps.items():
            control.setChecked(step is chosen)
            step.setVisible(step is chosen)
        self.refresh()

    def show_choices(self, choices: DeviceChoices) -> None:
        for part in (self.align, self.scale, self.bench):
            part.show_choices(choices)

    def cover_canvas(self) -> bool:
        """Call often. In the first two steps the raw tiles lie over the canvas; say if they do."""
        session, marks = self._session, self._canvas.ids
        surface = marks.parentWidget() if marks else None
        if not (surface and (self.cameras.isVisible() or self.align.isVisible())):
            self.tiles.hide()
            return False
        if self.tiles.parent() is not surface:
            self.tiles.setParent(surface)
            self.destroyed.connect(self.tiles.deleteLater)
        self.tiles.setGeometry(surface.rect())
        self.tiles.show()
        array, worker, idle = session.array, session.worker, not session.recordings.acquiring
        if array and worker and idle and self._gauges.renew(array, worker.calibration):
            self.refresh()
        return True

    def refresh(self) -> None:
        setup = self._session.setup
        if self._source != (source := setup.config or setup.replay):
            self._source, self._gauges.reading = source, None
            self.align.forget()
            self.verdict.forget()
        reading = self._gauges.reading
        captions = self.align.show_reading(reading) if reading and self.align.isVisible() else ()
        self.tiles.show_reading(reading, captions)
        self.tiles.editable = self.cameras.isVisible() and not self._session.recordings.acquiring
        for part in (self.cameras, self.align, self.scale, self.verdict, self.bench):
            part.refresh()

    def hideEvent(self, event: QHideEvent) -> None:  # noqa: N802
        self.tiles.hide()
