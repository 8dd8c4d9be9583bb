"""Threads that carry images from the cameras to the assembler."""

import threading
import time
from collections import deque
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import DTypeLike
from pymmcore_plus import Metadata
from pymmcore_plus.experimental.unicore import CameraDevice

from gapless.drivers.buffer.ring import Pixels, RingBuffer, Slot
from gapless.drivers.micromanager.core import root_cause
from gapless.drivers.micromanager.layout import Place
from gapless.drivers.micromanager.paced_camera import MISSING_TAG, TIME_TAG, PacedCamera
from gapless.drivers.streaming.assembler import ENDLESS, Assembler

NUMBER_TAG = "ImageNumber"


@dataclass
class Intake:
    """Where the feeds of one run deliver, and what they report."""

    ring: RingBuffer
    assembler: Assembler
    exposure_s: float
    counter_tag: str
    silence_s: dict[str, float] = field(default_factory=dict)
    """Feeds set a camera's to zero, and the watcher adds to it."""
    failures: dict[str, str] = field(default_factory=dict)
    overflowed: bool = False
    stopping: threading.Event = field(default_factory=threading.Event)
    counts: dict[str, int] = field(default_factory=dict)
    """The counter of each camera's latest image."""
    _origins: dict[str, int] = field(default_factory=dict)

    def own_count(self, tags: Metadata | Mapping[str, Any]) -> int:
        """An image's number by the counter that the user named."""
        if self.counter_tag not in tags:
            raise LookupError(f"its images have no tag '{self.counter_tag}'")
        return int(tags[self.counter_tag])

    def number(self, label: str, count: int, if_first: int) -> int | None:
        """An image's place in the run, by a counter that may begin anywhere but must rise."""
        last = self.counts.get(label, count - 1)
        if count <= last:
            self.failures.setdefault(label, f"took its {self.counter_tag} from {last} to {count}")
        if label in self.failures:
            return None
        self.counts[label], self.silence_s[label] = count, 0.0
        return count - self._origins.setdefault(label, count - if_first)


class Feed(threading.Thread):
    """Runs some cameras until the intake is stopping. A daemon, since an adapter can hang."""

    def __init__(self, intake: Intake, labels: Sequence[str]) -> None:
        super().__init__(name=f"camera {labels[0]}", daemon=True)
        self.armed = False
        self.busy_with = labels[0]
        self._intake, self._labels = intake, labels

    def run(self) -> None:
        try:
            self._stream()
        except Exception as error:
            self._intake.failures[self.busy_with] = f"failed ({root_cause(error)})"
        finally:
            self.armed = True

    def interrupt(self) -> None:
        """Cut short a wait for the next image, where the camera allows it."""

    def _stream(self) -> None:
        raise NotImplementedError


class PythonFeed(Feed):
    """One Python camera. If its picture is a whole frame, it is handed the ring's own slots."""

    def __init__(self, intake: Intake, camera: CameraDevice, place: Place) -> None:
        super().__init__(intake, [camera.get_label()])
        self._camera = camera
        rows, columns, *_ = intake.ring.shape
        self._fills_slots = place.is_stacked and len(place.sensors) == rows * columns
        self._handed: deque[Pixels | Slot] = deque()
        self._spare: list[Pixels] = []
        if isinstance(camera, PacedCamera):
            camera.interrupted = threading.Event()

    def interrupt(self) -> None:
        if isinstance(self._camera, PacedCamera):
            self._camera.interrupted.set()

    def _stream(self) -> None:
        intake, end = self._intake, self._intake.assembler.end
        images = self._camera.start_sequence(None if end == ENDLESS else end, self._buffer)
        self.armed = True
        try:
            for count, tags in enumerate(images):
                if intake.stopping.is_set() or not self._deliver(count, tags):
                    return
            intake.failures.setdefault(self.busy_with, "stopped")
        finally:
            for buffer in self._handed:
                if isinstance(buffer, Slot):
                    intake.ring.release(buffer)
            if hasattr(images, "close"):
                images.close()

    def _buffer(self, shape: Sequence[int], dtype: DTypeLike) -> Pixels:
        ring = self._intake.ring
        if np.dtype(dtype) != ring.dtype:
            raise TypeError(f"its pixel type changed to {np.dtype(dtype)}")
        if self._fills_slots and (slot := ring.claim()):
            self._handed.append(slot)
            return slot.pixels.reshape(shape)
        buffer: Pixels = self._spare.pop() if self._spare else np.empty(shape, ring.dtype)
        self._handed.append(buffer)
        return buffer

    def _deliver(self, count: int, tags: Mapping[str, Any]) -> bool:
        """False if the camera's numbers can no longer be trusted."""
        intake, label = self._intake, self.busy_with
        place = int(tags.get(NUMBER_TAG, count))
        count = place if intake.counter_tag == NUMBER_TAG else intake.own_count(tags)
        number = intake.number(label, count, if_first=place)
        if number is None:
            return False
        exposed_s = float(tags.get(TIME_TAG, time.perf_counter() - intake.exposure_s))
        image = self._handed.popleft()
        t_s = exposed_s - intake.ring.clock_origin_s
        intake.assembler.add(label, number, t_s, image, tags.get(MISSING_TAG))
        if not isinstance(image, Slot):
            self._spare.append(image)
        return True
