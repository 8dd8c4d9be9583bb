"""The thread that empties Micro-Manager's buffer, which all native cameras share.

The core numbers each camera's images before it buffers them. When the buffer overflows it is
emptied without a word, while the cameras and the numbers go on: the gaps are exactly what was lost.
"""

import math
import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime

from pymmcore_plus import Metadata

from gapless.drivers.buffer.ring import Pixels
from gapless.drivers.micromanager.core import ArrayCore, root_cause
from gapless.drivers.streaming.feeds import NUMBER_TAG, Feed, Intake
from gapless.drivers.streaming.priority import raise_thread_priority

CORE_OVERFLOW = "Micro-Manager's buffer overflowed"
_MANY_IMAGES = 2**31 - 1
_POLL_S = 0.002
_CHECK_EVERY_S = 0.5


@dataclass(slots=True)
class _Popped:
    label: str
    number: int
    t_s: float
    image: Pixels
    trusted_at_s: float
    """When to take it as whole if no other image has followed."""


class NativeFeed(Feed):
    """Runs all native cameras.

    The core frees an image's place before the image is copied out, so a camera can overwrite it
    meanwhile if the buffer fills. An image is therefore held until the next shows that it did not.
    """

    def __init__(self, intake: Intake, core: ArrayCore, labels: Sequence[str]) -> None:
        super().__init__(intake, labels)
        self._core, self._tags = core, Metadata()
        self._following = dict.fromkeys(labels, 0)  # the core's next number for each camera
        self._held: _Popped | None = None
        self._capacity, self._armed_s = 0, 0.0

    def _stream(self) -> None:
        try:
            self._arm()
            raise_thread_priority()  # only now, or the adapters' threads would inherit it
            self.armed = True
            checked_s, waiting = time.perf_counter(), 0
            while not self._intake.stopping.is_set():
                if waiting := waiting or self._core.native_images_waiting():
                    waiting = self._pop(waiting)
                elif self._held and time.perf_counter() > self._held.trusted_at_s:
                    self._deliver_held()
                elif time.perf_counter() - checked_s > _CHECK_EVERY_S:
                    self._check_running()
                    checked_s = time.perf_counter()
                else:
                    time.sleep(_POLL_S)
        finally:
            culprit = self.busy_with
            for label in self._labels:
                self.busy_with = label
                with suppress(Exception):
                    self._core.stopSequenceAcquisition(label)
            self.busy_with = culprit

    def _arm(self) -> None:
        core, intake = self._core, self._intake
        self._capacity = core.prepare_native_buffer(self._labels[0])
        # A short burst is safe in the buffer however late we are, if an overflow does not empty it.
        stop_on_overflow = intake.assembler.end * len(self._labels) <= self._capacity // 2
        # Each start resets every camera's image number, so they cannot count the run's images.
        for label in self._labels:
            if intake.stopping.is_set():
                return
            self.busy_with = label
            try:
                core.startSequenceAcquisition(label, _MANY_IMAGES, 0, stop_on_overflow)
            except RuntimeError as error:
                intake.failures[label] = f"did not start ({root_cause(error)})"
            intake.silence_s.update(dict.fromkeys(self._labels, 0.0))
        self._armed_s = time.perf_counter()

    def _pop(self, waiting: int) -> int:
        """Take the oldest of the images that are waiting, and return how many are left."""
        core, began_s = self._core, time.perf_counter()
        frozen = waiting >= self._capacity - 1 and core.native_buffer_stopped()
        try:
            image = core.pop_native(self._tags)
        except IndexError:  # an overflow emptied the buffer just then
            return 0
        left = core.native_images_waiting()
        # Otherwise it is or has been full, and the gap that this image leaves will count it.
        if frozen or waiting - 1 <= left < self._capacity - 1:
            self._take(image, began_s)
        return left

    def _take(self, image: Pixels, began_s: float) -> None:
        # This runs thousands of times a second, each time with the cache emptied by the copies.
        intake, tag, now_s = self._intake, self._tags.GetSingleTag, time.perf_counter()
        self.busy_with = label = tag("Camera").GetValue()
        count = int(tag(NUMBER_TAG).GetValue())
        dropped, self._following[label] = max(0, count - self._following[label]), count + 1
        if label not in intake.counts and self._received_s() < self._armed_s:
            return  # a free-running camera's, whose number may be from before the last reset
        if intake.counter_tag != NUMBER_TAG:
            count = intake.own_count(self._tags)
        number = intake.number(label, count, if_first=dropped)
        if dropped:
            self._note_overflow(number or 0)
        self._deliver_held()
        if number is not None:
            t_s = math.inf
            if not intake.assembler.has_begun(number):
                t_s = self._received_s() - intake.exposure_s - intake.ring.clock_origin_s
            # After a pop so slow that the buffer could fill, wait as long again for the next.
            self._held = _Popped(label, number, t_s, image, now_s + (now_s - began_s))

    def _received_s(self) -> float:
        """The core stamps images with the local time of day, which can jump: use only their age."""
        received = datetime.fromisoformat(self._tags["TimeReceivedByCore"])
        age_s = (datetime.now() - received).total_seconds()
        return time.perf_counter() - (age_s if 0 < age_s < 600 else 0)

    def _note_overflow(self, number: int) -> None:
        if self._held:
            number, self._held = max(number, self._held.number + 1), None
        self._intake.overflowed = True
        self._intake.assembler.explain_gaps(number, CORE_OVERFLOW)

    def _deliver_held(self) -> None:
        if held := self._held:
            self._held = None
            self._intake.assembler.add(held.label, held.number, held.t_s, held.image)

    def _check_running(self) -> None:
        core = self._core
        stopped = [label for label in self._labels if not core.is_streaming(label)]
        if not (self._held or core.native_images_waiting()):
            why = f" when {CORE_OVERFLOW}" if core.native_buffer_stopped() else ""
            for label in stopped:
                self._intake.failures.setdefault(label, f"stopped{why}")
