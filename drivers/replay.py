"""A recording played as if it were the camera."""

import itertools
import math
import threading
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from gapless.drivers.array import SensorArray
from gapless.drivers.buffer.memory import usable_memory_bytes
from gapless.drivers.buffer.ring import Pixels
from gapless.drivers.controls import Controls
from gapless.drivers.micromanager.core import ArrayCore
from gapless.drivers.micromanager.devices import Devices
from gapless.drivers.micromanager.paced_camera import MISSING_TAG, TIME_TAG, PacedCamera
from gapless.drivers.streaming.acquisition import FaultSettings
from gapless.errors import GaplessError
from gapless.storage import Frame, Recording

_SHORTEST_STEP_S, _LONGEST_PAUSE_S = 1e-4, 1.0
_READING_SHARE = 0.75  # of one core; the rest is for the reconstruction
_MEMORY_SHARE = 0.35  # of what is free, for frames that will come round again


class ReplayCamera(PacedCamera):
    """Plays a recording over and over, in real time."""

    def __init__(self, recording: Recording) -> None:
        super().__init__(recording.instrument)
        self._recording = recording
        period_s = 1 / self.instrument.frame_rate_fps
        steps_s = np.append(np.diff(recording.times_s), period_s)
        self._steps_s = np.clip(steps_s, _SHORTEST_STEP_S, _LONGEST_PAUSE_S)
        self._exposure_ms = min(5.0, 1000 * period_s)
        self._index = 0
        self.loop_s = float(self._steps_s.sum())
        self.pass_began_s = -math.inf
        """On `time.perf_counter()`: just before this pass's first frame."""
        self._last_index = len(recording)
        self._kept: dict[int, Frame] = {}
        frame_bytes = math.prod(self.instrument.frame_shape) * recording.dtype.itemsize
        room = int(_MEMORY_SHARE * usable_memory_bytes() / frame_bytes)
        # To keep only a small part would gain little.
        self._most_kept = min(room, len(recording)) if 2 * room >= len(recording) else 0

    def get_exposure(self) -> float:
        return self._exposure_ms

    def set_exposure(self, exposure: float) -> None:
        raise GaplessError("a recording's exposure cannot be changed; switch to a camera")

    def dtype(self) -> DTypeLike:
        return self._recording.dtype

    def start_sequence(
        self, n: int | None, get_buffer: Callable[[Sequence[int], DTypeLike], Pixels]
    ) -> Iterator[Mapping[str, Any]]:
        with self._keeping_frames() if n is None else nullcontext():
            yield from self._play(n, get_buffer)

    def _play(
        self, n: int | None, get_buffer: Callable[[Sequence[int], DTypeLike], Pixels]
    ) -> Iterator[Mapping[str, Any]]:
        due_s = time.perf_counter()
        if n is None:  # after a pause, times within the pass count from a new beginning
            self._last_index = len(self._steps_s)
        for _ in itertools.count() if n is None else range(n):
            if not self.wait_until(due_s):
                return
            began_s = time.perf_counter()
            pixels = get_buffer(self.shape(), self.dtype()).reshape(self.instrument.frame_shape)
            if self._index <= self._last_index:
                passed_over_s = float(self._steps_s[: self._index].sum())
                self.pass_began_s = due_s - passed_over_s - _SHORTEST_STEP_S / 2
            self._last_index, frame = self._index, self._read(pixels)
            rested_s = began_s + (time.perf_counter() - began_s) / _READING_SHARE
            tags = {TIME_TAG: due_s, MISSING_TAG: frame.missing}
            due_s += self._advance()
            while n is None and due_s < rested_s:
                due_s += self._advance()
            yield tags

    def frame_at(self, within_s: float) -> Frame:
        ends_s = np.cumsum(self._steps_s)
        index = min(int(np.searchsorted(ends_s, within_s, "right")), len(ends_s) - 1)
        frame = self._kept.get(index) or self._recording.read(index)
        return replace(frame, t_s=float(ends_s[index - 1]) if index else 0.0)

    def _read(self, pixels: Pixels) -> Frame:
        if kept := self._kept.get(self._index):
            np.copyto(pixels, kept.pixels)
            return kept
        return self._recording.read(self._index, pixels)

    @contextmanager
    def _keeping_frames(self) -> Iterator[None]:
        """Read ahead for the passes to come: to copy a frame is ten times quicker."""
        ended = threading.Event()

        def keep() -> None:
            with suppress(GaplessError):  # playing the frame reports it
                while len(self._kept) < self._most_kept and not ended.is_set():
                    self._kept[len(self._kept)] = self._recording.read(len(self._kept))

        reader = threading.Thread(target=keep, name="gapless-replay", daemon=True)
        reader.start()
        try:
            yield
        finally:
            ended.set()
            reader.join()

    def _advance(self) -> float:
        step_s = float(self._steps_s[self._index])
        self._index = (self._index + 1) % len(self._steps_s)
        return step_s


class ReplayArray(SensorArray):
    """A recording behind the array's interface. It loops, and shortens pauses to a second.

    An endless stream keeps real time, passing over the frames that cannot be read quickly enough.
    Meanwhile it reads the recording into up to a third of the free memory, if half of it fits.
    `start(frames)` and `snap()` pass over none. The caller closes the recording afterwards.
    """

    def __init__(self, recording: Recording) -> None:
        if not len(recording):
            raise GaplessError(f"{recording.path} holds no frames; choose another recording")
        core = ArrayCore.without_adapters()
        self._camera = camera = ReplayCamera(recording)
        self.loop_s = camera.loop_s
        """How long one pass takes."""
        core.loadPyDevice("Replay", camera)
        core.initializeAllDevices()
        devices = Devices(core, recording.instrument.replace(cameras=()), ["Replay"])
        super().__init__(devices, FaultSettings(timeout_s=60))

    @property
    def pass_began_t_s(self) -> float:
        """When the recording last began again, on the clock of the frames."""
        return self._camera.pass_began_s - self.ring.clock_origin_s

    def frame_at(self, within_s: float) -> Frame:
        """The frame that is shown so long into each pass, with its time in the pass.

        Any thread may ask, and the stream is not disturbed. Leave its pixels as they are.

        Args:
            within_s: The time since the pass began.
        """
        return self._camera.frame_at(within_s)

    def apply(self, controls: Controls) -> None:
        for name in controls.model_fields_set - {"sensors"}:
            if getattr(controls, name) != getattr(self.controls, name):
                raise GaplessError(f"a recording's {name} cannot be changed; switch to a camera")
        super().apply(controls)
