"""Random search for spots: symmetric proposals, two screens, a ranking, and breaking the symmetry.

Spots lie on a lattice, so two spot-to-spot vectors are either equal or a whole step apart.
The last spot of every pattern is the zero order, at the origin.
"""

import numpy as np
from numpy.typing import NDArray

from gapless.optics.design.coverage import SCALES, Period

_Floats = NDArray[np.float64]

_ROUGH_SCALES = SCALES[::5]  # fine enough to rank by
_STEPS_PER_PITCH = 90
_PERMUTATIONS = 200
_MOST_RANKED = 100


class Lattice:
    """The places that a spot may take, within ±`reach` steps of the zero order."""

    def __init__(self, period: Period, extent_um: _Floats) -> None:
        self.period = period
        self.step_um = float(f"{period.pitch_um.min() / _STEPS_PER_PITCH:.1g}")
        self.reach = np.floor(extent_um / 2 / self.step_um + 1e-9).astype(np.int64)


def best_proposal(lattice: Lattice, spots: int, count: int, rng: np.random.Generator) -> _Floats:
    """The best of `count` symmetric proposals.

    Very few pass both screens, since every two spots have a twin in their opposites. One that
    nearly does is worth keeping, as breaking its symmetry removes those twins.
    """
    period = lattice.period
    reach = np.maximum(lattice.reach - np.abs(_nudges(spots // 2)).max(), 1)
    # The template's corners lie just outside the largest gap; its fifth point is the zero order.
    corner = np.minimum(np.floor(period.gap_um / 2 / lattice.step_um) + 2, reach)
    template = np.broadcast_to([corner, corner * (1, -1)], (count, 2, 2))
    free = rng.integers(-reach, reach + 1, (count, spots // 2 - 2, 2))
    half_um = np.concatenate([template, free], axis=1) * lattice.step_um
    patterns_um = np.concatenate([half_um, -half_um, np.zeros((count, 1, 2))], axis=1)

    # The second screen is slow, so on an array where most pass the first, only some get it.
    visible = period.pan_visible(patterns_um)
    return _best(period, (patterns_um[visible] if visible.any() else patterns_um)[: count // 8 + 1])


def break_symmetry(lattice: Lattice, pattern_um: _Floats, rng: np.random.Generator) -> _Floats:
    """Shift each opposite pair by its own nudge, in the order that leaves the most robustness.

    Nudges e_i and e_j split an autocorrelation peak of two spots by 2·(e_i − e_j), so the
    nudges are packed like circles: they are the lattice points nearest to the origin.
    """
    nudges_um = _nudges(len(pattern_um) // 2) * lattice.step_um
    orders = rng.permuted(np.tile(np.arange(len(nudges_um)), (_PERMUTATIONS, 1)), axis=1)
    patterns_um = np.tile(pattern_um, (_PERMUTATIONS, 1, 1))
    patterns_um[:, :-1] += np.tile(nudges_um[orders], (1, 2, 1))
    reach_um = lattice.reach * lattice.step_um
    return _best(lattice.period, np.clip(patterns_um, -reach_um, reach_um))


def _best(period: Period, patterns_um: _Floats) -> _Floats:
    """The most robust of those that pass both screens or, if none does, the nearest to passing."""
    survey = period.survey(patterns_um)
    if not survey.passes.any():
        return np.asarray(patterns_um[(survey.blind + survey.ambiguous).argmin()])
    passing_um = patterns_um[survey.passes[:, 0]][:_MOST_RANKED]
    return np.asarray(
        max(passing_um, key=lambda spots_um: period.robustness(spots_um, _ROUGH_SCALES))
    )


def _nudges(count: int) -> NDArray[np.int64]:
    points = np.argwhere(np.ones((9, 9))) - 4
    return np.asarray(points[np.argsort(np.hypot(*points.T), kind="stable")][1 : count + 1])
