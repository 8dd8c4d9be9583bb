"""Making a sensor's image again from its kept cells and its background."""

import functools
import math

import numpy as np
from numpy.typing import NDArray

from gapless.jit import kernel
from gapless.storage.cells import CELL_AREA, CELL_PX, Floats, as_words, whole_cells
from gapless.storage.ome_zarr.sparse.cells import BLOCK_PX
from gapless.storage.recording import Pixels
from gapless.storage.static.posing import pose_row

_BANK_VALUES = 1 << 16
_ROUNDING_VARIANCE = 1 / 12


def fill_dark(
    out: Pixels, levels: Floats, still: Floats | None, pixel_noise: float, seed: tuple[int, ...]
) -> None:
    """Fill an image of whole cells with levels and noise. The same seed gives the same noise."""
    sigma = math.sqrt(max(0.0, pixel_noise**2 - _ROUNDING_VARIANCE))
    if still is None:
        still = whole_cells(np.zeros((CELL_PX, out.shape[1]), np.float32))
    _fill_dark(out, levels, still, sigma, *_noise(out, seed))


def fill_static(
    out: Pixels, image: Floats, pose: Floats, noise: tuple[float, ...], seed: tuple[int, ...]
) -> None:
    """Fill it with a static image in a pose, whose variance is noise₀ + noise₁ · (e − noise₂)."""
    floor, slope, dark = np.array(noise, np.float32)
    line = max(floor - np.float32(_ROUNDING_VARIANCE), np.float32(0)), slope, dark
    _fill_static(out, image, pose, line, *_noise(out, seed))


def put_cells(out: Pixels, values: Pixels) -> None:
    """Put back a sensor's values: 0 or 1 for each cell, then the pixels of the cells with 1."""
    rows, columns = out.shape[0] // CELL_PX, out.shape[1] // CELL_PX
    row, column = np.divmod(np.flatnonzero(values[: rows * columns] != 0), columns)
    kept = values[rows * columns :][: CELL_AREA * len(row)]
    if kept.size < CELL_AREA * len(row):
        raise ValueError("some of its cells are missing")
    words = as_words(out).reshape(rows, CELL_PX, columns)
    words[row, :, column] = as_words(kept).reshape(-1, CELL_PX)


def _noise(out: Pixels, seed: tuple[int, ...]) -> tuple[Floats, NDArray[np.int64], float]:
    """The bank of noise, each row's place in it, and the highest count."""
    starts = np.random.default_rng(seed).integers(_BANK_VALUES, size=len(out))
    return _noise_bank(out.shape[1]), starts, float(np.iinfo(out.dtype).max)


@functools.cache
def _noise_bank(width: int) -> Floats:
    bank = np.random.default_rng(0).standard_normal(_BANK_VALUES + width, np.float32)
    return np.asarray((bank - bank.mean()) / bank.std())


@kernel
def _fill_dark(
    out: Pixels,
    levels: Floats,
    still: Floats,
    sigma: float,
    bank: Floats,
    starts: NDArray[np.int64],
    top: float,
) -> None:
    """out = round(level + still + sigma · noise); each row has its own place in the noise bank."""
    level = np.empty(out.shape[1], np.float32)
    scale, low, high = np.float32(sigma), np.float32(0), np.float32(top)
    for y in range(out.shape[0]):
        if y % BLOCK_PX == 0:
            for x in range(len(level)):
                level[x] = levels[y // BLOCK_PX, x // BLOCK_PX] + 0.5
        line, base, noise = out[y], still[y % len(still)], bank[starts[y] :]
        for x in range(len(line)):
            line[x] = np.int32(min(max(level[x] + base[x] + scale * noise[x], low), high))


@kernel
def _fill_static(
    out: Pixels,
    image: Floats,
    pose: Floats,
    noise: tuple[np.float32, np.float32, np.float32],
    bank: Floats,
    starts: NDArray[np.int64],
    top: float,
) -> None:
    """out = round(e + √(floor + slope · max(e − dark, 0)) · noise), e being the posed image."""
    floor, slope, dark = noise
    padded, expected = np.empty(3 * out.shape[1], np.float32), np.empty(out.shape[1], np.float32)
    low, high = np.float32(0), np.float32(top)
    for y in range(len(out)):
        pose_row(image, pose, y, padded, expected)
        line, draws = out[y], bank[starts[y] :]
        for x in range(len(line)):
            spread = np.sqrt(floor + slope * max(expected[x] - dark, low))
            value = expected[x] + spread * draws[x] + np.float32(0.5)
            line[x] = np.int32(min(max(value, low), high))
