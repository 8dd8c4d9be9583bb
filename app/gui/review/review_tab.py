"""The Review tab: an experiment's frames on the canvas, tied to its table and traces."""

from collections.abc import Callable
from pathlib import Path

from qtpy.QtWidgets import QWidget

from gapless.app.desktop.jobs import reported
from gapless.app.gui import dialogs
from gapless.app.gui.canvas.canvas import Canvas
from gapless.app.gui.plots import CloseUp, TracePlot
from gapless.app.gui.review.animal_table import AnimalTable
from gapless.app.gui.review.corrections_box import CorrectionsBox
from gapless.app.gui.review.export_box import ExportBox
from gapless.app.gui.review.timeline import Timeline
from gapless.app.gui.widgets import (
    Note,
    button,
    column,
    form,
    heading,
    holding,
    path_field,
    row,
    tick_box,
)
from gapless.app.review.session import ReviewSession
from gapless.app.review.snapshot import ResultsSnapshot
from gapless.app.review.state import ReviewState
from gapless.app.viewing.scene import ViewRequest
from gapless.errors import GaplessError

_INVITATION = "Open a raw recording, a reconstruction or a results folder, or drop one here."
_PUMP_REACH = 0.012  # of the plot's width


class ReviewTab(QWidget):
    def __init__(
        self,
        session: ReviewSession,
        canvas: Canvas,
        trail_s: Callable[[], float],
        last_recording: Callable[[], Path | None],
    ) -> None:
        super().__init__()
        self.session, self._canvas = session, canvas
        self._trail_s, self._last_recording = trail_s, last_recording
        self._opened: ReviewState | None = None
        self._listed: ResultsSnapshot | None = None
        self._traced: tuple[ResultsSnapshot | None, int | None] | None = None
        self.title = Note(_INVITATION)
        self.last = button("Last recording", "Open what was recorded last", self._open_last)
        self.open = button("Open…", "A recording, reconstruction or results", self.ask_for_folder)
        self.open_file = button("File…", "A recording as netCDF or TIFF", self._ask_for_file)
        self.timeline = Timeline(session)
        self.sensors = tick_box("Raw sensors", "Show the raw sensors beside the field")
        self.folder = path_field("Results folder", "Where the results will be saved", mode="d")
        self.analyse = button(
            "Reconstruct and track",
            "Work through the whole run in the background; after a cancel it carries on",
            lambda: session.analyse(Path(self.folder.value).expanduser()),
        )
        self.close_up = CloseUp(140)
        self.trace = TracePlot("Click: go to that time. Ctrl-click: add or remove a pump")
        self.trace.widget.setFixedHeight(self.close_up.height())
        self.trace.clicked.connect(self._on_trace_click)
        self.table = AnimalTable()
        self.table.picked.connect(self._on_row)
        self.corrections = CorrectionsBox(self._need_opened, canvas)
        self.exports = ExportBox(self, self._need_opened, session.jobs, canvas)
        self._lay_out()

    def _lay_out(self) -> None:
        self._time = holding(self.timeline.layout)
        self._raw = holding(form(self.sensors))
        self._untracked = holding(column(heading("Whole run"), form(self.folder), self.analyse))
        animal = row(self.close_up, self.trace.widget)
        tracked = column(animal, self.table, self.corrections.layout)
        tracked.setStretchFactor(self.table, 1)
        self._tracked = holding(tracked)
        self._exports = holding(self.exports.layout)
        self._parts = (self._time, self._raw, self._untracked, self._tracked, self._exports)
        top = row(self.title, self.last, self.open, self.open_file)
        top.setStretch(0, 1)
        layout = column(top, *self._parts, None)
        layout.setStretchFactor(self._tracked, 1000)  # all the room, when it is shown
        self.setLayout(layout)
        for part in self._parts:
            part.hide()

    def ask_for_folder(self) -> None:
        if path := dialogs.ask_folder(self, "A recording, a reconstruction or results"):
            self.session.open(path)

    def draw_next(self) -> bool:
        """Ask for the frame in view, and draw the one that has arrived; say if one had."""
        opened, canvas = self.session.opened, self._canvas
        if opened is None:
            return False
        if opened is not self._opened:
            self._adopt(opened)
        scene = opened.scene
        arrived = scene is not None and scene is not canvas.scene
        if scene and arrived:
            canvas.show(scene, opened.chosen, exact=not self.session.playing)
            self.close_up.show_animal(opened.chosen, scene.close_up)
        view = canvas.field.view()
        self.session.update(ViewRequest(view, opened.chosen, self.sensors.value, self._trail_s()))
        return arrived

    def refresh(self) -> None:
        self.last.setVisible(self._last_recording() is not None)
        if not (opened := self._opened):
            return
        if self.session.opened is None and self.session.idle:
            self._opened = None
            self.title.say(_INVITATION)
            for part in self._parts:
                part.hide()
            return
        self.timeline.refresh()
        self.exports.refresh()
        self.corrections.refresh(opened)
        if snapshot := opened.snapshot:
            self._show_snapshot(snapshot, opened.chosen)
            self.trace.mark_time(opened.t_s)

    def on_click(self, y_um: float, x_um: float, keys: set[str]) -> None:
        opened = self._need_opened()
        if keys & {"Control", "Meta"}:
            self.corrections.move(y_um, x_um)
        elif "Shift" in keys:
            opened.other = self._canvas.animal_at(y_um, x_um)
        else:
            opened.chosen, opened.other = self._canvas.animal_at(y_um, x_um), None

    def _adopt(self, opened: ReviewState) -> None:
        self._opened, experiment = opened, opened.experiment
        self._canvas.projection.remove()
        self.table.setRowCount(0)
        self._canvas.revive()
        self.title.say(experiment.describe())
        self.title.setToolTip(str(experiment.path))
        self.folder.value = opened.suggested_folder
        raw = experiment.recording is not None
        self.analyse.setText("Reconstruct and track" if raw else "Track")
        tracked = opened.corrections is not None
        shown = (True, raw, not tracked, tracked, experiment.reconstruction is not None)
        for part, visible in zip(self._parts, shown, strict=True):
            part.setVisible(visible)
        self.exports.strip.setVisible(tracked)

    def _show_snapshot(self, snapshot: ResultsSnapshot, chosen: int | None) -> None:
        if snapshot is not self._listed:
            self._listed = snapshot
            self.table.fill(snapshot.summary, snapshot.calcium)
        if (snapshot, chosen) != self._traced:
            self._traced = snapshot, chosen
            self.table.highlight(chosen)
            trace = snapshot.trace(chosen)
            label = "ΔF/F" if snapshot.calcium else "Speed (µm/s)"
            self.trace.show(label, trace["t_s"], trace["value"], snapshot.pump_times_s(chosen))

    def _on_row(self, particle: int) -> None:
        with reported("Going to the animal"):
            self.session.pause()
            if position_um := self._need_opened().go_to_animal(particle):
                self._canvas.bring_into_view(*position_um)

    def _on_trace_click(self, t_s: float, edit: bool) -> None:
        with reported("The click"):
            opened = self._need_opened()
            if edit:
                span_s = opened.experiment.times_s[-1] - opened.experiment.times_s[0]
                self.corrections.toggle_pump(t_s, _PUMP_REACH * span_s)
            else:
                self.session.pause()
                opened.go_to(opened.experiment.index_at(t_s))

    def _open_last(self) -> None:
        if path := self._last_recording():
            self.session.open(path)

    def _ask_for_file(self) -> None:
        if path := dialogs.ask_file(self, "A recording", "Recordings (*.nc *.tif *.tiff);;All (*)"):
            self.session.open(path)

    def _need_opened(self) -> ReviewState:
        if self.session.opened is None:
            raise GaplessError("nothing is open; open a recording or results first")
        return self.session.opened
