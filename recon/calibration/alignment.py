"""From no idea of the optics to copies placed within a pixel or so."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from gapless.errors import GaplessError
from gapless.optics import Instrument
from gapless.recon.calibration import spots
from gapless.recon.calibration.fit import errors_px, evened_out, fit_geometry
from gapless.recon.calibration.matching import Matches, Plan, match_all_pairs

LEAST_MATCHES = 12
_LAST_TOLERANCE = 0.3  # in the pixels that are matched, like the next
_AGREEMENT = 0.75
_ROUNDS = 4
_LEAST_EXPECTED = 12


@dataclass(frozen=True, eq=False)
class Alignment:
    instrument: Instrument
    tried: Matches
    agrees: NDArray[np.bool_]
    """Which of `tried` were found where the instrument puts them."""

    def links(self) -> NDArray[np.int64]:
        """How many matches join each sensor to another."""
        ends = self.tried.sensors[self.agrees]
        rows, columns = self.instrument.frame_shape[:2]
        return np.bincount(ends[ends[:, 0] != ends[:, 1]].ravel(), minlength=rows * columns)

    def confirmations(self) -> int:
        """How many matches another one implies."""
        return int(self.agrees[self._implied(0)].sum())

    def is_consistent(self) -> bool:
        """Whether the copies that one match implies are there, on all sides of a sensor.

        A match (i, j) says that its anchor is copy i, so (i, k) must match too. If (k, j) does
        instead, the whole picture is turned by 180°.
        """
        if self.agrees[self._implied(1)].sum() > 2 * self.confirmations() + _LEAST_EXPECTED:
            return False
        expected = self._implied(0)
        rows, columns = np.divmod(self.tried.sensors, self.instrument.array.columns)
        side = 2 * (rows[:, 0] != rows[:, 1]) + (columns[:, 0] != columns[:, 1])
        groups = [self.agrees[expected & (side == which)] for which in range(4)]
        rates = [group.mean() for group in groups if len(group) >= _LEAST_EXPECTED]
        return not rates or bool(min(rates) > 0.3 * max(rates))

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
        except GaplessError:  # chance matches led to optics that cannot be
            return None
        instrument = fit.instrument
        moved = np.abs(errors_px(instrument, found) - before).max() / factor
        if moved < plan.reach_px / 2:  # else some copies may have lain beyond the search
            break
    distances = np.linalg.norm(errors_px(instrument, tried), axis=1) / factor
    agrees = tried.found & (distances < _AGREEMENT)
    ring = tried.found & (distances > 2 * _AGREEMENT) & (distances < 5 * _AGREEMENT)
    by_chance = ring.sum() / (5**2 - 2**2)
    if agrees.sum() < LEAST_MATCHES + 5 * by_chance:
        return None
    return Alignment(instrument, tried, agrees)
