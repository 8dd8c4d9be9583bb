"""Edits to the tracks, worked out away from the interface's thread and saved as they are made."""

import logging
import math
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress

from psygnal import Signal

from gapless.app.desktop.jobs import Jobs, explain
from gapless.app.desktop.messages import cause, withdraw
from gapless.app.report import refresh_report
from gapless.app.review.snapshot import ResultsSnapshot
from gapless.progress import Progress
from gapless.tracking import Results

QUIET_S, RETRY_S = 3.0, 5.0
_ROWS_PER_QUIET_S = 5000  # large tables take seconds to write, in which edits would have to wait

_log = logging.getLogger(__name__)


class _OutdatedError(Exception):
    pass


class Corrections:
    """The list of edits reaches the disk with each edit; tables and report, at the next pause."""

    changed = Signal()
    """There is a new `snapshot`. Sent from the jobs' thread."""

    def __init__(self, results: Results) -> None:
        self.jobs = Jobs()
        self.folder = results.folder
        self._results = results
        self._snapshot: ResultsSnapshot | None = None
        self._guard = threading.Lock()
        self._save_at_s = 0.0 if results.exports_are_stale else math.inf
        self._failure: str | None = None
        self._history = results.edits
        """The edits, followed by those that were undone."""
        self.jobs.submit("Measuring the tracks", lambda _: self._take_snapshot())

    @property
    def snapshot(self) -> ResultsSnapshot | None:
        """None until the tracks have been measured, which need not hold up the first image."""
        return self._snapshot

    @property
    def can_redo(self) -> bool:
        return self._snapshot is not None and len(self._snapshot.edits) < len(self._history)

    @property
    def saved(self) -> bool:
        with self._guard:
            return self._save_at_s == math.inf and not self.jobs.current

    def edit(self, change: Callable[[Results], object]) -> Future[None]:
        def work(_: Progress) -> None:
            change(self._results)
            self._take_snapshot()

        rows = len(self._snapshot.tracks) if self._snapshot else 0
        with self._guard:
            self._save_at_s = time.monotonic() + QUIET_S + rows / _ROWS_PER_QUIET_S
        return self.jobs.submit("The correction", work)

    def save_if_due(self) -> None:
        """Call often. A save is due after a pause in editing, and again after one that failed."""
        if time.monotonic() >= self._save_at_s:
            self.save()

    def save(self) -> Future[str | None]:
        """Bring the tables and the report up to date. The result is why they are not, or None."""
        with self._guard:
            needed, self._save_at_s = self._save_at_s < math.inf, math.inf
        return self.jobs.submit("Saving", lambda _: self._write() if needed else self._failure)

    def _write(self) -> str | None:
        failure = None
        for write in (self._results.save, self._write_report):
            try:
                write()
            except Exception as error:
                failure = failure or explain(error, "Saving")
        subject = f"saving {self.folder}"
        if failure is None:
            withdraw(subject)
        else:
            with self._guard:
                self._save_at_s = min(self._save_at_s, time.monotonic() + RETRY_S)
            if failure != self._failure:
                text = "The corrections are kept, but not every file shows them yet, so saving "
                _log.error(text + "is tried again: %s", failure, extra=cause(subject))
        self._failure = failure
        return failure

    def _write_report(self) -> None:
        def give_way_to_edits(*_: object) -> None:
            if self._save_at_s < math.inf:  # so another save is coming
                raise _OutdatedError

        with suppress(_OutdatedError):
            refresh_report(self._results, give_way_to_edits)

    def _take_snapshot(self) -> None:
        if (edits := self._results.edits) != self._history[: len(edits)]:
            self._history = edits
        self._snapshot = ResultsSnapshot(self._results)
        self.changed.emit()
