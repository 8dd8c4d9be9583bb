"""The wave on a body: its curvature, amplitude, wavelength and frequency."""

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from gapless.tracking.curves import NODES, Floats, bends, lengths
from gapless.tracking.observations import runs

PLACES = np.arange(1, NODES - 1) / (NODES - 1)
"""Where curvature is measured, from the head at 0 to the tail at 1."""

_WAVELENGTHS = np.geomspace(0.35, 3, 109)  # in lengths, along the body
_LEAST_EXPLAINED = 0.7  # of the variance in a posture's direction, or it is no wave
_SECTIONS = (
    5,
    8,
    11,
    14,
    17,
)  # the inner nodes at which bends are timed, clear of the head's swing
_LEAST_BEND, _BEND_SHARE = 0.04, 0.3  # radians over a fifth of the body; of its usual swing
_THRASH_S = 0.6  # bends as quick as this count even if they take the animal nowhere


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
    angles = np.cumsum(np.pad(bends(midlines[wanted]), ((0, 0), (1, 0))), axis=1)
    angles -= angles.mean(axis=1, keepdims=True)
    explained = sum((angles @ waves) ** 2 for waves in _WAVES)
    best = np.argmax(explained, axis=1)
    wavy = np.max(explained, axis=1) > _LEAST_EXPLAINED * (angles**2).sum(axis=1)
    wavy &= (best > 0) & (best < len(_WAVELENGTHS) - 1)
    wavelengths_um[wanted] = np.where(
        wavy, _WAVELENGTHS[best] * np.ptp(points.real, axis=1), np.nan
    )
    return amplitudes_um, wavelengths_um


def _waves() -> Floats:
    """For each wavelength, two orthonormal waves of mean 0, shaped (2, segment, wavelength)."""
    phases = 2 * np.pi * np.linspace(0, 1, NODES)[1:] / _WAVELENGTHS[:, None]
    waves = np.stack([np.cos(phases), np.sin(phases)], axis=-1)
    return np.asarray(np.linalg.qr(waves - waves.mean(axis=1, keepdims=True))[0].T)


_WAVES = _waves()


def bend_frequency_hz(
    times_s: Floats, midlines: Floats, paused: NDArray[np.bool_], reversing: NDArray[np.bool_]
) -> Floats:
    """Whole waves a second, from the times between changes of side along the midbody.

    A half wave does not count if it holds a pause, a change of direction or an unknown posture.
    """
    total, count = np.zeros((2, len(times_s)))
    angles = 5 * ndimage.uniform_filter1d(bends(np.nan_to_num(midlines)), 5, axis=1)[:, _SECTIONS]
    pauses, changes = np.cumsum(paused), np.cumsum(np.diff(reversing, prepend=reversing[:1]))
    known = np.isfinite(midlines[:, 0, 0])
    for start, stop in runs(~known):  # but a moment without a posture hides no bend
        if start and stop < len(known) and times_s[stop] - times_s[start - 1] < 0.2:
            angles[start:stop], known[start:stop] = angles[start - 1], True
    for start, stop in runs(known):
        least = max(_LEAST_BEND, _BEND_SHARE * float(angles[start:stop].std()))
        for section in angles[start:stop].T:
            places = start + _changes_of_side(section, least)
            if len(places) < 2:
                continue
            rows = np.ceil(places).astype(int)
            halves_s = np.diff(np.interp(places, np.arange(start, stop), times_s[start:stop]))
            steady = (np.diff(pauses[rows]) == 0) & (np.diff(changes[rows]) == 0)
            counted = np.repeat(steady | (halves_s < _THRASH_S), np.diff(rows))
            total[rows[0] : rows[-1]] += counted * np.repeat(0.5 / halves_s, np.diff(rows))
            count[rows[0] : rows[-1]] += counted
    return np.asarray(total / np.where(count > 0, count, np.nan))


def _changes_of_side(angles: Floats, least: float) -> Floats:
    """The fractional rows at which an angle passes 0 on its way from beyond ±`least` to ∓."""
    clear = np.flatnonzero(np.abs(angles) > least)
    arrivals = clear[1:][np.diff(angles[clear] > 0)]
    crossings = np.flatnonzero(np.diff(angles > 0))
    before = crossings[np.searchsorted(crossings, arrivals) - 1]
    return np.asarray(before + angles[before] / (angles[before] - angles[before + 1]))
