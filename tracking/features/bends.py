"""The wave on a body: its curvature, amplitude, wavelength and frequency."""

import math

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from gapless.tracking.curves import NODES, Floats, bends, lengths

PLACES = np.arange(1, NODES - 1) / (NODES - 1)
"""Where curvature is measured, from the head at 0 to the tail at 1."""

_WAVELENGTHS = np.geomspace(0.35, 3, 109)  # in lengths, along the body
_LEAST_EXPLAINED = 0.7  # of the variance in a posture's direction, or it is no wave
_NECK = 3  # segments, whose swing is no part of the wave
_LAG_S, _WINDOW_S = 0.06, 1.5  # over which the wave's advance is measured, and averaged
_LEAST_WAVE = 0.1  # radians; a body straighter than this has no phase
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
    """Whole waves a second, from how fast the phase of the wave on the body advances.

    That needs no whole wave, so it also holds in short bursts and between coils.
    """
    known = np.isfinite(midlines[:, 0, 0])
    angles = _directions(np.nan_to_num(midlines))
    # A turn bends the whole body, which would hide the wave. A crawler's wave is shorter than that
    # bend; a swimmer's is as long, but quicker.
    along = np.linspace(-1, 1, angles.shape[1])
    short = angles - np.outer(angles @ along / (along @ along), along)
    rates_hz = _advance_hz(times_s, short, known, step_s, paused, _LEAST_EXPLAINED)
    swimming = _advance_hz(times_s, angles, known, step_s, paused, 0) > _SWIMMING_HZ
    if swimming.any():
        size = max(round(_WINDOW_S / step_s), 2)
        mean = ndimage.uniform_filter1d(angles * known[:, None], size, axis=0)
        mean /= np.maximum(ndimage.uniform_filter1d(known.astype(float), size), 1e-9)[:, None]
        rates_hz[swimming] = _advance_hz(times_s, angles - mean, known, step_s, paused, 0)[swimming]
    return np.where(known & (~paused | (rates_hz > _SWIMMING_HZ)), rates_hz, np.nan)


def _advance_hz(
    times_s: Floats,
    angles: Floats,
    known: NDArray[np.bool_],
    step_s: float,
    paused: NDArray[np.bool_],
    least_explained: float,
) -> Floats:
    """The rate of the wave that fits best, over the rows in which it explains enough."""
    rates_hz, lag = np.full(len(times_s), np.nan), math.ceil(_LAG_S / (step_s or 1))
    if known.sum() <= lag:
        return rates_hz
    squares = (angles**2).sum(axis=1) + 1e-9
    shares = sum((angles[known] @ waves) ** 2 for waves in _WAVES) / squares[known, None]
    best = np.argmax((shares**8).sum(axis=0) / _WAVELENGTHS)  # the clearest postures decide
    wave = angles @ (_WAVES[0, :, best] + 1j * _WAVES[1, :, best])
    least = np.maximum(_LEAST_WAVE**2 * angles.shape[1] / 2, least_explained * squares)
    rows = np.flatnonzero(known & (np.abs(wave) ** 2 > least))
    if len(rows) <= lag:
        return rates_hz
    early, late = rows[:-lag], rows[lag:]
    waits_s = np.maximum(times_s[late] - times_s[early], 1e-9)
    turns = np.abs(np.angle(wave[late] * wave[early].conj())) / (2 * np.pi)
    # A hole is spanned only if the wave cannot have gone half way round in it.
    paired = (late - early == lag) | (waits_s * np.quantile(turns / waits_s, 0.75) < 0.4)
    window = np.searchsorted(
        (times_s[early] + times_s[late]) / 2,
        np.add.outer(np.array([-1, 1]) * max(_WINDOW_S / 2, step_s), times_s),
    )
    for counted, wanted in ((paired, paused), (paired & ~paused[early] & ~paused[late], ~paused)):
        running = np.pad(np.cumsum(counted * [turns, waits_s], axis=1), ((0, 0), (1, 0)))
        cycles, seconds = np.diff(running[:, window], axis=1)[:, 0]
        rates_hz[wanted] = (cycles / np.where(seconds > 1e-6, seconds, np.nan))[wanted]
    return rates_hz


def _directions(midlines: Floats) -> Floats:
    """The angle of each segment behind the neck, from their mean."""
    angles = np.cumsum(bends(midlines)[:, _NECK - 1 :], axis=1)
    return np.asarray(angles - angles.mean(axis=1, keepdims=True))


def _waves() -> Floats:
    """For each wavelength, two orthonormal waves of mean 0, shaped (2, segment, wavelength)."""
    phases = 2 * np.pi * np.linspace(0, 1, NODES)[_NECK + 1 :] / _WAVELENGTHS[:, None]
    waves = np.stack([np.cos(phases), np.sin(phases)], axis=-1)
    return np.asarray(np.linalg.qr(waves - waves.mean(axis=1, keepdims=True))[0].T)


_WAVES = _waves()
