"""Threads that carry images from the cameras to the assembler."""

import threading
import time
from collections import defaultdict, deque
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike, NDArray

from gapless.drivers.buffer.ring import Pixels, RingBuffer, Slot
from gapless.drivers.micromanager.adapters import CLOCK_TAG, NUMBER_TAG
from gapless.drivers.micromanager.burst_camera import BurstCamera
from gapless.drivers.micromanager.core import CameraDevice, root_cause
from gapless.drivers.micromanager.layout import Place
from gapless.drivers.micromanager.paced_camera import MISSING_TAG, TIME_TAG, PacedCamera
from gapless.drivers.streaming.alignment import Aligner
from gapless.drivers.streaming.assembler import ENDLESS, Assembler
from gapless.drivers.streaming.counters import Clock, Counter

_SPARE_BUFFERS = 8
_POLL_S = 0.05
_WHOLE_BURST = 0.9  # of its length: a first image that comes so late was kept until the end


class Delivery(NamedTuple):
    """An image on its way to the assembler."""

    image: Pixels | Slot
    missing: NDArray[np.bool_] | None = None
    reuse: Callable[[Pixels], None] | None = None
    """Takes the image's memory back once it is copied."""


class FeedState:
    """Where the feeds of one run deliver, and what they report."""

    def __init__(
        self, ring: RingBuffer, assembler: Assembler, exposure_s: float, counter_tag: str
    ) -> None:
        self.ring, self.assembler = ring, assembler
        self.exposure_s, self.counter_tag = exposure_s, counter_tag
        self.aligner: Aligner[Delivery] | None = None
        """For cameras whose times are compared."""
        self.silence_s = dict.fromkeys(assembler.expected, 0.0)
        """Feeds set a camera's to zero, and the watcher adds to it."""
        self.images = dict.fromkeys(assembler.expected, 0)
        """How many each camera has delivered."""
        self.failures: dict[str, str] = {}
        self.overflowed = False
        self.armed_s: float | None = None
        """When a Python camera first asked for a buffer, on `time.perf_counter()`."""
        self.burst_s = 0.0
        """How long the run lasts, if its camera may keep every image until the end."""
        self.handed_over_s: float | None = None
        """When it began to deliver, if it did keep them."""
        self.stopping = threading.Event()
        self.clocks: defaultdict[str, Clock] = defaultdict(Clock)
        self._counters: defaultdict[str, Counter] = defaultdict(Counter)

    def serial(self, label: str, count: int, if_first: int = 0) -> tuple[int, bool] | None:
        """See `Counter.follow`. None once the camera's counts can no longer be trusted."""
        try:
            found = self._counters[label].follow(count, if_first)
        except ValueError as step:
            self.failures.setdefault(label, f"took its {self.counter_tag} {step}")
        if label in self.failures:
            return None
        self.silence_s[label] = 0.0
        self.images[label] += 1
        return found

    def take(self, label: str, serial: int, t_s: float, delivery: Delivery, certain: bool) -> None:
        """`t_s` is the exposure's time on `time.perf_counter()`."""
        if self.aligner:
            self.aligner.add(label, serial, t_s, delivery, certain)
        else:
            self.deliver(label, serial, t_s, delivery)

    def deliver(self, label: str, number: int, t_s: float, delivery: Delivery) -> None:
        image, missing, reuse = delivery
        self.assembler.add(label, number, t_s - self.ring.clock_origin_s, image, missing)
        if reuse and not isinstance(image, Slot):
            reuse(image)


def require_tag(tag: str, tags: Iterable[str]) -> None:
    if tag not in (names := list(tags)):
        raise LookupError(f"its images have no tag '{tag}', only {', '.join(names) or 'none'}")


class Feed(threading.Thread):
    """Runs some cameras until the run is stopping. A daemon, since an adapter can hang."""

    def __init__(self, state: FeedState, labels: Sequence[str]) -> None:
        super().__init__(name=f"camera {labels[0]}", daemon=True)
        self.armed = False
        self.busy_with = labels[0]
        self._state, self._labels = state, labels

    def run(self) -> None:
        try:
            self._stream()
        except Exception as error:
            self._state.failures[self.busy_with] = f"failed ({root_cause(error)})"
        finally:
            self.armed = True

    def interrupt(self) -> None:
        """Cut short a wait for the next image, where the camera allows it."""

    def _stream(self) -> None:
        raise NotImplementedError


class PythonFeed(Feed):
    """One Python camera. If its image is a whole frame, it is handed the ring's own slots.

    It arms inside its generator, out of sight, so it counts as armed once it asks for a buffer.
    """

    def __init__(self, state: FeedState, camera: CameraDevice, place: Place) -> None:
        super().__init__(state, [camera.get_label()])
        self._camera = camera
        rows, columns, *_ = state.ring.shape
        self._fills_slots = place.is_stacked and len(place.sensors) == rows * columns
        self._handed: deque[Pixels | Slot] = deque()
        self._spare: deque[Pixels] = deque(maxlen=_SPARE_BUFFERS)
        if isinstance(camera, PacedCamera):
            camera.interrupted = threading.Event()

    def interrupt(self) -> None:
        if isinstance(self._camera, PacedCamera):
            self._camera.interrupted.set()

    def _stream(self) -> None:
        state, end = self._state, self._state.assembler.end
        # Images beyond the run's last show whether its last ones were on time.
        count = None if end == ENDLESS or state.aligner else end
        images = self._camera.start_sequence(count, self._buffer)
        try:
            for arrivals, tags in enumerate(images):
                if state.burst_s:
                    self._pace_burst(arrivals)
                if state.stopping.is_set() or not self._deliver(arrivals, tags):
                    return
            state.failures.setdefault(self.busy_with, "stopped")
        finally:
            for buffer in self._handed:
                if isinstance(buffer, Slot):
                    state.ring.release(buffer)
            if hasattr(images, "close"):
                images.close()

    def _pace_burst(self, arrivals: int) -> None:
        """A burst that has ended is safe in its camera, so it waits for a disk that is slower."""
        state, now_s = self._state, time.perf_counter()
        kept_all = now_s - (state.armed_s or now_s) > _WHOLE_BURST * state.burst_s
        if not arrivals and (kept_all or isinstance(self._camera, BurstCamera)):
            state.handed_over_s = now_s
        while state.handed_over_s and not state.stopping.is_set():
            state.silence_s[self.busy_with] = 0.0
            if state.ring.wait_for_room(_POLL_S):
                return

    def _buffer(self, shape: Sequence[int], dtype: DTypeLike) -> Pixels:
        ring, self.armed = self._state.ring, True
        self._state.armed_s = self._state.armed_s or time.perf_counter()
        if np.dtype(dtype) != ring.dtype:
            raise TypeError(f"its pixel type changed to {np.dtype(dtype)}")
        if self._fills_slots and (slot := ring.claim()):
            self._handed.append(slot)
            return slot.pixels.reshape(shape)
        buffer: Pixels = self._spare.pop() if self._spare else np.empty(shape, ring.dtype)
        self._handed.append(buffer)
        return buffer

    def _deliver(self, arrivals: int, tags: Mapping[str, Any]) -> bool:
        """False if the camera's numbers can no longer be trusted."""
        state, label, t_s = self._state, self.busy_with, time.perf_counter()
        if state.counter_tag != NUMBER_TAG:
            require_tag(state.counter_tag, tags)
        found = state.serial(label, int(tags.get(state.counter_tag, arrivals)))
        if found is None:
            return False
        if CLOCK_TAG in tags:
            t_s = state.clocks[label].time_s(float(tags[CLOCK_TAG]) / 1000, t_s)
        t_s = float(tags.get(TIME_TAG, t_s - state.exposure_s))
        delivery = Delivery(self._handed.popleft(), tags.get(MISSING_TAG), self._spare.append)
        state.take(label, found[0], t_s, delivery, found[1] and state.counter_tag in tags)
        return True
