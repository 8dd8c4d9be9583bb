"""The controller of review mode. Its methods return at once; the work happens on other threads."""

import logging
import time
from pathlib import Path

from gapless.app.desktop.jobs import Jobs
from gapless.app.pipelines.reconstruct import reconstruct
from gapless.app.pipelines.track import track
from gapless.app.review.experiment import RECONSTRUCTION_NAME, Experiment, open_experiment
from gapless.app.review.state import ReviewState
from gapless.app.viewing.scene import ViewRequest
from gapless.errors import GaplessError
from gapless.optics import InstrumentLike
from gapless.progress import Progress
from gapless.recon.background import estimate_background
from gapless.tracking import is_results

_log = logging.getLogger(__name__)


class ReviewSession:
    """Opens experiments, keeps the scene of the frame in view, and runs the long jobs."""

    def __init__(self, backend: str = "auto") -> None:
        self.backend = backend
        self.opened: ReviewState | None = None
        self.jobs = Jobs()
        self._drawing = Jobs()
        self._asked: tuple[object, ...] = ()
        self._playing: tuple[float, float, float] | None = None

    def open(
        self,
        path: str | Path,
        instrument: InstrumentLike | None = None,
        calibration: str | Path | None = None,
    ) -> None:
        """Open a recording, a reconstruction or results. If that fails, the last one stays."""
        if (job := self.jobs.current) and job.name == "Finding the background":
            self.jobs.cancel()
        self.jobs.submit(
            "Opening", lambda _: self.adopt(open_experiment(path, instrument, calibration))
        )

    def adopt(self, experiment: Experiment) -> None:
        """Show an experiment in place of the last, whose edits are saved first."""
        opened = ReviewState(experiment, self.backend)
        self._release()
        self.opened = opened
        if experiment.results and experiment.results.notice:
            _log.warning("%s", experiment.results.notice)
        if (recording := experiment.recording) is not None:

            def find_background(progress: Progress) -> None:
                if self.opened is opened:
                    opened.reader.background = estimate_background(recording, "auto", progress)

            self.jobs.submit("Finding the background", find_background)

    def update(self, request: ViewRequest) -> None:
        """Call often: it moves a playing video on, and asks for the scene if anything changed."""
        if not (opened := self.opened):
            return
        if opened.corrections:
            opened.corrections.save_if_quiet()
        if self._drawing.current:
            return
        self._advance(opened)
        index, snapshot = opened.index, opened.snapshot
        asked = (opened, index, request, snapshot, id(opened.reader.background))
        if asked != self._asked:
            self._asked = asked

            def draw(_: Progress) -> None:
                opened.scene = opened.reader.scene(index, request, snapshot)

            self._drawing.submit("Showing the frame", draw)

    @property
    def idle(self) -> bool:
        """Whether no scene, edit or job is being worked on."""
        corrections = self.opened.corrections if self.opened else None
        editing = corrections and corrections.jobs.current
        return not (self.jobs.current or self._drawing.current or editing)

    @property
    def playing(self) -> bool:
        return self._playing is not None

    def play(self, speed: float = 1.0) -> None:
        """Play at `speed` times real time, leaving out the frames that cannot be drawn in time."""
        if opened := self.opened:
            if opened.index == len(opened.experiment) - 1:
                opened.go_to(0)
            self._playing = time.perf_counter(), opened.t_s, speed

    def pause(self) -> None:
        self._playing = None

    def analyse(self, folder: Path) -> None:
        """Reconstruct if need be, track into `folder`, and open that. Carries on after a cancel."""
        if not self.opened:
            return
        experiment = self.opened.experiment

        def work(progress: Progress) -> None:
            if is_results(folder):
                raise GaplessError(f"{folder} already holds results; choose another folder")
            video_path = experiment.path
            if experiment.recording is not None:
                video_path = folder / RECONSTRUCTION_NAME
                folder.mkdir(parents=True, exist_ok=True)
                reconstruct(
                    experiment.path,
                    video_path,
                    instrument=experiment.instrument,
                    backend=self.backend,
                    resume=video_path.exists(),
                    progress=progress,
                )
            track(video_path, folder, progress=progress)
            self.adopt(open_experiment(folder))
            _log.info("The results are in %s.", folder)

        self.jobs.submit("The analysis", work)

    def close(self) -> None:
        """Cancel the jobs, and wait until every edit is on disk."""
        self.jobs.cancel_all()
        self.jobs.wait()
        self._release()

    def _advance(self, opened: ReviewState) -> None:
        if playing := self._playing:
            began_s, from_s, speed = playing
            t_s = from_s + speed * (time.perf_counter() - began_s)
            opened.go_to(opened.experiment.index_at(t_s))
            if opened.index == len(opened.experiment) - 1:
                self.pause()

    def _release(self) -> None:
        opened, self.opened = self.opened, None
        self.pause()
        self._drawing.wait()
        self._asked = ()
        if opened:
            if opened.corrections:
                opened.corrections.save()
                opened.corrections.jobs.wait()
            opened.experiment.close()
