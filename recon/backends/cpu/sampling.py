"""Kernels that read sensors and resample through a lens. `Backend` gives their equations."""

import math

from gapless.recon.backends.cpu.simd import (
    Row,
    absolute,
    flat,
    full,
    lanes,
    largest,
    load,
    load_where,
    maximum,
    minimum,
    prefetch,
    scratch,
    store,
    total,
    where_less,
)
from gapless.recon.backends.cpu.stencils import AREA, joined, slot_at
from gapless.recon.backends.cpu.threads import Queue, claimed, helper, shared_kernel
from gapless.recon.backends.interface import COARSE, HOT_CONTRAST, TILE, Array, Sensors, Warp

_WINDOW = 2 * TILE  # the side of the source patch from which one tile is resampled
_MAX_TAPS = 12
_RUN = 60  # coarse pixels binned at once; their raw columns must fit a scratch array

# Along one axis, source position = first + pixel + fraction + per_y · y + per_x · x for the pixel
# (y, x) of a tile, and `taps` source pixels from first + pixel on can matter.
_Axis = tuple[int, int, float, float, float]


@helper
def _inside(pixels: Array, y: int, x: int) -> Row:
    """One in the lanes from (y, x) on that lie on a sensor."""
    width = pixels.shape[3] if 0 <= y < pixels.shape[2] else 0
    return where_less(lanes(), -x, 0.0, where_less(lanes(), width - x, 1.0, 0.0))


@helper
def _read(pixels: Array, sensor: int, y: int, x: int) -> Row:
    """Sixteen pixels of a sensor; zero beyond its edges."""
    height, width = pixels.shape[2:]
    at = (sensor * height + y) * width + x
    if 0 <= at <= pixels.size - TILE:
        row = load(pixels, at)
        return row if 0 <= y < height and 0 <= x <= width - TILE else row * _inside(pixels, y, x)
    return load_where(pixels, at, _inside(pixels, y, x))


@helper
def _hot_limits(sensors: Sensors, sensor: int) -> tuple[float, float]:
    return flat(sensors.hot_above)[2 * sensor], flat(sensors.hot_above)[2 * sensor + 1]


@helper
def _read_mended(sensors: Sensors, sensor: int, y: int, x: int) -> tuple[Row, Row]:
    """Sixteen pixels with the hot ones replaced, and a row that is one where they were."""
    pixels = sensors.pixels
    floor, limit = _hot_limits(sensors, sensor)
    row = _read(pixels, sensor, y, x)
    if largest(row) <= limit:
        return row, full(0.0)
    up, down = _read(pixels, sensor, y - 1, x), _read(pixels, sensor, y + 1, x)
    left, right = _read(pixels, sensor, y, x - 1), _read(pixels, sensor, y, x + 1)
    brightest = maximum(maximum(maximum(up, down), maximum(left, right)), floor)
    hot = where_less((brightest - floor) * HOT_CONTRAST + limit, row, 1.0, 0.0)
    return where_less(0.0, hot, maximum((up + down + left + right) * 0.25, floor), row), hot


@helper
def _triangle(position: Row) -> Row:
    return COARSE - absolute(position - (TILE - 1) / 2)


@shared_kernel
def bin_sensors(queue: Queue, sensors: Sensors, means: Array, peaks: Array) -> None:
    pixels, sums, maxima, weights = sensors.pixels, scratch(), scratch(), scratch()
    height, width = pixels.shape[2:]
    rows, columns = means.shape[2:]
    store(weights, 0, _triangle(lanes()))
    for item in claimed(queue):
        sensor, top = item // rows, item % rows * COARSE - COARSE // 2
        floor, limit = _hot_limits(sensors, sensor)
        start, stop = max(-top, 0), min(height - top, TILE)
        weight_y = total(_triangle(lanes()) * where_less(lanes(), start, 0.0, 1.0)
                         * where_less(lanes(), stop, 1.0, 0.0))  # fmt: skip
        for first in range(0, columns, _RUN):
            count, left = min(_RUN, columns - first), first * COARSE - COARSE // 2
            for at in range(0, (count + 1) * COARSE, TILE):
                x, column_sums, peak, jump = left + at, full(0.0), full(0.0), full(-math.inf)
                plain = 0 <= x <= width - TILE and top > 0
                if plain:
                    corner = (sensor * height + top) * width + x
                    prefetch(pixels, corner + (TILE + x // TILE % 4 * 2) * width)
                    prefetch(pixels, corner + (TILE + x // TILE % 4 * 2 + 1) * width)
                    above = load(pixels, corner - width)
                    for line in range(stop):
                        row = load(pixels, corner + line * width)
                        column_sums, peak = column_sums + row * weights[line], maximum(peak, row)
                        jump, above = maximum(jump, row - maximum(above, floor) * HOT_CONTRAST), row
                # A hot pixel stands out from the one above it, which is quick to rule out.
                if not plain or largest(jump) > limit - floor * HOT_CONTRAST:
                    column_sums = peak = full(0.0)
                    for line in range(start, stop):
                        row, _ = _read_mended(sensors, sensor, top + line, x)
                        column_sums, peak = column_sums + row * weights[line], maximum(peak, row)
                store(sums, at, column_sums)
                store(maxima, at, peak)
            for j in range(count):
                x, across, weight_x = left + j * COARSE, _triangle(lanes()), COARSE**2
                if not 0 <= x <= width - TILE:
                    weight_x = total(across * _inside(pixels, 0, x))
                at = item * columns + first + j
                flat(means)[at] = total(load(sums, j * COARSE) * across) / (weight_y * weight_x)
                flat(peaks)[at] = largest(load(maxima, j * COARSE))


@helper
def _locate(warp: Warp, tile: int, axis: int) -> tuple[float, float, float]:
    """The source position of a tile's first pixel along one axis, and its change with y and x."""
    middle = (TILE - 1) / 2
    y = (warp.places[tile, 0] * TILE + middle) / warp.spacing
    x = (warp.places[tile, 1] * TILE + middle) / warp.spacing
    row, column, lattice = int(y), int(x), warp.lattice
    y, x = y - row, x - column
    corner = float(lattice[row, column, axis])
    down, across = lattice[row + 1, column, axis] - corner, lattice[row, column + 1, axis] - corner
    twist = lattice[row + 1, column + 1, axis] - corner - down - across
    per_y, per_x = (down + twist * x) / warp.spacing, (across + twist * y) / warp.spacing
    return corner + down * y + across * x + twist * y * x - (per_y + per_x) * middle, per_y, per_x


@helper
def _axis(start: float, per_y: float, per_x: float) -> _Axis:
    """`per_y` and `per_x` are the drift beyond one source pixel for each pixel."""
    low = start + (min(per_y, 0.0) + min(per_x, 0.0)) * (TILE - 1)
    high = start + (max(per_y, 0.0) + max(per_x, 0.0)) * (TILE - 1)
    first = math.floor(low) - 1
    return first, min(math.floor(high) + 3 - first, _MAX_TAPS), start - first, per_y, per_x


@helper
def _cubic(offset: Row, b: float) -> Row:
    d = minimum(absolute(offset), 2.0)
    near = (d * (1.5 - b) + (1.5 * b - 2.5)) * d * d + (1 - b / 3)
    far = (d * (b / 3 - 0.5) + (0.5 - b / 6)) * (d - 2.0) * (d - 2.0)
    return where_less(d, 1.0, near, far)


@helper
def _interpolate(window: Array, ys: _Axis, xs: _Axis, softness: float, out: Array) -> None:
    """Resample a window into a tile: along x, then along y. `out` is a scratch array."""
    for line in range(TILE + ys[1] - 1):
        position, row = lanes() * xs[4] + (xs[2] + xs[3] * (line - ys[2])), full(0.0)
        for tap in range(xs[1]):
            row += load(window, line * _WINDOW + tap) * _cubic(position - tap, softness)
        store(out, line * TILE, row)
    for line in range(TILE):
        position, row = lanes() * ys[4] + (ys[2] + ys[3] * line), full(0.0)
        for tap in range(ys[1]):
            row += load(out, (line + tap) * TILE) * _cubic(position - tap, softness)
        store(out, line * TILE, row)


@shared_kernel
def resample(queue: Queue, source: Array, table: Array, warp: Warp, out: Array) -> None:
    window, result = scratch(), scratch()
    for tile in claimed(queue):
        (y, yy, yx), (x, xy, xx) = _locate(warp, tile, 0), _locate(warp, tile, 1)
        ys, xs = _axis(y, yy - 1, yx), _axis(x, xy, xx - 1)
        for line in range(TILE + ys[1] - 1):
            row, within = (ys[0] + line) // TILE, (ys[0] + line) % TILE * TILE
            for half in range(2):
                column = xs[0] // TILE + half
                left, right = slot_at(table, row, column), slot_at(table, row, column + 1)
                pixels = joined(source, left * AREA + within, right * AREA + within, xs[0] % TILE)
                store(window, line * _WINDOW + half * TILE, pixels)
        _interpolate(window, ys, xs, warp.softness, result)
        for at in range(0, AREA, TILE):
            store(out, (tile + 1) * AREA + at, load(result, at))


@helper
def _fill_windows(
    sensors: Sensors, sensor: int, ys: _Axis, xs: _Axis, light: Array, known: Array, clipped: Array
) -> tuple[bool, bool]:
    """Copy a sensor's patch into three windows; say if any pixel is unknown, and any saturated."""
    any_unknown = any_clipped = full(0.0)
    height, width = sensors.pixels.shape[2:]
    for y in range(ys[0] - 1, ys[0] + TILE + ys[1]):
        for x in (xs[0], xs[0] + _WINDOW):
            prefetch(sensors.pixels, (sensor * height + y) * width + x)
    for line in range(TILE + ys[1] - 1):
        for half in (0, TILE):
            y, x = ys[0] + line, xs[0] + half
            row, hot = _read_mended(sensors, sensor, y, x)
            valid = _inside(sensors.pixels, y, x) - hot
            saturated = where_less(row, sensors.saturation, 0.0, 1.0)
            if sensors.background.size:
                row -= _read(sensors.background, sensor, y, x)
            store(light, line * _WINDOW + half, (row - flat(sensors.black)[sensor]) * valid)
            store(known, line * _WINDOW + half, valid)
            store(clipped, line * _WINDOW + half, saturated)
            any_unknown = maximum(any_unknown, 1.0 - valid)
            any_clipped = maximum(any_clipped, saturated)
    return largest(any_unknown) > 0, largest(any_clipped) > 0


@shared_kernel
def sample_sensors(queue: Queue, sensors: Sensors, warp: Warp, light: Array, trust: Array) -> None:
    values, known, clipped = scratch(), scratch(), scratch()
    new_values, new_known, new_clipped = scratch(), scratch(), scratch()
    rows, columns, height, width = sensors.pixels.shape
    for tile in claimed(queue):
        base = (tile + 1) * AREA
        for at in range(base, base + AREA, TILE):
            store(light, at, 0.0)
            store(trust, at, 0.0)
        (y, yy, yx), (x, xy, xx) = _locate(warp, tile, 0), _locate(warp, tile, 1)
        first_row = max(math.ceil((y - height - 2) / sensors.pitch_y), 0)
        first_column = max(math.ceil((x - width - 2) / sensors.pitch_x), 0)
        last_row = min(math.floor((y + TILE + 2) / sensors.pitch_y), rows - 1)
        last_column = min(math.floor((x + TILE + 2) / sensors.pitch_x), columns - 1)
        for row in range(first_row, last_row + 1):
            for column in range(first_column, last_column + 1):
                if math.isnan(sensors.black[row, column]):
                    continue
                ys = _axis(y - row * sensors.pitch_y, yy - 1, yx)
                xs = _axis(x - column * sensors.pitch_x, xy, xx - 1)
                sensor = row * columns + column
                gaps, clips = _fill_windows(sensors, sensor, ys, xs, values, known, clipped)
                _interpolate(values, ys, xs, warp.softness, new_values)
                if gaps:
                    _interpolate(known, ys, xs, warp.softness, new_known)
                if clips:
                    _interpolate(clipped, ys, xs, 1.0, new_clipped)
                for at in range(0, AREA, TILE):
                    value, share = load(new_values, at), full(1.0)
                    if gaps:
                        share = load(new_known, at)
                        value = value / maximum(share, 0.5)
                    signed = minimum(share, 1.0)
                    if clips:
                        signed = where_less(0.01, load(new_clipped, at), 0.0 - signed, signed)
                    store(light, base + at, where_less(share, 0.5, load(light, base + at), value))
                    store(trust, base + at, where_less(share, 0.5, load(trust, base + at), signed))
