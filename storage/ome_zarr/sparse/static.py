"""A background that is an image, such as pillars, followed through flicker and drift.

Near a base shift a cell's sum is linear in the image's pose, which is quick to subtract.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gapless.storage.cells import (
    CELL_AREA,
    CELL_PX,
    Floats,
    cell_sums,
    counts_of,
    white_noise,
    whole_cells,
)
from gapless.storage.frames import Frame
from gapless.storage.ome_zarr.sparse import cells
from gapless.storage.ome_zarr.sparse.cells import Bytes, Indices
from gapless.storage.ome_zarr.sparse.dark import LEAST_LIMIT, NOISE_CEILING, SIGMAS
from gapless.storage.recording import Pixels
from gapless.storage.static.landmarks import REACH_PX, Landmarks
from gapless.storage.static.learning import FEWEST_SAMPLES, learn_static
from gapless.storage.static.posing import in_pose

_STEP = 1 / 16  # counts; rounding to it makes the image compressible
_LINEAR_PX = 0.3  # how far from the base shift the sums are linear enough
_HIGHEST_TERM = 20_000  # leaves int16 room for the overshoot of interpolation
_SIGMA_PER_MAD = 1.4826


class StaticModel:
    """Each sensor's static image, shaped (sensor, y, x), and where it was last found.

    Args:
        images: In counts.
        unknown: The cells in which the background was never seen, and which are always kept.

    Attributes:
        noise: For each sensor that is measured: a dark pixel's variance, its growth with each
            count, and the dark level.
        poses: Each sensor's in the frame last seen.
    """

    def __init__(self, images: Floats, unknown: NDArray[np.bool_] | None = None) -> None:
        rounded = np.round(images / np.float32(_STEP)).astype(np.float32, copy=False)
        rounded *= np.float32(_STEP)
        self.images: Floats = whole_cells(rounded)
        self.noise: dict[int, tuple[float, ...]] = {}
        count, grid = len(images), counts_of(images.shape[1:], CELL_PX)
        self.poses = np.tile(np.array([0, 1, 0, 0], np.float32), (count, 1))
        self._landmarks = Landmarks.of(self.images)
        self._unknown = np.zeros((count, *grid), bool) if unknown is None else unknown
        self._bases = np.zeros((count, 3), np.float32)
        self._terms = np.empty((count, 3, *grid), np.int16)
        self._limits = np.zeros((count, 4), np.float32)

    def measure(self, sensor: int, pixels: Pixels) -> None:
        """Find the image's pose, and the noise about it, in one that may hold the specimen."""
        sums, white = cell_sums(pixels), white_noise(pixels)
        self._limits[sensor, 3] = white
        self.locate(sensor, pixels)
        expected = in_pose(self.images[sensor], self.poses[sensor])
        rest, levels = pixels - expected, cell_sums(expected)
        floor, slope, dark = _noise_line(_windows(sums - levels), levels[1::2, 1::2])
        # An image that does not match must not pass for noise, and so hide the specimen.
        ceiling = 4 * CELL_AREA * (NOISE_CEILING * white_noise(rest)) ** 2
        floor, slope = min(floor, ceiling), min(slope, ceiling / _bright_above(levels, dark))
        self._limits[sensor] = max(SIGMAS**2 * floor, LEAST_LIMIT), SIGMAS**2 * slope, dark, white
        excess, limits, lit = sums, np.empty_like(sums), np.empty(sums.shape, np.uint8)
        model = self._terms[sensor], self._bases[sensor], self.poses[sensor], self._limits[sensor]
        cells.subtract_static(excess, *model, limits)
        cells.mark_lit(excess, limits, lit)
        plain = np.repeat(lit == 0, CELL_PX, axis=1)[::2]  # a sample is enough
        rows = slice(None, None, 2 * CELL_PX)
        self.noise[sensor] = _variance_line(rest[rows][plain], expected[rows][plain])

    def locate(self, sensor: int, pixels: Pixels) -> None:
        """Find the pose after a jump of some pixels."""
        found = self._landmarks.locate(pixels, self._limits[sensor, 3], sensor)
        self.poses[sensor] = found.poses[0]
        if not self._bases[sensor, 0] or self._distances_px()[sensor] > _LINEAR_PX:
            self._move_base(sensor)

    def follow(self, most: int) -> None:
        """Move the base shift of up to `most` sensors, taking those that have drifted furthest."""
        distances_px = self._distances_px()
        for sensor in np.argsort(-distances_px)[:most]:
            if distances_px[sensor] > _LINEAR_PX:
                self._move_base(sensor)

    def thin(
        self, words: Pixels, sensors: Indices, bits: Bytes, counts: Indices, kept: Pixels
    ) -> None:
        model = self._terms, self._bases, self.poses, self._limits
        cells.thin_on_static(words, sensors, self._landmarks.marks, model, bits, counts, kept)

    def _distances_px(self) -> Floats:
        return np.asarray(np.abs(self.poses[:, 2:] - self._bases[:, 1:]).max(axis=1))

    def _move_base(self, sensor: int) -> None:
        base, terms, image = self._bases[sensor], self._terms[sensor], self.images[sensor]
        if not base[0]:
            peak = CELL_AREA * float(np.abs(image).max())
            base[0] = 2.0 ** math.ceil(math.log2(max(peak, 1.0) / _HIGHEST_TERM))
        base[1:] = shift = self.poses[sensor, 2:]
        shifted = in_pose(image, np.array([0, 1, *shift], np.float32))
        cells.linearise(shifted, float(base[0]), terms)
        unknown = np.roll(self._unknown[sensor], np.rint(shift / CELL_PX).astype(int), (0, 1))
        terms[0][unknown] = cells.UNKNOWN
        if np.abs(shift - self._landmarks.marks.centres[sensor]).max() > REACH_PX / 2:
            self._landmarks.mark(sensor, shifted, shift)


def learnt_from(frames: Sequence[Frame]) -> StaticModel:
    """From frames that span some seconds, during which the lamp may flicker and the plate drift."""
    static, _ = learn_static(frames.__getitem__, range(len(frames)))
    # So few samples could be of an animal that happened to look alike.
    return StaticModel(static.usual(), static.clear < FEWEST_SAMPLES - 1)


def _noise_line(residuals: Floats, levels: Floats) -> tuple[float, float, float]:
    """(floor, slope, dark) in variance = floor + slope · (level − dark), despite outliers."""

    def variance(values: Floats) -> float:
        return float(_SIGMA_PER_MAD * np.median(np.abs(values - np.median(values)))) ** 2

    return _line(residuals.ravel(), levels.ravel(), variance)


def _variance_line(residuals: Floats, levels: Floats) -> tuple[float, float, float]:
    return _line(residuals, levels, lambda values: float(values.var()))


def _line(residuals: Floats, levels: Floats, variance: Any) -> tuple[float, float, float]:
    """Through the darker half and the brightest fifth."""
    if not len(residuals):
        return 0.0, 0.0, 0.0
    low, high = np.quantile(levels, [0.5, 0.8])
    dim, bright = levels <= low, levels >= high
    dark, floor = float(levels[dim].mean()), variance(residuals[dim])
    rise = max(variance(residuals[bright]) - floor, 0.0)
    return floor, rise / _bright_above(levels, dark), dark


def _bright_above(levels: Floats, dark: float) -> float:
    """How far the brightest fifth lies above the dark. Too little says nothing of the slope."""
    above = float(levels[levels >= np.quantile(levels, 0.8)].mean()) - dark
    return above if above > 0.1 * abs(dark) + 1 else math.inf


def _windows(sums: Floats) -> Floats:
    """The sums of windows of 2×2 cells that do not overlap."""
    rows, columns = sums.shape[0] // 2, sums.shape[1] // 2
    windows: Floats = sums[: 2 * rows, : 2 * columns].reshape(rows, 2, columns, 2).sum(axis=(1, 3))
    return windows
