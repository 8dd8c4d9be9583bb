"""The kernel that lays animals' skins straight onto the sensors, for `posing`."""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic
from numpy.typing import NDArray

from gapless.jit import compiled

_Function = TypeVar("_Function", bound=Callable[..., Any])
_Points = NDArray[np.float64]
_Indices = NDArray[np.int64]
_Signal = NDArray[np.uint16]
_Scratch = tuple[_Signal, NDArray[np.uint8], _Points, _Indices]

_STRIP = 16  # lit pixels are noted in strips of this many, along x
_LANES = 8  # pixels that are shaded at once
_SHIFT = 16  # bits after the point, in a place on a skin

_intrinsic: Callable[[Callable[..., Any]], Callable[..., Any]] = intrinsic


def make_scratch(height: int, width: int, points: int) -> _Scratch:
    """Working room for bands of that shape, and for midlines of up to so many points."""
    pixels = np.zeros(height * width + _LANES, np.uint16)  # the last lanes may overhang
    return (
        pixels[: height * width].reshape(height, width),
        np.zeros((height, -(-width // (8 * _STRIP)) * 8), np.uint8),
        np.empty((points, 2, 2)),
        np.empty((height, 2), np.int64),
    )


def _kernel(function: _Function) -> _Function:
    # Without numba's runtime, arrays are not reference-counted at each of many small calls.
    return compiled(function, cache=True, _nrt=False)


def _helper(function: _Function) -> _Function:
    return compiled(function, forceinline=True, _nrt=False, no_cpython_wrapper=True)


def _vector_at(context: Any, builder: Any, kind: Any, array: Any, index: Any, lanes: int) -> Any:
    first = builder.gep(context.make_array(kind)(context, builder, array).data, [index])
    return builder.bitcast(first, ir.VectorType(first.type.pointee, lanes).as_pointer())


@_intrinsic
def _shade(_: Any, canvas: Any, at: Any, skin: Any, course: Any, scale: Any, count: Any) -> Any:
    """canvas[at + i] += skin[v + i · v_x, u + i · u_x] · scale / 256, for i below `count`.

    `course` is (v, u, v_x, u_x). It does `_LANES` pixels at most, and saturates. A skin's rim is
    dark, so to stray into its next row or past an end does no harm.
    """

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        word = cgutils.int32_t
        words = ir.VectorType(word, _LANES)
        steps, texture = (
            words(list(range(_LANES))),
            context.make_array(skin)(context, builder, values[2]),
        )

        def each(value: Any) -> Any:
            first = builder.insert_element(words(None), builder.trunc(value, word), word(0))
            return builder.shuffle_vector(first, first, words(None))

        def least(a: Any, b: Any) -> Any:
            return builder.select(builder.icmp_unsigned("<", a, b), a, b)

        def whole(start: Any, step: Any) -> Any:
            return builder.ashr(builder.add(start, builder.mul(steps, step)), words(_SHIFT))

        v, u, v_x, u_x = map(each, cgutils.unpack_tuple(builder, values[3]))
        rows = builder.mul(whole(v, v_x), each(builder.extract_value(texture.shape, 1)))
        places = least(
            builder.add(rows, whole(u, u_x)), builder.sub(each(texture.nitems), words(1))
        )
        shades = ir.VectorType(cgutils.int8_t, _LANES)(None)
        for lane in map(word, range(_LANES)):
            place = builder.zext(builder.extract_element(places, lane), cgutils.intp_t)
            shade = builder.load(builder.gep(texture.data, [place]))
            shades = builder.insert_element(shades, shade, lane)
        light = builder.lshr(builder.mul(builder.zext(shades, words), each(values[4])), words(8))
        light = builder.select(builder.icmp_signed("<", steps, each(values[5])), light, words(None))
        address = _vector_at(context, builder, canvas, values[0], values[1], _LANES)
        old = builder.load(address, align=2)
        new = least(builder.add(builder.zext(old, words), light), words(65535))
        builder.store(builder.trunc(new, old.type), address, align=2)

    return types.void(canvas, types.int64, skin, course, types.int64, types.int64), generate


@_intrinsic
def _move_strip(_: Any, signal: Any, to: Any, canvas: Any, start: Any) -> Any:
    """Copy a whole strip, and blank it. As a loop it would go a pixel at a time."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        target = _vector_at(context, builder, signal, values[0], values[1], _STRIP)
        source = _vector_at(context, builder, canvas, values[2], values[3], _STRIP)
        strip = builder.load(source, align=2)
        builder.store(strip, target, align=2)
        builder.store(strip.type(None), source, align=2)

    return types.void(signal, types.int64, canvas, types.int64), generate


@_kernel
def paint_bands(
    bodies: tuple[NDArray[np.uint8], _Indices, _Points, _Points],
    copies: tuple[_Points, _Points],
    origins_px: _Points,
    scratch: _Scratch,
    clutter: tuple[_Indices, _Signal],
    runs: _Indices,
    signal: _Signal,
) -> tuple[int, int]:
    """I(r) = clutter(r) + Σ_body Σ_i weight_i · brightness · skin(along(r), across(r)).

    It returns how many runs and pixels that takes, and fills in as many as there is room for.
    """
    skins, layout, midlines_um, looks = bodies
    maps_px, weights = copies
    canvas, lit, rails, ends = scratch
    height, width = canvas.shape
    run_count = pixel_count = static_run = static_done = 0
    for band in range(len(origins_px)):
        offset = band * height * width
        for body in range(len(layout)):
            first_row, rows = layout[body, 0], layout[body, 1]
            first, points = layout[body, 2], layout[body, 3]
            half_width_um, brightness, reach_um = looks[body, 0], looks[body, 1], looks[body, 2]
            for spot in range(len(weights)):
                y = maps_px[body, 0, spot, 0] - origins_px[band, 0]
                x = maps_px[body, 0, spot, 1] - origins_px[band, 1]
                margin = reach_um * abs(maps_px[body, 1, spot, 0])
                if not (-margin < y < height + margin and -margin < x < width + margin):
                    continue
                midline_um = midlines_um[first : first + points]
                _lay_rails(rails, midline_um, half_width_um, maps_px[body, 1:, spot], y, x)
                # Any more would saturate even the dimmest shade, and could overflow.
                scale = int(min(brightness * weights[spot] * 256 + 0.5, 1 << 24))
                skin = skins[first_row : first_row + rows]
                for segment in range(points - 1):
                    _paint_segment(canvas, lit, ends, rails, segment, points - 1, skin, scale)
        while static_run < len(clutter[0]) and clutter[0][static_run, 0] < offset + canvas.size:
            start, length = clutter[0][static_run, 0] - offset, clutter[0][static_run, 1]
            _add_run(canvas, lit, start, clutter[1][static_done : static_done + length])
            if start + length > canvas.size:
                break  # the rest of it belongs to the next band
            static_run, static_done = static_run + 1, static_done + length
        run_count, pixel_count = _take(canvas, lit, offset, runs, signal, run_count, pixel_count)
    return run_count, pixel_count


@_helper
def _between(points: _Points, one: int, other: int) -> tuple[float, float]:
    return points[other, 0] - points[one, 0], points[other, 1] - points[one, 1]


@_helper
def _lay_rails(
    rails: _Points,
    midline_um: _Points,
    reach_um: float,
    slopes: _Points,
    y: float,
    x: float,
) -> None:
    """The skin's two edges in a sensor's pixels, given where the midline's middle lands."""
    last = len(midline_um) - 1
    for point in range(last + 1):
        along_y, along_x = _between(midline_um, max(point - 1, 0), min(point + 1, last))
        reach = reach_um / math.sqrt(along_y**2 + along_x**2)
        from_y, from_x = _between(midline_um, (last + 1) // 2, point)
        for side in range(2):
            sign = 2 * side - 1
            dy, dx = from_y + sign * reach * along_x, from_x - sign * reach * along_y
            rails[point, side, 0] = y + dy * slopes[0, 0] + dx * slopes[1, 0]
            rails[point, side, 1] = x + dy * slopes[0, 1] + dx * slopes[1, 1]


@_helper
def _paint_segment(
    canvas: _Signal,
    lit: NDArray[np.uint8],
    ends: _Indices,
    rails: _Points,
    segment: int,
    segments: int,
    skin: NDArray[np.uint8],
    scale: int,
) -> None:
    """Fill the four-sided piece between two pairs of rail points, with the skin taken as affine."""
    height, width = canvas.shape
    a, b = segment, segment + 1
    ys = rails[a, 0, 0], rails[a, 1, 0], rails[b, 1, 0], rails[b, 0, 0]
    xs = rails[a, 0, 1], rails[a, 1, 1], rails[b, 1, 1], rails[b, 0, 1]
    top, bottom = max(math.ceil(min(ys)), 0), min(math.ceil(max(ys)), height)
    along_y, along_x = (ys[2] + ys[3] - ys[0] - ys[1]) / 2, (xs[2] + xs[3] - xs[0] - xs[1]) / 2
    across_y, across_x = (ys[1] + ys[2] - ys[0] - ys[3]) / 2, (xs[1] + xs[2] - xs[0] - xs[3]) / 2
    area = along_y * across_x - along_x * across_y
    if top >= bottom or max(xs) < 0 or min(xs) > width or abs(area) < 1e-6:
        return
    for y in range(top, bottom):
        ends[y, 0], ends[y, 1] = width, 0
    for edge in range(4):
        # From the upper end, so that two pieces agree exactly on the edge that they share.
        upper, lower = edge, (edge + 1) % 4
        if ys[upper] > ys[lower]:
            upper, lower = lower, upper
        y0, x0 = ys[upper], xs[upper]
        slope = (xs[lower] - x0) / max(ys[lower] - y0, 1e-12)
        for y in range(max(math.ceil(y0), 0), min(math.ceil(ys[lower]), height)):
            x, uy = math.ceil(x0 + (y - y0) * slope), np.uint64(y)
            ends[uy, 0], ends[uy, 1] = min(ends[uy, 0], x), max(ends[uy, 1], x)
    rows, columns, one = skin.shape[0], skin.shape[1], 1 << _SHIFT
    per_along, per_across = one * (rows - 1) / segments / area, one * (columns - 1) / area
    v_y, v_x = int(across_x * per_along), int(-across_y * per_along)
    u_y, u_x = int(-along_x * per_across), int(along_y * per_across)
    middle_y, middle_x = sum(ys) / 4, sum(xs) / 4
    v0 = int(
        one * ((segment + 0.5) * (rows - 1) / segments + 0.5) - v_y * middle_y - v_x * middle_x
    )
    u0 = int(one * columns / 2 - u_y * middle_y - u_x * middle_x)
    for y in range(top, bottom):
        row = np.uint64(y)
        x, right = max(ends[row, 0], 0), min(ends[row, 1], width)
        while x < right:
            course = v0 + v_y * y + v_x * x, u0 + u_y * y + u_x * x, v_x, u_x
            _shade(canvas, y * width + x, skin, course, scale, right - x)
            lit[row, np.uint64(x // _STRIP)] = lit[row, np.uint64((right - 1) // _STRIP)] = 1
            x += _LANES


@_helper
def _add_run(canvas: _Signal, lit: NDArray[np.uint8], start: int, values: _Signal) -> None:
    """Add as much of a run as lies on the canvas."""
    width, at, stop = canvas.shape[1], max(start, 0), min(start + len(values), canvas.size)
    while at < stop:
        y, left = divmod(at, width)
        target, source = canvas[y, left : left + stop - at], values[at - start :]
        for x in range(len(target)):
            target[x] = min(np.int32(target[x]) + source[x], 65535)
        for strip in range(left // _STRIP, (left + len(target) - 1) // _STRIP + 1):
            lit[y, strip] = 1
        at += len(target)


@_helper
def _take(
    canvas: _Signal,
    lit: NDArray[np.uint8],
    offset: int,
    runs: _Indices,
    signal: _Signal,
    run_count: int,
    pixel_count: int,
) -> tuple[int, int]:
    """Move the lit strips into runs, and leave the canvas blank."""
    height, width = canvas.shape
    words, pixels = lit.view(np.uint64), canvas.reshape(canvas.size)
    for y in range(height):
        for word in range(words.shape[1]):
            while words[y, word]:
                first = strip = 8 * word
                while not lit[y, np.uint64(first)]:
                    first = strip = first + 1
                while strip < lit.shape[1] and lit[y, np.uint64(strip)]:
                    lit[y, np.uint64(strip)], strip = 0, strip + 1
                start = y * width + first * _STRIP
                length = min(strip * _STRIP, width) - first * _STRIP
                fits = run_count < len(runs) and pixel_count + length <= len(signal)
                whole = length - length % _STRIP if fits else 0
                if fits:
                    runs[run_count, 0], runs[run_count, 1] = offset + start, length
                for x in range(0, whole, _STRIP):
                    _move_strip(signal, pixel_count + x, pixels, start + x)
                for x in range(whole, length):
                    if fits:
                        signal[pixel_count + x] = pixels[start + x]
                    pixels[start + x] = 0
                run_count, pixel_count = run_count + 1, pixel_count + length
    return run_count, pixel_count
