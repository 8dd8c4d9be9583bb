"""The wavy line that a crawling worm's whole body follows."""

import cmath
import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import ndimage
from scipy.interpolate import CubicHermiteSpline

_Points = NDArray[np.float64]

# In body lengths.
_STEP = 0.01
WAVELENGTH = 0.62
_AMPLITUDE = 0.065
_ROUNDING = 0.16
_RUN_OUT = 40
_STRIDE = 0.5
_CURL_RADIUS = 0.115
_REJOIN = 0.6  # behind the head, where an omega turn meets the trail again

_STRIDES_OUT = 60
_SHARPEST_TURN = 1.3  # radians in a stride


class Trail:
    """A path with its corners rounded and a wave laid over it.

    An open path runs straight on at both ends, for 40 body lengths.
    """

    def __init__(
        self, path_um: Sequence[Sequence[float]], body_um: float, loop: bool, *, wavy: bool
    ) -> None:
        corners, step_um = np.array(path_um, np.float64), _STEP * body_um
        lead_um = 0.0 if loop else _RUN_OUT * body_um
        if loop:
            corners = np.vstack([corners, corners[0]])
        else:
            before, after = _unit(corners[[0, -1]] - corners[[1, -2]]) * lead_um
            corners = np.vstack([corners[0] + before, corners, corners[-1] + after])
        mode = "wrap" if loop else "nearest"
        spine, _ = _resampled(corners, step_um)
        spine = ndimage.gaussian_filter1d(spine[:-1], _ROUNDING / _STEP, axis=0, mode=mode)
        spine, spine_um = _resampled(np.vstack([spine, spine[:1]]) if loop else spine, step_um)

        heading = _unit(ndimage.correlate1d(spine[:-1], [-1, 0, 1], axis=0, mode=mode))
        bend = np.hypot(*ndimage.correlate1d(heading, [-0.5, 0, 0.5], axis=0, mode=mode).T) / _STEP
        # The wave dies down in a turn, where it would fold the body over itself.
        calm = 1 / (1 + (ndimage.gaussian_filter1d(bend, 0.12 / _STEP, mode=mode) / 2.2) ** 4)
        waves = max(round(spine_um / body_um / WAVELENGTH), 1)
        swing_um = _AMPLITUDE * body_um * np.sin(np.linspace(0, 2 * np.pi * waves, len(spine))[:-1])
        line = spine[:-1] + (wavy * calm * swing_um)[:, None] * heading[:, ::-1] * (1, -1)

        points, self._length_um = _resampled(
            np.vstack([line, line[:1]]) if loop else line, step_um / 2
        )
        self._loop = loop
        self.stretch = self._length_um / spine_um
        """The trail's length for each µm of the path."""
        self._line = points @ np.array([1, 1j])
        self._along_um = np.linspace(0, self._length_um, len(points))
        near = len(points) // 2 + 1 if not loop else 1
        nearest = np.linalg.norm(points[:near] - path_um[0], axis=1).argmin()
        self._start_um = float(self._along_um[nearest])

    def at(self, distances_um: ArrayLike) -> _Points:
        """The points that lie so far along the trail from the path's first point."""
        along_um = np.add(distances_um, self._start_um)
        along_um = along_um % self._length_um if self._loop else along_um
        return np.asarray(np.interp(along_um, self._along_um, self._line))[..., None].view(float)

    @property
    def ends_um(self) -> tuple[float, float]:
        """The distances at which the trail stops."""
        if self._loop:
            return -math.inf, math.inf
        return -self._start_um, self._length_um - self._start_um

    def turned(self, head_um: float, body_um: float, rng: np.random.Generator) -> "OmegaTurn":
        """The route after an omega turn that starts with the head so far along."""
        return OmegaTurn(self, self, head_um, head_um, 1, body_um, rng)


class OmegaTurn:
    """A route that curls round to the animal's own tail, and then takes the trail the other way.

    It leaves the route `before` at `start_um`, where that is at `place_um` on the trail, going
    in the `direction` 1 or -1.
    """

    def __init__(
        self,
        before: "Trail | OmegaTurn",
        trail: Trail,
        start_um: float,
        place_um: float,
        direction: int,
        body_um: float,
        rng: np.random.Generator,
    ) -> None:
        self._before, self._trail, self._start_um = before, trail, start_um
        self._direction, self._rejoin_um = -direction, place_um - direction * _REJOIN * body_um
        places_um = np.add.outer([place_um, self._rejoin_um], [0, direction * _STEP * body_um])
        (head, ahead), (end, beyond) = trail.at(places_um) @ np.array([1, 1j])
        heading, leaving = np.exp(1j * np.angle([ahead - head, end - beyond]))
        # It curls towards the middle of the field, so as to stay within it.
        side = -1j if (head / heading).imag > 0 else 1j
        bearing = np.angle((head - end) / heading) * side.imag
        sweep = np.linspace(0, np.radians(rng.uniform(215, 255)) + bearing, 48)
        curl = head + _CURL_RADIUS * body_um * heading * side * (1 - np.exp(side * sweep))
        ends, reach = [curl[-1], end], abs(end - curl[-1])
        slopes = [reach * heading * np.exp(side * sweep[-1]), reach * leaving]
        line = np.append(curl[:-1], CubicHermiteSpline([0, 1], ends, slopes)(np.linspace(0, 1, 48)))
        points, length_um = _resampled(np.column_stack([line.real, line.imag]), _STEP * body_um / 2)
        self._points, self._end_um = points, start_um + length_um
        last_um = trail.ends_um[self._direction > 0]
        self.ends_um: tuple[float, float] = (
            before.ends_um[0],
            self._end_um + abs(last_um - self._rejoin_um),
        )

    def at(self, distances_um: ArrayLike) -> _Points:
        """The points that lie so far along the route."""
        distances_um = np.asarray(distances_um, np.float64)
        points = self._trail.at(self._on_trail_um(distances_um))
        early, curling = distances_um < self._start_um, distances_um < self._end_um
        along_um = np.linspace(self._start_um, self._end_um, len(self._points))
        for axis in range(2):
            points[curling, axis] = np.interp(
                distances_um[curling], along_um, self._points[:, axis]
            )
        if early.any():
            points[early] = self._before.at(distances_um[early])
        return points

    def turned(self, head_um: float, body_um: float, rng: np.random.Generator) -> "OmegaTurn":
        """The route after another turn, which is left out if the head is not through this one."""
        if head_um < self._end_um + _REJOIN * body_um:
            return self
        place_um = float(self._on_trail_um(np.array(head_um)))
        return OmegaTurn(self, self._trail, head_um, place_um, self._direction, body_um, rng)

    def _on_trail_um(self, distances_um: _Points) -> _Points:
        return self._rejoin_um + self._direction * (distances_um - self._end_um)


def wander(half_um: _Points, body_um: float, rng: np.random.Generator) -> list[tuple[float, float]]:
    """A closed random path, with a sharp turn now and then, that keeps a worm within ±`half_um`."""
    limit_um, stride_um = half_um - 0.15 * body_um, _STRIDE * body_um
    room_um = limit_um - 1.2 * stride_um
    here, heading = complex(*rng.uniform(-room_um, room_um)), rng.uniform(-np.pi, np.pi)
    path, headings = [here], [heading]
    while True:
        turn = rng.choice((-1, 1)) * _SHARPEST_TURN if rng.random() < 0.1 else rng.normal(0, 0.25)
        if len(path) > _STRIDES_OUT:
            turn = turn / 2 + _turn_towards(path[0] - here, heading) / 3
        ahead = here + cmath.rect(stride_um, heading + turn)
        if abs(ahead.real) > room_um[0] or abs(ahead.imag) > room_um[1]:
            turn = _turn_towards(-here, heading)
        heading += turn
        here += cmath.rect(stride_um, heading)
        # The loop closes where the walk comes upon its own past, going the same way.
        if len(path) > _STRIDES_OUT:
            close = np.abs(np.array(path[:-_STRIDES_OUT]) - here) < 0.3 * stride_um
            close &= np.cos(np.array(headings[:-_STRIDES_OUT]) - heading) > 0.9
            if close.any():
                break
        path.append(here)
        headings.append(heading)
    loop = np.array(path[close.argmax() :])
    loop = np.roll(loop, rng.integers(len(loop)))
    points_um = np.clip(np.column_stack([loop.real, loop.imag]), -limit_um, limit_um)
    return [(y, x) for y, x in points_um.tolist()]


def _turn_towards(direction: complex, heading: float) -> float:
    turn = (cmath.phase(direction) - heading + math.pi) % math.tau - math.pi
    return min(max(turn, -_SHARPEST_TURN), _SHARPEST_TURN)


def _unit(vectors: _Points) -> _Points:
    return np.asarray(vectors / np.maximum(np.hypot(*vectors.T), 1e-12)[:, None])


def _resampled(points: _Points, step_um: float) -> tuple[_Points, float]:
    """Evenly spaced points along a line, both ends included, and its length."""
    along_um = np.append(0, np.cumsum(np.hypot(*np.diff(points, axis=0).T)))
    even_um = np.linspace(0, along_um[-1], max(round(along_um[-1] / step_um), 8) + 1)
    return np.column_stack([np.interp(even_um, along_um, axis) for axis in points.T]), along_um[-1]
