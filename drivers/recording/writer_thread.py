"""The thread that empties a write queue onto the disk, and bears with a disk that fails."""

import logging
import threading
import time
from collections import deque
from concurrent.futures import Future, wait
from datetime import datetime

from gapless.drivers.recording.write_queue import OVERFLOW, Waiting, WriteQueue, joined
from gapless.errors import GaplessError
from gapless.storage import Event, LostFrames, RecordingWriter
from gapless.storage.buffers import Arena
from gapless.storage.ome_zarr.raw_writer import WritePolicy

logger = logging.getLogger(__name__)

WRITE_FAILED = "it could not be written"
ABANDONED = "the recording was abandoned before it was written"
DISK_FAILING = "the buffer filled while the disk refused to write"
TOO_DENSE = "the memory was full: more of the scene was lit than when the recording was planned"
THINNING_SLOW = "the buffer was full: the processor was too busy to thin the frames"

_RATE_WINDOW_S = 3.0
_FIRST_RETRY_S, _LONGEST_RETRY_S = 0.02, 1.0
_NEARLY_FULL = 0.9
_BEHIND_FRAMES = 4


class RecorderPolicy(WritePolicy):
    """Gives way to the cameras, and tries a failed write again while memory holds the frames.

    Args:
        retry_s: For how long the disk is still tried once waiting gains no more frames.
        memory_bytes: For thinned frames; 0 for a lossless recording.
    """

    def __init__(
        self, queue: WriteQueue, retry_s: float, memory_bytes: int, arena: Arena | None
    ) -> None:
        self.memory_bytes, self.arena = memory_bytes, arena
        self.error: GaplessError | None = None
        """Of the write that is being tried again."""
        self.wake = threading.Event()
        self._queue, self._retry_s = queue, retry_s
        self._wait_s, self._waited_s = _FIRST_RETRY_S, 0.0
        self._given_up = False

    def should_pause(self, waiting_bytes: int) -> bool:
        behind = self._queue.held > _BEHIND_FRAMES or self._queue.frames_are_late
        has_room = waiting_bytes < _NEARLY_FULL * self.memory_bytes
        return behind and has_room and not self._queue.ended

    def retry(self, error: GaplessError) -> bool:
        if self.error is None:
            message = "%s; the others wait in memory while the disk is tried again"
            logger.warning(message, error, extra={"cause": "disk"})
        self.error = error
        waiting_in_vain = self._queue.ended or self._queue.starved
        self._given_up |= self.abandoned or (waiting_in_vain and self._waited_s >= self._retry_s)
        if self._given_up:
            return False
        self.wake.wait(self._wait_s)
        self.wake.clear()
        if waiting_in_vain:
            self._waited_s += self._wait_s
        self._wait_s = min(2 * self._wait_s, _LONGEST_RETRY_S)
        return True

    def written(self) -> None:
        if self.error and not self._given_up:
            logger.info("The frames are being written again.", extra={"cause": "disk"})
            self.error, self._wait_s, self._waited_s = None, _FIRST_RETRY_S, 0.0


class WriterThread(threading.Thread):
    """Writes each frame of a queue, or lists it as lost, until the queue ends."""

    def __init__(
        self, queue: WriteQueue, writer: RecordingWriter, policy: RecorderPolicy, unused: int
    ) -> None:
        super().__init__(name="recorder")
        self.error: GaplessError | None = None
        self.frames_incomplete = 0
        self.frames_unwritten = 0
        """Those that left the queue, and then failed."""
        self.writer, self.policy = writer, policy
        writer.policy, queue.overflow_reason = policy, self._overflow_reason
        self._queue, self._unused_sensors = queue, unused
        self._uncommitted: deque[tuple[int, Future[None]]] = deque()
        self._commits: deque[tuple[float, int, int]] = deque(maxlen=1000)
        self._reasons: set[str] = set()

    @property
    def buffer_fill(self) -> float:
        queue, memory_bytes = self._queue, self.policy.memory_bytes
        thinned = self.writer.waiting_bytes / memory_bytes if memory_bytes else 0
        return min(1.0, max(queue.held / queue.slots, thinned))

    def recent_rates(self) -> tuple[float, float]:
        """Frames and bytes committed per second, lately."""
        now_s = time.perf_counter()
        recent = [each for each in self._commits.copy() if now_s - each[0] < _RATE_WINDOW_S]
        if len(recent) < 2:
            return 0.0, 0.0
        (then_s, frames, size), (_, frames_now, size_now) = recent[0], recent[-1]
        return (frames_now - frames) / (now_s - then_s), (size_now - size) / (now_s - then_s)

    def add_line(self, entry: LostFrames | Event | datetime | str) -> None:
        """From any thread, without waiting for the disk."""
        self.writer.queue(entry).add_done_callback(self._note_failure)

    def run(self) -> None:
        try:
            while not (self.policy.abandoned or self.error) and self._write_oldest():
                while self._uncommitted and _is_committed(self._uncommitted[0][1]):
                    self._uncommitted.popleft()
        except Exception as error:
            self._fail(error)
        wait([commit for _, commit in self._uncommitted])
        failed = [(n, cause) for n, commit in self._uncommitted if (cause := commit.exception())]
        self._uncommitted.clear()
        if failed:
            self._fail(failed[0][1])
        reason, self.frames_unwritten = WRITE_FAILED if self.error else ABANDONED, len(failed)
        losses = [LostFrames(number, 1, reason) for number, _ in failed]
        for lost in joined(losses + self._queue.discard(reason)):
            self.add_line(lost)

    def _write_oldest(self) -> bool:
        # Compression can wait, and the cameras cannot. Thinning cannot either.
        while self._queue.should_pause_writing and not self.policy.memory_bytes:
            time.sleep(0.01)
        with self._queue.oldest() as item:
            if isinstance(item, LostFrames):
                if item.reason not in self._reasons:
                    self._reasons.add(item.reason)
                    logger.warning("frames are lost from number %d: %s", item.first, item.reason)
                self.add_line(item)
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
        commit.add_done_callback(self._note_failure)
        commit.add_done_callback(self._note_progress)
        if frame.missing is not None and frame.missing.sum() > self._unused_sensors:
            self.frames_incomplete += 1

    def _overflow_reason(self) -> str:
        if self.policy.error:
            return DISK_FAILING
        if not self.policy.memory_bytes:
            return OVERFLOW
        full = self.writer.waiting_bytes > _NEARLY_FULL * self.policy.memory_bytes
        return TOO_DENSE if full else THINNING_SLOW

    def _note_progress(self, _: Future[None]) -> None:
        writer = self.writer
        self._commits.append((time.perf_counter(), writer.committed, writer.bytes_written))

    def _note_failure(self, write: Future[None]) -> None:
        if error := write.exception():
            self._fail(error)

    def _fail(self, error: BaseException) -> None:
        if self.policy.abandoned:
            self.error = self.error or self.policy.error
        else:
            known = isinstance(error, GaplessError)
            message = str(error) if known else f"writing {self.writer.path} failed: {error!r}"
            self.error = self.error or GaplessError(message)
        self._queue.end()


def _is_committed(commit: Future[None]) -> bool:
    return commit.done() and not commit.exception()
