"""Edits to the tracks, worked out away from the interface's thread and saved as they are made."""

import time
from collections.abc import Callable

from gapless.app.desktop.jobs import Jobs
from gapless.app.review.snapshot import ResultsSnapshot
from gapless.progress import Progress
from gapless.tracking import Results

_QUIET_S = 3.0
_ROWS_PER_QUIET_S = 5000  # large tables take seconds to write, in which edits would have to wait


class Corrections:
    """The list of edits reaches the disk with each edit, and the tables at the next pause."""

    def __init__(self, results: Results) -> None:
        self.snapshot: ResultsSnapshot | None = None
        """None until the tracks have been measured, which need not hold up the first picture."""
        self.jobs = Jobs()
        self._results = results
        self._unsaved_since_s: float | None = None
        self.jobs.submit("Measuring the tracks", lambda _: self._take_stock())

    def edit(self, change: Callable[[Results], object]) -> None:
        def work(_: Progress) -> None:
            change(self._results)
            self._take_stock()

        self._unsaved_since_s = time.monotonic()
        self.jobs.submit("The correction", work)

    def save_if_quiet(self) -> None:
        if self._unsaved_since_s and self.snapshot:
            quiet_s = _QUIET_S + len(self.snapshot.tracks) / _ROWS_PER_QUIET_S
            if time.monotonic() - self._unsaved_since_s > quiet_s:
                self.save()

    def save(self) -> None:
        if self._unsaved_since_s:
            self._unsaved_since_s = None
            self.jobs.submit("Saving the tables", lambda _: self._results.save())

    def _take_stock(self) -> None:
        self.snapshot = ResultsSnapshot(self._results)
