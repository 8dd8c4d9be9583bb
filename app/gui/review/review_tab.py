"""The Review tab: an experiment's frames on the canvas, tied to its tables and traces."""

import html
from collections.abc import Callable
from pathlib import Path

from qtpy.QtCore import Qt
from qtpy.QtGui import QResizeEvent, QShortcut  # type: ignore[attr-defined]
from qtpy.QtWidgets import (
    QApplication,
    QDockWidget,
    QMenu,
    QSizePolicy,
    QSplitter,
    QTabWidget,
    QTextBrowser,
    QWidget,
)

from gapless import wording
from gapless.app.gui import dialogs
from gapless.app.gui.canvas.canvas import Canvas
from gapless.app.gui.input import ignore_stray_wheel
from gapless.app.gui.relay import when_done
from gapless.app.gui.review.analysis_box import AnalysisBox
from gapless.app.gui.review.animal_view import AnimalView
from gapless.app.gui.review.corrections_box import CorrectionsBox
from gapless.app.gui.review.export_box import ExportBox
from gapless.app.gui.review.regions_box import RegionsBox
from gapless.app.gui.review.tables import CRAWLING, PUMPING, Table
from gapless.app.gui.review.timeline import Timeline
from gapless.app.gui.widgets import ACCENT, Readout, button, column, flat, guarded, row
from gapless.app.review.experiment import Experiment
from gapless.app.review.session import ReviewSession
from gapless.app.review.snapshot import ResultsSnapshot
from gapless.app.review.state import ReviewState
from gapless.app.viewing.scene import ViewRequest
from gapless.storage.summary import record_values

_INVITATION = "Open a recording or results,\nor drop them here."
_PARTS_STYLE = f"""
QTabWidget::pane {{ border: 0; }}
QTabBar {{ background: transparent; border: 0; qproperty-drawBase: 0; }}
QTabBar::tab {{ background: transparent; border: 0; border-bottom: 2px solid transparent;
    border-radius: 0; padding: 4px 5px; }}
QTabBar::tab:selected {{ color: {ACCENT}; border-bottom: 2px solid {ACCENT}; }}
"""
_FOREIGN_IMAGE_S = 1.0  # how long the last image may stay while the first of another run is made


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
        self._picked: tuple[int | None, int | None] = None, None
        self.title = Readout(_INVITATION, "What is open", lines=2)
        self.report = button("Report", "Open the report, with every correction", self._open_report)
        self.locate = button("Locate…", "Find the images of these results", self._locate)
        self.last = button("Last recording", "Open what was recorded last", self._open_last)
        self._openers = QMenu(self)
        for text, ask in {
            "Recording, results or folder of plates…": self.ask_for_folder,
            "netCDF or TIFF file…": self._ask_for_file,
        }.items():
            self._openers.addAction(text).triggered.connect(guarded("Opening", ask))
        self.open = button("Open ▾", "A recording, a reconstruction or results", self._offer_open)
        self.timeline = Timeline(self, session, canvas.fit, self.refresh)
        self.timeline.slider.chosen.connect(self._go_to_animal)
        self.timeline.slider.paired.connect(self._pair_with)
        self.table = Table("Animals", "Click a row to go to that animal, or a title to sort")
        self.table.picked.connect(self._go_to_animal)
        self.corrections = CorrectionsBox(session, canvas)
        self.animal = AnimalView(session, self.corrections)
        self.regions = RegionsBox(self, session, canvas)
        self.analysis = AnalysisBox(self, session)
        self.exports = ExportBox(self, session, canvas)
        self.notes = QTextBrowser()
        self.parts = QTabWidget()
        self._lay_out()
        self._show_parts(None)

    def _lay_out(self) -> None:
        for title, page in {
            "Animals": self.table,
            "To check": self.corrections.checks,
            "Regions": self.regions.widget,
            "Analyse": self.analysis.widget,
            "Export": self.exports.widget,
            "Notes": self.notes,
        }.items():
            self.parts.addTab(page, title)
        ignore_stray_wheel(self.parts.tabBar())
        self.parts.setStyleSheet(_PARTS_STYLE)
        # A hidden tab would ask for the width of buttons that the theme has not narrowed yet.
        self.parts.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Expanding)
        self.parts.currentChanged.connect(lambda _: self.regions.finish())
        self.splitter = QSplitter(Qt.Orientation.Vertical)
        self.splitter.setToolTip("Drag to share the room between the trace and the tables")
        for share, part in ((1, self.animal.widget), (2, self.parts)):
            self.splitter.addWidget(part)
            self.splitter.setStretchFactor(self.splitter.indexOf(part), share)
        self.splitter.setChildrenCollapsible(False)
        self.splitter.setSizes([330, 260])
        top = row(self.title, self.locate, self.last, flat(self.report), flat(self.open))
        layout = column(top, self.splitter)
        layout.setStretchFactor(self.splitter, 1)
        layout.setContentsMargins(4, 4, 4, 2)
        layout.setSpacing(3)
        self.setLayout(layout)
        self._keys = self.findChildren(QShortcut)

    def resizeEvent(self, event: QResizeEvent) -> None:  # noqa: N802
        self.animal.fit(self.width(), self.window().height() - 130)

    def ask_for_folder(self) -> None:
        if path := dialogs.ask_folder(self, "A recording, results or a folder of plates"):
            self.session.open(path)

    def draw_next(self) -> bool:
        """Ask for the frame in view, and draw the one that has arrived; say if one had."""
        opened, canvas = self._current(), self._canvas
        if opened is None:
            return False
        has_the_keys = canvas.has_the_keys and self._has_the_keyboard()
        for key in self._keys:
            key.setEnabled(has_the_keys)
        scene, picked = opened.scene, (opened.chosen, opened.other)
        arrived = scene is not None and (scene is not canvas.scene or picked != self._picked)
        if scene and arrived:
            if canvas.scene is None:
                self._listed = None  # so that the regions are drawn again
            self._picked = picked
            canvas.show(scene, *picked, exact=not self.session.playing)
            self.animal.close_up.show_animal(opened.chosen, scene.close_up)
        job = self.session.drawing.current
        if not scene and canvas.scene and job and job.age_s > _FOREIGN_IMAGE_S:
            canvas.clear()
        view = canvas.field.view()
        self.session.update(
            ViewRequest(view, opened.chosen, self.timeline.sensors.value, self._trail_s())
        )
        return arrived

    def refresh(self) -> None:
        """Call while this tab has the canvas, or nothing is open."""
        opened, last = self._current(), self._last_recording()
        self.last.setVisible(last is not None and not (opened and opened.experiment.path == last))
        self.analysis.refresh()
        if not opened:
            return
        if (snapshot := opened.snapshot) and snapshot is not self._listed:
            self._show_snapshot(snapshot)
        self.timeline.refresh()
        self.exports.refresh(opened)
        if opened.corrections:
            self.table.highlight(opened.chosen)
            self.corrections.refresh(opened)
            self.animal.refresh(opened)

    def leave(self) -> None:
        """Give up the canvas."""
        self.session.pause()
        self.regions.finish()
        self._canvas.projection.remove()
        self._canvas.regions.remove()
        self._listed = None

    def on_click(self, y_um: float, x_um: float, keys: set[str]) -> None:
        opened = self.session.need_opened()
        if keys & {"Control", "Meta"}:
            self.corrections.move(y_um, x_um)
        elif "Shift" in keys:
            self._pair_with(self._canvas.animal_at(y_um, x_um))
        else:
            opened.chosen, opened.other = self._canvas.animal_at(y_um, x_um), None

    def _current(self) -> ReviewState | None:
        """What is open, for which the tab is first made ready."""
        opened, last = self.session.opened, self._opened
        if opened is last:
            return opened
        self.leave()
        self._opened = opened
        experiment = opened.experiment if opened else None
        same = bool(opened and last and opened.experiment.path == last.experiment.path)
        self._show_parts(experiment, same=same)
        if opened and experiment:
            if same and last:
                opened.go_to(last.index)
            self._canvas.revive()
            self.table.setRowCount(0)
            self.corrections.checks.setRowCount(0)
            self.timeline.show_experiment(experiment)
            self.animal.show_experiment(opened)
        return opened

    def _show_parts(self, experiment: Experiment | None, *, same: bool = False) -> None:
        """Show the controls that apply, and no others."""
        raw = experiment is not None and experiment.recording is not None
        images = experiment is not None and experiment.images is not None
        results = experiment.results if experiment else None
        tracked, animals = results is not None, results is not None and not results.notice
        self.title.say(experiment.describe() if experiment else _INVITATION)
        self.title.setToolTip(str(experiment.path) if experiment else "What is open")
        self.locate.setVisible(tracked and not images)
        self.report.setVisible(tracked)
        self.animal.widget.setVisible(animals)
        self.analysis.show_experiment(experiment, same=same)
        self.exports.show_experiment(experiment)
        analysable = experiment is None or raw or (images and experiment.from_array)
        shown = (animals, animals, animals, analysable, images, experiment is not None)
        for index, visible in enumerate(shown):
            self.parts.setTabVisible(index, visible)
        self.parts.setCurrentIndex(shown.index(True))
        self.parts.tabBar().setVisible(experiment is not None)
        if tracked and not animals:
            self.parts.setCurrentWidget(self.notes)  # which say why
        self.notes.setHtml(_notes(experiment) if experiment else "")
        self._count(self.notes, len(experiment.warnings) if experiment else 0, "⚠ ")

    def _show_snapshot(self, snapshot: ResultsSnapshot) -> None:
        self._listed, summary = snapshot, snapshot.summary
        self.table.fill(summary, PUMPING if snapshot.calcium else CRAWLING, summary["particle"])
        self.corrections.show_snapshot(snapshot)
        self.regions.show_snapshot(snapshot)
        self._count(self.table, len(summary))
        self._count(self.corrections.checks, len(snapshot.checks))

    def _count(self, page: QWidget, count: int, sign: str = "") -> None:
        index = self.parts.indexOf(page)
        title = self.parts.tabText(index).partition(" (")[0]
        self.parts.setTabText(index, f"{title} ({sign}{count})" if count else title)

    def _has_the_keyboard(self) -> bool:
        """Not while another dock or the list of regions has it, where Delete is meant for that."""
        above = focus = QApplication.focusWidget()
        while above is not None and not isinstance(above, QDockWidget):
            above = above.parentWidget()
        ours = above is None or above is self.timeline.dock or above.isAncestorOf(self)
        return ours and focus is not self.regions.table

    def _go_to_animal(self, particle: int) -> None:
        self.session.pause()
        if (opened := self.session.opened) and (position_um := opened.go_to_animal(particle)):
            self._canvas.bring_into_view(*position_um)

    def _pair_with(self, other: int | None) -> None:
        opened = self.session.need_opened()
        opened.other = None if opened.chosen in (None, other) else other

    def _offer_open(self) -> None:
        self._openers.popup(self.open.mapToGlobal(self.open.rect().bottomLeft()))

    def _open_report(self) -> None:
        when_done(self.session.report(), dialogs.show_file, self)

    def _locate(self) -> None:
        results = self.session.need_opened().experiment.results
        last = results.reconstruction_path if results and results.from_footage else None
        ask = dialogs.ask_file if last and last.suffix else dialogs.ask_folder
        if path := ask(self, f"Where {last.name if last else 'the reconstruction'} is now"):
            self.session.locate(path)

    def _open_last(self) -> None:
        if path := self._last_recording():
            self.session.open(path)

    def _ask_for_file(self) -> None:
        if path := dialogs.ask_file(self, "A recording", "Recordings (*.nc *.tif *.tiff);;All (*)"):
            self.session.open(path)


def _notes(experiment: Experiment) -> str:
    """What is known about an experiment besides its images, as HTML."""
    results = experiment.results
    notice = results.notice if results else None
    sections = {
        "Animals": [notice] if notice and notice not in experiment.warnings else [],
        "Warnings": experiment.warnings or (["There were none."] if results else []),
        "Limits": results.caveats if results else (),
        "Recording": [
            f"{name}: {value}" for name, value in wording.rows(record_values(experiment.record))
        ],
        "Events": [f"{span.t_s:.3f} s: {span.text}" for span in experiment.spans],
    }
    return (
        "".join(
            f"<p><b>{title}</b><br>{'<br>'.join(map(html.escape, lines))}</p>"
            for title, lines in sections.items()
            if lines
        )
        or "This file holds no notes."
    )
