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
    total,
)
from gapless.recon.backends.cpu.threads import Queue, claimed, helper, shared_kernel
from gapless.recon.backends.interface import (
    COARSE,
    HOT_CONTRAST,
    LOWEST_SATURATION,
    TILE,
    Array,
    Sensors,
    Static,
)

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
def _half(sensors: Sensors, sensor: int, top: int, x: int) -> tuple[Row, Row, Row]:
    """Over eight rows of sixteen columns: the falling and the rising ramp's sum, and the peak."""
    pixels, (height, width) = sensors.pixels, sensors.pixels.shape[2:]
    floor, limit = hot_limits(sensors, sensor)
    plain = 0 <= x <= width - TILE and 0 < top <= height - COARSE
    sums = ramp = peak = full(0.0)
    if plain:
        corner = (sensor * height + top) * width + x
        prefetch(pixels, corner + (COARSE + x // TILE % 4 * 2) * width)
        prefetch(pixels, corner + (COARSE + x // TILE % 4 * 2 + 1) * width)
        sums, ramp, peak = running_sums(pixels, corner, width)
        if largest(peak) > limit:
            # A hot pixel stands out from the one above it, which is quick to rule out.
            above, jump = load(pixels, corner - width), full(-math.inf)
            for line in range(COARSE):
                row = load(pixels, corner + line * width)
                jump, above = maximum(jump, row - maximum(above, floor) * HOT_CONTRAST), row
            plain = largest(jump) <= limit - floor * HOT_CONTRAST
    if not plain:
        sums = ramp = peak = full(0.0)
        for y in range(top, top + COARSE):
            row, _ = read_mended(sensors, sensor, y, x)
            sums, peak = sums + row, maximum(peak, row)
            ramp += sums
    falling = ramp - sums * 0.5
    return falling, sums * COARSE - falling, peak


@shared_kernel
def bin_sensors(
    queue: Queue,
    sensors: Sensors,
    shift: tuple[int, int],
    static: Static,
    means: Array,
    peaks: Array,
) -> None:
    sums, risen, maxima, earlier = (
        large_scratch(),
        large_scratch(),
        large_scratch(),
        large_scratch(),
    )
    shares = scratch()
    height, width = sensors.pixels.shape[2:]
    rows, columns = means.shape[2:]
    bands = -(-rows // BAND)
    for item in claimed(queue):
        sensor, start = item // bands, item % bands * BAND
        for first in range(0, columns, _RUN):
            count, left = min(_RUN, columns - first), first * COARSE - COARSE // 2 - shift[1]
            for j in range(count):
                shares[j] = 1 / max(_covered(left + j * COARSE, width), 1e-9)
            for row in range(start - 1, min(start + BAND, rows)):
                top, brightest = row * COARSE + COARSE // 2 - shift[0], full(0.0)
                for x in range(0, (count + 1) * COARSE, TILE):
                    falling, rising, peak = _half(sensors, sensor, top, left + x)
                    both = maximum(peak, load(earlier, x))
                    store(sums, x, load(risen, x) + falling)
                    store(maxima, x, both)
                    store(risen, x, rising)
                    store(earlier, x, peak)
                    brightest = maximum(brightest, both)
                if row < start:
                    continue
                at = (sensor * rows + row) * columns + first
                share = 1 / max(_covered(top - COARSE, height), 1e-9)
                for j in range(count):
                    weighted = total(load(sums, j * COARSE) * _triangle(lanes()))
                    flat(means)[at + j] = weighted * shares[j] * share
                    flat(peaks)[at + j] = 0
                for k in range(len(static.images)):
                    part = np.float32(static.shares[k])
                    for j in range(count):
                        flat(means)[at + j] -= flat(static.images)[k * means.size + at + j] * part
                for j in range(count if largest(brightest) >= LOWEST_SATURATION else 0):
                    highest = largest(load(maxima, j * COARSE))
                    flat(peaks)[at + j] = highest if highest >= LOWEST_SATURATION else 0
