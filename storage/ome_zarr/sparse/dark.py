"""A dark background: a level for each block of a sensor, measured from one image."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from gapless.storage.cells import CELL_AREA, CELL_PX, Floats, cell_sums, counts_of, white_noise
from gapless.storage.ome_zarr.sparse import cells
from gapless.storage.ome_zarr.sparse.cells import BLOCK_CELLS, BLOCK_PX, Bytes, Indices
from gapless.storage.recording import Pixels

NOISE_CEILING = 1.5  # times the white noise: room for row noise, but not for an image
SIGMAS = 4.0
LEAST_LIMIT = 0.5**2  # without noise, a change of one count is kept

_WIDEST_OBJECT_BLOCKS = 5
_LEAST_DARK_SHARE = 0.1
_NO_LEVEL = -1e6  # every cell differs from it, and so is kept


class DarkModel:
    """Each sensor's background, for frames shaped (sensor, y, x) in whole cells.

    Attributes:
        levels: In counts, shaped (sensor, block row, block column).
        noise: For each sensor that is measured, the standard deviation of a pixel and of a cell.
    """

    def __init__(self, shape: tuple[int, ...]) -> None:
        self.levels = np.zeros((shape[0], *counts_of(shape[1:], BLOCK_PX)), np.float32)
        self.noise: dict[int, tuple[float, ...]] = {}
        self._limits = np.zeros(shape[0], np.float32)

    def measure(self, sensor: int, pixels: Pixels) -> None:
        """From an image that may hold the specimen. Without a plain background, all is kept."""
        self.levels[sensor], pixel_noise, cell_noise = _measure(pixels)
        self._limits[sensor] = _limit(cell_noise)
        self.noise[sensor] = pixel_noise, cell_noise

    def thin(
        self, words: Pixels, sensors: Indices, bits: Bytes, counts: Indices, kept: Pixels
    ) -> None:
        cells.thin_on_dark(words, sensors, self.levels, self._limits, bits, counts, kept)


def _measure(pixels: Pixels) -> tuple[Floats, float, float]:
    sums = cell_sums(pixels)
    padding = [(0, -length % BLOCK_CELLS) for length in sums.shape]

    def by_block(values: NDArray[Any]) -> NDArray[Any]:
        padded = np.pad(values, padding, mode="symmetric")
        blocks = padded.reshape(-1, BLOCK_CELLS, padded.shape[1] // BLOCK_CELLS, BLOCK_CELLS)
        return blocks.swapaxes(1, 2).reshape(len(blocks), -1, BLOCK_CELLS**2)

    blocks = by_block(sums)
    medians = np.sort(blocks)[..., BLOCK_CELLS**2 // 2]
    levels = ndimage.grey_opening(medians, _WIDEST_OBJECT_BLOCKS, mode="nearest") / CELL_AREA
    # The quietest blocks hold no object, unless all do.
    ceiling = NOISE_CEILING * white_noise(pixels)
    cell_noise = min(float(np.quantile(blocks.std(axis=-1), 0.1)), CELL_PX * ceiling)
    excess, lit = sums.copy(), np.empty(sums.shape, np.uint8)
    cells.subtract_levels(excess, levels)
    cells.mark_lit(excess, np.full_like(sums, _limit(cell_noise)), lit)
    dark, none_found = lit == 0, (np.full_like(levels, _NO_LEVEL), 0.0, 0.0)
    if dark.mean() < _LEAST_DARK_SHARE:
        return none_found
    dark_blocks = by_block(dark)
    counts = dark_blocks.sum(axis=-1)
    means = (blocks * dark_blocks).sum(axis=-1) / np.maximum(counts, 1) / CELL_AREA
    levels = np.where(counts > BLOCK_CELLS**2 // 4, means, levels).astype(np.float32)
    rows, columns = (index[::7] for index in np.nonzero(dark))  # a sample is enough
    sample = pixels.reshape(len(sums), CELL_PX, -1, CELL_PX)[rows, :, columns]
    noise = sample - levels[rows // BLOCK_CELLS, columns // BLOCK_CELLS, None, None]
    if noise.std() > ceiling:  # a fine pattern, whose mean passed for a level
        return none_found
    return levels, float(noise.std()), float(noise.sum(axis=(1, 2)).std())


def _limit(cell_noise: float) -> float:
    """For the square of a window's sum, which has twice the noise of a cell's."""
    return max((SIGMAS * 2 * cell_noise) ** 2, LEAST_LIMIT)
