"""A sensor's image in cells of 4 × 4 pixels, on which light is told from noise."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from gapless.jit import inlined, kernel

CELL_PX = 4
CELL_AREA = CELL_PX**2

Floats = NDArray[np.float32]
_Words = NDArray[np.unsignedinteger[Any]]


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


def as_words(pixels: _Words) -> _Words:
    """With each row of a cell as one number, which is summed or copied in one step."""
    return pixels.view(f"u{CELL_PX * pixels.itemsize}")


def cell_sums(image: NDArray[Any]) -> Floats:
    """Of one image in whole cells, of counts or of floats."""
    sums = np.empty(counts_of(image.shape, CELL_PX), np.float32)
    if image.dtype.kind == "u":
        sum_words(as_words(whole_cells(image)), sums)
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
def sum_words(words: _Words, sums: Floats) -> None:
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


def white_noise(pixels: NDArray[Any]) -> float:
    """A pixel's noise from its diagonal neighbours' differences, which hold little of an image."""
    height, width = pixels.shape
    steps = np.subtract(pixels[: height - 1 : 8], pixels[1::8], dtype=np.float32)
    sizes = np.abs(steps[:, : width - 1 : 2] - steps[:, 1::2]) / 2
    plain = sizes[sizes <= 5 * max(float(np.median(sizes[:, ::4])), 0.5)]
    return float(np.sqrt(np.mean(plain**2)))
