"""Making a sensor's image again from its kept cells and its background."""

import functools
import math

import numpy as np
from numpy.typing import NDArray

from gapless.jit import inlined, kernel
from gapless.storage.ome_zarr.sparse.cells import (
    BLOCK_PX,
    CELL_AREA,
    CELL_PX,
    Floats,
    as_words,
    whole_cells,
)
from gapless.storage.recording import Pixels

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


@inlined
def _cubic(shift: float) -> tuple[int, Floats]:
    """The first of four taps and their Catmull-Rom weights, which sample at x − shift."""
    whole = math.floor(-shift)
    t, weights = -shift - whole, np.empty(4, np.float32)
    weights[0] = ((2 - t) * t - 1) * t / 2
    weights[1] = ((3 * t - 5) * t * t + 2) / 2
    weights[2] = ((4 - 3 * t) * t + 1) * t / 2
    weights[3] = (t - 1) * t * t / 2
    return whole - 1, weights


@kernel
def _pose_row(image: Floats, pose: Floats, y: int, padded: Floats, out: Floats) -> None:
    height, width = image.shape
    (top, down), (left, across) = _cubic(pose[2]), _cubic(pose[3])
    left, margin = min(max(left, -width), width - 3), width
    a, b = image[min(max(y + top, 0), height - 1)], image[min(max(y + top + 1, 0), height - 1)]
    c = image[min(max(y + top + 2, 0), height - 1)]
    d = image[min(max(y + top + 3, 0), height - 1)]
    inner, w0, w1, w2, w3 = padded[margin:], down[0], down[1], down[2], down[3]
    for x in range(width):
        inner[x] = w0 * a[x] + w1 * b[x] + w2 * c[x] + w3 * d[x]
    padded[margin + min(left, 0) : margin] = inner[0]
    inner[width : width + max(left + 3, 0)] = inner[width - 1]
    a, b = padded[margin + left :], padded[margin + left + 1 :]
    c, d = padded[margin + left + 2 :], padded[margin + left + 3 :]
    offset, gain = pose[0], pose[1]
    w0, w1, w2, w3 = gain * across[0], gain * across[1], gain * across[2], gain * across[3]
    for x in range(width):
        out[x] = offset + w0 * a[x] + w1 * b[x] + w2 * c[x] + w3 * d[x]


@kernel
def in_pose(image: Floats, pose: Floats, out: Floats) -> None:
    """out(r) = offset + gain · image(r − shift), for the pose (offset, gain, shift y, x)."""
    padded = np.empty(3 * image.shape[1], np.float32)
    for y in range(len(out)):
        _pose_row(image, pose, y, padded, out[y])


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
        _pose_row(image, pose, y, padded, expected)
        line, draws = out[y], bank[starts[y] :]
        for x in range(len(line)):
            spread = np.sqrt(floor + slope * max(expected[x] - dark, low))
            value = expected[x] + spread * draws[x] + np.float32(0.5)
            line[x] = np.int32(min(max(value, low), high))
