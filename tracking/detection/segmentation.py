"""Cutting an image into shapes, each outlined at a level that suits its own brightness."""

import numpy as np
from numpy.typing import NDArray

from gapless.jit import kernel
from gapless.tracking.curves import Floats

_Pixels = NDArray[np.float32]

_OUTLINE = 0.25  # of a shape's own brightness: low enough to keep dim tips
_FAINTEST = 0.4  # of a neighbour's outline, so a tenth of its brightness; its glow is dimmer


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
    pixels: _Pixels, floor: float, least: int, least_faint: int, reach: int
) -> tuple[NDArray[np.int32], Floats]:
    """Label the shapes of at least `least` pixels in an image whose border is dark.

    Each has a row: label, top, left, bottom, right, level, area, centre (y, x), sum, perimeter.
    A body under the outline of a bright one that it touches counts if `least_faint` of its pixels
    lie over `reach` from that one.
    """
    width, values = pixels.shape[1], pixels.ravel()
    regions, labels = np.zeros(len(values), np.int32), np.zeros(len(values), np.int32)
    region, shape = np.empty(len(values), np.int64), np.empty(len(values), np.int64)
    table = np.empty((len(values) // least + 1, 11))
    label = rows = 0
    for start in range(len(values)):
        if regions[start] or not values[start] > floor:
            continue
        size = _flood(values, width, start, floor, regions, start, region)
        total = squares = 0.0
        for k in range(size):
            total += values[region[k]]
            squares += values[region[k]] ** 2
        level = max(_OUTLINE * squares / total, floor)
        low = max(_OUTLINE * level, floor)
        raised = _with_faint_bodies(values, width, region[:size], level, low, least_faint, reach)
        for k in range(size):
            if not labels[region[k]] and raised[region[k]] > level:
                label += 1
                area = _flood(raised, width, region[k], level, labels, label, shape)
                if area >= least:
                    faint = 0
                    for here in shape[:area]:
                        faint += values[here] <= level
                    table[rows, 0], table[rows, 5] = label, low if 4 * faint > area else level
                    _describe(values, width, shape[:area], labels, table[rows])
                    rows += 1
    return labels.reshape(pixels.shape), table[:rows]


@kernel
def _with_faint_bodies(
    values: _Pixels,
    width: int,
    region: NDArray[np.int64],
    level: float,
    low: float,
    least: int,
    reach: int,
) -> _Pixels:
    """The values, with those of large patches between `low` and `level` raised above that."""
    if len(region) < least:
        return values
    candidates, count = np.empty_like(region), 0
    for here in region:
        if low < values[here] <= level:
            nearby = 0.0
            for dy in range(-1, 2):
                for dx in range(-1, 2):
                    there = min(max(here + reach * (dy * width + dx), 0), len(values) - 1)
                    nearby = max(nearby, values[there])
            if nearby < min(2 * level, values[here] / _OUTLINE):  # else it is a brighter one's edge
                candidates[count], count = here, count + 1
    if count < least:
        return values
    raised, faint = values.copy(), np.zeros(len(values), np.float32)
    seen, patch = np.zeros(len(values), np.int32), np.empty_like(region)
    for here in candidates[:count]:
        faint[here] = values[here]
    for start in candidates[:count]:
        if not seen[start]:
            area, total = _flood(faint, width, start, low, seen, start, patch), 0.0
            for here in patch[:area]:
                total += values[here]
            if area >= least and total > _FAINTEST * level * area:
                for here in patch[:area]:
                    raised[here] = 2 * level
    return raised


@kernel
def _flood(
    values: _Pixels,
    width: int,
    start: int,
    level: float,
    labels: NDArray[np.int32],
    label: int,
    found: NDArray[np.int64],
) -> int:
    """Label the pixels above `level` that connect with `start`; list and count them."""
    labels[start], found[0] = label, start
    taken, count = 0, 1
    while taken < count:
        for dy in range(-1, 2):
            for dx in range(-1, 2):
                there = found[taken] + dy * width + dx
                if not labels[there] and values[there] > level:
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
    for here in shape:
        y, x, value = here // width, here % width, values[here]
        top, left, bottom, right = min(top, y), min(left, x), max(bottom, y + 1), max(right, x + 1)
        sum_y, sum_x, total = sum_y + y * value, sum_x + x * value, total + value
        # Crofton: the perimeter follows from how often lines of four directions cross it.
        for there in (here - 1, here + 1, here - width, here + width):
            perimeter += np.pi / 8 * (labels[there] != labels[here])
        for there in (here - width - 1, here - width + 1, here + width - 1, here + width + 1):
            perimeter += np.pi / 8 / 2**0.5 * (labels[there] != labels[here])
    row[1], row[2], row[3], row[4], row[6] = top, left, bottom, right, len(shape)
    row[7], row[8], row[9], row[10] = sum_y / total, sum_x / total, total, perimeter
