"""Kernels that resample sensors and pools through a lens. `Backend` gives their equations."""

import math

from gapless.jit import prefetch
from gapless.recon.backends.cpu.pixels import hot_limits, inside, read, read_mended
from gapless.recon.backends.cpu.simd import (
    Row,
    absolute,
    flat,
    full,
    lanes,
    largest,
    load,
    maximum,
    minimum,
    scratch,
    store,
    where_less,
)
from gapless.recon.backends.cpu.threads import Queue, claimed, helper, shared_kernel, subroutine
from gapless.recon.backends.cpu.tiles import AREA, read_window
from gapless.recon.backends.interface import LEAST_SHADE, TILE, Array, Sensors, Warp
from gapless.storage.static.posing import HOT_CONTRAST

_WINDOW = 2 * TILE  # the side of the source patch from which one tile is resampled
_MAX_TAPS = 12
_GENTLE = 0.006  # up to this drift from line to line, a tap's weight changes linearly, to 2e-3

# Along one axis, source position = first + pixel + fraction + per_y · y + per_x · x for the pixel
# (y, x) of a tile, and `taps` source pixels from first + pixel on can matter.
_Axis = tuple[int, int, float, float, float]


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


@subroutine
def _filter_lines(
    source: Array,
    stride: int,
    tap_stride: int,
    lines: int,
    taps: int,
    start: float,
    per_lane: float,
    per_line: float,
    softness: float,
    out: Array,
) -> None:
    """out[line] = Σ_tap source[line · stride + tap · tap_stride] · cubic(position − tap)."""
    position = lanes() * per_lane + start
    if abs(per_line) > _GENTLE:
        for line in range(lines):
            row = full(0.0)
            for tap in range(taps):
                weight = _cubic(position + (per_line * line - tap), softness)
                row += load(source, line * stride + tap * tap_stride) * weight
            store(out, line * TILE, row)
        return
    early, late, ramps = 0.15 * lines, 0.85 * lines, scratch()
    for tap in range(taps):
        weight = _cubic(position + (per_line * early - tap), softness)
        change = _cubic(position + (per_line * late - tap), softness) - weight
        change *= 1 / (late - early)
        store(ramps, 2 * tap * TILE, weight - change * early)
        store(ramps, (2 * tap + 1) * TILE, change)
    for block in range(0, lines, 4):
        line = min(block, lines - 4)
        a = b = c = d = full(0.0)
        for tap in range(taps):
            at, change = line * stride + tap * tap_stride, load(ramps, (2 * tap + 1) * TILE)
            weight = load(ramps, 2 * tap * TILE) + change * line
            a += load(source, at) * weight
            weight += change
            b += load(source, at + stride) * weight
            weight += change
            c += load(source, at + 2 * stride) * weight
            d += load(source, at + 3 * stride) * (weight + change)
        store(out, line * TILE, a)
        store(out, (line + 1) * TILE, b)
        store(out, (line + 2) * TILE, c)
        store(out, (line + 3) * TILE, d)


@helper
def _interpolate(window: Array, ys: _Axis, xs: _Axis, softness: float, out: Array) -> None:
    """Resample a window into a tile: along x, then along y."""
    between, lines, start = scratch(), TILE + ys[1] - 1, xs[2] - xs[3] * ys[2]
    _filter_lines(window, _WINDOW, 1, lines, xs[1], start, xs[4], xs[3], softness, between)
    _filter_lines(between, TILE, TILE, TILE, ys[1], ys[2], ys[4], ys[3], softness, out)


@shared_kernel
def resample(
    queue: Queue, source: Array, table: Array, warp: Warp, floor: float, out: Array, lit: Array
) -> None:
    window, result = scratch(), scratch()
    for tile in claimed(queue):
        (y, yy, yx), (x, xy, xx) = _locate(warp, tile, 0), _locate(warp, tile, 1)
        ys, xs = _axis(y, yy - 1, yx), _axis(x, xy, xx - 1)
        lines = TILE + ys[1] - 1
        read_window(source, table, ys[0], xs[0], lines, _WINDOW, window, _WINDOW)
        peaks = full(0.0)
        for at in range(0, lines * _WINDOW, _WINDOW):
            peaks = maximum(peaks, absolute(load(window, at)))
            peaks = maximum(peaks, absolute(load(window, at + xs[1] - 1)))
        if largest(peaks) > 0:
            _interpolate(window, ys, xs, warp.softness, result)
            peaks = full(0.0)
            for at in range(0, AREA, TILE):
                row = maximum(load(result, at), floor)
                store(out, tile * AREA + at, row)
                peaks = maximum(peaks, absolute(row))
        lit[tile] = largest(peaks) > 0


@helper
def _catmull_rom(drift: float) -> tuple[int, float, float, float, float]:
    """The first of the four pixels that give the value at −drift, and their weights."""
    whole = math.floor(-drift)
    t = -drift - whole
    u = 1 - t
    first, last = -0.5 * t * u * u, -0.5 * t * t * u
    return whole - 1, first, u - 2 * first + last, t - 2 * last + first, last


@subroutine
def _fill_static(
    sensors: Sensors, sensor: int, top: int, left: int, lines: int, out: Array
) -> None:
    """The window of what is to be subtracted: the black level, and the background as it moved."""
    black, background = flat(sensors.black)[sensor], sensors.background
    if not (sensors.drift_y or sensors.drift_x):
        for at in range(0, lines * _WINDOW, TILE):
            static = read(background, sensor, top + at // _WINDOW, left + at % _WINDOW)
            store(out, at, static * sensors.lamp + black)
        return
    (up, y0, y1, y2, y3), (back, x0, x1, x2, x3) = (
        _catmull_rom(sensors.drift_y),
        _catmull_rom(sensors.drift_x),
    )
    height, width = background.shape[2:]
    top, left = top + up, left + back
    within = 0 <= top <= height - lines - 3 and 0 <= left <= width - _WINDOW - 3
    for half in range(0, _WINDOW, TILE):
        a = b = c = full(0.0)
        for line in range(lines + 3):
            y, x = top + line, left + half
            if within:
                at = (sensor * height + y) * width + x
                d = load(background, at) * x0 + load(background, at + 1) * x1
                d += load(background, at + 2) * x2 + load(background, at + 3) * x3
            else:
                d = read(background, sensor, y, x) * x0 + read(background, sensor, y, x + 1) * x1
                d += read(background, sensor, y, x + 2) * x2
                d += read(background, sensor, y, x + 3) * x3
            if line >= 3:
                static = (a * y0 + b * y1 + c * y2 + d * y3) * sensors.lamp + black
                store(out, (line - 3) * _WINDOW + half, static)
            a, b, c = b, c, d


@helper
def _known_box(sensors: Sensors) -> tuple[int, int, int, int]:
    """The first row and column of a sensor whose background is known, and their ends."""
    height, width = sensors.pixels.shape[2:]
    if not sensors.background.size or not (sensors.drift_y or sensors.drift_x):
        return 0, 0, height, width
    up, back = math.floor(-sensors.drift_y) - 1, math.floor(-sensors.drift_x) - 1
    return max(-up, 0), max(-back, 0), height - max(up + 3, 0), width - max(back + 3, 0)


@helper
def _fill_plainly(
    sensors: Sensors, sensor: int, top: int, left: int, lines: int, light: Array
) -> bool:
    """Take the window `light` from the pixels, and say if none of them can be hot or saturated."""
    pixels, (height, width) = sensors.pixels, sensors.pixels.shape[2:]
    floor, limit = hot_limits(sensors, sensor)
    peak, jump = full(0.0), full(-math.inf)
    for half in range(0, _WINDOW, TILE):
        corner = (sensor * height + top) * width + left + half
        above = load(pixels, corner - width)
        for line in range(lines):
            row, at = load(pixels, corner + line * width), line * _WINDOW + half
            # A hot pixel stands out from the one above it, which is quick to rule out.
            jump, above = maximum(jump, row - maximum(above, floor) * HOT_CONTRAST), row
            peak = maximum(peak, row)
            static = (
                load(light, at) if sensors.background.size else full(flat(sensors.black)[sensor])
            )
            store(light, at, row - static)
    return bool(
        largest(jump) <= limit - floor * HOT_CONTRAST and largest(peak) < sensors.saturation
    )


@helper
def _fill_windows(
    sensors: Sensors, sensor: int, ys: _Axis, xs: _Axis, light: Array, known: Array, clipped: Array
) -> tuple[bool, bool]:
    """Copy a sensor's patch into three windows; say if any pixel is unknown, and any saturated."""
    height, width = sensors.pixels.shape[2:]
    top, left, lines, box = ys[0], xs[0], TILE + ys[1] - 1, _known_box(sensors)
    for y in range(top - 2, top + lines + 2):  # the next tile is most often the one to the right
        at = (sensor * height + y) * width + left
        prefetch(sensors.pixels, at)
        prefetch(sensors.pixels, at + 3 * TILE)
        if sensors.background.size:
            for ahead in range(0, 4 * TILE, TILE):
                prefetch(sensors.background, at + ahead)
    if box[0] < top <= box[2] - lines and box[1] <= left <= box[3] - _WINDOW:
        if sensors.background.size:
            _fill_static(sensors, sensor, top, left, lines, light)
        if _fill_plainly(sensors, sensor, top, left, lines, light):
            return False, False
    if sensors.background.size:
        _fill_static(sensors, sensor, top, left, lines, light)
    any_unknown = any_clipped = full(0.0)
    for at in range(0, lines * _WINDOW, TILE):
        y, x = top + at // _WINDOW, left + at % _WINDOW
        row, hot = read_mended(sensors, sensor, y, x)
        valid = inside(box, y, x) * (1.0 - hot)
        saturated = where_less(row, sensors.saturation, 0.0, 1.0)
        static = load(light, at) if sensors.background.size else full(flat(sensors.black)[sensor])
        store(light, at, (row - static) * valid)
        store(known, at, valid)
        store(clipped, at, saturated)
        any_unknown = maximum(any_unknown, 1.0 - valid)
        any_clipped = maximum(any_clipped, saturated)
    return largest(any_unknown) > 0, largest(any_clipped) > 0


@helper
def _on_sensor(
    sensors: Sensors,
    row: int,
    column: int,
    down: tuple[float, float, float],
    across: tuple[float, float, float],
) -> tuple[_Axis, _Axis]:
    """A tile's course, as `_locate` gives it, in the pixels of one sensor."""
    placement = sensors.placements[row, column]
    y = down[0] - row * sensors.pitch_y - placement[0]
    x = across[0] - column * sensors.pitch_x - placement[1]
    angle = float(placement[2])
    cos, sin = 1 - angle * angle / 2, angle - angle**3 / 6
    yy, yx = cos * down[1] + sin * across[1], cos * down[2] + sin * across[2]
    xy, xx = cos * across[1] - sin * down[1], cos * across[2] - sin * down[2]
    return _axis(cos * y + sin * x, yy - 1, yx), _axis(cos * x - sin * y, xy, xx - 1)


@helper
def _unshade(sensors: Sensors, ys: _Axis, xs: _Axis, tile: Array) -> None:
    a, m, b, n = sensors.shading
    for line in range(TILE):
        y = lanes() * ys[4] + (ys[0] + ys[2] + (1 + ys[3]) * line - m)
        x = lanes() * (1 + xs[4]) + (xs[0] + xs[2] + xs[3] * line - n)
        shade = maximum(1.0 - y * y * a - x * x * b, LEAST_SHADE)
        store(tile, line * TILE, load(tile, line * TILE) / shade)


@shared_kernel
def sample_sensors(queue: Queue, sensors: Sensors, warp: Warp, light: Array, trust: Array) -> None:
    values, known, clipped = scratch(), scratch(), scratch()
    new_values, new_known, new_clipped = scratch(), scratch(), scratch()
    rows, columns, height, width = sensors.pixels.shape
    slack = sensors.reach + 2
    for tile in claimed(queue):
        base = (tile + 1) * AREA
        for at in range(base, base + AREA, TILE):
            store(light, at, 0.0)
            store(trust, at, 0.0)
            prefetch(light, at + 2 * AREA)
            prefetch(trust, at + 2 * AREA)
        down, across = _locate(warp, tile, 0), _locate(warp, tile, 1)
        first_row = max(math.ceil((down[0] - height - slack) / sensors.pitch_y), 0)
        first_column = max(math.ceil((across[0] - width - slack) / sensors.pitch_x), 0)
        last_row = min(math.floor((down[0] + TILE + slack) / sensors.pitch_y), rows - 1)
        last_column = min(math.floor((across[0] + TILE + slack) / sensors.pitch_x), columns - 1)
        for row in range(first_row, last_row + 1):
            for column in range(first_column, last_column + 1):
                ys, xs = _on_sensor(sensors, row, column, down, across)
                touches = -_WINDOW < ys[0] < height and -_WINDOW < xs[0] < width
                if not touches or math.isnan(sensors.black[row, column]):
                    continue
                sensor, scale = row * columns + column, sensors.placements[row, column, 3]
                gaps, clips = _fill_windows(sensors, sensor, ys, xs, values, known, clipped)
                _interpolate(values, ys, xs, warp.softness, new_values)
                if sensors.shading[0] or sensors.shading[2]:
                    _unshade(sensors, ys, xs, new_values)
                if gaps:
                    _interpolate(known, ys, xs, warp.softness, new_known)
                if clips:
                    _interpolate(clipped, ys, xs, 1.0, new_clipped)
                for at in range(0, AREA, TILE):
                    value, share = load(new_values, at) * scale, full(1.0)
                    if gaps:
                        share = load(new_known, at)
                    signed = minimum(share, 1.0)
                    if clips:
                        signed = where_less(0.01, load(new_clipped, at), 0.0 - signed, signed)
                    if gaps:
                        # Choosing between new and stored values would compile to masked stores,
                        # which are very slow on AMD's processors.
                        kept = where_less(share, 0.5, 1.0, 0.0)
                        value = value / maximum(share, 0.5)
                        value += (load(light, base + at) - value) * kept
                        signed += (load(trust, base + at) - signed) * kept
                    store(light, base + at, value)
                    store(trust, base + at, signed)
