"""Threads that carry images from Micro-Manager's cameras to the assembler."""

import threading
import time
from collections import deque
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import datetime
from typing import Any

import numpy as np
from numpy.typing import DTypeLike
from pymmcore_plus import Metadata
from pymmcore_plus.experimental.unicore import CameraDevice

from gapless.drivers.assembler import ENDLESS, Assembler
from gapless.drivers.core import ArrayCore
from gapless.drivers.layout import Place
from gapless.drivers.paced_camera import MISSING_TAG, TIME_TAG, PacedCamera
from gapless.drivers.ring import Pixels, RingBuffer, Slot

NUMBER_TAG = "ImageNumber"
_MANY_IMAGES = 2**31 - 1
_POLL_S = 0.002


@dataclass
class Intake:
    """Where the feeds of one start of the cameras deliver, and what they report."""

    ring: RingBuffer
    assembler: Assembler
    exposure_s: float
    counter_tag: str
    first_number: int = 0
    silence_s: dict[str, float] = field(default_factory=dict)
    """Feeds set a camera's to zero, and the watcher adds to it."""
    failures: dict[str, str] = field(default_factory=dict)
    overflowed: bool = False
    stopping: threading.Event = field(default_factory=threading.Event)
    _first_counts: dict[str, int] = field(default_factory=dict)

    def number(self, label: str, count: int) -> int:
        """The image's place in the run. A camera's own counter may begin anywhere."""
        self.silence_s[label] = 0.0
        if self.counter_tag != NUMBER_TAG:
            count -= self._first_counts.setdefault(label, count)
        return self.first_number + count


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
            cause = " ".join(str(error).split()) or type(error).__name__
            self._intake.failures[self.busy_with] = f"failed ({cause})"
        finally:
            self.armed = True

    def interrupt(self) -> None:
        """Cut short a wait for the next image, where the camera allows it."""

    def _stream(self) -> None:
        raise NotImplementedError


class NativeFeed(Feed):
    """All native cameras, which share the core's one buffer."""

    def __init__(self, intake: Intake, core: ArrayCore, labels: Sequence[str]) -> None:
        super().__init__(intake, labels)
        self._core = core

    def _stream(self) -> None:
        core, intake = self._core, self._intake
        try:
            self._arm()
            self.armed = True
            checked_s, capacity, waiting = time.perf_counter(), core.native_capacity(), 0
            while not intake.stopping.is_set():
                if waiting or core.native_images_waiting():
                    tags = Metadata()
                    image, waiting = core.pop_native(tags), core.native_images_waiting()
                    # The core frees an image's place before copying it out, so in a full buffer
                    # a camera may have been writing there.
                    if waiting < capacity - 1:
                        self._deliver(image, tags)
                elif core.native_buffer_overflowed():
                    intake.overflowed = True
                    return
                elif time.perf_counter() - checked_s > 0.5:
                    self._check_running()
                    checked_s = time.perf_counter()
                else:
                    time.sleep(_POLL_S)
        finally:
            for label in self._labels:
                self.busy_with = label
                with suppress(Exception):
                    core.stopSequenceAcquisition(label)

    def _arm(self) -> None:
        # Each start empties the buffer and resets every camera's image number, so the cameras
        # cannot count the run's images for us. Stopping on overflow is what makes one visible.
        for label in self._labels:
            if self._intake.stopping.is_set():
                return
            self.busy_with = label
            try:
                self._core.startSequenceAcquisition(label, _MANY_IMAGES, 0, True)
            except RuntimeError as error:
                self._intake.failures[label] = f"did not start ({' '.join(str(error).split())})"
            self._intake.silence_s.update(dict.fromkeys(self._labels, 0.0))

    def _deliver(self, image: Pixels, tags: Metadata) -> None:
        intake = self._intake
        self.busy_with = label = tags["Camera"]
        if intake.counter_tag not in tags:
            raise LookupError(f"its images have no tag '{intake.counter_tag}'")
        number = intake.number(label, int(tags[intake.counter_tag]))
        # The core stamps images with the local time of day, which can jump: use only their age.
        age_s = (
            datetime.now() - datetime.fromisoformat(tags["TimeReceivedByCore"])
        ).total_seconds()
        received_s = time.perf_counter() - (age_s if 0 < age_s < 600 else 0)
        t_s = received_s - intake.exposure_s - intake.ring.clock_origin_s
        intake.assembler.add(label, number, t_s, image)

    def _check_running(self) -> None:
        core = self._core
        stopped = [label for label in self._labels if not core.is_streaming(label)]
        if not (core.native_images_waiting() or core.native_buffer_overflowed()):
            for label in stopped:
                self._intake.failures.setdefault(label, "stopped")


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
        frames = None if end == ENDLESS else end - intake.first_number
        images = self._camera.start_sequence(frames, self._buffer)
        self.armed = True
        try:
            for count, tags in enumerate(images):
                if intake.stopping.is_set():
                    return
                self._deliver(count, tags)
            intake.failures[self.busy_with] = "stopped"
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

    def _deliver(self, count: int, tags: Mapping[str, Any]) -> None:
        intake, label = self._intake, self.busy_with
        if intake.counter_tag not in (NUMBER_TAG, *tags):
            raise LookupError(f"its images have no tag '{intake.counter_tag}'")
        number = intake.number(label, int(tags.get(intake.counter_tag, count)))
        exposed_s = float(tags.get(TIME_TAG, time.perf_counter() - intake.exposure_s))
        image = self._handed.popleft()
        t_s = exposed_s - intake.ring.clock_origin_s
        intake.assembler.add(label, number, t_s, image, tags.get(MISSING_TAG))
        if not isinstance(image, Slot):
            self._spare.append(image)
