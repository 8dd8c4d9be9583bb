"""The frames that wait in memory for the recorder."""

import math
import time
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

from gapless.drivers.buffer.ring import RingBuffer, Slot
from gapless.storage import Frame, LostFrames

OVERFLOW = "the buffer was full: the disk fell behind"
_LATE_S = 0.05
_NEWS_S = 0.25
_FORGOTTEN = "it was no longer in memory when the recording began"


@dataclass(frozen=True)
class Waiting:
    """A frame with its number and time in the recording, and the burst that it belongs to."""

    frame: Frame
    burst: int
    z_um: float | None
    slot: Slot


class Backlog:
    """Every frame of some bursts, in order, each either held in the ring or listed as lost.

    Numbers count from 0 and run on from one burst to the next; times count from the first frame.
    It holds at most `slots` frames, so the preview goes on even while a recording overflows.
    """

    def __init__(self, ring: RingBuffer, slots: int) -> None:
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
        self._first_t_s: float | None = None
        self.ended = False
        self._least_delay_s, self._late_at_s = math.inf, -math.inf
        self._reshapes = ring.reshapes
        ring.attach(self)

    @property
    def reserved(self) -> int:
        if not self.ended:
            return self.slots
        return self.held if self._reshapes == self._ring.reshapes else 0

    @property
    def can_spare_the_processor(self) -> bool:
        """Whether frames are arriving late, while memory can hold the rest of the burst."""
        late = time.perf_counter() - self._late_at_s < _NEWS_S
        return late and 0 < self.wanted <= self.slots - self.held

    def begin_burst(
        self,
        frames: int,
        burst: int = 0,
        z_um: float | None = None,
        *,
        past_frames: int = 0,
        since_s: float = -math.inf,
    ) -> None:
        """Take the next `frames` frames, after up to `past_frames` newer than `since_s`."""
        ring = self._ring
        with ring.changed:
            if self.ended:
                return
            past = [
                (slot, frame)
                for slot, frame in ring.history()
                if frame.number >= ring.next_number - past_frames and frame.t_s >= since_s
            ]
            # A frame that was out on loan can outlive its neighbours: begin after that gap.
            while len(past) > 1 and past[1][1].number > past[0][1].number + 1:
                del past[0]
            number = past[0][1].number if past else ring.next_number
            self._burst, self._z_um = burst, z_um
            self.wanted = frames + ring.next_number - number
            for slot, frame in past:
                self._lose(frame.number - number, _FORGOTTEN)
                self.offer(slot, frame)
                number = frame.number + 1
            self._lose(ring.next_number - number, _FORGOTTEN)
            ring.changed.notify_all()

    def end(self) -> None:
        """Take no more frames. Those that wait can still be read."""
        with self._ring.changed:
            self.wanted, self.ended = 0, True
            self._ring.changed.notify_all()

    def offer(self, slot: Slot, frame: Frame) -> None:
        if not self.wanted:
            return
        if self.held >= self.slots:
            self._lose(1, OVERFLOW)
            return
        self._note_delay(frame)
        if self._first_t_s is None:
            self._first_t_s = frame.t_s
        renumbered = replace(frame, number=self.acquired, t_s=frame.t_s - self._first_t_s)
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
            items, self._queue = self._queue, deque()
            for item in items:
                if isinstance(item, Waiting):
                    self._release(item)
                    self.lost += 1
                    item = LostFrames(item.frame.number, 1, reason)
                self._queue_loss(item)
            losses = [item for item in self._queue if isinstance(item, LostFrames)]
            self._queue.clear()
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
        last = self._queue[-1] if self._queue else None
        if isinstance(last, LostFrames) and last.reason == lost.reason:
            self._queue[-1] = LostFrames(last.first, last.count + lost.count, lost.reason)
        else:
            self._queue.append(lost)
