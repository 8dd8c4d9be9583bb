"""Frames put together from the cameras' images, by camera and image number."""

import sys
import threading
from collections import Counter
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from gapless.drivers.buffer.ring import Pixels, RingBuffer, Slot
from gapless.drivers.micromanager.layout import Place

NO_ROOM = "the buffer was full: readers held every slot"
SKIPPED = "no camera delivered it"
ENDLESS = sys.maxsize


@dataclass
class _Partial:
    slot: Slot | None
    t_s: float
    delivered: set[str] = field(default_factory=set)
    missing: NDArray[np.bool_] | None = None


class Assembler:
    """Turns one run of images, numbered from 0 by each camera, into the ring's next frames.

    A frame goes out once every camera has delivered it or gone past it, or once another camera is
    `window` images further on. What has not come by then is marked missing; nothing shifts.
    """

    def __init__(
        self,
        ring: RingBuffer,
        places: Mapping[str, Place],
        *,
        window: int,
        frames: int | None = None,
        unused_sensors: Collection[int] = (),
    ) -> None:
        self.end = ENDLESS if frames is None else frames
        """Images from this number on are not wanted."""
        self.settled = 0
        """Every frame before this number is published or lost."""
        self.published = 0
        self.first_t_s: float | None = None
        self.last_t_s = -np.inf
        self.expected = dict.fromkeys(places, 0)
        """The next image number of each camera that is still waited for."""
        self.missed: Counter[str] = Counter()
        """How many published frames went without each camera."""
        self.done = threading.Event()
        self._ring, self._places, self._window = ring, places, window
        self._unused = np.zeros(ring.shape[:2], bool)
        self._unused.flat[list(unused_sensors)] = True
        self._partials: dict[int, _Partial] = {}
        self._explained, self._explanation = 0, SKIPPED
        self._awaited = next(iter(places))  # a camera that holds up the oldest frame
        self._lock = threading.Lock()

    def has_begun(self, number: int) -> bool:
        """Whether a frame has its first image, and so its time."""
        return number in self._partials

    def add(
        self,
        label: str,
        number: int,
        t_s: float,
        image: Pixels | Slot,
        missing: NDArray[np.bool_] | None = None,
    ) -> None:
        """Take a camera's image. A camera that fills whole frames may hand over a claimed slot."""
        with self._lock:
            is_new = label in self.expected and number >= self.expected[label]
            if is_new:
                self.expected[label] = number + 1
            if is_new and self.settled <= number < self.end:
                partial = self._partials.get(number) or self._begin(number, t_s, image, missing)
                if partial.slot and not isinstance(image, Slot):
                    self._places[label].copy(image, partial.slot.pixels)
                partial.delivered.add(label)
                if t_s < partial.t_s:
                    partial.t_s = t_s
            elif isinstance(image, Slot):
                self._ring.release(image)
            if self.expected.get(self._awaited, ENDLESS) > self.settled:
                self._settle_passed()

    def explain_gaps(self, before: int, reason: str) -> None:
        """Give the reason for any frame before this number that no camera turns out to deliver."""
        with self._lock:
            self._explained, self._explanation = max(self._explained, before), reason

    def give_up_on(self, label: str) -> None:
        """Stop waiting for a camera. Its part of every later frame is missing."""
        with self._lock:
            self.expected.pop(label, None)
            self._settle_passed()

    def end_at(self, number: int) -> None:
        """Want no images from this number on, other than those of frames already begun."""
        with self._lock:
            self.end = min(self.end, max([number, self.settled, *(n + 1 for n in self._partials)]))
            self._settle(0, SKIPPED)

    def skip_to(self, number: int, reason: str) -> None:
        """Settle every frame before `number` as it is; those that never began are lost."""
        with self._lock:
            self._settle(number, reason)
            for label in self.expected:
                self.expected[label] = max(self.expected[label], self.settled)

    def _begin(
        self, number: int, t_s: float, image: Pixels | Slot, missing: NDArray[np.bool_] | None
    ) -> _Partial:
        self._settle(number + 1 - self._window, SKIPPED)
        slot = image if isinstance(image, Slot) else self._ring.claim()
        self._partials[number] = _Partial(slot, t_s, missing=missing)
        return self._partials[number]

    def _settle_passed(self) -> None:
        """Settle the frames that every camera has delivered or gone past."""
        if self.expected:
            self._awaited = min(reversed(self.expected), key=self.expected.__getitem__)
            self._settle(self.expected[self._awaited], SKIPPED)

    def _settle(self, limit: int, reason: str) -> None:
        limit = min(limit, self.end)
        while self.settled < limit:
            if partial := self._partials.pop(self.settled, None):
                self._publish(partial)
                self.settled += 1
            else:
                following = min([limit, *self._partials])
                if explained := self.settled < self._explained:
                    following = min(following, self._explained)
                self._ring.lose(
                    following - self.settled, self._explanation if explained else reason
                )
                self.settled = following
        if self.settled >= self.end:
            self.done.set()

    def _publish(self, partial: _Partial) -> None:
        if partial.slot is None:
            self._ring.lose(1, NO_ROOM)
            return
        missing = self._unused.copy() if partial.missing is None else self._unused | partial.missing
        for label in self._places.keys() - partial.delivered:
            self._places[label].part(partial.slot.pixels).fill(0)
            missing.flat[self._places[label].sensors] = True
            self.missed[label] += 1
        self.last_t_s = max(partial.t_s, self.last_t_s + 1e-6)
        if self.first_t_s is None:
            self.first_t_s = self.last_t_s
        self.published += 1
        self._ring.publish(partial.slot, self.last_t_s, missing if missing.any() else None)
