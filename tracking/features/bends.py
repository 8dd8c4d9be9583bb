"""The wave on a body: its curvature, amplitude, wavelength and frequency."""

import math

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from gapless.tracking.curves import NODES, Floats, bends, lengths

_Rows = NDArray[np.intp]

PLACES = np.arange(1, NODES - 1) / (NODES - 1)
"""Where curvature is measured, from the head at 0 to the tail at 1."""

_WAVELENGTHS = np.geomspace(0.35, 3, 109)  # in lengths, along the body
_TURN_COUNTS = 0.02  # of its variance, against a posture's clarity
_LONGEST_CRAWLING = 1.2  # lengths
_NEAR_ROUGH = np.geomspace(0.76, 1.32, 57)
_TRAIL_BIN, _STRETCH = 0.05, 0.3  # lengths of the trail; the second is a σ
_TRAIL_COUNTS = 0.6  # beside the postures, once the animal has gone a whole wave
_FURTHEST = 6  # segments that a bend can be followed by; less than half a crawler's wave
_LEAST_EXPLAINED = 0.7  # of the variance in a posture's direction, or it is no wave
_NECK = 3  # segments, whose swing is no part of the wave
_LAG_S, _WINDOW_S = 0.06, 1.5  # over which the wave's advance is measured, and averaged
_LEAST_WAVE = 0.1  # radians; a body straighter than this has no phase
_MOST_ADVANCE, SWIMMERS_FPS = 0.4, 6.0  # waves from frame to frame, and what that asks of a swim
_SWIMMING_HZ = 1.0  # bends as quick as this count even if they take the animal nowhere


def curvatures_per_mm(midlines: Floats) -> Floats:
    """At `PLACES`; positive where the body, followed from its head, bends clockwise on screen."""
    return np.asarray(bends(midlines) * (1e3 * (NODES - 1) / lengths(midlines))[:, None])


def wave_shape(midlines: Floats, wanted: NDArray[np.bool_]) -> tuple[Floats, Floats]:
    """Each posture's extent across its main axis, and the length of one wave along that axis."""
    amplitudes_um, wavelengths_um = np.full((2, len(midlines)), np.nan)
    points = midlines[wanted] @ np.array([1j, 1])
    points -= points.mean(axis=1, keepdims=True)
    points *= np.exp(-0.5j * np.angle((points**2).sum(axis=1, keepdims=True)))
    amplitudes_um[wanted] = np.ptp(points.imag, axis=1)
    angles = _directions(midlines[wanted])
    explained = sum((angles @ waves) ** 2 for waves in _WAVES)
    best = np.argmax(explained, axis=1)
    wavy = np.max(explained, axis=1) > _LEAST_EXPLAINED * (angles**2).sum(axis=1)
    wavy &= (best > 0) & (best < len(_WAVELENGTHS) - 1)
    wavelengths_um[wanted] = np.where(
        wavy, _WAVELENGTHS[best] * np.ptp(points.real, axis=1), np.nan
    )
    return amplitudes_um, wavelengths_um


def bend_frequency_hz(
    times_s: Floats, midlines: Floats, step_s: float, paused: NDArray[np.bool_]
) -> Floats:
    """Whole waves a second, from how fast the wave on the body advances.

    That also holds between coils. It is NaN where the frames are too few or too far apart.
    """
    known, lag = np.isfinite(midlines[:, 0, 0]), math.ceil(_LAG_S / (step_s or 1))
    if known.sum() <= lag:
        return np.full(len(times_s), np.nan)
    angles = _directions(np.nan_to_num(midlines))

    def rate_hz(rows: _Rows, cycles: Floats) -> Floats:
        return _averaged(times_s, rows[:-lag], rows[lag:], cycles, step_s, paused)

    # A turn hides a crawler's wave, but its bends still pass down the body at the wave's speed.
    rows = np.flatnonzero(known)
    passed = _passed(angles[rows[:-lag]], angles[rows[lag:]])
    wavelength = _on_trail(angles[rows[::lag]], passed[::lag], _crawling_wavelength(angles[known]))
    rates_hz = rate_hz(rows, np.abs(passed) / wavelength)
    # A swimmer's wave is longer than its body, and quick. It bends about its mean posture.
    size = max(round(_WINDOW_S / (step_s or 1)), 2)
    mean = ndimage.uniform_filter1d(angles * known[:, None], size, axis=0)
    mean /= np.maximum(ndimage.uniform_filter1d(known.astype(float), size), 1e-9)[:, None]
    swimming_hz = rate_hz(*_phase_advance(angles - mean, known, lag))
    resolved = step_s * SWIMMERS_FPS < 1.001
    rates_hz = np.where(swimming_hz > _SWIMMING_HZ, swimming_hz if resolved else np.nan, rates_hz)
    rates_hz = np.where(known & (~paused | (rates_hz > _SWIMMING_HZ)), rates_hz, np.nan)
    # Under a whole wave, a turn passes for one. A large advance may be the alias of a larger.
    waves = np.nansum(rates_hz) * step_s
    return np.where((waves >= 1) & (rates_hz * step_s <= _MOST_ADVANCE), rates_hz, np.nan)


def _passed(early: Floats, late: Floats) -> Floats:
    """How far, in lengths, the bends of each posture have moved tailwards by the next."""
    count = early.shape[1]
    misfits, distances = [], []
    for shift in range(-_FURTHEST, _FURTHEST + 1):
        first, stop = max(shift, 0), count + min(shift, 0)
        one, other = early[:, first - shift : stop - shift], late[:, first:stop]
        change = (other - one)[:, 1:] + (other - one)[:, :-1]
        slopes = np.diff(one) + np.diff(other)
        # The whole body may turn meanwhile, which adds the same angle everywhere.
        change, slopes = (each - each.mean(axis=1, keepdims=True) for each in (change, slopes))
        rest = -(change * slopes).sum(axis=1) / ((slopes**2).sum(axis=1) + 1e-9)
        misfits.append((change**2).mean(axis=1))
        distances.append(shift + np.clip(rest, -1, 1))
    best = np.argmin(misfits, axis=0)
    return np.asarray(np.array(distances)[best, np.arange(len(best))] / (NODES - 1))


def _crawling_wavelength(angles: Floats) -> float:
    """In lengths, from the clearest postures; NaN if none shows a wave."""
    angles = angles[(angles**2).mean(axis=1) > _LEAST_WAVE**2 / 2]
    # A steady turn adds a ramp to the directions, and distorts the wave a little.
    along = np.linspace(-1, 1, angles.shape[1])
    ramps = (angles @ along) ** 2 / (along @ along)
    whole = (angles**2).sum(axis=1) - (1 - _TURN_COUNTS) * ramps
    shares = sum((angles @ waves) ** 2 for waves in _WAVES_ON_RAMP) / whole[:, None]
    wavelengths, clarity = _WAVELENGTHS[np.argmax(shares, axis=1)], np.max(shares, axis=1)
    clear = (clarity > _LEAST_EXPLAINED) & (wavelengths > _WAVELENGTHS[0])
    clear &= wavelengths < _LONGEST_CRAWLING
    if not clear.any():
        return np.nan
    # Long waves count for less, since they also fit the start of a turn.
    weights = ((1.01 - clarity[clear]) * wavelengths[clear]) ** -1.5
    return float(np.exp(np.average(np.log(wavelengths[clear]), weights=weights)))


def _on_trail(angles: Floats, passed: Floats, rough: float) -> float:
    """Refine a wavelength on the trail, which holds more waves than any one posture.

    `passed` leads from each posture to the next. Laid where they were on the trail, the postures'
    waves add up at the true wavelength, and the stretches in which they do so best decide.
    """
    if math.isnan(rough):
        return rough
    wavelengths, places = rough * _NEAR_ROUGH, np.append(0, np.cumsum(passed))
    curves = np.diff(angles, axis=1)
    along, taper = np.arange(curves.shape[1]) / (NODES - 1), np.hanning(curves.shape[1] + 2)[1:-1]
    taper = taper**0.25
    curves -= np.average(curves, axis=1, weights=taper)[:, None]
    steps = np.abs(np.append(passed[0], passed))
    curves *= (steps / np.sqrt(curves**2 @ taper + 1e-9))[:, None] * taper
    waves = curves @ np.exp(2j * np.pi * along[:, None] / wavelengths)
    waves *= np.exp(-2j * np.pi * places[:, None] / wavelengths)
    bins = (np.cumsum(steps) / _TRAIL_BIN).astype(int)
    sums = np.zeros((bins[-1] + 1, len(wavelengths)), complex)
    np.add.at(sums, bins, waves)
    sizes = np.abs(ndimage.gaussian_filter1d(sums, _STRETCH / _TRAIL_BIN, 0, mode="constant"))
    scores = ((sizes / (sizes.max() + 1e-30)) ** 16).sum(axis=0)
    # What only rises towards an end of the range is a turn or the head's swing, and no wave.
    peaks = 1 + np.flatnonzero((scores[1:-1] > scores[:-2]) & (scores[1:-1] >= scores[2:]))
    factor = _NEAR_ROUGH[peaks[scores[peaks].argmax()]] if len(peaks) else 1.0
    return float(rough * factor ** (_TRAIL_COUNTS * min(steps.sum() / rough, 1)))


def _phase_advance(angles: Floats, known: NDArray[np.bool_], lag: int) -> tuple[_Rows, Floats]:
    """The rows that show the wave that fits best, and its cycles from each to the `lag`-th next."""
    squares = (angles**2).sum(axis=1) + 1e-9
    shares = sum((angles[known] @ waves) ** 2 for waves in _WAVES) / squares[known, None]
    best = np.argmax((shares**8).sum(axis=0) / _WAVELENGTHS)  # the clearest postures decide
    wave = angles @ (_WAVES[0, :, best] + 1j * _WAVES[1, :, best])
    rows = np.flatnonzero(known & (np.abs(wave) ** 2 > _LEAST_WAVE**2 * angles.shape[1] / 2))
    return rows, np.angle(wave[rows[lag:]] * wave[rows[:-lag]].conj()) / (2 * np.pi)


def _averaged(
    times_s: Floats,
    early: _Rows,
    late: _Rows,
    cycles: Floats,
    step_s: float,
    paused: NDArray[np.bool_],
) -> Floats:
    """The rate round each time, from the cycles between pairs of rows. Signed ones shed noise."""
    rates_hz = np.full(len(times_s), np.nan)
    if not len(cycles) or np.isnan(cycles).any():
        return rates_hz
    waits_s = np.maximum(times_s[late] - times_s[early], 1e-9)
    # A hole is spanned only if the wave cannot have gone far in it.
    paired = late - early == (late - early).min()
    paired |= waits_s * np.quantile(np.abs(cycles) / waits_s, 0.75) < 0.3
    window = np.searchsorted(
        (times_s[early] + times_s[late]) / 2,
        np.add.outer(np.array([-1, 1]) * max(_WINDOW_S / 2, step_s), times_s),
    )
    for counted, wanted in ((paired, paused), (paired & ~paused[early] & ~paused[late], ~paused)):
        running = np.pad(np.cumsum(counted * [cycles, waits_s], axis=1), ((0, 0), (1, 0)))
        whole, seconds = np.diff(running[:, window], axis=1)[:, 0]
        rates_hz[wanted] = (np.abs(whole) / np.where(seconds > 1e-6, seconds, np.nan))[wanted]
    return rates_hz


def _directions(midlines: Floats) -> Floats:
    """The angle of each segment behind the neck, from their mean."""
    angles = np.cumsum(bends(midlines)[:, _NECK - 1 :], axis=1)
    return np.asarray(angles - angles.mean(axis=1, keepdims=True))


def _waves(on_ramp: bool) -> Floats:
    """For each wavelength, two orthonormal waves of mean 0, shaped (2, segment, wavelength).

    With `on_ramp`, they have no slope along the body either.
    """
    along = np.linspace(0, 1, NODES)[_NECK + 1 :]
    phases = 2 * np.pi * along / _WAVELENGTHS[:, None]
    parts = np.broadcast_arrays(1, *[along] * on_ramp, np.cos(phases), np.sin(phases))
    return np.asarray(np.linalg.qr(np.stack(parts, axis=-1))[0].T[-2:])


_WAVES, _WAVES_ON_RAMP = _waves(on_ramp=False), _waves(on_ramp=True)
