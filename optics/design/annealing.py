"""Local improvement of a pattern of spots, by simulated annealing.

Pass or fail gives a search nothing to follow. The exact area that is blind or ambiguous does,
since it shrinks steadily as a spot moves the right way.
"""

import threading

import numpy as np
from numpy.typing import NDArray

from gapless.optics.design.proposals import Lattice

_Floats = NDArray[np.float64]

_SCALES = np.array([1.0, 0.95, 1.04, 0.88, 0.91, 1.08, 1.12, 1.16])
_LIKELY_SCALES = 3  # the first ones, over which the share seen once is averaged
_FAILING_AREA_COST = 25.0
_FAILING_SCALE_COST = 0.004
_CROWDING_COST = 0.002
_TEMPERATURES = (0.02, 0.0005)
_JUMP_SHARE = 0.1


def anneal(
    lattice: Lattice,
    pattern_um: _Floats,
    steps: int,
    rng: np.random.Generator,
    cancelled: threading.Event,
) -> _Floats:
    """The best pattern met on a walk that moves one spot at a time, but never the zero order."""
    reach_um = lattice.reach * lattice.step_um
    movers = rng.integers(len(pattern_um) - 1, size=steps)
    widths = np.where(
        rng.random(steps) < _JUMP_SHARE, lattice.reach.max(), rng.uniform(0.7, 3, steps)
    )
    moves_um = np.rint(rng.standard_normal((steps, 2)) * widths[:, None]) * lattice.step_um
    allowances = np.geomspace(*_TEMPERATURES, steps) * rng.exponential(size=steps)
    best_um = pattern_um
    cost = lowest = _cost(lattice, pattern_um)
    for mover, move_um, allowance in zip(movers, moves_um, allowances, strict=True):
        if cancelled.is_set():
            break
        trial_um = pattern_um.copy()
        trial_um[mover] = np.minimum(np.maximum(trial_um[mover] + move_um, -reach_um), reach_um)
        trial_cost = _cost(lattice, trial_um)
        if trial_cost <= cost + allowance:
            pattern_um, cost = trial_um, trial_cost
            if cost < lowest:
                best_um, lowest = pattern_um, cost
    return best_um


def _cost(lattice: Lattice, pattern_um: _Floats) -> float:
    survey = lattice.period.survey(pattern_um[None], _SCALES)
    failing = (survey.blind[0] + survey.ambiguous[0]).tolist()
    return float(
        sum(survey.seen_once[0, :_LIKELY_SCALES].tolist()) / _LIKELY_SCALES
        + _CROWDING_COST * survey.crowding[0]
        + _FAILING_AREA_COST * (failing[0] + sum(failing) / len(failing))
        + _FAILING_SCALE_COST * sum(area > 0 for area in failing)
    )
