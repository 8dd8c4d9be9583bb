"""The kernels that find and gather a frame's lit cells at the cameras' rate.

They take images as words, each of which holds one row of a cell. One call serves many sensors,
because each return to Python can wait 5 ms for the interpreter's lock.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from gapless.jit import inlined, kernel
from gapless.storage.recording import Pixels

CELL_PX = 4
CELL_AREA = CELL_PX**2
BLOCK_PX = 64  # a dark background has one level for each block
BLOCK_CELLS = BLOCK_PX // CELL_PX
UNKNOWN = -32768
"""In place of a static cell's sum. Every measured sum is far from it, so the cell is kept."""

_FIT_ROUNDS = 4

Floats = NDArray[np.float32]
Bytes = NDArray[np.uint8]
Indices = NDArray[np.int64]


def counts_of(shape: tuple[int, ...], size_px: int) -> tuple[int, ...]:
    return tuple(-(-length // size_px) for length in shape)


def whole_cells(pixels: NDArray[Any]) -> NDArray[Any]:
    """Padded to whole cells, contiguous and read-only, so that kernels compile once a type."""
    padding = [(0, 0)] * (pixels.ndim - 2) + [(0, -n % CELL_PX) for n in pixels.shape[-2:]]
    if any(after for _, after in padding):
        pixels = np.pad(pixels, padding, mode="symmetric")
    view = np.ascontiguousarray(pixels).view()
    view.flags.writeable = False
    return view


def as_words(pixels: Pixels) -> Pixels:
    """With each row of a cell as one number, which is summed or copied in one step."""
    return pixels.view(f"u{CELL_PX * pixels.itemsize}")


def cell_sums(image: NDArray[Any]) -> Floats:
    """Of one image in whole cells, of counts or of floats."""
    sums = np.empty(counts_of(image.shape, CELL_PX), np.float32)
    if image.dtype.kind == "u":
        _sum_words(as_words(whole_cells(image)), sums)
    else:
        _sum_floats(whole_cells(image), sums)
    return sums


@kernel
def _sum_floats(image: Floats, sums: Floats) -> None:
    line = np.empty(image.shape[1], np.float32)
    for row in range(sums.shape[0]):
        a, b, c = image[4 * row], image[4 * row + 1], image[4 * row + 2]
        d, out = image[4 * row + 3], sums[row]
        for x in range(len(line)):
            line[x] = a[x] + b[x] + c[x] + d[x]
        for x in range(len(out)):
            out[x] = line[4 * x] + line[4 * x + 1] + line[4 * x + 2] + line[4 * x + 3]


@inlined
def _byte_pairs(word: Any) -> Any:
    alternate = np.uint32(0x00FF00FF)
    odd = np.uint32(np.uint32(word >> np.uint32(8)) & alternate)
    return np.uint32(np.uint32(word & alternate) + odd)


@inlined
def _short_pairs(word: Any) -> Any:
    alternate = np.uint64(0x0000FFFF0000FFFF)
    return np.uint64((word & alternate) + ((word >> np.uint64(16)) & alternate))


@kernel
def _sum_words(words: Pixels, sums: Floats) -> None:
    """Each half of a word sums two of its pixels, so that no pixel is unpacked.

    The four rows of a cell are read in turn, which memory serves faster than side by side.
    """
    columns, lines = sums.shape[1], words.reshape(sums.shape[0], -1)
    pairs = np.empty(CELL_PX * columns, words.dtype)
    a, b, c, d = pairs, pairs[columns:], pairs[2 * columns :], pairs[3 * columns :]
    for row in range(len(sums)):
        line, out = lines[row], sums[row]
        if words.itemsize == 4:
            for x in range(len(pairs)):
                pairs[x] = _byte_pairs(line[x])
            for x in range(columns):
                halves = np.uint32(np.uint32(a[x] + b[x]) + np.uint32(c[x] + d[x]))
                both = np.uint32(halves * np.uint32(0x10001))
                out[x] = np.int32(np.uint32(both >> np.uint32(16)))
        else:
            for x in range(len(pairs)):
                pairs[x] = _short_pairs(line[x])
            for x in range(columns):
                wide = np.uint64(a[x] + b[x] + c[x] + d[x])
                out[x] = np.int32((wide & np.uint64(0xFFFFFFFF)) + (wide >> np.uint64(32)))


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
        _sum_words(words[sensor], sums)
        subtract_levels(sums, levels[sensor])
        limit[:] = limits[sensor]
        mark_lit(sums, limit, lit[: rows * columns].reshape(rows, columns))
        counts[sensor] = _gather(words[sensor], lit, bits[sensor], kept[at:])
        at += CELL_PX * counts[sensor]


@inlined
def _solve(system: NDArray[np.float64]) -> None:
    """Gauss-Jordan on a positive definite system, whose last column becomes the solution."""
    for pivot in range(len(system)):
        for row in range(len(system)):
            if row != pivot:
                factor = system[row, pivot] / system[pivot, pivot]
                for column in range(len(system) + 1):
                    system[row, column] -= factor * system[pivot, column]
    for row in range(len(system)):
        system[row, -1] /= system[row, row]


@kernel
def fit_terms(sums: Floats, samples: Indices, design: Floats, fit: Floats) -> None:
    """Improve `fit` in sum ≈ fit · design on the sampled cells, of which some hold the specimen.

    It is least squares with weights 1 / (1 + (r / 2s)²)², where s shrinks with the residuals r.
    """
    count, flat = len(samples), sums.reshape(-1)
    measured, residual = np.empty(count, np.float32), np.empty(count, np.float32)
    weights, system = design[0].copy(), np.empty((4, 5))
    for n in range(count):
        measured[n] = flat[samples[n]]
    used, level, slope_y, slope_x = design[0], design[1], design[2], design[3]
    for _ in range(_FIT_ROUNDS):
        a, b, c, d = fit[0], fit[1], fit[2], fit[3]
        spread, total = np.float32(0), np.float32(1e-6)
        for n in range(count):
            residual[n] = measured[n] - (a + b * level[n] + c * slope_y[n] + d * slope_x[n])
            spread += weights[n] * abs(residual[n])
            total += weights[n]
        inverse = np.float32(1 / max(float(3 * spread / total), 1.0))
        for n in range(count):
            damping = np.float32(1) + (residual[n] * inverse) ** 2
            weights[n] = used[n] / (damping * damping)
        for row in range(4):
            for column in range(row, 5):
                one, other = design[row], design[column] if column < 4 else residual
                product = np.float32(0)
                for n in range(count):
                    product += weights[n] * one[n] * other[n]
                system[row, column] = product
                if column < 4:
                    system[column, row] = product
            system[row, row] *= 1.001  # a featureless background leaves terms undetermined
            system[row, row] += 1e-3
        _solve(system)
        for row in range(4):
            fit[row] += system[row, 4]


@kernel
def subtract_static(
    sums: Floats, terms: NDArray[np.int16], fit: Floats, noise: Floats, limits: Floats
) -> None:
    """sum −= e, with e = fit · (1, terms); limit = noise₀ + noise₁ · max(e − noise₂, 0)."""
    a, b, c, d = fit[0], fit[1], fit[2], fit[3]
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
    model: tuple[NDArray[np.int16], Indices, Floats, Floats, Floats],
    bits: Bytes,
    counts: Indices,
    kept: Pixels,
) -> None:
    """As `thin_on_dark`, but against a static image that is fitted to each sensor first."""
    terms, samples, designs, fits, noise = model
    rows, columns, at = words.shape[1] // CELL_PX, words.shape[2], 0
    sums, limits = np.empty((rows, columns), np.float32), np.empty((rows, columns), np.float32)
    lit = np.zeros(8 * bits.shape[1], np.uint8)
    for sensor in sensors:
        _sum_words(words[sensor], sums)
        fit_terms(sums, samples[sensor], designs[sensor], fits[sensor])
        subtract_static(sums, terms[sensor], fits[sensor], noise[sensor], limits)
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
