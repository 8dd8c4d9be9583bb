"""Which time was filmed. Nothing is measured across a gap between bursts, or across lost frames."""

from itertools import pairwise

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from gapless.sampling import usual_step_s
from gapless.tracking.curves import Floats

_LONG_STEP = 1.75  # usual steps; the jitter of time stamps stays below this
_SLOWED = 5  # so many long steps in a row are a camera that has slowed, and no gaps
_BRIEF_LOSS_S = 0.05  # too short to hide a pump or a reversal


def filmed_steps_s(times_s: Floats, step_s: float) -> Floats:
    """For each time, the time since the one before; 0 for the first, and after a gap."""
    steps_s = np.diff(times_s, prepend=times_s[:1])
    return np.where(_is_gap(steps_s, step_s), 0.0, steps_s)


def stretches(times_s: Floats, step_s: float) -> list[slice]:
    """The parts of some times between their gaps."""
    starts = np.flatnonzero(_is_gap(np.diff(times_s), step_s)) + 1
    return [slice(*ends) for ends in pairwise([0, *starts.tolist(), len(times_s)])]


def row_times_s(steps_s: Floats) -> Floats:
    """The filmed time that each row stands for: half of the step on either side."""
    return (steps_s + np.roll(steps_s, -1)) / 2


def bursts(numbers: NDArray[np.int64], times_s: Floats) -> NDArray[np.int64]:
    """Each frame's burst, from 0. One starts after a gap that lost frames do not explain."""
    if len(numbers) < 2:
        return np.zeros(len(numbers), np.int64)
    step_s, strides = usual_step_s(times_s), np.diff(numbers)
    expected_s = step_s * strides / np.quantile(strides, 0.5, method="lower")
    return np.append(0, np.cumsum(_is_gap(np.diff(times_s), expected_s)))


def _is_gap(steps_s: Floats, usual_s: Floats | float) -> NDArray[np.bool_]:
    usual_s = np.maximum(usual_s, ndimage.grey_opening(steps_s, _SLOWED, mode="constant"))
    return np.asarray((steps_s > _LONG_STEP * usual_s) & (steps_s > usual_s + _BRIEF_LOSS_S))
