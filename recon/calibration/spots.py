"""Two copies of one object lie a difference of two spots apart: the pairs of spots."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gapless.optics import Doe, Instrument
from gapless.optics.geometry import (
    drawn_centres_um,
    placement_reach_um,
    sensor_at,
    to_built,
    to_drawn,
)
from gapless.recon.calibration.images import Indices, Points

_SHORTEST_SHARE = 0.08  # of the spots' extent; over less, a long body matches itself
_SAME_PX = 3
_MOST_DISTORTION = 0.1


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


def seen_on(instrument: Instrument, sensors: Indices, from_um: Points, pairs: Indices) -> Points:
    """As `partners_um`, from a drawn place on `sensors[..., 0]` to one on `sensors[..., 1]`."""
    built_um = to_built(instrument, sensors[..., 0], from_um)
    return to_drawn(instrument, sensors[..., 1], partners_um(instrument, built_um, pairs))


class Overlaps(NamedTuple):
    """The parts of two sensors, or of one, that show the same specimen through a pair of spots."""

    sensors: Indices
    pairs: Indices
    steps_um: Points
    """From a pixel's place on the first sensor to its partner's, each from its sensor's centre."""


def overlaps(instrument: Instrument, slack_um: float = 0) -> Overlaps:
    """Each overlap once, with those that sensors would have if they moved by `slack_um`."""
    centres_um, pairs = drawn_centres_um(instrument), usable_pairs(instrument.doe)
    size_um = instrument.sensor_size_um
    offsets_um = differences_um(instrument.doe, pairs) @ np.array(instrument.doe.affine).T
    rough_um = size_um + slack_um + 2 * placement_reach_um(instrument)
    rough_um += _MOST_DISTORTION * np.abs(offsets_um).max()
    found = []
    for first, centre_um in enumerate(centres_um):
        near = (np.abs(centre_um + offsets_um - centres_um[first:, None]) < rough_um).all(axis=-1)
        near[0] &= pairs[:, 0] < pairs[:, 1]
        found.append(np.insert(np.argwhere(near) + np.array([first, 0]), 0, first, axis=1))
    sensors, pair = np.hsplit(np.concatenate(found), [2])
    pair = pair[:, 0]
    steps_um = offsets_um[pair] - np.diff(centres_um[sensors], axis=1)[:, 0]
    middles_um = centres_um[sensors[:, 0]] - steps_um / 2
    to_um = seen_on(instrument, sensors, middles_um, pairs[pair])
    steps_um = to_um - centres_um[sensors[:, 1]] + steps_um / 2
    real = (np.abs(steps_um) < size_um + slack_um).all(axis=1)
    return Overlaps(sensors[real], pairs[pair[real]], steps_um[real])


def is_distinct(instrument: Instrument, pairs: Indices) -> NDArray[np.bool_]:
    """Whether no other pair has the same difference, so that a match tells which spots it joins."""
    every_pair = usable_pairs(instrument.doe)
    steps_um = differences_um(instrument.doe, every_pair)
    alike = np.abs(steps_um[:, None] - steps_um).max(axis=-1) < _SAME_PX * instrument.pixel_um
    table = np.zeros((len(instrument.doe.weights),) * 2, bool)
    table[*every_pair.T] = alike.sum(axis=1) == 1
    return np.asarray(table[*pairs.T])


def sample_copies(instrument: Instrument, count: int) -> tuple[Indices, Points, Points, Indices]:
    """Pairs of copies from all over the array: sensors, both drawn places, and spots."""
    rng, centres_um = np.random.default_rng(1), drawn_centres_um(instrument)
    pairs = rng.choice(usable_pairs(instrument.doe), count)
    here = rng.integers(len(centres_um), size=count)
    from_um = centres_um[here] + rng.uniform(-0.5, 0.5, (count, 2)) * instrument.sensor_size_um
    there = sensor_at(
        instrument, partners_um(instrument, to_built(instrument, here, from_um), pairs)
    )
    seen = there >= 0
    sensors, from_um, pairs = np.column_stack([here, there])[seen], from_um[seen], pairs[seen]
    return sensors, from_um, seen_on(instrument, sensors, from_um, pairs), pairs


def misplacement_px(measured: Instrument, true: Instrument) -> float:
    """How far apart two instruments put a copy, given another's place: an RMS over the sensors."""
    sensors, from_um, to_um, pairs = sample_copies(true, 20_000)
    errors_um = seen_on(measured, sensors, from_um, pairs) - to_um
    return float(np.sqrt((errors_um**2).sum(axis=1).mean()) / true.pixel_um)
