"""Reading a negative USAF 1951 target, whatever its layout.

Elements are looked for from coarse to fine, each by the size of its three bars. One that has been
found is struck out, so that it cannot pass for the next, which is only 11% smaller.
"""

import itertools
import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

_Pixels = NDArray[np.float32]

_LEAST_CONTRAST = 0.1
_LEAST_MODULATION = 3.0  # in standard deviations of a pixel's noise
_SAMPLES_PER_BAR = 4


@dataclass(frozen=True)
class Element:
    group: int
    element: int

    @property
    def period_um(self) -> float:
        """The full pitch: a bar and a space."""
        return float(1000 / 2 ** (self.group + (self.element - 1) / 6))


def finest_element(
    pixels: _Pixels, pixel_um: float, noise: float, first_group: int
) -> Element | None:
    """The last of the unbroken series of elements, from `first_group`, resolved along both axes.

    The bars must be bright, and parallel to the pixels within a few degrees.
    """
    pixels = pixels - np.percentile(pixels[::4, ::4], 10).astype(np.float32)
    images = pixels, np.ascontiguousarray(pixels.T)
    found: tuple[list[tuple[float, float, float]], ...] = [], []
    finest, brightest = None, 0.0
    for index in itertools.count():
        element = Element(first_group + index // 6, index % 6 + 1)
        bar_px = element.period_um / 2 / pixel_um
        if bar_px < 1 or 8 * bar_px > min(pixels.shape):
            break
        for image, taken in zip(images, found, strict=True):
            y, x, bright, dark = _best_bars(image, bar_px, taken)
            brightest = max(brightest, bright)
            # Against the brightest bars too, or the faint ends of coarse bars would count.
            least = _LEAST_CONTRAST * max(bright + dark, brightest)
            if bright - dark <= max(least, _LEAST_MODULATION * noise):
                return finest
            taken.append((y, x, bar_px))
        finest = element
    return finest


def _best_bars(
    pixels: _Pixels, bar_px: float, taken: list[tuple[float, float, float]]
) -> tuple[float, float, float, float]:
    """Where three bars along y stand out most: (y, x), the dimmest bar and the brightest space."""
    rows = np.arange(0, len(pixels) - 0.5, bar_px).round().astype(int)
    lines = ndimage.uniform_filter1d(pixels, max(round(4 * bar_px), 1), axis=0)[rows]
    columns = np.arange(0, pixels.shape[1] - 1, bar_px / _SAMPLES_PER_BAR)
    left, share = columns.astype(int), (columns % 1).astype(np.float32)
    lines = lines[:, left] * (1 - share) + lines[:, left + 1] * share

    # Averaging over a bar's width makes the response peak at the right size and place.
    bright, dark = _bars_and_spaces(ndimage.uniform_filter1d(lines, _SAMPLES_PER_BAR - 1, axis=1))
    response, middles = bright - dark, columns[3 * _SAMPLES_PER_BAR :][: bright.shape[1]]
    for y, x, size_px in taken:
        response[np.ix_(abs(rows - y) < 5 * size_px, abs(middles - x) < 3 * size_px)] = -math.inf
    row, column = np.unravel_index(response.argmax(), response.shape)
    bright, dark = _bars_and_spaces(lines[row : row + 1])
    return rows[row], middles[column], bright[0, column], max(dark[0, column], 0.0)


def _bars_and_spaces(lines: _Pixels) -> tuple[_Pixels, _Pixels]:
    """At each place, the dimmest of three bars and the brightest of the four spaces round them."""
    length = lines.shape[1] - 6 * _SAMPLES_PER_BAR
    parts = [lines[:, step * _SAMPLES_PER_BAR :][:, :length] for step in range(7)]
    bars = np.minimum(np.minimum(parts[1], parts[3]), parts[5])
    return bars, np.maximum(np.maximum(parts[0], parts[2]), np.maximum(parts[4], parts[6]))
