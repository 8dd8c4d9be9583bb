"""Undoing a rolling shutter, under which the copies of a quick animal show different moments.

Each row is interpolated in time, along the optical flow between its frame and the next or the last,
to the moment at which the middle row was exposed.
"""

import math
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import replace
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gapless.errors import GaplessError
from gapless.optics import Instrument
from gapless.optics.geometry import row_delays_s
from gapless.storage import Frame, Recording
from gapless.storage.cells import CELL_PX, Floats, cell_sums, white_noise, whole_cells
from gapless.storage.static.learning import CHANGE_SIGMAS, black_level
from gapless.threads import THREADS

_LONGEST_STEP = 5  # readouts between two frames; an animal that matters goes too far in more
_SWEPT = 0.01  # of the animals' light, within one readout
_ROOM_PX = 16  # round what is lit, for the light to move into


class SteadyFrames:
    """A recording's frames, each as it was at one moment. Use it from one thread at a time.

    Args:
        recording: Its instrument states the rolling shutter. Without one, frames are only read.
        background: The static counts (row, column, y, x), which do not move with the animals.
    """

    def __init__(self, recording: Recording, background: Floats | None = None) -> None:
        self._recording, self._background = recording, background
        self.raw = raw = lru_cache(3 if recording.instrument.rolling_shutter else 0)(recording.read)
        static = line_sums(background if recording.instrument.rolling_shutter else None)
        self._glimpse = lru_cache(2)(lambda index: Glimpse.of(raw(index), static))

    def read(self, index: int) -> Frame:
        """A frame of slow animals is only glimpsed, and is left as it is."""
        frame, instrument, near = self.raw(index), self._recording.instrument, list[Frame]()
        for other in (index - 1, index + 1) if instrument.rolling_shutter else ():
            with suppress(GaplessError):  # a damaged frame must spoil only itself
                if 0 <= other < len(self._recording):
                    if not self._glimpse(other).shears(self._glimpse(index), instrument.readout_s):
                        break
                    near.append(self.raw(other))
        return Flow(frame, near, self._background).at_one_moment(instrument) if near else frame


class Glimpse(NamedTuple):
    """A few lines of a frame, which tell cheaply whether anything is quick."""

    t_s: float
    light: Floats
    """(sensor, cell): the sums, where they stand out from the noise."""

    @classmethod
    def of(cls, frame: Frame, static: Floats | float) -> "Glimpse":
        """`static` is the background's `line_sums`."""
        lines = _lines(frame.pixels)
        light = cell_sums(lines) - static
        light = light.reshape(math.prod(frame.pixels.shape[:2]), -1)
        light -= np.median(light[:, ::7], axis=1, keepdims=True)
        light *= light > CHANGE_SIGMAS * CELL_PX * white_noise(lines[:, :128])
        light[np.isin(np.arange(len(light)), frame.present_sensors(), invert=True)] = np.nan
        return cls(frame.t_s, light)

    def shears(self, other: "Glimpse", readout_s: float) -> bool:
        """Whether so much moves within one readout, between the two, that it should be undone."""
        step_s, brighter = abs(self.t_s - other.t_s), np.maximum(self.light, other.light)
        if not 0 < step_s <= _LONGEST_STEP * abs(readout_s):
            return False
        changes = np.abs(self.light - other.light)
        # Cells that are left dark or newly lit count only if they are bright: noise dims the rest.
        bright = brighter >= np.nansum(brighter**2) / (2 * np.nansum(brighter) + 1e-9)
        swept = changes[bright & (changes > 0.75 * brighter)].sum()
        return bool(swept * abs(readout_s) / step_s > _SWEPT * np.nansum(brighter))


def line_sums(background: Floats | None) -> Floats | float:
    return 0.0 if background is None else cell_sums(_lines(background))


def _lines(images: NDArray[Any]) -> NDArray[Any]:
    """Some rows of cells from each sensor, one below the other."""
    rows = np.arange(images.shape[2] // CELL_PX * CELL_PX).reshape(-1, CELL_PX)[::8].ravel()
    return whole_cells(images[:, :, rows].reshape(-1, images.shape[3]))


class _Moving(NamedTuple):
    box: tuple[slice, slice]
    near: NDArray[np.bool_]
    lights: list[Floats]
    """In the frame, and then in each neighbour."""
    flows_px: list[Floats]
    """To each neighbour, as (y, x, 2) with x first."""


class Flow:
    """How light moves between a frame and one or both of its neighbours, all as delivered."""

    def __init__(
        self, frame: Frame, neighbours: Sequence[Frame], background: Floats | None
    ) -> None:
        self._frames, self._background = (frame, *neighbours), background
        sensors = set.intersection(*(set(each.present_sensors().tolist()) for each in self._frames))
        places = [divmod(sensor, frame.pixels.shape[1]) for sensor in sensors]
        with ThreadPoolExecutor(THREADS) as pool:
            found = zip(places, pool.map(self._measure, places), strict=True)
            self._moving = {place: moving for place, moving in found if moving}

    def at_one_moment(self, instrument: Instrument) -> Frame:
        (frame, *neighbours), delays_s = self._frames, row_delays_s(instrument)
        pixels = frame.pixels.copy()
        for place, (box, near, (light, *others), flows_px) in self._moving.items():
            moved = light.copy()
            for neighbour, other, flow_px in zip(neighbours, others, flows_px, strict=True):
                step_s = float(frame.t_s - neighbour.t_s)
                ways = delays_s[place][box[0], None].astype(np.float32) / step_s
                rows = np.flatnonzero((ways >= 0) | (len(others) == 1))
                if len(rows):
                    # Where copies cross, the flow is wrong, and the two err in opposite ways.
                    own, its = _between(light, other, flow_px, rows, ways[rows])
                    moved[rows] = own + (len(others) > 1) * ways[rows] * (its - own)
            image = pixels[place][box]
            image[near] = np.clip((image + (moved - light))[near] + 0.5, 0, pixels[place].max())
        return replace(frame, pixels=pixels)

    def _measure(self, place: tuple[int, int]) -> _Moving | None:
        import cv2  # it is large, and only quick animals need it

        static = np.float32(0) if self._background is None else self._background[place]
        lights = [each.pixels[place] - static for each in self._frames]
        smooth = [cv2.GaussianBlur(each - black_level(each), (0, 0), 0.8) for each in lights]
        lit = cv2.blur(smooth[0], (5, 5)) > 3 * white_noise(lights[0])
        near = cv2.dilate(lit.view(np.uint8), np.ones((2 * _ROOM_PX + 1,) * 2, np.uint8))
        left, top, width, height = cv2.boundingRect(near)
        if min(width, height) < 2 * _ROOM_PX:
            return None
        box = np.s_[top : top + height, left : left + width]
        gain = 128 / np.quantile(smooth[0][lit], 0.95)
        own, *others = (np.clip(each[box] * gain + 16, 0, 255).astype(np.uint8) for each in smooth)
        method: Any = cv2.DISOpticalFlow.create(cv2.DISOPTICAL_FLOW_PRESET_FAST)
        method.setFinestScale(1)
        flows_px = [method.calc(own, other, None) for other in others]
        return _Moving(box, near[box] > 0, [each[box] for each in lights], flows_px)


def _between(
    light: Floats, other: Floats, flow_px: Floats, rows: NDArray[np.int64], ways: Floats
) -> tuple[Floats, Floats]:
    """Some rows of two images, each moved to a moment that lies some way from one to the other."""
    import cv2

    def read(image: Floats, places: Floats, method: int = cv2.INTER_LANCZOS4) -> Any:
        return cv2.remap(image, places, np.empty(0), method, None, cv2.BORDER_REPLICATE)

    start = places = np.dstack(np.meshgrid(np.arange(light.shape[1]), rows)).astype(np.float32)
    for _ in range(3):  # the flow is known where the light starts from
        flow = read(flow_px, start, cv2.INTER_LINEAR)
        start = places - ways[..., None] * flow
    return read(light, start), read(other, start + flow)
