"""Cutting an image into shapes, each outlined at a level that suits the light round it."""

import numpy as np
from numpy.typing import NDArray

from gapless.jit import kernel
from gapless.tracking.curves import Floats

_Pixels = NDArray[np.float32]

_OUTLINE = 0.25  # of the brightest light nearby: low enough to keep dim tips


@kernel
def blurred(pixels: _Pixels, taps: _Pixels, margin: int) -> _Pixels:
    """The image convolved with `taps` along both axes, inside an empty margin."""
    height, width = pixels.shape
    reach = len(taps) // 2
    out = np.zeros((height + 2 * margin, width + 2 * margin), np.float32)
    line = np.zeros(width + 2 * reach, np.float32)
    for y in range(height):
        for x in range(len(line)):
            line[x] = 0
        inner, target = line[reach:], out[y + margin, margin:]
        for other in range(max(y - reach, 0), min(y + reach + 1, height)):
            tap, source = taps[other - y + reach], pixels[other]
            for x in range(width):
                inner[x] += tap * source[x]
        for k in range(len(taps)):
            tap, source = taps[k], line[k:]
            for x in range(width):
                target[x] += tap * source[x]
    return out


@kernel
def segment(
    pixels: _Pixels, floor: float, least: int, fading: float
) -> tuple[NDArray[np.int32], Floats]:
    """Label the shapes of at least `least` pixels in an image whose border is dark.

    Each has a row: label, top, left, bottom, right, lowest value, area, centre (y, x), sum and
    perimeter. A pixel's light sets the outline round it, less by `fading` with each step.
    """
    width, values = pixels.shape[1], pixels.ravel()
    lit, count = np.empty(len(values), np.int64), 0
    for here in range(len(values)):
        lit[count] = here
        count += values[here] > floor
    glare, labels = np.zeros(len(values), np.float32), np.zeros(len(values), np.int32)
    for here in lit[:count]:
        glare[here] = max(values[here], fading * max(glare[here - 1], glare[here - width]))
    for here in lit[:count][::-1]:
        glare[here] = max(glare[here], fading * max(glare[here + 1], glare[here + width]))
        labels[here] = -1 if values[here] > _OUTLINE * glare[here] else 0
    shape, table = np.empty(count + 1, np.int64), np.empty((count // least + 1, 11))
    label = rows = 0
    for start in lit[:count]:
        if labels[start] < 0:
            label += 1
            area = _flood(labels, width, start, label, shape)
            if area >= least:
                table[rows, 0] = label
                _describe(values, width, shape[:area], labels, table[rows])
                rows += 1
    return labels.reshape(pixels.shape), table[:rows]


@kernel
def _flood(
    labels: NDArray[np.int32], width: int, start: int, label: int, found: NDArray[np.int64]
) -> int:
    """Label the pixels marked -1 that connect with `start`; list and count them."""
    labels[start], found[0] = label, start
    taken, count = 0, 1
    while taken < count:
        for dy in range(-1, 2):
            for dx in range(-1, 2):
                there = found[taken] + dy * width + dx
                if labels[there] < 0:
                    labels[there], found[count] = label, there
                    count += 1
        taken += 1
    return count


@kernel
def _describe(
    values: _Pixels, width: int, shape: NDArray[np.int64], labels: NDArray[np.int32], row: Floats
) -> None:
    top, left, bottom, right = len(values), width, 0, 0
    sum_y = sum_x = total = perimeter = 0.0
    row[5] = values[shape[0]]
    for here in shape:
        y, x, value = here // width, here % width, values[here]
        top, left, bottom, right = min(top, y), min(left, x), max(bottom, y + 1), max(right, x + 1)
        sum_y, sum_x, total = sum_y + y * value, sum_x + x * value, total + value
        row[5] = min(row[5], value)
        # Crofton: the perimeter follows from how often lines of four directions cross it.
        for there in (here - 1, here + 1, here - width, here + width):
            perimeter += np.pi / 8 * (labels[there] != labels[here])
        for there in (here - width - 1, here - width + 1, here + width - 1, here + width + 1):
            perimeter += np.pi / 8 / 2**0.5 * (labels[there] != labels[here])
    row[1], row[2], row[3], row[4], row[6] = top, left, bottom, right, len(shape)
    row[7], row[8], row[9], row[10] = sum_y / total, sum_x / total, total, perimeter
