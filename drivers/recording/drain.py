"""The thread that empties a backlog onto the disk."""

import logging
import threading
import time
from collections import deque
from concurrent.futures import Future
from contextlib import suppress

from gapless.drivers.recording.backlog import Backlog, Waiting
from gapless.errors import GaplessError
from gapless.storage import LostFrames, RecordingWriter

logger = logging.getLogger(__name__)

WRITE_FAILED = "it could not be written"
ABANDONED = "the recording was abandoned before it was written"
_RATE_WINDOW_S = 3.0


class Drain(threading.Thread):
    """Writes each frame of a backlog, or lists it as lost, until the backlog ends."""

    def __init__(self, backlog: Backlog, writer: RecordingWriter, unused_sensors: int) -> None:
        super().__init__(name="recorder")
        self.error: GaplessError | None = None
        self.abandoned = False
        self.frames_incomplete = 0
        self.frames_unwritten = 0
        """Those that left the backlog, and then failed."""
        self.writer = writer
        self._backlog, self._unused_sensors = backlog, unused_sensors
        self._uncommitted: deque[tuple[int, Future[None]]] = deque()
        self._last: Waiting | None = None
        self._intervals, self._span_s = 0, 0.0
        self._commits: deque[tuple[float, int, int]] = deque(maxlen=1000)
        self._reasons: set[str] = set()

    @property
    def acquired_fps(self) -> float:
        """By the time stamps, within bursts."""
        return self._intervals / self._span_s if self._span_s else 0.0

    def recent_rates(self) -> tuple[float, float]:
        """Frames and bytes committed per second, lately."""
        now_s = time.perf_counter()
        recent = [each for each in self._commits.copy() if now_s - each[0] < _RATE_WINDOW_S]
        if len(recent) < 2:
            return 0.0, 0.0
        (then_s, frames, size), (_, frames_now, size_now) = recent[0], recent[-1]
        return (frames_now - frames) / (now_s - then_s), (size_now - size) / (now_s - then_s)

    def run(self) -> None:
        try:
            while not (self.abandoned or self.error) and self._write_oldest():
                while self._uncommitted and self._is_committed(self._uncommitted[0][1]):
                    self._uncommitted.popleft()
        except Exception as error:
            self._fail(error)
        unwritten = [number for number, commit in self._uncommitted if commit.exception()]
        self.frames_unwritten = len(unwritten)
        losses = [LostFrames(number, 1, WRITE_FAILED) for number in unwritten]
        losses += self._backlog.discard(WRITE_FAILED if self.error else ABANDONED)
        with suppress(GaplessError):  # a disk that takes nothing cannot take the list either
            for lost in losses:
                self.writer.mark_lost(lost)

    def _write_oldest(self) -> bool:
        while self._backlog.can_spare_the_processor:  # compression can wait; the cameras cannot
            time.sleep(0.01)
        with self._backlog.oldest() as item:
            if isinstance(item, LostFrames):
                if item.reason not in self._reasons:
                    self._reasons.add(item.reason)
                    logger.warning("frames are lost from number %d: %s", item.first, item.reason)
                self.writer.mark_lost(item)
            elif item:
                self._submit(item)
        return item is not None

    def _submit(self, item: Waiting) -> None:
        frame = item.frame
        try:
            commit = self.writer.submit(frame, z_um=item.z_um, burst=item.burst)
        except Exception as error:
            commit = Future()
            commit.set_exception(error)
        self._uncommitted.append((frame.number, commit))
        commit.add_done_callback(self._note_commit)
        if frame.missing is not None and frame.missing.sum() > self._unused_sensors:
            self.frames_incomplete += 1
        if self._last and self._last.burst == item.burst:
            self._intervals += frame.number - self._last.frame.number
            self._span_s += frame.t_s - self._last.frame.t_s
        self._last = item

    def _note_commit(self, commit: Future[None]) -> None:
        if error := commit.exception():
            self._fail(error)
        else:
            writer = self.writer
            self._commits.append((time.perf_counter(), writer.committed, writer.bytes_written))

    def _fail(self, error: BaseException) -> None:
        known = isinstance(error, GaplessError)
        message = str(error) if known else f"writing {self.writer.path} failed: {error!r}"
        self.error = self.error or GaplessError(message)
        self._backlog.end()

    @staticmethod
    def _is_committed(commit: Future[None]) -> bool:
        return commit.done() and not commit.exception()
