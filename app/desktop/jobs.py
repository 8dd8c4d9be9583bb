"""Slow work done away from the interface's thread, and the messages that come of it."""

import logging
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

from gapless.errors import GaplessError
from gapless.progress import Progress

_log = logging.getLogger(__name__)


def explain(error: BaseException, doing: str) -> str:
    """One line for the user, also when the error was not written for one."""
    text = " ".join(str(error).split())
    if isinstance(error, GaplessError):
        return text
    if isinstance(error, OSError):
        return f"{doing} failed: {text}; check the path, its permissions and the free space"
    if isinstance(error, MemoryError):
        return f"{doing} ran out of memory; close other programs or use more binning"
    _log.debug("%s failed", doing, exc_info=error)
    return f"{doing} failed ({type(error).__name__}: {text}); try again, and report it if it recurs"


@contextmanager
def reported(doing: str) -> Iterator[None]:
    """Turn an error into a message, and carry on."""
    try:
        yield
    except Exception as error:
        _log.error("%s", explain(error, doing))


class Inbox(logging.Handler):
    """Collects the program's notices from any thread, until the interface takes them."""

    def __init__(self) -> None:
        super().__init__(logging.INFO)
        self._records: deque[logging.LogRecord] = deque(maxlen=100)

    def emit(self, record: logging.LogRecord) -> None:
        self._records.append(record)

    def listen(self) -> None:
        logger = logging.getLogger("gapless")
        if not logger.isEnabledFor(logging.INFO):
            logger.setLevel(logging.INFO)
        logger.addHandler(self)

    def stop_listening(self) -> None:
        logging.getLogger("gapless").removeHandler(self)

    def take(self) -> Iterator[logging.LogRecord]:
        while self._records:
            yield self._records.popleft()


class _CancelledError(Exception):
    pass


@dataclass(eq=False)
class Job:
    """One piece of work, and how far it has come."""

    name: str
    work: Callable[[Progress], object]
    stage: str = ""
    done: int = 0
    total: int = 0
    cancelled: threading.Event = field(default_factory=threading.Event)
    submitted_s: float = field(default_factory=time.monotonic)

    @property
    def age_s(self) -> float:
        return time.monotonic() - self.submitted_s

    def report(self, stage: str, done: int, total: int) -> None:
        if self.cancelled.is_set():
            raise _CancelledError
        self.stage, self.done, self.total = stage, done, total


class Jobs:
    """Runs jobs in turn on a thread that lives only while there is work. Errors become notices."""

    def __init__(self) -> None:
        self._changed = threading.Condition()
        self._queue: deque[Job] = deque()

    @property
    def current(self) -> Job | None:
        with self._changed:
            return self._queue[0] if self._queue else None

    def submit(
        self, name: str, work: Callable[[Progress], object], *, supersede: bool = False
    ) -> None:
        """Queue `work`. With `supersede` it replaces a job of that name that is last in line."""
        with self._changed:
            if supersede and len(self._queue) > 1 and self._queue[-1].name == name:
                self._queue.pop()
            self._queue.append(Job(name, work))
            if len(self._queue) == 1:
                threading.Thread(target=self._run, name="gapless-jobs", daemon=True).start()

    def cancel(self) -> None:
        """Stop the running job at its next report of progress."""
        if job := self.current:
            job.cancelled.set()

    def cancel_all(self) -> None:
        with self._changed:
            while len(self._queue) > 1:
                self._queue.pop()
            self.cancel()

    def wait(self, timeout_s: float | None = None) -> bool:
        """Block until all work is done, and say whether it is."""
        with self._changed:
            return self._changed.wait_for(lambda: not self._queue, timeout_s)

    def _run(self) -> None:
        job = self.current
        while job:
            with reported(job.name):
                try:
                    job.work(job.report)
                except _CancelledError:
                    _log.info("%s was cancelled.", job.name)
            with self._changed:
                self._queue.popleft()
                job = self.current
                self._changed.notify_all()
