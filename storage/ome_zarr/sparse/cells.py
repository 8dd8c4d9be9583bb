"""The kernels that find and gather a frame's lit cells at the cameras' rate.

They take images as words, each of which holds one row of a cell. One call serves many sensors,
because each return to Python can wait 5 ms for the interpreter's lock.
"""

import numpy as np
from numpy.typing import NDArray

from gapless.jit import inlined, kernel
from gapless.storage.cells import CELL_AREA, CELL_PX, Floats, sum_words
from gapless.storage.recording import Pixels
from gapless.storage.static.landmarks import Marks, fit_pose

BLOCK_PX = 64  # a dark background has one level for each block
BLOCK_CELLS = BLOCK_PX // CELL_PX
UNKNOWN = -32768
"""In place of a static cell's sum. Every measured sum is far from it, so the cell is kept."""

Bytes = NDArray[np.uint8]
Indices = NDArray[np.int64]


@kernel
def subtract_levels(sums: Floats, levels: Floats) -> None:
    """sum −= 16 · level, with the level of the cell's block."""
    expected = np.empty(sums.shape[1], np.float32)
    for row in range(sums.shape[0]):
        if row % BLOCK_CELLS == 0:
            for x in range(len(expected)):
                expected[x] = CELL_AREA * levels[row // BLOCK_CELLS, x // BLOCK_CELLS]
        line = sums[row]
        for x in range(len(line)):
            line[x] -= expected[x]


@kernel
def mark_lit(excess: Floats, limits: Floats, lit: Bytes) -> None:
    """lit = 1 for each cell of a window with (Σ excess)² > limit.

    A window's limit is that of its last cell. The loops run over the whole sensor at once, since
    those over a row would spend half their time in the scalar remainder.
    """
    rows, columns = excess.shape
    flat, limit, marks = excess.reshape(-1), limits.reshape(-1)[columns + 1 :], lit.reshape(-1)
    windows = np.zeros(len(flat) + columns + 1, np.uint8)  # each at its last cell
    ends, right, below, diagonal = (
        windows[columns + 1 :],
        flat[1:],
        flat[columns:],
        flat[columns + 1 :],
    )
    for n in range(len(diagonal)):
        total = flat[n] + right[n] + below[n] + diagonal[n]
        ends[n] = total * total > limit[n]
    for row in range(rows):
        windows[row * columns] = 0  # it would join the two sides
    beside, under = windows[1:], windows[columns:]
    for n in range(len(marks)):
        marks[n] = windows[n] | beside[n] | under[n] | ends[n]


@inlined
def _gather(words: Pixels, lit: Bytes, bits: Bytes, kept: Pixels) -> int:
    """Copy the lit cells into `kept` and count them.

    `lit` is flat and padded to fit `bits`, and `kept` has room for one cell more.
    """
    groups, columns, at = lit.view(np.uint64), words.shape[1], 0
    flat, last_row = words.reshape(-1), len(words) // CELL_PX - 1
    for group in range(len(bits)):
        # The product moves the lowest bit of each byte into the highest byte.
        bits[group] = (groups[group] * np.uint64(0x0102040810204080)) >> np.uint64(56)
        if not groups[group]:
            continue
        row, column = divmod(8 * group, columns)
        for cell in range(8 * group, 8 * group + 8):
            # Every cell is copied, and an unlit one is overwritten: a branch would be mispredicted.
            first = np.uint64(CELL_PX * min(row, last_row) * columns + column)
            for y in range(CELL_PX):
                kept[np.uint64(at + y)] = flat[first + np.uint64(y * columns)]
            at += CELL_PX * lit[cell]
            column += 1
            if column == columns:
                row, column = row + 1, 0
    return at // CELL_PX


@kernel
def thin_on_dark(
    words: Pixels,
    sensors: Indices,
    levels: Floats,
    limits: Floats,
    bits: Bytes,
    counts: Indices,
    kept: Pixels,
) -> None:
    """Fill each sensor's `bits` and `counts`, and put their cells one after another in `kept`."""
    rows, columns, at = words.shape[1] // CELL_PX, words.shape[2], 0
    sums, limit = np.empty((rows, columns), np.float32), np.empty((rows, columns), np.float32)
    lit = np.zeros(8 * bits.shape[1], np.uint8)
    for sensor in sensors:
        sum_words(words[sensor], sums)
        subtract_levels(sums, levels[sensor])
        limit[:] = limits[sensor]
        mark_lit(sums, limit, lit[: rows * columns].reshape(rows, columns))
        counts[sensor] = _gather(words[sensor], lit, bits[sensor], kept[at:])
        at += CELL_PX * counts[sensor]


@kernel
def subtract_static(
    sums: Floats,
    terms: NDArray[np.int16],
    base: Floats,
    pose: Floats,
    noise: Floats,
    limits: Floats,
) -> None:
    """sum −= e, the static image's in a pose; limit = noise₀ + noise₁ · max(e − noise₂, 0).

    `base` is the unit of the `terms`, and the shift (y, x) about which they are linear.
    """
    a, b = np.float32(CELL_AREA) * pose[0], base[0] * pose[1]
    c, d = b * (pose[2] - base[1]), b * (pose[3] - base[2])
    floor, slope, dark = noise[0], noise[1], noise[2]
    flat, limit = sums.reshape(-1), limits.reshape(-1)
    level, slope_y, slope_x = terms[0].reshape(-1), terms[1].reshape(-1), terms[2].reshape(-1)
    for n in range(len(flat)):
        expected = a + b * np.float32(level[n])
        expected += c * np.float32(slope_y[n]) + d * np.float32(slope_x[n])
        limit[n] = floor + slope * max(expected - dark, np.float32(0))
        flat[n] = np.float32(1e9) if level[n] == UNKNOWN else flat[n] - expected


@kernel
def thin_on_static(
    words: Pixels,
    sensors: Indices,
    marks: Marks,
    model: tuple[NDArray[np.int16], Floats, Floats, Floats],
    bits: Bytes,
    counts: Indices,
    kept: Pixels,
) -> None:
    """As `thin_on_dark`, but against a static image that is fitted to each sensor first."""
    terms, bases, poses, noise = model
    rows, columns, at = words.shape[1] // CELL_PX, words.shape[2], 0
    sums, limits = np.empty((rows, columns), np.float32), np.empty((rows, columns), np.float32)
    lit, errors = np.zeros(8 * bits.shape[1], np.uint8), np.empty(3, np.float32)
    for sensor in sensors:
        sum_words(words[sensor], sums)
        seen, pose = sums.reshape(-1)[marks.cells[sensor]], poses[sensor]
        fit_pose(marks, sensor, seen, noise[sensor, 3], pose, errors)
        subtract_static(sums, terms[sensor], bases[sensor], pose, noise[sensor], limits)
        mark_lit(sums, limits, lit[: rows * columns].reshape(rows, columns))
        counts[sensor] = _gather(words[sensor], lit, bits[sensor], kept[at:])
        at += CELL_PX * counts[sensor]


@kernel
def linearise(image: Floats, unit: float, terms: NDArray[np.int16]) -> None:
    """Each cell's sum and its derivatives by a shift along y and along x, in `unit`s."""
    height, width = image.shape
    line, edges = np.empty(width + 2, np.float32), np.empty(width, np.float32)
    inner, scale = line[1:], np.float32(1 / unit)
    for row in range(height // CELL_PX):
        top = CELL_PX * row
        a, b, c, d = image[top], image[top + 1], image[top + 2], image[top + 3]
        above, below = image[max(top - 1, 0)], image[min(top + 4, height - 1)]
        for x in range(width):
            inner[x] = a[x] + b[x] + c[x] + d[x]
            edges[x] = above[x] + a[x] - d[x] - below[x]
        line[0], line[-1] = line[1], line[-2]
        for cell in range(width // CELL_PX):
            x = CELL_PX * cell
            level = line[x + 1] + line[x + 2] + line[x + 3] + line[x + 4]
            along_y = edges[x] + edges[x + 1] + edges[x + 2] + edges[x + 3]
            along_x = line[x] + line[x + 1] - line[x + 4] - line[x + 5]
            terms[0, row, cell] = np.rint(level * scale)
            terms[1, row, cell] = np.rint(along_y * scale * np.float32(0.5))
            terms[2, row, cell] = np.rint(along_x * scale * np.float32(0.5))
