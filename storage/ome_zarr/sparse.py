"""Sparse frames: the cells of 4×4 pixels that differ from the dark background, and no others.

A window of 2×2 cells is lit if its sum is more than 4 standard deviations from the background's.
Windows overlap, so keeping every cell of a lit window leaves a margin round each object.

On reading, the other cells are filled with the background plus made-up noise of the measured
strength. Whatever measures black level and noise from a frame's dark pixels then finds what it
would have found in the original.
"""

import functools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from gapless.jit import kernel
from gapless.storage.recording import Pixels

CELL_PX = 4
BLOCK_PX = 64  # the background has one level for each block
_BLOCK_CELLS = BLOCK_PX // CELL_PX
_CELL_AREA = CELL_PX**2
_SIGMAS = 4.0
_WIDEST_OBJECT_BLOCKS = 5
_NOISE_CEILING = 1.5  # times the white noise: room for row noise, but not for a picture
_LEAST_DARK_SHARE = 0.1
_NO_LEVEL = -1e6  # every cell differs from it, and so is kept
CHUNK_VALUES = 1 << 15
_BANK_VALUES = 1 << 16

_Floats = NDArray[np.float32]


@dataclass(frozen=True)
class Background:
    """One sensor without the specimen, in counts."""

    levels: _Floats
    pixel_noise: float
    cell_noise: float
    """The standard deviation of a cell's sum."""
    still: _Floats | None = None
    """The picture of what stands still, in whole cells, if it is known. The levels add to it."""

    @functools.cached_property
    def still_sums(self) -> _Floats | None:
        return None if self.still is None else _sum_cells(self.still)


def measure_background(pixels: Pixels, still: _Floats | None = None) -> Background:
    """From one picture, which may hold the specimen. Without a plain background, all is kept."""
    pixels = whole_cells(pixels)
    rest = pixels if still is None else pixels - still
    sums = _cell_sums(pixels) if still is None else _sum_cells(rest)
    padding = [(0, -length % _BLOCK_CELLS) for length in sums.shape]

    def by_block(cells: NDArray[Any]) -> NDArray[Any]:
        padded = np.pad(cells, padding, mode="symmetric")
        blocks = padded.reshape(-1, _BLOCK_CELLS, padded.shape[1] // _BLOCK_CELLS, _BLOCK_CELLS)
        return blocks.swapaxes(1, 2).reshape(len(blocks), -1, _BLOCK_CELLS**2)

    blocks = by_block(sums)
    medians = np.sort(blocks)[..., _BLOCK_CELLS**2 // 2]
    levels = ndimage.grey_opening(medians, _WIDEST_OBJECT_BLOCKS, mode="nearest") / _CELL_AREA
    # The quietest blocks hold no object, unless all do.
    ceiling = _NOISE_CEILING * _white_noise(rest)
    cell_noise = min(float(np.quantile(blocks.std(axis=-1), 0.1)), CELL_PX * ceiling)
    dark = _lit_cells(sums, levels, _threshold(cell_noise)) == 0
    none_found = Background(np.full_like(levels, _NO_LEVEL), 0.0, 0.0)
    if dark.mean() < _LEAST_DARK_SHARE:
        return none_found
    dark_blocks = by_block(dark)
    counts = dark_blocks.sum(axis=-1)
    means = (blocks * dark_blocks).sum(axis=-1) / np.maximum(counts, 1) / _CELL_AREA
    levels = np.where(counts > _BLOCK_CELLS**2 // 4, means, levels).astype(np.float32)
    rows, columns = (index[::7] for index in np.nonzero(dark))  # a sample is enough
    cells = rest.reshape(len(sums), CELL_PX, -1, CELL_PX)[rows, :, columns]
    noise = cells - levels[rows // _BLOCK_CELLS, columns // _BLOCK_CELLS, None, None]
    if noise.std() > ceiling:  # a fine pattern, whose mean passed for a level
        return none_found
    return Background(levels, float(noise.std()), float(noise.sum(axis=(1, 2)).std()), still)


def pack(pixels: Pixels, background: Background) -> Pixels:
    """0 or 1 for each cell, then the pixels of the cells with 1, cut into (chunks, values)."""
    pixels = whole_cells(pixels)
    sums = _cell_sums(pixels)
    if background.still_sums is not None:
        sums -= background.still_sums
    lit = _lit_cells(sums, background.levels, _threshold(background.cell_noise))
    length = lit.size + _CELL_AREA * np.count_nonzero(lit)
    values = np.zeros(length + -length % CHUNK_VALUES, pixels.dtype)
    values[: lit.size] = lit.ravel()
    _gather_cells(_as_words(pixels), lit, _as_words(values[lit.size : length]))
    return values.reshape(-1, CHUNK_VALUES)


def unpack(values: Pixels, background: Background, seed: tuple[int, ...], out: Pixels) -> None:
    """Make a sensor's picture from its packed values. The same seed gives the same noise."""
    counts = counts_of(out.shape, CELL_PX)
    cells = math.prod(counts)
    rows, columns = np.divmod(np.flatnonzero(values[:cells] != 0), counts[1])
    kept = values[cells : cells + _CELL_AREA * len(rows)]
    if kept.size < _CELL_AREA * len(rows):
        raise ValueError("some of its cells are missing")
    shape = (counts[0] * CELL_PX, counts[1] * CELL_PX)
    whole = out if shape == out.shape else np.empty(shape, out.dtype)
    starts = np.random.default_rng(seed).integers(_BANK_VALUES, size=shape[0])
    sigma = math.sqrt(max(0.0, background.pixel_noise**2 - 1 / 12))  # rounding adds the twelfth
    top = float(np.iinfo(out.dtype).max)
    still = (
        whole_cells(np.zeros((CELL_PX, shape[1]), np.float32))
        if background.still is None
        else background.still
    )
    _fill_dark(whole, background.levels, still, sigma, _noise_bank(shape[1]), starts, top)
    words = _as_words(whole).reshape(counts[0], CELL_PX, counts[1])
    words[rows, :, columns] = _as_words(kept).reshape(-1, CELL_PX)
    if whole is not out:
        out[:] = whole[: out.shape[0], : out.shape[1]]


def counts_of(shape: tuple[int, ...], size_px: int) -> tuple[int, ...]:
    return tuple(-(-length // size_px) for length in shape)


def whole_cells(pixels: NDArray[Any]) -> NDArray[Any]:
    """Padded to whole cells, contiguous and read-only, so that kernels compile once a type."""
    padding = [(0, -length % CELL_PX) for length in pixels.shape]
    if any(after for _, after in padding):
        pixels = np.pad(pixels, padding, mode="symmetric")
    view = np.ascontiguousarray(pixels).view()
    view.flags.writeable = False
    return view


def _sum_cells(picture: NDArray[Any]) -> _Floats:
    rows = picture.reshape(-1, CELL_PX, picture.shape[1]).sum(axis=1, dtype=np.float32)
    return np.asarray(sum(rows[:, x::CELL_PX] for x in range(CELL_PX)), np.float32)


def _as_words(pixels: Pixels) -> Pixels:
    """With each row of a cell as one number, which is copied in one step."""
    return pixels.view(f"u{CELL_PX * pixels.itemsize}")


def _white_noise(pixels: NDArray[Any]) -> float:
    """A pixel's noise from its diagonal neighbours' differences, which hold little of a picture."""
    upper, lower = pixels[::8].astype(np.float32), pixels[1::8]
    steps = upper - lower
    sizes = np.abs(steps[:, ::2] - steps[:, 1::2]) / 2
    plain = sizes[sizes <= 5 * max(float(np.median(sizes)), 0.5)]
    return float(np.sqrt(np.mean(plain**2)))


def _threshold(cell_noise: float) -> float:
    """For the sum of a window's four cells. Without noise, a change of one count is kept."""
    return max(_SIGMAS * 2 * cell_noise, 0.5)


@functools.cache
def _noise_bank(width: int) -> _Floats:
    bank = np.random.default_rng(0).standard_normal(_BANK_VALUES + width, np.float32)
    return np.asarray((bank - bank.mean()) / bank.std())


@kernel
def _cell_sums(pixels: Pixels) -> _Floats:
    sums = np.empty((pixels.shape[0] // CELL_PX, pixels.shape[1] // CELL_PX), np.float32)
    line = np.empty(pixels.shape[1], np.int32)
    for row in range(sums.shape[0]):
        a, b, c, d = pixels[4 * row], pixels[4 * row + 1], pixels[4 * row + 2], pixels[4 * row + 3]
        for x in range(len(line)):
            line[x] = a[x] + b[x] + c[x] + d[x]
        out = sums[row]
        for x in range(len(out)):
            out[x] = np.int32(line[4 * x] + line[4 * x + 1] + line[4 * x + 2] + line[4 * x + 3])
    return sums


@kernel
def _lit_cells(sums: _Floats, levels: _Floats, threshold: float) -> NDArray[np.uint8]:
    """1 for each cell of a window with |Σ (sum − 16 · level)| > threshold."""
    rows, columns = sums.shape
    lit = np.zeros((rows, columns), np.uint8)
    expected = np.empty(columns, np.float32)
    excess = np.zeros((2, columns), np.float32)
    windows = np.zeros(columns + 1, np.uint8)
    limit = np.float32(threshold)
    for row in range(rows):
        if row % _BLOCK_CELLS == 0:
            for x in range(columns):
                expected[x] = _CELL_AREA * levels[row // _BLOCK_CELLS, x // _BLOCK_CELLS]
        now, before, measured = excess[row % 2], excess[1 - row % 2], sums[row]
        for x in range(columns):
            now[x] = measured[x] - expected[x]
        for x in range(columns - 1):
            windows[x + 1] = abs(now[x] + now[x + 1] + before[x] + before[x + 1]) > limit
        for marks in (lit[max(row - 1, 0)], lit[row]):
            for x in range(columns):
                marks[x] |= windows[x] | windows[x + 1]
    return lit


@kernel
def _gather_cells(words: Pixels, lit: NDArray[np.uint8], packed: Pixels) -> None:
    at = 0
    for row in range(lit.shape[0]):
        marks = lit[row]
        for column in range(len(marks)):
            if marks[column]:
                for y in range(CELL_PX):
                    packed[at + y] = words[CELL_PX * row + y, column]
                at += CELL_PX


@kernel
def _fill_dark(
    out: Pixels,
    levels: _Floats,
    still: _Floats,
    sigma: float,
    bank: _Floats,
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
