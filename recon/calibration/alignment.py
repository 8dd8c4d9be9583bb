"""From no idea of the optics to copies placed within a pixel or so."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from gapless.optics import Instrument
from gapless.recon.calibration import spots
from gapless.recon.calibration.errors import CalibrationRefusedError
from gapless.recon.calibration.fit import errors_px, evened_out, fit_geometry
from gapless.recon.calibration.matching import Matches, Plan, match_all_pairs

LEAST_MATCHES = 12
_LAST_TOLERANCE = 0.3  # in the pixels that are matched, like the next
_AGREEMENT = 0.75
_ROUNDS = 4
_LEAST_PAIRS = 4  # of spots: an affine can take any two to where they seem to be
# How many absent copies prove a fault, and how many are a reason to look for one.
_PROOF = 8
HINT = 3


@dataclass(frozen=True, eq=False)
class Alignment:
    instrument: Instrument
    tried: Matches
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
        between = self.tried.sensors[:, 0] != self.tried.sensors[:, 1]
        linked = between[self.agrees].mean() >= 0.25 * between.mean()
        return bool(linked) and self.is_consistent(HINT) and not len(self.strangers(HINT))

    def confirmations(self) -> int:
        """How many matches another one implies."""
        return int(self.agrees[self._implied(0)].sum())

    def strangers(self, least: int = _PROOF) -> NDArray[np.int64]:
        """The sensors that lack the copies which a neighbour implies, or imply absent ones."""
        implied = self._implied(0)
        expected = self._joins(implied) * self.confirmations() / max(implied.sum(), 1)
        return np.flatnonzero((expected >= least) & (self.links() < 0.2 * expected))

    def is_turned(self) -> bool:
        """Whether the whole picture is turned by 180°.

        A match (i, j) says that its anchor is copy i, so (i, k) must match too. In a turned
        picture (k, j) does instead.
        """
        return bool(self.agrees[self._implied(1)].sum() > 2 * self.confirmations() + _PROOF)

    def is_scrambled(self) -> bool:
        """Whether most of the copies that should be on other sensors are absent."""
        implied = self._implied(0)
        between = self.agrees[implied & (self.tried.sensors[:, 0] != self.tried.sensors[:, 1])]
        expected = len(between) * self.confirmations() / max(implied.sum(), 1)
        return bool(expected >= _PROOF and between.sum() < 0.3 * expected)

    def is_consistent(self, least: int = _PROOF) -> bool:
        """Whether the copies that one match implies are there, on all sides of a sensor."""
        if self.is_turned():
            return False
        expected = self._implied(0)
        rows, columns = np.divmod(self.tried.sensors, self.instrument.array.columns)
        side = 2 * (rows[:, 0] != rows[:, 1]) + (columns[:, 0] != columns[:, 1])
        groups = [self.agrees[expected & (side == which)] for which in range(4)]
        rate = self.confirmations() / max(expected.sum(), 1)
        return all(group.mean() > 0.3 * rate for group in groups if rate * len(group) >= least)

    def _implied(self, end: int) -> NDArray[np.bool_]:
        """The tries that share their anchor and one spot with another that matched."""
        telling = self.agrees & spots.is_distinct(self.instrument, self.tried.pairs)
        key = self.tried.anchor * len(self.instrument.doe.weights) + self.tried.pairs[:, end]
        return np.asarray(np.bincount(key, telling)[key] > telling)


def align(plan: Plan, start: Instrument) -> Alignment | None:
    """Match and fit in turn. None if no more matches agree than chance would give."""
    instrument, given, factor = start, plan.pictures.instrument, plan.pictures.factor
    tolerances_px = (factor * np.geomspace(plan.reach_px * 2 / 3, _LAST_TOLERANCE, 5)).tolist()
    for _ in range(_ROUNDS):
        tried = match_all_pairs(plan, instrument)
        found = tried[tried.found]
        if len(found) < LEAST_MATCHES:
            return None
        before = errors_px(instrument, found)
        try:
            fit = fit_geometry(given, instrument, evened_out(found), tolerances_px)
        except CalibrationRefusedError:
            return None
        instrument = fit.instrument
        moved = np.abs(errors_px(instrument, found) - before).max() / factor
        if moved < plan.reach_px / 2:  # else some copies may have lain beyond the search
            break
    distances = np.linalg.norm(errors_px(instrument, tried), axis=1) / factor
    agrees = tried.found & (distances < _AGREEMENT)
    ring = tried.found & (distances > 2 * _AGREEMENT) & (distances < 5 * _AGREEMENT)
    by_chance = ring.sum() / (5**2 - 2**2)
    pairs_seen = len(np.unique(np.sort(tried.pairs[agrees]), axis=0))
    if agrees.sum() < LEAST_MATCHES + 5 * by_chance or pairs_seen < _LEAST_PAIRS:
        return None
    return Alignment(instrument, tried, agrees)
