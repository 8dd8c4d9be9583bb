"""Two copies of one object lie a difference of two spots apart: the pairs of spots."""

import numpy as np
from numpy.typing import NDArray

from gapless.optics import Doe, Instrument
from gapless.optics.geometry import sensor_at
from gapless.recon.calibration.pictures import Indices, Points

_SHORTEST_SHARE = 0.08  # of the spots' extent; over less, a long body matches itself
_SAME_PX = 3


def usable_pairs(doe: Doe) -> Indices:
    """The ordered pairs of spots (i, j) that are far enough apart to match, shaped (n, 2)."""
    spots_um = np.array(doe.spots_um)
    apart_um = np.linalg.norm(spots_um[:, None] - spots_um, axis=-1)
    return np.argwhere(apart_um > _SHORTEST_SHARE * np.ptp(spots_um, axis=0).max())


def differences_um(doe: Doe, pairs: Indices) -> Points:
    """spot i − spot j, before the affine."""
    spots_um = np.array(doe.spots_um)
    return np.asarray(spots_um[pairs[..., 0]] - spots_um[pairs[..., 1]])


def partners_um(instrument: Instrument, points_um: Points, pairs: Indices) -> Points:
    """Where copy j falls in the sensor plane, if copy i falls at the points."""
    steps_um = differences_um(instrument.doe, pairs) @ np.array(instrument.doe.affine).T
    return instrument.tube_lens.undistort(instrument.tube_lens.distort(points_um) + steps_um)


def is_distinct(instrument: Instrument, pairs: Indices) -> NDArray[np.bool_]:
    """Whether no other pair has the same difference, so that a match tells which spots it joins."""
    every_pair = usable_pairs(instrument.doe)
    steps_um = differences_um(instrument.doe, every_pair)
    alike = np.abs(steps_um[:, None] - steps_um).max(axis=-1) < _SAME_PX * instrument.pixel_um
    table = np.zeros((len(instrument.doe.weights),) * 2, bool)
    table[*every_pair.T] = alike.sum(axis=1) == 1
    return np.asarray(table[*pairs.T])


def misplacement_px(measured: Instrument, true: Instrument) -> float:
    """How far apart two instruments put a copy, given another's place: an RMS over the sensors."""
    rng = np.random.default_rng(1)
    pairs = rng.choice(usable_pairs(true.doe), 20_000)
    points_um = rng.uniform(-0.5, 0.5, (len(pairs), 2)) * true.hull_um
    others_um = partners_um(true, points_um, pairs)
    seen = (sensor_at(true, points_um) >= 0) & (sensor_at(true, others_um) >= 0)
    errors_um = (partners_um(measured, points_um, pairs) - others_um)[seen]
    return float(np.sqrt((errors_um**2).sum(axis=1).mean()) / true.pixel_um)
