"""How a background has moved and changed in brightness, and how to undo that in a frame.

    static light(y, x) = the sensor's offset + lamp · counts(y − drift_y, x − drift_x)

Between pixels the counts are a Catmull-Rom cubic.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gapless.jit import inlined, kernel
from gapless.recon.background.blocks import Floats
from gapless.recon.background.landmarks import PATCH_PX, REACH_PX, find_landmarks

_Doubles = NDArray[np.float64]
_Indices = NDArray[np.int64]

_LEAST_PATCHES = 8
_SEARCH_PATCHES = 24
_NEARNESS = np.float32(-2e-3 * ((np.indices([2 * REACH_PX + 1] * 2) - REACH_PX) ** 2).sum(axis=0))
"""Added to the search's votes: of drifts that fit alike, the smallest is the likeliest."""
_MOVES = 4
_STEPS = 10
_SETTLED = (3e-4, 2e-3, 2e-3)
_DIM_LAMP = 0.3  # under this, a frame is judged by whether it could have shown the structure
_OUTLIER = 16.0  # times the lower quartile of the patches' squared misfits: 4.4 σ
_WORST_MISFIT = 0.1  # that quartile's share of a typical patch's own signal
_WORST_LAMP_ERROR = 0.02
_USUAL_DRIFT_PX = 1.0  # a prior, which decides only along walls that all run one way
_HOT_SIGMAS = 6.0
_NEGLIGIBLE = (0.003, 0.02, 0.02)
_CHIP_COVERAGE = 0.15


class Motion(NamedTuple):
    """A frame's static light, relative to the background."""

    lamp: float = 1.0
    drift_y_px: float = 0.0
    drift_x_px: float = 0.0


STILL = Motion()
"""The static light is the background as it stands."""


class BackgroundFollower:
    """Measures the lamp and the chip's drift in frames. Any thread may call it, in any order.

    Args:
        counts: The background, shaped (row, column, y, x). It is not kept.
    """

    def __init__(self, counts: NDArray[Any]) -> None:
        self._shape, self._landmarks = counts.shape, find_landmarks(counts)

    @property
    def coverage(self) -> float:
        """The share of the background that has structure to follow."""
        return self._landmarks.coverage

    def measure(self, pixels: NDArray[Any], missing: NDArray[np.bool_] | None = None) -> Motion:
        """The frame's motion, or exactly (1, 0, 0) if it cannot be told.

        Args:
            pixels: A frame, shaped as the background is.
            missing: The sensors (row, column) that delivered nothing.
        """
        return self.locate(pixels, missing) or STILL

    def locate(
        self, pixels: NDArray[Any], missing: NDArray[np.bool_] | None = None
    ) -> Motion | None:
        """As `measure`, but None if there is too little structure or the frame does not show it."""
        if pixels.shape != self._shape:
            raise ValueError(f"the frame is shaped {pixels.shape}, the background {self._shape}")
        marks = self._landmarks
        used = np.arange(len(marks.corners))
        if missing is not None:
            used = used[~missing[marks.corners[:, 0], marks.corners[:, 1]]]
        if len(used) < _LEAST_PATCHES:
            return None
        flat, width = pixels.reshape(-1), self._shape[3]
        starts = np.ravel_multi_index(tuple(marks.corners.T), self._shape)
        votes, seen = np.zeros_like(_NEARNESS), np.empty((len(used), 3))
        _vote(flat, width, starts, marks.probes, used[:_SEARCH_PATCHES], votes)
        whole = np.array(divmod(np.argmax(votes + _NEARNESS), len(votes))) - REACH_PX
        # The frame is read at the nearest whole drift, and the fraction that is left is fitted.
        for _ in range(_MOVES):
            _probe(flat, width, starts + whole[0] * width + whole[1], marks.probes, used, seen)
            fits, lamp, fraction = _fit(seen, marks.responses, used, whole)
            if not np.abs(fraction).max() > 0.75:
                return Motion(max(lamp, 0.0), *(whole + fraction).tolist()) if fits else None
            whole += np.rint(fraction).astype(int)
            if np.abs(whole).max() > REACH_PX:
                break
        return None


def follow_chip(pixels: NDArray[Any]) -> BackgroundFollower | None:
    """A follower for counts that may hold animals, if their structure is spread as a chip's is.

    Following a lone animal would make it pass for background.
    """
    follower = BackgroundFollower(pixels)
    return follower if follower.coverage >= _CHIP_COVERAGE else None


def _fit(
    seen: _Doubles, responses: _Doubles, used: _Indices, whole: _Indices
) -> tuple[bool, float, _Doubles]:
    """Minimise Σ Tukey(|seen − lamp · response(fraction)|) over the patches, by Gauss-Newton."""
    own, quartile = responses[used, 0, 2, 2], len(used) // 4
    lamp, fraction = float(np.median(seen[:, 0] / own)), np.zeros(2)
    model, misfits = np.empty((len(used), 3, 3)), np.empty(len(used))
    for _ in range(_STEPS):
        _predict(responses, used, lamp, fraction[0], fraction[1], seen, model, misfits)
        misfit = np.partition(misfits, quartile)[quartile] + 1e-7
        # The prior on the drift, in units of the noise: that quartile of χ² with 3 terms is 1.21.
        noise = misfit / 1.21
        normal = np.diag([1e-9, noise / _USUAL_DRIFT_PX**2, noise / _USUAL_DRIFT_PX**2])
        pull = -normal @ (0, *(whole + fraction))
        _add_equations(seen, model, misfits, lamp, _OUTLIER * misfit, normal, pull)
        step = np.linalg.solve(normal, pull)
        lamp, fraction = lamp + float(step[0]), np.clip(fraction + step[1:], -1, 1)
        if not (np.abs(step) > _SETTLED).any():
            break
    fits = misfit < _WORST_MISFIT * np.median(own**2) * max(lamp, _DIM_LAMP) ** 2
    return bool(fits and noise / normal[0, 0] < _WORST_LAMP_ERROR**2), lamp, fraction


@inlined
def _read(pixels: NDArray[Any], start: int, width: int, size: int, out: Floats) -> None:
    """A square of the frame, less its first pixel, so that a high black level costs no digits."""
    first = np.float32(pixels[start])
    for y in range(size):
        for x in range(size):
            out[np.uint64(y * size + x)] = pixels[np.uint64(start + y * width + x)] - first


@kernel
def _vote(
    pixels: NDArray[Any],
    width: int,
    starts: _Indices,
    probes: Floats,
    used: _Indices,
    votes: Floats,
) -> None:
    """votes[y, x] = the mean over patches of their correlation at that drift, over their best."""
    span, size = 2 * REACH_PX + 1, PATCH_PX + 2 * REACH_PX
    window = np.empty(size * size, np.float32)
    scores = np.empty(span * size, np.float32)  # rows as long as the window's: one loop does all
    for n in used:
        _read(pixels, starts[n] - REACH_PX * (width + 1), width, size, window)
        scores[:] = 0
        for y in range(PATCH_PX):
            for x in range(PATCH_PX):
                weight, start = probes[n, 0, y, x], y * size + x
                for i in range((span - 1) * size + span):
                    scores[i] += weight * window[np.uint64(start + i)]
        best = 1e-9
        for i in range(span * span):
            best = max(best, abs(scores[i // span * size + i % span]))
        for i in range(span * span):
            votes[i // span, i % span] += scores[i // span * size + i % span] / best / len(used)


@kernel
def _probe(
    pixels: NDArray[Any],
    width: int,
    starts: _Indices,
    probes: Floats,
    used: _Indices,
    seen: _Doubles,
) -> None:
    """seen[patch, probe] = Σ probe · pixels."""
    patch, flat = np.empty(PATCH_PX**2, np.float32), probes.reshape(-1, 3, PATCH_PX**2)
    for n in range(len(used)):
        _read(pixels, starts[used[n]], width, PATCH_PX, patch)
        for k in range(3):
            total = np.float32(0)
            for i in range(PATCH_PX**2):
                total += flat[used[n], k, i] * patch[i]
            seen[n, k] = total


@kernel
def _predict(
    responses: _Doubles,
    used: _Indices,
    lamp: float,
    y: float,
    x: float,
    seen: _Doubles,
    model: _Doubles,
    misfits: _Doubles,
) -> None:
    """model[patch, probe] = ∂(lamp · response(y, x)) / ∂(lamp, y, x), for drifts within ±1."""
    taps, flat = np.empty((3, 25)), responses.reshape(-1, 3, 25)
    for i in range(25):
        (down, down_slope), (across, across_slope) = _cubic(i // 5 - 2 + y), _cubic(i % 5 - 2 + x)
        taps[0, i], taps[1, i], taps[2, i] = down * across, down_slope * across, down * across_slope
    for n in range(len(used)):
        misfits[n] = 0
        for k in range(3):
            value = along_y = along_x = 0.0
            for i in range(25):
                response = flat[used[n], k, i]
                value += taps[0, i] * response
                along_y += taps[1, i] * response
                along_x += taps[2, i] * response
            model[n, k, 0], model[n, k, 1], model[n, k, 2] = value, lamp * along_y, lamp * along_x
            misfits[n] += (seen[n, k] - lamp * value) ** 2


@kernel
def _add_equations(
    seen: _Doubles,
    model: _Doubles,
    misfits: _Doubles,
    lamp: float,
    limit: float,
    normal: _Doubles,
    pull: _Doubles,
) -> None:
    """normal += JᵀWJ and pull += JᵀW · residual, with Tukey's weights W."""
    for n in range(len(seen)):
        weight = max(1 - misfits[n] / limit, 0.0) ** 2
        for k in range(3):
            for i in range(3):
                pull[i] += weight * model[n, k, i] * (seen[n, k] - lamp * model[n, k, 0])
                for j in range(3):
                    normal[i, j] += weight * model[n, k, i] * model[n, k, j]


@inlined
def _cubic(distance: float) -> tuple[float, float]:
    """The Catmull-Rom weight of a pixel at a signed distance, and its derivative."""
    t, sign = abs(distance), math.copysign(1.0, distance)
    if t < 1:
        return (1.5 * t - 2.5) * t * t + 1, sign * (4.5 * t - 5) * t
    if t < 2:
        return ((2.5 - 0.5 * t) * t - 4) * t + 2, sign * ((5 - 1.5 * t) * t - 4)
    return 0.0, 0.0


@inlined
def _taps(first: float, scale: float) -> tuple[np.float32, np.float32, np.float32, np.float32]:
    return (
        np.float32(scale * _cubic(first)[0]),
        np.float32(scale * _cubic(first + 1)[0]),
        np.float32(scale * _cubic(first + 2)[0]),
        np.float32(scale * _cubic(first + 3)[0]),
    )


def registered(pixels: NDArray[Any], motion: Motion) -> NDArray[Any]:
    """One sensor's image as it would be without the motion. Hot pixels stay as they are."""
    if (np.abs(np.subtract(motion, STILL)) < _NEGLIGIBLE).all():
        return pixels
    sample = pixels[:: max(len(pixels) // 6, 1)].astype(np.float32)
    values, steps = np.sort(sample, None), np.sort(np.abs(np.diff(sample)), None)
    black, noise = values[len(values) // 10], steps[len(steps) // 2]
    out = np.empty(pixels.shape, np.float32)
    hot_above = np.float32(_HOT_SIGMAS * max(noise, 0.5))
    lamp, y, x = map(float, motion)
    _register(np.ascontiguousarray(pixels), lamp, y, x, np.float32(black), hot_above, out)
    return out


@kernel
def _register(
    pixels: NDArray[Any],
    lamp: float,
    drift_y: float,
    drift_x: float,
    black: np.float32,
    hot_above: np.float32,
    out: Floats,
) -> None:
    """out(y, x) = black + (mended(y + drift_y, x + drift_x) − black) / lamp + hot(y, x)."""
    height, width = pixels.shape
    mended = np.empty((height, width), np.float32)
    for y in range(height):
        above, row = pixels[abs(y - 1) % height], pixels[y]
        below, light, rest = pixels[y + 1 if y + 1 < height else y - 1], mended[y], out[y]
        light[0], light[-1], rest[0], rest[-1] = row[0] - black, row[-1] - black, black, black
        for x in range(width - 2):
            up, down = np.float32(above[x + 1]) - black, np.float32(below[x + 1]) - black
            left, right = np.float32(row[x]) - black, np.float32(row[x + 2]) - black
            value = np.float32(row[x + 1]) - black
            hot = value > hot_above + np.float32(1.5) * max(max(up, down), max(left, right))
            light[x + 1] = np.float32(0.25) * (up + down + left + right) if hot else value
            rest[x + 1] = black + value - light[x + 1]

    top, first = math.floor(drift_y) - 1, math.floor(drift_x) - 1
    w0, w1, w2, w3 = _taps(top - drift_y, 1 / lamp)
    v0, v1, v2, v3 = _taps(first - drift_x, 1.0)
    margin = abs(first) + 4
    line = np.empty(width + 2 * margin, np.float32)
    inner, moved = line[margin:], line[margin + first :]
    for y in range(height):
        a, b = (
            mended[min(max(y + top, 0), height - 1)],
            mended[min(max(y + top + 1, 0), height - 1)],
        )
        c = mended[min(max(y + top + 2, 0), height - 1)]
        d = mended[min(max(y + top + 3, 0), height - 1)]
        for x in range(width):
            inner[x] = w0 * a[x] + w1 * b[x] + w2 * c[x] + w3 * d[x]
        for x in range(margin):
            line[x], inner[width + x] = inner[0], inner[width - 1]
        rest = out[y]
        for x in range(width):
            rest[x] += v0 * moved[x] + v1 * moved[x + 1] + v2 * moved[x + 2] + v3 * moved[x + 3]
