"""Tracking, learning the background and compiling, beside the solver so that it need not wait."""

import math
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial

import pandas as pd

from gapless.app.live.background import LiveBackground
from gapless.app.live.budget import TimeShare
from gapless.optics import Instrument
from gapless.recon import Reconstructor
from gapless.storage import Frame, ReconstructedFrame
from gapless.tracking import LiveTracker, TrackingSettings

_PAUSE_S = 2.0


class SideTasks:
    """One thread calls its methods. Each task gets only a share of the time."""

    def __init__(self) -> None:
        self.tracker = LiveTracker()
        self._threads = ThreadPoolExecutor(3, thread_name_prefix="gapless-side-tasks")
        self._tracking_time = TimeShare(0.12, longest_wait_s=0.5)
        self._learning_time = TimeShare(0.04, longest_wait_s=1.5)
        self._tracking: Future[pd.DataFrame] | None = None
        self._animals = self.tracker.tails(0)
        self._number, self._offered_t_s = -1, -math.inf
        self._compiling: dict[object, Future[None]] = {}

    def learn(self, background: LiveBackground, frame: Frame, optics: Instrument) -> Future[None]:
        """Wait for the result before giving the frame back."""

        def work() -> None:
            if self._learning_time.due:
                with self._learning_time.spending():
                    background.update(frame, optics)

        return self._threads.submit(work)

    def animals(self, coarse: ReconstructedFrame, *, hurried: bool) -> pd.DataFrame:
        """The animals in this frame or, if `hurried`, in the last that has been tracked."""

        def work() -> pd.DataFrame:
            with self._tracking_time.spending():
                return self.tracker.update(coarse)

        hurried &= coarse.t_s - self._offered_t_s < _PAUSE_S  # after a pause the tracks are stale
        self._offered_t_s = coarse.t_s
        self._collect(wait=not hurried)
        is_due = self._tracking is None and (self._tracking_time.due or not hurried)
        if is_due and coarse.number != self._number:
            self._number, self._tracking = coarse.number, self._threads.submit(work)
            self._collect(wait=not hurried)
        return self._animals

    def track_as(self, settings: TrackingSettings, optics: Instrument) -> None:
        """The tracks stay, unless the animals are of another kind."""
        self._collect(wait=True)
        self.tracker.instrument = optics
        if settings != self.tracker.settings:
            self.tracker.settings = settings
            self.restart_tracks()

    def restart_tracks(self) -> None:
        self._collect(wait=True)
        self.tracker.reset()
        self._offered_t_s = -math.inf

    def can_refine(self, solver: Reconstructor, frame: Frame) -> bool:
        """Whether full resolution is compiled. The first to ask sets that going."""
        dtype = frame.pixels.dtype
        if dtype not in self._compiling:
            work = partial(solver.warm_up, dtype, full_resolution=True)
            self._compiling[dtype] = self._threads.submit(work)
        return self._compiling[dtype].done()  # if it failed, refining will say why

    def close(self) -> None:
        self._threads.shutdown()

    def _collect(self, *, wait: bool) -> None:
        if self._tracking and (wait or self._tracking.done()):
            finished, self._tracking = self._tracking, None
            self._animals = finished.result()
