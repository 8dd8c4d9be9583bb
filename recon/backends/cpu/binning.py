"""The kernel that bins whole frames. `Backend` gives its equation.

A triangle over 16 pixels is the rising ramp of one half and the falling ramp of the next, and both
ramps of a half follow from two running sums. So each pixel is read once.
"""

import math

import numpy as np

from gapless.jit import prefetch
from gapless.recon.backends.cpu.pixels import hot_limits, inside, read_mended
from gapless.recon.backends.cpu.simd import (
    Row,
    absolute,
    any_above,
    flat,
    full,
    lanes,
    large_scratch,
    largest,
    load,
    maximum,
    running_sums,
    scratch,
    store,
    store_half,
    total,
    weighted_totals,
)
from gapless.recon.backends.cpu.threads import Queue, claimed, helper, shared_kernel
from gapless.recon.backends.interface import COARSE, TILE, Array, Sensors, Static
from gapless.storage.saturation import LOWEST_CEILING
from gapless.storage.static.posing import HOT_CONTRAST

BAND = 25
"""The coarse rows of one sensor that are binned as one item of work."""
_RUN = 256  # coarse pixels binned at once; their raw columns must fit a scratch array


@helper
def _triangle(position: Row) -> Row:
    return COARSE - absolute(position - (TILE - 1) / 2)


@helper
def _covered(first: int, length: int) -> float:
    """The part of a triangle from `first` on that lies on a sensor of that length."""
    return float(total(_triangle(lanes()) * inside((0, 0, 1, length), 0, first)))


@helper
def _mended_sums(sensors: Sensors, sensor: int, top: int, x: int) -> tuple[Row, Row, Row]:
    """`running_sums` where there are edges or hot pixels."""
    sums = ramp = peak = full(0.0)
    for y in range(top, top + COARSE):
        row, _ = read_mended(sensors, sensor, y, x)
        sums, peak = sums + row, maximum(peak, row)
        ramp += sums
    return sums, ramp, peak


@helper
def _may_be_hot(pixels: Array, corner: int, floor: float, limit: float) -> bool:
    """A hot pixel stands out from the one above it, which is quick to rule out."""
    width = pixels.shape[3]
    above, jump = load(pixels, corner - width), full(-math.inf)
    for line in range(COARSE):
        row = load(pixels, corner + line * width)
        jump, above = maximum(jump, row - maximum(above, floor) * HOT_CONTRAST), row
    return bool(largest(jump) > limit - floor * HOT_CONTRAST)


@helper
def _add_half(sums: Row, ramp: Row, x: int, risen: Array, out: Array) -> None:
    """End the triangles that rose over the last eight rows, and begin the next."""
    falling = ramp - sums * 0.5
    store(out, x, load(risen, x) + falling)
    store(risen, x, sums * COARSE - falling)


@helper
def _sum_columns(
    sensors: Sensors,
    place: tuple[int, int, int],
    count: int,
    risen: Array,
    out: Array,
    peaks: Array,
) -> bool:
    """Take in eight rows from (sensor, top, left) on. Say if any of `peaks` had to be noted."""
    (sensor, top, left), pixels, (height, width) = place, sensors.pixels, sensors.pixels.shape[2:]
    floor, limit = hot_limits(sensors, sensor)
    corner, dark = (sensor * height + top) * width + left, min(limit, LOWEST_CEILING - 1)
    end = min(count, width - TILE - left + 1) if 0 < top <= height - COARSE else 0
    x, noted = 0, False
    while x < count:
        # Most blocks are dark. A loop of their own keeps the others' work out of its registers.
        while x < end and left + x >= 0:
            prefetch(pixels, corner + x + (COARSE + (x >> 3 & 6)) * width)
            prefetch(pixels, corner + x + (COARSE + (x >> 3 & 6) + 1) * width)
            sums, ramp, peak = running_sums(pixels, corner + x, width)
            if any_above(peak, dark):
                break
            _add_half(sums, ramp, x, risen, out)
            x += TILE
        if x >= count:
            break
        plain = x < end and left + x >= 0
        if plain and not _may_be_hot(pixels, corner + x, floor, limit):
            sums, ramp, peak = running_sums(pixels, corner + x, width)
        else:
            sums, ramp, peak = _mended_sums(sensors, sensor, top, left + x)
        _add_half(sums, ramp, x, risen, out)
        if any_above(peak, LOWEST_CEILING - 1):
            store(peaks, x, peak)
            noted = True
        x += TILE
    return noted


@shared_kernel
def bin_sensors(
    queue: Queue,
    sensors: Sensors,
    shift: tuple[int, int],
    static: Static,
    means: Array,
    peaks: Array,
) -> None:
    sums, risen, upper, lower = large_scratch(), large_scratch(), large_scratch(), large_scratch()
    shares, binned = scratch(), scratch()
    height, width = sensors.pixels.shape[2:]
    rows, columns = means.shape[2:]
    bands = -(-rows // BAND)
    for item in claimed(queue):
        sensor, start = item // bands, item % bands * BAND
        for first in range(0, columns, _RUN):
            count, left = min(_RUN, columns - first), first * COARSE - COARSE // 2 - shift[1]
            span, upper_noted, lower_noted = (count + 1) * COARSE, True, True
            for j in range(count):
                shares[j] = 1 / max(_covered(left + j * COARSE, width), 1e-9)
            for row in range(start - 1, min(start + BAND, rows)):
                top = row * COARSE + COARSE // 2 - shift[0]
                upper, lower, upper_noted, lower_noted = lower, upper, lower_noted, upper_noted
                for x in range(0, span if lower_noted else 0, TILE):
                    store(lower, x, 0.0)
                lower_noted = _sum_columns(sensors, (sensor, top, left), span, risen, sums, lower)
                if row < start:
                    continue
                at = (sensor * rows + row) * columns + first
                share = np.float32(1 / max(_covered(top - COARSE, height), 1e-9))
                for j in range(0, count, COARSE):
                    store_half(binned, j, weighted_totals(sums, j * COARSE, _triangle(lanes())))
                for j in range(count):
                    flat(means)[at + j] = binned[j] * shares[j] * share
                for j in range(count):
                    flat(peaks)[at + j] = 0
                for k in range(len(static.images)):
                    part = np.float32(static.shares[k])
                    for j in range(count):
                        flat(means)[at + j] -= flat(static.images)[k * means.size + at + j] * part
                for j in range(count if upper_noted or lower_noted else 0):
                    highest = largest(maximum(load(upper, j * COARSE), load(lower, j * COARSE)))
                    flat(peaks)[at + j] = highest if highest >= LOWEST_CEILING else 0
