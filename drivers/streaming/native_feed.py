"""The thread that empties Micro-Manager's buffer, which all native cameras share.

The core numbers each camera's images before it buffers them. When the buffer overflows it is
emptied without a word, while the cameras and the numbers go on: the gaps are exactly what was lost.
"""

import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime

from gapless.drivers.buffer.ring import Pixels
from gapless.drivers.micromanager.adapters import CLOCK_TAG, NUMBER_TAG, adapter_for
from gapless.drivers.micromanager.core import ArrayCore, Metadata, root_cause
from gapless.drivers.streaming.feeds import Delivery, Feed, FeedState, require_tag
from gapless.drivers.streaming.priority import raise_thread_priority

CORE_OVERFLOW = "Micro-Manager's buffer overflowed"
_POLL_S = 0.002
_CHECK_EVERY_S = 0.5


@dataclass(slots=True)
class _Popped:
    label: str
    serial: int
    certain: bool
    t_s: float
    image: Pixels
    trusted_at_s: float
    """When to take it as whole if no other image has followed."""


class NativeFeed(Feed):
    """Runs all native cameras.

    The core frees an image's place before the image is copied out, so a camera can overwrite it
    meanwhile if the buffer fills. An image is therefore held until the next shows that it did not.
    """

    def __init__(self, state: FeedState, core: ArrayCore, labels: Sequence[str]) -> None:
        super().__init__(state, labels)
        self._core, self._tags = core, Metadata()
        self._following = dict.fromkeys(labels, 0)  # the core's next number for each camera
        self._adapters = {label: adapter_for(core.getDeviceLibrary(label)) for label in labels}
        self._own_tags: dict[str, tuple[str, str]] = {}
        self._held: _Popped | None = None
        self._capacity, self._armed_s = 0, 0.0

    def _stream(self) -> None:
        try:
            self._arm()
            raise_thread_priority()  # only now, or the adapters' threads would inherit it
            self.armed = True
            checked_s, waiting = time.perf_counter(), 0
            while not self._state.stopping.is_set():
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
        core, state = self._core, self._state
        self._capacity = core.prepare_native_buffer(self._labels[0])
        # A short burst is safe in the buffer however late we are, if an overflow does not empty it.
        stop_on_overflow = state.assembler.end * len(self._labels) <= self._capacity // 2
        stop_on_overflow &= state.aligner is None  # which needs images beyond the last
        # Each start resets every camera's image number, so they cannot count the run's images.
        for label in self._labels:
            if state.stopping.is_set():
                return
            self.busy_with = label
            try:
                images = self._adapters[label].images_to_ask(state.assembler.end)
                core.startSequenceAcquisition(label, images, 0, stop_on_overflow)
            except RuntimeError as error:
                state.failures[label] = f"did not start ({root_cause(error)})"
            state.silence_s.update(dict.fromkeys(self._labels, 0.0))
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
        state, tag, now_s = self._state, self._tags.GetSingleTag, time.perf_counter()
        self.busy_with = label = tag("Camera").GetValue()
        count = int(tag(NUMBER_TAG).GetValue())
        dropped, self._following[label] = max(0, count - self._following[label]), count + 1
        if not state.images[label] and self._received_s() < self._armed_s:
            return  # a free-running camera's, whose number may be from before the last reset
        counter_tag, clock_tag = self._own_tags.get(label) or self._find_own_tags(label)
        found = state.serial(
            label, int(tag(counter_tag).GetValue()) if counter_tag else count, dropped
        )
        if dropped:
            self._note_overflow(found[0] if found else 0)
        self._deliver_held()
        if found is None:
            return
        serial, t_s = found[0], now_s
        if state.aligner or not state.assembler.has_begun(serial):
            t_s = self._received_s()
        if clock_tag:
            t_s = state.clocks[label].time_s(float(tag(clock_tag).GetValue()) / 1000, t_s)
        certain, t_s = found[1] and bool(counter_tag), t_s - state.exposure_s
        # After a pop so slow that the buffer could fill, wait as long again for the next.
        self._held = _Popped(label, serial, certain, t_s, image, now_s + (now_s - began_s))

    def _find_own_tags(self, label: str) -> tuple[str, str]:
        """The tags of the camera's own counter and clock, or "" for one that it lacks."""
        adapter, names, counter = self._adapters[label], list(self._tags), self._state.counter_tag
        if counter != NUMBER_TAG:
            require_tag(counter, names)
        else:
            counter = adapter.counter_tag if adapter.counter_tag in names else ""
        clocks = [name for name in names if adapter.has_clock and name.endswith(CLOCK_TAG)]
        self._own_tags[label] = counter, max(clocks, key=len, default="")
        return self._own_tags[label]

    def _received_s(self) -> float:
        """The core stamps images with the local time of day, which can jump: use only their age."""
        received = datetime.fromisoformat(self._tags.GetSingleTag("TimeReceivedByCore").GetValue())
        age_s = (datetime.now() - received).total_seconds()
        return time.perf_counter() - (age_s if 0 < age_s < 600 else 0)

    def _note_overflow(self, number: int) -> None:
        if self._held:
            number, self._held = max(number, self._held.serial + 1), None
        self._state.overflowed = True
        self._state.assembler.explain_gaps(number, CORE_OVERFLOW)

    def _deliver_held(self) -> None:
        if held := self._held:
            self._held = None
            self._state.take(held.label, held.serial, held.t_s, Delivery(held.image), held.certain)

    def _check_running(self) -> None:
        core = self._core
        stopped = [label for label in self._labels if not core.is_streaming(label)]
        if not (self._held or core.native_images_waiting()):
            why = f" when {CORE_OVERFLOW}" if core.native_buffer_stopped() else ""
            for label in stopped:
                self._state.failures.setdefault(label, f"stopped{why}")
