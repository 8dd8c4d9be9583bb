"""Tracking and learning the background, done beside the solver so that it never waits for them."""

from concurrent.futures import Future, ThreadPoolExecutor

import pandas as pd

from gapless.app.live.budget import TimeShare
from gapless.optics import Instrument
from gapless.recon.background import RunningBackground
from gapless.storage import Frame, ReconstructedFrame
from gapless.tracking import LiveTracker, TrackingSettings


class Chores:
    """One thread calls its methods. Each chore gets only a share of the time."""

    def __init__(self, instrument: Instrument) -> None:
        self.tracker = LiveTracker(TrackingSettings.for_instrument(instrument))
        self._threads = ThreadPoolExecutor(2, thread_name_prefix="gapless-chores")
        self._tracking_time = TimeShare(0.12, longest_wait_s=0.5)
        self._learning_time = TimeShare(0.04, longest_wait_s=1.5)
        self._tracking: Future[pd.DataFrame] | None = None
        self._animals = self.tracker.tails(0)
        self._number = -1

    def learn(self, background: RunningBackground, frame: Frame) -> Future[None]:
        """Wait for the result before giving the frame back."""

        def work() -> None:
            if self._learning_time.due:
                with self._learning_time.spending():
                    background.update(frame)

        return self._threads.submit(work)

    def animals(self, coarse: ReconstructedFrame, *, hurried: bool) -> pd.DataFrame:
        """The animals in this frame or, if `hurried`, in the last that has been tracked."""

        def work() -> pd.DataFrame:
            with self._tracking_time.spending():
                return self.tracker.update(coarse)

        hurried &= self._number >= 0
        self._collect(wait=not hurried)
        is_due = self._tracking is None and (self._tracking_time.due or not hurried)
        if is_due and coarse.number != self._number:
            self._number, self._tracking = coarse.number, self._threads.submit(work)
            self._collect(wait=not hurried)
        return self._animals

    def close(self) -> None:
        self._threads.shutdown()

    def _collect(self, *, wait: bool) -> None:
        if self._tracking and (wait or self._tracking.done()):
            finished, self._tracking = self._tracking, None
            self._animals = finished.result()
