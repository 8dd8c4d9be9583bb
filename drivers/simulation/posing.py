"""The simulated camera's specimen, drawn quickly enough to move in every preview.

The full forward model draws each animal, then each copy of that, and takes a tenth of a second for
a plate. Where the optics are sharp, the animals' skins are laid straight onto the sensors instead,
in one call that needs no interpreter's lock.
"""

import math
from collections.abc import Callable
from typing import Any, TypeVar
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from gapless.drivers.simulation.imaging.light import Light
from gapless.drivers.simulation.imaging.projection import Projector
from gapless.drivers.simulation.imaging.settings import ImagingSettings
from gapless.drivers.simulation.repainting import FIXED_POINT, Exposure
from gapless.drivers.simulation.specimens.animals import Animals
from gapless.drivers.simulation.specimens.bodies import SKIN_WIDTHS, Body
from gapless.drivers.simulation.specimens.specimen import Scene, sample_pixel_um
from gapless.jit import compiled
from gapless.optics import sample_to_sensor, sensor_origins_um

_Function = TypeVar("_Function", bound=Callable[..., Any])
_Points = NDArray[np.float64]
_Indices = NDArray[np.int64]
_Signal = NDArray[np.uint16]

_SHARP_PX = 0.3  # a blur below this cannot be seen
_FINER = 3  # a skin is read at its nearest pixel, so it is kept finer across, where its edges are
_SKIN_ONE = 64  # a skin's mean, as a byte
_STRIP = 16  # lit pixels are noted in strips of this many, along x
_STRIDE = 2  # every other point of a midline is enough to follow it within a pixel
_BAND = 200  # rows at most
_SHIFT = 16  # bits after the point, in a place on a skin
_UNSEEN = ("exposure_ms", "gain", "illumination", "focus_um")

_packed: WeakKeyDictionary[Animals, NDArray[np.uint8]] = WeakKeyDictionary()


class Poser:
    """A projector's light as exposures, by the quickest way that gives the same image."""

    def __init__(self, projector: Projector) -> None:
        self.projector = projector
        self._last: tuple[Light | None, Exposure] = None, Exposure.of(None, projector.settings)
        self._painter: _BodyPainter | None = None
        specimen = projector.specimen
        if isinstance(specimen, Animals) and specimen.animals and _is_sharp(projector):
            self._painter = _BodyPainter(projector, specimen)

    def exposure(self, t_s: float) -> Exposure:
        """The same object again if nothing has moved."""
        settings = self.projector.settings
        if settings.illumination and self._painter:
            return self._painter.exposure(t_s)
        light = self.projector.light(t_s) if settings.illumination else None
        if light is not self._last[0]:
            self._last = light, Exposure.of(light, settings)
        return self._last[1]


def _is_sharp(projector: Projector) -> bool:
    instrument, settings = projector.instrument, projector.settings
    as_drawn = not (instrument.placements or instrument.spectrum or instrument.vignetting.radial)
    plain = settings == ImagingSettings(**{name: getattr(settings, name) for name in _UNSEEN})
    blur_px = abs(settings.focus_um) * settings.defocus_slope / sample_pixel_um(instrument)
    return as_drawn and plain and blur_px < _SHARP_PX


class _BodyPainter:
    def __init__(self, projector: Projector, animals: Animals) -> None:
        self._instrument, self._settings = projector.instrument, projector.settings
        self._animals = animals
        # Each sensor is painted in bands, which stay in the processor's cache.
        height = self._instrument.sensor_shape[0]
        self._band = next((n for n in range(_BAND, _BAND // 4, -1) if not height % n), height)
        tops_um = np.outer(range(0, height, self._band), (self._instrument.pixel_um, 0))
        self._origins_um = (sensor_origins_um(self._instrument)[:, :, None] + tops_um).reshape(
            -1, 2
        )
        self._skins, self._layout = np.empty(0, np.uint8), np.empty((0, 4), np.int64)
        self._clutter: Exposure | None = None
        self._room = 0, 0

    def exposure(self, t_s: float) -> Exposure:
        instrument, bodies = self._instrument, self._animals.bodies(t_s)
        clutter = self._clutter = self._clutter or self._prepare(bodies)
        midlines_um = np.concatenate([body.midline_um[::_STRIDE] for body in bodies])
        first, points = self._layout[:, 2], self._layout[:, 3]
        # The lenses are as good as linear over one animal.
        anchors_um = midlines_um[first + points // 2]
        nudged_um = sample_to_sensor(instrument, anchors_um[:, None] + np.eye(3, 2, -1))
        nudged_um[:, 1:] -= nudged_um[:, :1]
        looks = np.array([(body.width_um * SKIN_WIDTHS / 2, body.brightness) for body in bodies])
        weights = np.array(instrument.doe.weights) * self._settings.signal_scale
        while True:
            runs, signal = (
                np.empty((self._room[0], 2), np.int64),
                np.empty(self._room[1], np.uint16),
            )
            run_count, pixel_count = _paint_bands(
                (self._skins, self._layout, midlines_um, looks),
                (np.ascontiguousarray(nudged_um), weights),
                (self._origins_um, instrument.pixel_um),
                self._scratch,
                (clutter.runs, clutter.signal),
                runs,
                signal,
            )
            if run_count <= len(runs) and pixel_count <= len(signal):
                return Exposure(self._settings, runs[:run_count], signal[:pixel_count])
            self._room = run_count * 5 // 4, pixel_count * 5 // 4

    def _prepare(self, bodies: list[Body]) -> Exposure:
        """Pack the skins, and give the light of all that stands still."""
        if self._animals not in _packed:  # a painter is made for each change of the light
            _packed[self._animals] = _pack_skins(bodies)
        self._skins = _packed[self._animals]
        rows = np.array([len(body.skin) for body in bodies])
        points = np.array([len(body.midline_um[::_STRIDE]) for body in bodies])
        self._layout = np.column_stack(
            [rows.cumsum() - rows, rows, points.cumsum() - points, points]
        )
        height, width = self._band, self._instrument.sensor_shape[1]
        self._scratch = (
            np.zeros((height, width), np.uint16),
            np.zeros((height, -(-width // (8 * _STRIP)) * 8), np.uint8),
            np.empty((points.max(), 2, 2)),
            np.empty((height, 2), np.int64),
        )
        still = Scene(sprite for part in self._animals.clutter for sprite in part.sprites(0.0))
        light = (
            Projector(self._instrument, still, self._settings).light() if still.sprites() else None
        )
        return Exposure.of(light, self._settings)


def _pack_skins(bodies: list[Body]) -> NDArray[np.uint8]:
    skins = np.concatenate([body.skin for body in bodies])
    width = skins.shape[1]
    finer = ndimage.zoom(skins, (1, (_FINER * (width - 1) + 1) / width), order=1)
    return np.asarray(np.clip(finer * _SKIN_ONE + 0.5, 0, 255), np.uint8)


def _kernel(function: _Function) -> _Function:
    # Without numba's runtime, arrays are not reference-counted at each of many small calls.
    return compiled(function, cache=True, _nrt=False)


def _helper(function: _Function) -> _Function:
    return compiled(function, forceinline=True, _nrt=False, no_cpython_wrapper=True)


@_kernel
def _paint_bands(
    bodies: tuple[NDArray[np.uint8], _Indices, _Points, _Points],
    copies: tuple[_Points, _Points],
    bands: tuple[_Points, float],
    scratch: tuple[_Signal, NDArray[np.uint8], _Points, _Indices],
    clutter: tuple[_Indices, _Signal],
    runs: _Indices,
    signal: _Signal,
) -> tuple[int, int]:
    """I(r) = clutter(r) + Σ_body Σ_i weight_i · brightness · skin(along(r), across(r)).

    It returns how many runs and pixels that takes, and fills in as many as there is room for.
    """
    skins, layout, midlines_um, looks = bodies
    maps_um, weights = copies
    origins_um, pixel_um = bands
    canvas, lit, rails, ends = scratch
    height, width = canvas.shape
    run_count = pixel_count = static_run = static_done = 0
    for band in range(len(origins_um)):
        offset = band * height * width
        for body in range(len(layout)):
            first_row, rows = layout[body, 0], layout[body, 1]
            first, points = layout[body, 2], layout[body, 3]
            midline_um = midlines_um[first : first + points]
            step_um = math.hypot(*_between(midline_um, 0, 1))
            reach_px = 1.2 * (points * step_um / 2 + looks[body, 0]) / pixel_um
            for spot in range(len(weights)):
                slopes = maps_um[body, 1:, spot]
                y = (maps_um[body, 0, spot, 0] - origins_um[band, 0]) / pixel_um
                x = (maps_um[body, 0, spot, 1] - origins_um[band, 1]) / pixel_um
                margin = reach_px * abs(slopes[0, 0])
                if not (-margin < y < height + margin and -margin < x < width + margin):
                    continue
                _lay_rails(rails, midline_um, looks[body, 0], slopes, y, x, pixel_um)
                scale = int(looks[body, 1] * weights[spot] * FIXED_POINT * 256 / _SKIN_ONE + 0.5)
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
    pixel_um: float,
) -> None:
    """The skin's two edges in a sensor's pixels, given where the midline's middle lands."""
    last = len(midline_um) - 1
    for point in range(last + 1):
        along_y, along_x = _between(midline_um, max(point - 1, 0), min(point + 1, last))
        reach = reach_um / math.hypot(along_y, along_x)
        from_y, from_x = _between(midline_um, (last + 1) // 2, point)
        for side in range(2):
            sign = 2 * side - 1
            dy, dx = from_y + sign * reach * along_x, from_x - sign * reach * along_y
            rails[point, side, 0] = y + (dy * slopes[0, 0] + dx * slopes[1, 0]) / pixel_um
            rails[point, side, 1] = x + (dy * slopes[0, 1] + dx * slopes[1, 1]) / pixel_um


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
    pixels, texture = canvas.reshape(canvas.size), skin.reshape(skin.size)
    last = np.uint64(texture.size - 1)
    for y in range(top, bottom):
        left, right = max(ends[np.uint64(y), 0], 0), min(ends[np.uint64(y), 1], width)
        if left >= right:
            continue
        v, u = v0 + v_y * y + v_x * left, u0 + u_y * y + u_x * left
        for at in range(y * width + left, y * width + right):
            # A skin's rim is dark, so to stray into the next row or past an end does no harm.
            shade = texture[min(np.uint64((v >> _SHIFT) * columns + (u >> _SHIFT)), last)]
            pixels[np.uint64(at)] = min(pixels[np.uint64(at)] + (shade * scale >> 8), 65535)
            v, u = v + v_x, u + u_x
        for strip in range(left // _STRIP, (right - 1) // _STRIP + 1):
            lit[np.uint64(y), np.uint64(strip)] = 1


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
    words, pixels, end = lit.view(np.uint64), canvas.reshape(canvas.size), -1
    for y in range(height):
        for word in range(words.shape[1]):
            if not words[y, word]:
                continue
            for strip in range(8 * word, 8 * word + 8):
                if not lit[y, strip]:
                    continue
                start, length = y * width + strip * _STRIP, min(_STRIP, width - strip * _STRIP)
                if start != end:
                    run_count += 1
                if run_count <= len(runs) and pixel_count + length <= len(signal):
                    if start != end:
                        runs[run_count - 1, 0], runs[run_count - 1, 1] = offset + start, 0
                    runs[run_count - 1, 1] += length
                    _move_strip(signal, pixel_count, pixels, start, length)
                else:
                    for at in range(start, start + length):
                        pixels[at] = 0
                end, pixel_count = start + length, pixel_count + length
            words[y, word] = 0
    return run_count, pixel_count


@_helper
def _move_strip(signal: _Signal, to: int, pixels: _Signal, start: int, length: int) -> None:
    if length == _STRIP:  # a loop of known length is unrolled
        for x in range(_STRIP):
            signal[np.uint64(to + x)] = pixels[np.uint64(start + x)]
        for x in range(_STRIP):
            pixels[np.uint64(start + x)] = 0
    else:
        for x in range(length):
            signal[to + x], pixels[start + x] = pixels[start + x], 0
