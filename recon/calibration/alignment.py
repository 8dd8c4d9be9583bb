"""From no idea of the optics to copies placed within a pixel or so."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from gapless.optics import Instrument
from gapless.optics.geometry import sensor_poses, with_sensors
from gapless.recon.calibration import spots
from gapless.recon.calibration.errors import CalibrationRefusedError
from gapless.recon.calibration.fit import errors_px, evened_out, fit_geometry
from gapless.recon.calibration.images import Flags
from gapless.recon.calibration.matching import Matches, groups, match_all_pairs, match_overlaps
from gapless.recon.calibration.placement import MOST_TURN_DEG, are_confirmed, place_sensors, vote
from gapless.recon.calibration.plans import Identities, Plan, identify

LEAST_MATCHES = 12
_LAST_TOLERANCE = 0.3  # in the pixels that are matched, like the next
_AGREEMENT = 0.75
_ROUNDS = 4
_PIXELS_PER_SENSOR = 160_000  # of windows to search in one round
_FEWEST_SENSORS = 8
_TIES_BY_CHANCE = 2  # for each sensor that is free to move
_LEAST_PAIRS = 4  # of spots: an affine can take any two to where they seem to be
# How many absent copies prove a fault, and how many are a reason to look for one.
_PROOF = 8
HINT = 3


@dataclass(frozen=True, eq=False)
class Alignment:
    instrument: Instrument
    matches: Matches
    """Those that the instrument fits, from every overlap that has some."""
    tried: Matches
    """A few anchors, each tried as every spot's copy."""
    agrees: NDArray[np.bool_]
    """Which of `tried` were found where the instrument puts them."""

    def links(self) -> NDArray[np.int64]:
        """Through how many pairs of spots each sensor is joined to others.

        Matches would count one chance likeness many times, along a body and over the frames.
        """
        return self._joins(self.agrees)

    def support(self) -> int:
        """The links between sensors, less those that matches imply but that are absent."""
        return int(self.links().sum() - self._joins(self._implied(0) & ~self.agrees).sum())

    def _joins(self, rows: NDArray[np.bool_]) -> NDArray[np.int64]:
        ends = np.unique(np.hstack([self.tried.sensors, self.tried.pairs])[rows], axis=0)[:, :2]
        sensors = self.instrument.array.rows * self.instrument.array.columns
        return np.bincount(ends[ends[:, 0] != ends[:, 1]].ravel(), minlength=sensors)

    def is_sound(self) -> bool:
        """Whether nothing hints at a misplaced sensor, not even a lack of matches between them."""
        between = self.tried.between
        linked = between[self.agrees].mean() >= 0.5 * between.mean()
        linked &= self.matches.between.any() or not between.any()
        return bool(linked) and self.is_consistent(HINT) and not len(self.strangers(HINT))

    def confirmations(self) -> int:
        """How many matches another one implies."""
        return int(self.agrees[self._implied(0)].sum())

    def forms_pattern(self) -> bool:
        """Whether a fair share of the implied copies are there. A periodic specimen gives few."""
        return bool(self.confirmations() >= max(0.25 * self._implied(0).sum(), _PROOF))

    def strangers(self, least: int = _PROOF) -> NDArray[np.int64]:
        """The sensors that lack the copies which a neighbour implies, or imply absent ones."""
        implied = self._implied(0)
        expected = self._joins(implied) * self.confirmations() / max(implied.sum(), 1)
        return np.flatnonzero((expected >= least) & (self.links() < 0.2 * expected))

    def is_turned(self) -> bool:
        """Whether the whole image is turned by 180°.

        A match (i, j) says that its anchor is copy i, so (i, k) must match too. In a turned
        image (k, j) does instead.
        """
        return bool(self.agrees[self._implied(1)].sum() > 2 * self.confirmations() + _PROOF)

    def is_scrambled(self) -> bool:
        """Whether most of the copies that should be on other sensors are absent."""
        return self._lacks_copies(self.tried.between, _PROOF)

    def is_consistent(self, least: int = _PROOF) -> bool:
        """Whether the copies that one match implies are there, on all sides of a sensor."""
        if self.is_turned():
            return False
        rows, columns = np.divmod(self.tried.sensors, self.instrument.array.columns)
        side = 2 * (rows[:, 0] != rows[:, 1]) + (columns[:, 0] != columns[:, 1])
        return not any(self._lacks_copies(side == which, least) for which in range(4))

    def _lacks_copies(self, among: Flags, least: int) -> bool:
        """Chance matches imply a few copies too, so many other matches outweigh their absence."""
        implied = self._implied(0)
        expected = (implied & among).sum() * self.confirmations() / max(implied.sum(), 1)
        present, others = (self.agrees[rows & among].sum() for rows in (implied, ~implied))
        return bool(expected >= least and present <= 0.3 * expected and others < 5 * expected)

    def _implied(self, end: int) -> NDArray[np.bool_]:
        """The tries that share their anchor and one spot with another that matched."""
        telling = self.agrees & spots.is_distinct(self.instrument, self.tried.pairs)
        key = self.tried.anchor * len(self.instrument.doe.weights) + self.tried.pairs[:, end]
        return np.asarray(np.bincount(key, telling)[key] > telling)


def align(plan: Plan, start: Instrument) -> Alignment | None:
    """Fit within sensors, then between them. None if no more matches agree than by chance.

    The sensors start where they are given, or where they vote to be if that ties more together.
    """
    try:
        if (alone := _fit_within(plan, start)) is None:
            return None
        instrument, tried = alone
        within = _union(tried[~tried.between], match_overlaps(plan, instrument, _most_tries(plan)))
        identities = identify(plan.images, instrument)
        votes = vote(plan.images, instrument, identities)
        voted = place_sensors(votes, instrument, plan.images.pixel_um)
        moves_px = np.abs(sensor_poses(voted) - sensor_poses(instrument)) / plan.images.pixel_um
        instrument, matches = _fit_between(plan, instrument, _union(within, tried), identities)
        if moved := int((moves_px.max(axis=1) > plan.reach_px / 3).sum()):
            rival = _fit_between(plan, voted, within, identities)
            moved = min(moved, len(np.unique(rival[1].sensors[rival[1].between])))
            if _ties(rival[1]) > _ties(matches) + _TIES_BY_CHANCE * moved:
                instrument, matches = rival
                tried = match_all_pairs(plan, instrument)
    except CalibrationRefusedError:
        return None
    return Alignment(instrument, matches, tried, _agreeing(plan, instrument, tried))


def _fit_within(plan: Plan, instrument: Instrument) -> tuple[Instrument, Matches] | None:
    """Match and fit in turn, with the copies that share a sensor, wherever that lies."""
    for _ in range(_ROUNDS):
        tried = match_all_pairs(plan, instrument)
        found = tried[tried.found & ~tried.between]
        if len(found) < LEAST_MATCHES:
            return None
        before = errors_px(instrument, tried)
        turned = _turned_to_fit(plan, instrument, found)
        near = found[_agreeing(plan, turned, found, 2 * _AGREEMENT)]
        fits = [_fit(plan, instrument, found, plan.reach_px * 2 / 3)]
        if len(near) >= LEAST_MATCHES:
            fits.append(_fit(plan, turned, near, _AGREEMENT))
        instrument = max(fits, key=lambda each: _merit(found[_agreeing(plan, each, found)]))
        moved = np.abs(errors_px(instrument, tried) - before).max() / plan.images.factor
        if moved < plan.reach_px / 2:  # else some copies may have lain beyond the search
            break
    distances = np.linalg.norm(errors_px(instrument, found), axis=1) / plan.images.factor
    ring = (distances > 2 * _AGREEMENT) & (distances < 5 * _AGREEMENT)
    by_chance, kept = ring.sum() / (5**2 - 2**2), found[distances < _AGREEMENT]
    pairs_seen = len(np.unique(np.sort(kept.pairs), axis=0))
    if len(kept) < LEAST_MATCHES + 5 * by_chance or pairs_seen < _LEAST_PAIRS:
        return None
    return instrument, tried


def _merit(matches: Matches) -> float:
    """Many matches under one pair of spots count for less: the specimen may be periodic."""
    return float(np.sqrt(np.bincount(groups(matches.pairs), matches.similarity**2)).sum())


def _turned_to_fit(plan: Plan, instrument: Instrument, found: Matches) -> Instrument:
    """With each sensor at the rotation that most of its matches agree on.

    Where those are few, a fit that begins far from them can settle on the chance ones.
    """
    errors = (errors_px(instrument, found) / plan.images.factor).view(complex)
    steps = ((found.to_um - found.from_um) / plan.images.pixel_um).view(complex)
    turns = np.deg2rad(np.linspace(-1.5, 1.5, 61) * MOST_TURN_DEG)
    agreement = np.exp(-(np.abs(errors + 1j * turns * steps) ** 2) / (2 * _AGREEMENT**2))
    poses = sensor_poses(instrument)
    votes = np.zeros((len(poses), len(turns)))
    np.add.at(votes, found.sensors[:, 0], agreement * found.similarity[:, None] ** 2)
    clear = votes.max(axis=1) > _LEAST_PAIRS
    poses[:, 2] = np.clip(poses[:, 2] + turns[votes.argmax(axis=1)] * clear, *1.5 * turns[[0, -1]])
    return with_sensors(instrument, poses)


def _fit_between(
    plan: Plan, instrument: Instrument, known: Matches, identities: Identities
) -> tuple[Instrument, Matches]:
    found = _union(known, match_overlaps(plan, instrument, _most_tries(plan), identities))
    found = found[found.between | _agreeing(plan, instrument, found, 2 * _AGREEMENT)]
    instrument = _fit(plan, instrument, found, plan.reach_px / 3)
    kept = found[_agreeing(plan, instrument, found)]
    kept = kept[are_confirmed(instrument, kept)]
    return _fit(plan, instrument, kept, _LAST_TOLERANCE), kept


def _union(*tries: Matches) -> Matches:
    """What was found, each only once."""
    found = Matches.joined([each[each.found] for each in tries])
    names = groups(np.column_stack([found.anchor, found.pairs]))
    return found[np.unique(names, return_index=True)[1]]


def _ties(matches: Matches) -> int:
    """Through how many overlaps the matches join sensors, in whichever direction."""
    ends = np.hstack([np.sort(matches.sensors), np.sort(matches.pairs)])
    return len(np.unique(ends[matches.between], axis=0))


def _most_tries(plan: Plan) -> int:
    sensors = max(plan.images.values.shape[1], _FEWEST_SENSORS)
    return int(_PIXELS_PER_SENSOR * sensors // (plan.size_px + 2 * plan.reach_px) ** 2)


def _fit(plan: Plan, start: Instrument, matches: Matches, first_tolerance: float) -> Instrument:
    steps = 1 + round(1.5 * np.log(first_tolerance / _LAST_TOLERANCE))
    tolerances_px = plan.images.factor * np.geomspace(first_tolerance, _LAST_TOLERANCE, steps)
    given = plan.images.instrument
    return fit_geometry(given, start, evened_out(matches), tolerances_px.tolist()).instrument


def _agreeing(
    plan: Plan, instrument: Instrument, matches: Matches, limit: float = _AGREEMENT
) -> Flags:
    distances = np.linalg.norm(errors_px(instrument, matches), axis=1) / plan.images.factor
    return np.asarray(matches.found & (distances < limit))
