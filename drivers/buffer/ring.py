"""The frames in memory, between the cameras and everyone who reads them."""

import math
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from numpy.typing import DTypeLike, NDArray

from gapless.storage import Frame, LostFrames
from gapless.storage.recording import Pixels as Pixels

READER_SLOTS = 4
"""The newest frame, and three older ones on loan."""


@dataclass(eq=False)
class Slot:
    """Room for one frame. It is written only while nobody but its writer holds it."""

    pixels: Pixels
    frame: Frame | None = None
    holders: int = 0


class Listener(Protocol):
    """Hears of every frame in order, under the ring's lock, so it must not block."""

    @property
    def reserved(self) -> int:
        """The most slots that it will hold at once from now on."""

    def has_room(self) -> bool:
        """Whether it could keep the next frame."""

    def offer(self, slot: Slot, frame: Frame) -> None: ...

    def note_loss(self, lost: LostFrames) -> None: ...


def touch(pixels: Pixels) -> None:
    """Write every page once: the first write to a page is several times slower than the next."""
    pixels.fill(0)


class RingBuffer:
    """Preallocated slots, reused oldest first. A slot that is being read is passed over.

    So readers never see a torn frame and never hold up the cameras. Frame numbers and times run
    on across stops, starts and changes of shape.
    """

    def __init__(self, shape: tuple[int, ...], dtype: DTypeLike, writer_slots: int = 1) -> None:
        self.clock_origin_s = time.perf_counter()
        """A frame's `t_s` plus this is its exposure's time on `time.perf_counter()`."""
        self.next_number = 0
        """Every frame before this number has been published or counted as lost."""
        self.frames_lost = 0
        self.changed = threading.Condition()
        self._resizing = threading.RLock()
        self._slots: deque[Slot] = deque()
        self._newest: Slot | None = None
        self._listeners: list[Listener] = []
        self._history_frames = 0
        self.past_is_wanted = False
        """Set while a recording that may begin in the past has its slots but has not begun."""
        self.reshapes = 0
        self.reshape(shape, dtype, writer_slots)

    @property
    def frame_bytes(self) -> int:
        return math.prod(self.shape) * self.dtype.itemsize

    @property
    def capacity(self) -> int:
        """The number of slots now allocated."""
        return len(self._slots)

    @property
    def history_frames(self) -> int:
        """The slots set aside for past frames, which a recording takes over."""
        return self._history_frames

    @property
    def listener_count(self) -> int:
        return len(self._listeners)

    @contextmanager
    def newest(self, after: int = -1, timeout_s: float = 1.0) -> Iterator[Frame | None]:
        """Lend the newest frame, once its number is above `after`; None if none comes in time.

        Its pixels are read-only, and valid until the block ends.
        """

        def fresh() -> Slot | None:
            slot = self._newest
            return slot if slot and slot.frame and slot.frame.number > after else None

        with self.changed:
            slot = self.changed.wait_for(fresh, timeout_s)
            if slot:
                slot.holders += 1
        try:
            yield slot.frame if slot else None
        finally:
            if slot:
                self.release(slot)

    def wait_for_room(self, timeout_s: float) -> bool:
        """For a writer that can wait: whether every listener can keep the next frame by then."""
        with self.changed:
            return self.changed.wait_for(
                lambda: all(each.has_room() for each in self._listeners), timeout_s
            )

    def claim(self) -> Slot | None:
        """Take a slot that nobody holds, to fill and then `publish` or `release` it.

        That is the oldest while past frames matter, and else the newest, which is still in the
        cache. A slot that was promised but is not ready yet is made on the spot.
        """
        with self.changed:
            keeps_past = self._history_frames or self.past_is_wanted
            slot = self._free_slot(self._slots if keeps_past else reversed(self._slots))
            if slot is None and len(self._slots) < self._wanted():
                slot = Slot(np.empty(self.shape, self.dtype), holders=1)
                self._slots.appendleft(slot)
            return slot

    def publish(self, slot: Slot, t_s: float, missing: NDArray[np.bool_] | None = None) -> None:
        """Make a claimed slot the next frame."""
        pixels = slot.pixels.view()
        pixels.flags.writeable = False
        with self.changed:
            slot.frame = Frame(pixels, self.next_number, t_s, missing)
            self.next_number += 1
            self._slots.remove(slot)
            self._slots.append(slot)
            self._newest = slot
            for listener in self._listeners:
                listener.offer(slot, slot.frame)
            slot.holders -= 1
            self.changed.notify_all()

    def lose(self, count: int, reason: str) -> None:
        """Count the next frames as lost."""
        with self.changed:
            lost = LostFrames(self.next_number, count, reason)
            self.next_number += count
            self.frames_lost += count
            for listener in self._listeners:
                listener.note_loss(lost)
            self.changed.notify_all()

    def release(self, slot: Slot) -> None:
        """Give back a slot that was claimed and will not be published."""
        with self.changed:
            slot.holders -= 1

    def history(self) -> list[tuple[Slot, Frame]]:
        """The frames still in memory, oldest first. Hold `changed` while using them."""
        return [(slot, slot.frame) for slot in self._slots if slot.frame]

    def reshape(
        self,
        shape: tuple[int, ...],
        dtype: DTypeLike,
        writer_slots: int,
        prepare: Callable[[Pixels], None] = touch,
    ) -> None:
        """Begin again with empty slots, while nothing writes. Frames on loan stay valid."""
        with self._resizing:
            with self.changed:
                self.reshapes += 1
                self.shape, self.dtype = shape, np.dtype(dtype)
                self._writer_slots, self._prepare = writer_slots, prepare
                self._slots, self._newest = deque(), None
            self.allocate()

    def keep_history(self, frames: int) -> None:
        """Set slots aside so that at least this many past frames stay in memory."""
        self._history_frames = frames
        self.allocate()

    def attach(self, listener: Listener, *, allocate: bool = True) -> None:
        """Tell a listener of every later frame, and by default `allocate` its slots."""
        with self.changed:
            self._listeners.append(listener)
        try:
            if allocate:
                self.allocate()
        except BaseException:
            self.detach(listener)
            raise

    def detach(self, listener: Listener) -> None:
        """Forget a listener, and give its memory back."""
        with self.changed:
            if listener in self._listeners:
                self._listeners.remove(listener)
        self._shrink()

    def allocate(self) -> None:
        """Make ready the slots that the history and the listeners need, which takes a while."""
        with self._resizing:
            while len(self._slots) < self._wanted():
                slot = Slot(np.empty(self.shape, self.dtype))
                self._prepare(slot.pixels)
                with self.changed:
                    self._slots.appendleft(slot)
            self._shrink()

    def _shrink(self) -> None:
        while True:
            with self.changed:
                spare = len(self._slots) > self._wanted() and self._free_slot(self._slots)
                if not spare:
                    return
                self._slots.remove(spare)
            del spare  # outside the lock, since returning memory takes time

    def _wanted(self) -> int:
        held = max(self._history_frames, sum(each.reserved for each in self._listeners[:]))
        return self._writer_slots + READER_SLOTS + held

    def _free_slot(self, slots: Iterable[Slot]) -> Slot | None:
        for slot in slots:
            if not slot.holders and slot is not self._newest:
                slot.frame, slot.holders = None, 1
                return slot
        return None
