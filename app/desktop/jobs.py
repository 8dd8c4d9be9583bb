"""Slow work done away from the interface's thread, and the messages that come of it."""

import logging
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, TypeVar

from psygnal import Signal

from gapless.app.desktop.messages import cause, withdraw
from gapless.errors import GaplessError
from gapless.logs import explain_unforeseen
from gapless.progress import Progress

_T = TypeVar("_T")

_log = logging.getLogger(__name__)


def explain(error: BaseException, doing: str) -> str:
    """One line for the user, also when the error was not written for one."""
    text = " ".join(str(error).split())
    if isinstance(error, GaplessError):
        return text
    _log.debug("%s failed", doing, exc_info=error)
    if isinstance(error, OSError):
        return f"{doing} failed: {text}; check the path, its permissions and the free space"
    if isinstance(error, MemoryError):
        return f"{doing} ran out of memory; close other programs or use more binning"
    return explain_unforeseen(error, doing)


@contextmanager
def reported(doing: str, kind: str = "") -> Iterator[None]:
    """Turn an error into a message, and carry on.

    Args:
        kind: The next success of this kind withdraws the message. By default it is `doing`.
    """
    try:
        yield
    except Exception as error:
        _log.error("%s", explain(error, doing), extra=cause(kind or doing))
    else:
        withdraw(kind or doing)


class JobCancelledError(Exception):
    """Raised in a job at its next report of progress, and so the outcome of its future."""


@dataclass(eq=False)
class Job:
    """One piece of work, and how far it has come."""

    name: str
    work: Callable[[Progress], object]
    stage: str = ""
    done: int = 0
    total: int = 0
    quiet: bool = False
    cancelled: threading.Event = field(default_factory=threading.Event)
    submitted_s: float = field(default_factory=time.monotonic)

    @property
    def age_s(self) -> float:
        return time.monotonic() - self.submitted_s

    def cancel(self, *, quietly: bool = False) -> None:
        """Stop at the next report of progress, with a message unless `quietly`."""
        self.quiet = quietly
        self.cancelled.set()


class Jobs:
    """Runs jobs in turn on a thread of its own. Errors become messages."""

    changed = Signal()
    """A job was queued, came further or ended. Sent from any thread."""

    def __init__(self) -> None:
        self._executor = ThreadPoolExecutor(1, "gapless-jobs")
        self._guard = threading.Lock()
        self._unfinished: dict[Future[Any], Job] = {}

    @property
    def current(self) -> Job | None:
        with self._guard:
            return next(iter(self._unfinished.values()), None)

    def submit(
        self, name: str, work: Callable[[Progress], _T], *, supersede: bool = False
    ) -> Future[_T]:
        """Queue `work`. With `supersede` it replaces a job of that name that is last in line.

        The future's callbacks run on the jobs' thread, before the next job and before `wait` ends.
        """
        job = Job(name, work)
        with self._guard:
            waiting = list(self._unfinished.items())[1:]
            future: Future[Any] = self._executor.submit(self._do, job)
            self._unfinished[future] = job
        future.add_done_callback(self._forget)
        for earlier, its_job in waiting[-1:]:
            if supersede and its_job.name == name:
                earlier.cancel()
        self.changed.emit()
        return future

    def cancel(self) -> None:
        """Stop the running job at its next report of progress."""
        if job := self.current:
            job.cancel()

    def cancel_all(self) -> None:
        with self._guard:
            futures = list(self._unfinished)
        for future in reversed(futures):
            future.cancel()
        self.cancel()

    def wait(self) -> None:
        """Block until all work is done, also what is queued meanwhile."""
        while True:
            self._executor.submit(lambda: None).result()
            if self.current is None:
                return

    def _forget(self, future: Future[Any]) -> None:
        with self._guard:
            del self._unfinished[future]
        self.changed.emit()

    def _do(self, job: Job) -> object:
        def report(stage: str, done: int, total: int) -> None:
            if job.cancelled.is_set():
                raise JobCancelledError
            job.stage, job.done, job.total = stage, done, total
            self.changed.emit()

        try:
            result = job.work(report)
        except JobCancelledError:
            if not job.quiet:
                _log.info("%s was cancelled.", job.name, extra=cause(job.name))
            raise
        except Exception as error:
            _log.error("%s", explain(error, job.name), extra=cause(job.name))
            raise
        withdraw(job.name)
        return result
