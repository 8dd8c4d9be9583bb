"""The frames that wait in memory for the recorder."""

import bisect
import math
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

from gapless.drivers.buffer.ring import RingBuffer, Slot
from gapless.storage import Frame, LostFrames

OVERFLOW = "the buffer was full: the disk fell behind"
FORGOTTEN = "it was no longer in memory when the recording began"
_LATE_S = 0.05
_NEWS_S = 0.25
_DELIVERY_S = 1.0  # how long after its exposure a frame may reach the ring


@dataclass(frozen=True)
class Waiting:
    """A frame with its number and time in the recording, and the burst that it belongs to."""

    frame: Frame
    burst: int
    z_um: float | None
    slot: Slot


class WriteQueue:
    """Every frame of some bursts, in order, each either held in the ring or listed as lost.

    Numbers count from 0 and run on from one burst to the next; times count from the first frame.
    It holds at most `slots` frames, so the preview goes on even while a recording overflows.
    """

    def __init__(self, ring: RingBuffer, slots: int = 0) -> None:
        self.slots = slots
        self.held = 0
        self.acquired = 0
        self.lost = 0
        self.wanted = 0
        """The frames that the current burst still needs."""
        self._ring = ring
        self._queue: deque[Waiting | LostFrames] = deque()
        self._burst = 0
        self._z_um: float | None = None
        self.first_t_s: float | None = None
        """The first frame's time on the ring's clock."""
        self.ended = False
        self.starved = False
        """Whether frames are lost, or a burst waits, for lack of room."""
        self.overflow_reason: Callable[[], str] = lambda: OVERFLOW
        self._numbers: list[int] = []
        self._times_s: list[float] = []
        self._least_delay_s, self._late_at_s = math.inf, -math.inf
        self._reshapes = ring.reshapes
        ring.attach(self, allocate=False)

    @property
    def reserved(self) -> int:
        if not self.ended:
            return self.slots
        return self.held if self._reshapes == self._ring.reshapes else 0

    @property
    def shares_the_ring(self) -> bool:
        """Whether another recording holds memory in it."""
        return self._ring.listener_count > 1

    @property
    def frames_are_late(self) -> bool:
        return time.perf_counter() - self._late_at_s < _NEWS_S

    @property
    def should_pause_writing(self) -> bool:
        """Whether frames are arriving late, while memory can hold the rest of the burst."""
        return self.frames_are_late and 0 < self.wanted <= self.slots - self.held

    def allocate(self) -> None:
        """Make the slots ready, which takes a while. Until then they are made as frames come."""
        self._ring.allocate()

    def begin_burst(self, frames: int, burst: int = 0, z_um: float | None = None) -> None:
        """Take the next `frames` frames."""
        with self._ring.changed:
            if not self.ended:
                self.wanted, self._burst, self._z_um = frames, burst, z_um

    def begin_live(self, frames: int, past: int, start_t_s: float, rate_fps: float) -> int:
        """Take `frames` frames from a time on the ring's clock, and up to `past` before them.

        Return how many of those earlier frames it has.
        """
        ring = self._ring
        with ring.changed:
            since_t_s = start_t_s - past / rate_fps - _DELIVERY_S
            held = [(slot, frame) for slot, frame in ring.history() if frame.t_s >= since_t_s]
            # A frame that was out on loan can outlive its neighbours: begin after that gap.
            while len(held) > 1 and held[1][1].number > held[0][1].number + 1:
                del held[0]
            start = next((f.number for _, f in held if f.t_s >= start_t_s), ring.next_number)
            if past and held and held[0][1].t_s > start_t_s:  # even the start has left the memory
                start -= math.floor((held[0][1].t_s - start_t_s) * rate_fps)
            held = [(slot, frame) for slot, frame in held if frame.number >= start - past]
            number = first = min([start, *(frame.number for _, frame in held[:1])])
            self.wanted = frames + start - first
            for slot, frame in held:
                self._lose(frame.number - number, FORGOTTEN)
                self.offer(slot, frame)
                number = frame.number + 1
            self._lose(ring.next_number - number, FORGOTTEN)
            ring.changed.notify_all()
        return start - first

    def fail_until(self, number: int, reason: str) -> None:
        """List as lost every frame before this number that has not come."""
        with self._ring.changed:
            if not self.ended:
                self.wanted = number - self.acquired
                self._lose(self.wanted, reason)
                self._ring.changed.notify_all()

    def frame_at(self, t_s: float) -> int | None:
        """The number of the first frame at or after a time; None while that is not yet known."""
        with self._ring.changed:
            index = bisect.bisect_left(self._times_s, t_s)
            if index < len(self._numbers):
                return self._numbers[index]
            return None if self.wanted else self.acquired

    def end(self) -> None:
        """Take no more frames. Those that wait can still be read."""
        with self._ring.changed:
            self.wanted, self.ended = 0, True
            self._ring.changed.notify_all()

    def has_room(self) -> bool:
        if self.wanted:
            self.starved = self.held >= self.slots
        return not (self.wanted and self.starved)

    def offer(self, slot: Slot, frame: Frame) -> None:
        if not self.wanted:
            return
        if not self.has_room():
            self._lose(1, self.overflow_reason())
            return
        self._note_delay(frame)
        if self.first_t_s is None:
            self.first_t_s = frame.t_s
        renumbered = replace(frame, number=self.acquired, t_s=frame.t_s - self.first_t_s)
        self._numbers.append(renumbered.number)
        self._times_s.append(renumbered.t_s)
        self._queue.append(Waiting(renumbered, self._burst, self._z_um, slot))
        slot.holders += 1
        self.held += 1
        self.acquired += 1
        self.wanted -= 1

    def note_loss(self, lost: LostFrames) -> None:
        self._lose(lost.count, lost.reason)

    @contextmanager
    def oldest(self, timeout_s: float | None = None) -> Iterator[Waiting | LostFrames | None]:
        """Lend what has waited longest; None once it has ended and is empty, or on a time-out."""
        with self._ring.changed:
            self._ring.changed.wait_for(lambda: self._queue or self.ended, timeout_s)
            item = self._queue.popleft() if self._queue else None
        try:
            yield item
        finally:
            if isinstance(item, Waiting):
                self._release(item)

    def discard(self, reason: str) -> list[LostFrames]:
        """End, give up the frames that wait, and return every loss that has not been read."""
        with self._ring.changed:
            self.end()
            losses = []
            while self._queue:
                item = self._queue.popleft()
                if isinstance(item, Waiting):
                    self._release(item)
                    self.lost += 1
                    item = LostFrames(item.frame.number, 1, reason)
                losses.append(item)
            return losses

    def close(self) -> None:
        """Give the memory back."""
        self.discard("the recording was closed")
        self._ring.detach(self)

    def _note_delay(self, frame: Frame) -> None:
        now_s = time.perf_counter()
        delay_s = now_s - self._ring.clock_origin_s - frame.t_s
        self._least_delay_s = min(self._least_delay_s, delay_s)
        self._late_at_s = now_s if delay_s > self._least_delay_s + _LATE_S else -math.inf

    def _release(self, item: Waiting) -> None:
        with self._ring.changed:
            item.slot.holders -= 1
            self.held -= 1
            self._ring.changed.notify_all()

    def _lose(self, count: int, reason: str) -> None:
        if count := min(count, self.wanted):
            self._queue_loss(LostFrames(self.acquired, count, reason))
            self.acquired += count
            self.lost += count
            self.wanted -= count

    def _queue_loss(self, lost: LostFrames) -> None:
        if self._queue and isinstance(last := self._queue[-1], LostFrames):
            self._queue.pop()
            self._queue.extend(joined([last, lost]))
        else:
            self._queue.append(lost)


def joined(losses: Iterable[LostFrames]) -> list[LostFrames]:
    """With neighbouring runs of one reason made into one."""
    runs: list[LostFrames] = []
    for lost in losses:
        if runs and (runs[-1].reason, runs[-1].first + runs[-1].count) == (lost.reason, lost.first):
            runs[-1] = replace(runs[-1], count=runs[-1].count + lost.count)
        else:
            runs.append(lost)
    return runs
