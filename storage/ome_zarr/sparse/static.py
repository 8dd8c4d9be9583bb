"""A background that is an image, such as pillars, followed through flicker and drift.

Each frame is compared with offset + gain · image(r − shift). Near a base shift a cell's sum is
linear in those four numbers, which together are the image's pose.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gapless.storage.ome_zarr.sparse import cells
from gapless.storage.ome_zarr.sparse.cells import CELL_AREA, CELL_PX, Bytes, Floats, Indices
from gapless.storage.ome_zarr.sparse.dark import LEAST_LIMIT, NOISE_CEILING, SIGMAS, white_noise
from gapless.storage.ome_zarr.sparse.restoring import in_pose
from gapless.storage.recording import Pixels

_STEP = 1 / 16  # counts; rounding to it makes the image compressible
_SAMPLES = 512
_LINEAR_PX = 0.3  # how far from the base shift the sums are linear enough
_MOST_STEPS = 8
_LEAST_GAIN = 0.1  # below it, the image is too dim to show its shift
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
    """

    def __init__(self, images: Floats, unknown: NDArray[np.bool_] | None = None) -> None:
        rounded = np.round(images / np.float32(_STEP)).astype(np.float32, copy=False)
        rounded *= np.float32(_STEP)
        self.images: Floats = cells.whole_cells(rounded)
        self.noise: dict[int, tuple[float, ...]] = {}
        count, grid = len(images), cells.counts_of(images.shape[1:], CELL_PX)
        self._unknown = np.zeros((count, *grid), bool) if unknown is None else unknown
        self._units = np.ones(count, np.float32)
        self._bases = np.zeros((count, 2), np.float32)
        self._terms = np.empty((count, 3, *grid), np.int16)
        self._samples = np.zeros((count, _SAMPLES), np.int64)
        self._designs = np.zeros((count, 4, _SAMPLES), np.float32)
        self._fits = np.zeros((count, 4), np.float32)
        self._limits = np.zeros((count, 3), np.float32)
        self._started: set[int] = set()

    def poses(self) -> Floats:
        """Each sensor's (offset, gain, shift along y, along x) in the frame last seen."""
        offsets, gains = self._fits[:, 0] / CELL_AREA, self._fits[:, 1] / self._units
        return np.column_stack([offsets, gains, self._bases + self._remainders()])

    def measure(self, sensor: int, pixels: Pixels) -> None:
        """Find the image's pose, and the noise about it, in one that may hold the specimen."""
        sums = cells.cell_sums(pixels)
        self.locate(sensor, sums)
        expected = np.empty(pixels.shape, np.float32)
        in_pose(self.images[sensor], self.poses()[sensor], expected)
        rest, levels = pixels - expected, cells.cell_sums(expected)
        floor, slope, dark = noise_line(_windows(sums - levels), levels[1::2, 1::2])
        # An image that does not match must not pass for noise, and so hide the specimen.
        ceiling = 4 * CELL_AREA * (NOISE_CEILING * white_noise(rest)) ** 2
        floor, slope = min(floor, ceiling), min(slope, ceiling / _bright_above(levels, dark))
        self._limits[sensor] = max(SIGMAS**2 * floor, LEAST_LIMIT), SIGMAS**2 * slope, dark
        excess, limits, lit = sums, np.empty_like(sums), np.empty(sums.shape, np.uint8)
        fit = self._fits[sensor]
        cells.subtract_static(excess, self._terms[sensor], fit, self._limits[sensor], limits)
        cells.mark_lit(excess, limits, lit)
        plain = np.repeat(lit == 0, CELL_PX, axis=1)[::2]  # a sample is enough
        rows = slice(None, None, 2 * CELL_PX)
        self.noise[sensor] = _variance_line(rest[rows][plain], expected[rows][plain])

    def locate(self, sensor: int, sums: Floats) -> None:
        """Fit the pose to an image's cell sums, also after a jump of some pixels."""
        if sensor not in self._started:
            self._start(sensor)
        for _ in range(_MOST_STEPS):
            for _ in range(2):
                fit = self._fits[sensor]
                cells.fit_terms(sums, self._samples[sensor], self._designs[sensor], fit)
            if np.abs(self._remainders()[sensor]).max() < _LINEAR_PX:
                return
            self._move_base(sensor)

    def follow(self, most: int) -> None:
        """Move the base shift of up to `most` sensors, taking those that have drifted furthest."""
        distances = np.abs(self._remainders()).max(axis=1)
        for sensor in np.argsort(-distances)[:most]:
            if distances[sensor] > _LINEAR_PX:
                self._move_base(sensor)

    def thin(
        self, words: Pixels, sensors: Indices, bits: Bytes, counts: Indices, kept: Pixels
    ) -> None:
        model = self._terms, self._samples, self._designs, self._fits, self._limits
        cells.thin_on_static(words, sensors, model, bits, counts, kept)

    def _remainders(self) -> Floats:
        """The shifts from the bases."""
        gains = self._fits[:, 1:2]
        seen = gains > _LEAST_GAIN * self._units[:, None]
        remainders: Floats = np.clip(self._fits[:, 2:] / np.where(seen, gains, np.inf), -1, 1)
        return remainders

    def _start(self, sensor: int) -> None:
        peak = CELL_AREA * float(np.abs(self.images[sensor]).max())
        self._units[sensor] = 2.0 ** math.ceil(math.log2(max(peak, 1.0) / _HIGHEST_TERM))
        self._fits[sensor] = 0, self._units[sensor], 0, 0
        self._move_base(sensor)
        self._started.add(sensor)

    def _move_base(self, sensor: int) -> None:
        self._bases[sensor] += self._remainders()[sensor]
        self._fits[sensor, 2:] = 0
        base, terms = self._bases[sensor], self._terms[sensor]
        shifted = np.empty(self.images.shape[1:], np.float32)
        in_pose(self.images[sensor], np.array([0, 1, *base], np.float32), shifted)
        cells.linearise(shifted, float(self._units[sensor]), terms)
        unknown = np.roll(self._unknown[sensor], np.rint(base / CELL_PX).astype(int), (0, 1))
        terms[0][unknown] = cells.UNKNOWN
        # Half are spread evenly, for the offset; half lie on edges, which alone show a shift.
        flat, half = terms.reshape(3, -1), _SAMPLES // 2
        steep = np.cumsum(np.square(flat[1:], dtype=np.float32).sum(axis=0) * ~unknown.ravel())
        places = (np.arange(half) * (math.sqrt(5) - 1) / 2) % 1
        on_edges = np.searchsorted(steep, places * steep[-1]).clip(max=unknown.size - 1)
        samples = np.sort(np.concatenate([(places * unknown.size).astype(int), on_edges]))
        used = ~unknown.ravel()[samples]
        self._samples[sensor] = samples
        self._designs[sensor] = np.vstack([used, flat[:, samples] * used])


def noise_line(residuals: Floats, levels: Floats) -> tuple[float, float, float]:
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
