"""The controller of review mode. Its methods return at once; the work happens on other threads."""

import logging
import time
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Future
from pathlib import Path
from typing import TypeVar

from psygnal import Signal

from gapless.app.desktop.jobs import Jobs
from gapless.app.desktop.messages import about, withdraw
from gapless.app.pipelines.analyze import REPORT
from gapless.app.pipelines.notes import correct_notes
from gapless.app.pipelines.plates import Plate
from gapless.app.report import write_report
from gapless.app.review.analysis import AnalysisRequest, suggested_folder
from gapless.app.review.corrections import Corrections
from gapless.app.review.experiment import Experiment, open_experiment
from gapless.app.review.plate_list import PlateList
from gapless.app.review.state import ReviewState
from gapless.app.viewing.scene import ViewRequest
from gapless.errors import GaplessError
from gapless.progress import Progress
from gapless.recon.background import estimate_background
from gapless.wording import counted

ANALYSIS, EXPORT = "The analysis", "The export"
_BACKGROUND, _OPENING = "Finding the background", "Opening"

_T = TypeVar("_T")

_log = logging.getLogger(__name__)


class ReviewSession:
    """Opens experiments, keeps the scene of the frame in view, and runs the long jobs."""

    changed = Signal()
    """Another experiment is open, or its tracks have changed. Sent from any thread."""
    listed = Signal()
    """What was to be opened is a folder of plates, which `plates` now has."""

    def __init__(self, backend: str = "auto") -> None:
        self.request = AnalysisRequest(backend=backend)
        """How raw recordings are opened and analysed. Jobs take it as it is when they are asked."""
        self.jobs = Jobs()
        self.plates = PlateList()
        self._opened: ReviewState | None = None
        self._unsaved: tuple[Corrections, ...] = ()
        self.drawing = Jobs()
        self._asked: tuple[object, ...] = ()
        self._playing: tuple[float, float, float] | None = None

    @property
    def opened(self) -> ReviewState | None:
        return self._opened

    def need_opened(self) -> ReviewState:
        if self._opened is None:
            raise GaplessError("nothing is open; open a recording or results first")
        return self._opened

    def open(self, path: str | Path) -> Future[None]:
        """Open an experiment, or list a folder of plates. If that fails, the last one stays."""
        request = self.request
        if (job := self.jobs.current) and job.name not in (_BACKGROUND, _OPENING):
            _log.info("%s opens when the work in hand ends, or after Cancel.", Path(path).name)
        return self._submit(_OPENING, lambda _: self.open_now(path, request))

    def open_now(self, path: str | Path, request: AnalysisRequest | None = None) -> None:
        """Open on this thread, and show it in place of the last, whose edits are saved first."""
        request, last = request or self.request, self._opened
        if self.plates.read(Path(path).resolve(), None, request.instrument):
            self.listed.emit()
            return
        if last and last.corrections:
            last.corrections.save().result()  # it may be the same folder
        subject = f"{path} {time.monotonic()}"
        with about(subject):
            experiment = open_experiment(path, request.instrument, request.calibration)
            if count := len(experiment.warnings):
                _log.warning(
                    "%s has %s; see Notes.", experiment.path.name, counted(count, "warning")
                )
        self._show(ReviewState(experiment, request.backend, subject))
        if experiment.recording is not None:
            self.jobs.submit(
                _BACKGROUND, lambda progress: self._subtract(experiment, request, progress)
            )

    def locate(self, path: Path) -> Future[None]:
        """Tell the open results where their images are now. Another plate's are refused."""
        opened = self.need_opened()
        corrections = opened.need_corrections()

        def work(_: Progress) -> None:
            if corrections.edit(lambda results: results.locate(path)).exception() is None:
                self.open_now(opened.experiment.path)

        return self._submit(_OPENING, work)

    def analyse(self, folder: Path) -> Future[Path]:
        """Run `analyze` into `folder`, and open that. The result is the report's path."""
        opened, request = self.need_opened(), self.request

        def work(progress: Progress) -> Path:
            self._save_all()  # the folder may be that of the open results
            with about(opened.subject):  # the results keep these warnings, and say so themselves
                report = request.run(opened.experiment, folder, progress).report
            self.open_now(folder, request)
            _log.info("The results and their report are in %s.", folder)
            return report

        return self._submit(ANALYSIS, work)

    def list_plates(self, folder: Path, results: Path | None = None) -> Future[None]:
        """List a folder's plates, whose results lie in `results`, or where they last did."""
        instrument = self.request.instrument

        def work(_: Progress) -> None:
            if not self.plates.read(folder.resolve(), results and results.resolve(), instrument):
                raise GaplessError(f"{folder} holds no plates; choose a folder of recordings")

        return self._submit("Listing the plates", work)

    def correct_notes(self, plate: Plate, notes: Mapping[str, str]) -> Future[None]:
        instrument = self.request.instrument

        def work(_: Progress) -> None:
            self._save_all()
            try:
                correct_notes(
                    plate.results, notes, recording=plate.recording, instrument=instrument
                )
            finally:  # the notes may be stored, though a table was locked
                self.plates.read_again(plate)
                if self._opened and self._opened.experiment.path == plate.results:
                    self.open_now(plate.results)

        return self._submit("Correcting the notes", work)

    def compare(self, plates: Sequence[Plate], control: str | None) -> Future[Path]:
        """The page that compares some of the listed plates, with every correction."""

        def work(progress: Progress) -> Path:
            self._save_all()
            return self.plates.compare(plates, control, progress)

        return self._submit("The comparison", work)

    def results_folder(self, path: Path) -> Path:
        """Where to analyse something: a listed plate belongs where the list looks for it."""
        listed = (each.results for each in self.plates.plates if each.recording == path)
        return next((place for place in listed if place != path), None) or suggested_folder(path)

    def report(self) -> Future[Path]:
        """The path of the open results' report, once that shows every correction."""
        corrections = self.need_opened().need_corrections()

        def work(progress: Progress) -> Path:
            corrections.save().result()
            assert corrections.snapshot
            results = corrections.snapshot.results
            assert results.folder
            path = results.folder / REPORT
            return path if path.exists() else write_report(results, progress=progress)

        return self.jobs.submit("The report", work, supersede=True)

    def update(self, request: ViewRequest) -> None:
        """Call often: it moves a playing video on, and asks for the scene if anything changed."""
        if not (opened := self._opened) or self.drawing.current:
            return
        self._advance(opened)
        index, snapshot = opened.index, opened.snapshot
        asked = (opened, index, request, snapshot, id(opened.reader.background))
        if asked != self._asked:
            self._asked = asked

            def draw(_: Progress) -> None:
                opened.scene = opened.reader.scene(index, request, snapshot)

            self.drawing.submit("Showing the frame", draw)

    def save_if_due(self) -> None:
        """Call often, in any mode. Results that were left before they could be saved count too."""
        for corrections in self._corrections():
            corrections.save_if_due()

    def why_unsaved(self) -> str | None:
        """Save now and wait; say what stands in the way, if anything does."""
        return next(filter(None, self._save_all()), None)

    @property
    def idle(self) -> bool:
        """Whether no scene, edit or job is being worked on."""
        editing = any(each.jobs.current for each in self._corrections())
        return not (self.jobs.current or self.drawing.current or editing)

    @property
    def playing(self) -> bool:
        return self._playing is not None

    def play(self, speed: float = 1.0) -> None:
        """Play at `speed` times real time, leaving out the frames that cannot be drawn in time."""
        if opened := self._opened:
            if opened.index == len(opened.experiment) - 1:
                opened.go_to(0)
            self._playing = time.perf_counter(), opened.experiment.playing_s[opened.index], speed

    def pause(self) -> None:
        """Stop at the frame that is shown, which the one asked for may be ahead of."""
        playing, self._playing = self._playing, None
        if playing and (opened := self._opened) and opened.scene:
            opened.go_to_frame(opened.scene.number)

    def close(self) -> None:
        """Cancel the jobs, and wait until every edit is on disk."""
        for queue in (self.plates.queue, self.jobs):
            queue.cancel_all()
        for queue in (self.plates.queue, self.jobs):
            queue.wait()
        self._save_all()
        self._show(None)
        self._unsaved = ()

    def _submit(self, name: str, work: Callable[[Progress], _T]) -> Future[_T]:
        """Queue work that replaces the open experiment, whose background can wait till then."""
        future = self.jobs.submit(name, work)
        if (job := self.jobs.current) and job.name == _BACKGROUND and not job.cancelled.is_set():
            job.cancel(quietly=True)
            self.jobs.submit(_BACKGROUND, job.work)  # which does nothing if the work succeeded
        return future

    def _subtract(
        self, experiment: Experiment, request: AnalysisRequest, progress: Progress
    ) -> None:
        opened, recording = self._opened, experiment.recording
        if opened and opened.experiment is experiment and recording is not None:
            with about(opened.subject):
                counts = estimate_background(recording, request.background, progress)
            opened.reader.background = counts

    def _corrections(self) -> list[Corrections]:
        opened = self._opened
        return [*self._unsaved, *([opened.corrections] if opened and opened.corrections else [])]

    def _save_all(self) -> list[str | None]:
        return [corrections.save().result() for corrections in self._corrections()]

    def _advance(self, opened: ReviewState) -> None:
        if playing := self._playing:
            began_s, from_s, speed = playing
            played_s = from_s + speed * (time.perf_counter() - began_s)
            opened.go_to(int(abs(opened.experiment.playing_s - played_s).argmin()))
            if opened.index == len(opened.experiment) - 1:
                self._playing = None

    def _show(self, opened: ReviewState | None) -> None:
        """The one place where the open experiment changes."""
        last, folder = self._opened, opened.experiment.path if opened else None
        self._unsaved = tuple(
            each for each in self._corrections() if not each.saved and each.folder != folder
        )
        self._playing, self._opened = None, opened
        if opened and opened.corrections:
            opened.corrections.changed.connect(self.changed)
        self.changed.emit()
        if last:
            withdraw(last.subject)
            self.drawing.wait()
            last.experiment.close()
