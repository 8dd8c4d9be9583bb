"""Ramona Optics' MCAM, through its maker's library `owl`.

It is written from the maker's public manual, and has NEVER BEEN TRIED ON AN ARRAY. Snapshots and
bursts are all that the manual describes: no stream, no trigger, and no way to end a burst early.
"""

import importlib
import itertools
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from gapless.drivers.buffer.ring import Pixels
from gapless.drivers.micromanager.burst_camera import BurstCamera
from gapless.drivers.micromanager.core import device_errors
from gapless.drivers.micromanager.paced_camera import TIME_TAG
from gapless.errors import GaplessError
from gapless.optics import Instrument
from gapless.storage.importers.mcam import copy_turned

_GetBuffer = Callable[[Sequence[int], DTypeLike], Pixels]


class Mcam(BurstCamera):
    """The whole array as one camera. Every setting is read from `owl`, which rounds them."""

    def __init__(self) -> None:
        super().__init__()
        try:
            self._connect = importlib.import_module("owl.instruments").MCAM
        except ImportError as error:
            raise GaplessError(
                f"an MCAM needs Ramona Optics' library owl ({error}); run gapless in the "
                "environment that has it"
            ) from None
        self._owl: Any = None
        self._instrument = Instrument()
        self._selected: tuple[slice, ...] = ()
        self.register_property(
            "FrameRate",
            getter=lambda _: float(self._owl.frame_rate),  # less under a long exposure
            setter=lambda _, fps: setattr(self._owl, "frame_rate_setpoint", float(fps)),
            property_type=float,
        )
        self.register_property(
            "DigitalGain",
            getter=lambda _: float(self._owl.digital_gain),
            setter=lambda _, gain: setattr(self._owl, "digital_gain", float(gain)),
            property_type=float,
        )

    def initialize(self) -> None:
        # Its own stages cannot be driven from here, so they are left alone.
        self._owl = self._connect(with_x_stage=False, with_y_stage=False, with_z_stage=False)
        self._owl.interlaced_hdr = False

    def shutdown(self) -> None:
        if self._owl is not None:
            owl, self._owl = self._owl, None
            owl.close()

    def fit(self, instrument: Instrument) -> None:
        """Read the middle of the grid and of each sensor, as much as the instrument describes."""
        grid, wanted, sensor = self._grid, instrument.frame_shape[:2], instrument.sensor
        if any(ours > its for ours, its in zip(wanted, grid, strict=True)):
            raise GaplessError(
                f"the MCAM has {grid[0]} × {grid[1]} sensors, but the instrument has {wanted[0]} × "
                f"{wanted[1]}; describe your [array] in an --instrument file"
            )
        self._instrument = instrument
        self._selected = tuple(
            slice((its - ours) // 2, (its + ours) // 2)
            for ours, its in zip(wanted, grid, strict=True)
        )
        with device_errors("set the MCAM's sensors up", "correct [sensor] in an --instrument file"):
            self._owl.select_center_pixels((sensor.height_px, sensor.width_px))
            self.set_binning(sensor.binning)

    def shape(self) -> tuple[int, int]:
        rows, columns, height, width = self._frame_shape
        return rows * columns * height, width

    def dtype(self) -> DTypeLike:
        return np.uint8

    def get_exposure(self) -> float:
        return 1e3 * float(self._owl.exposure)

    def set_exposure(self, exposure: float) -> None:
        self._owl.exposure = float(exposure) / 1e3

    def get_gain(self) -> float:
        return float(self._owl.analog_gain)

    def set_gain(self, gain: float) -> None:
        self._owl.analog_gain = float(gain)

    def get_binning(self) -> int:
        return int(self._owl.bin_mode)

    def set_binning(self, binning: int | str) -> None:
        self._owl.bin_mode = int(binning)

    def reserve(self, frames: int) -> None:
        if frames > 1:
            mask = np.zeros(self._grid, bool)
            mask[self._selected] = True
            part = {} if mask.all() else {"selection": mask}
            self._owl.allocate_video_buffer(N_frames=frames, **part)

    def start_sequence(self, n: int | None, get_buffer: _GetBuffer) -> Iterator[Mapping[str, Any]]:
        if n is not None and n > 1:
            try:
                yield from self._burst(n, get_buffer)
            finally:
                if self._owl is not None:  # gives the memory back, for the next check to find
                    self._owl.allocate_video_buffer(N_frames=1)
            return
        for _ in itertools.count() if n is None else range(n):
            buffer, began_s = get_buffer(self.shape(), np.uint8), time.perf_counter()
            self._owl.acquire_full_field_of_view()
            self._copy(np.asarray(self._owl.dataset["images"]), buffer)
            yield {TIME_TAG: began_s}

    def _burst(self, frames: int, get_buffer: _GetBuffer) -> Iterator[Mapping[str, Any]]:
        """Its times are computed, as owl's own are, and it has no counter to show a lost frame."""
        shape, period_s = self.shape(), 1 / float(self._owl.frame_rate)
        part = {} if self._grid == self._frame_shape[:2] else {"selection_slice": self._selected}
        buffer, began_s = get_buffer(shape, np.uint8), time.perf_counter()
        video = np.asarray(self._owl.acquire_high_speed_video(frames, **part)["images"])
        for number, images in enumerate(video):
            self._copy(images, get_buffer(shape, np.uint8) if number else buffer)
            yield {TIME_TAG: began_s + number * period_s}

    def _copy(self, images: Pixels, buffer: Pixels) -> None:
        """At once, since owl may overwrite them, and turned upright as those of its files are."""
        shape = self._frame_shape
        if images.shape[:2] == self._grid:
            images = images[self._selected]
        if images.shape != shape or images.dtype != np.uint8:
            raise ValueError(f"it gave {images.dtype} images of {images.shape}, and not {shape}")
        for place, out in zip(np.ndindex(shape[:2]), buffer.reshape(-1, *shape[2:]), strict=True):
            copy_turned(images[place].ravel(), out.reshape(-1))

    @property
    def _grid(self) -> tuple[int, ...]:
        return tuple(map(int, self._owl.N_cameras))

    @property
    def _frame_shape(self) -> tuple[int, int, int, int]:
        sensor, binning = self._instrument.sensor, self.get_binning()
        rows, columns, *_ = self._instrument.frame_shape
        return rows, columns, sensor.height_px // binning, sensor.width_px // binning
