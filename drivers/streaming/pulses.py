"""Finding a regular train of pulses in the times at which images arrive.

An image can arrive late but never early, so the pulses lie along the lower edge of the arrivals.
Jitter and clumps only add points above that edge.
"""

import itertools
import math
import statistics
from collections.abc import Iterable, Sequence

import numpy as np

Arrivals = Sequence[tuple[int, float]]
"""One camera's images: the number and the time of each."""

_FEWEST_FOR_A_PERIOD = 4
_MOST_CAMERAS = 9  # more make the period no better
_IN_STEP_FAVOURED = 1.5
_SEARCHED = 0.08  # round a rough period; wider, and clumps of ten would fit a wrong one
_LARGEST_CHANGE = 0.002  # at once, so that a few late images cannot tilt the line
_COHERENT, _AS_GOOD = 0.5, 0.97


def edge_s(arrivals: Iterable[tuple[int, float]], period_s: float) -> float:
    """When image 0 would have arrived with no delay."""
    return min(t_s - number * period_s for number, t_s in arrivals)


def find_period(cameras: Iterable[Arrivals], expected_s: float) -> float:
    """From a few images, of which some may have been dropped unnoticed.

    The last image of a clump comes at a fixed phase of a pulse, whatever was dropped before it, so
    the period is the one at which those phases agree best. The expected one wins a close call.
    """
    ends = [_clump_ends(each) for each in itertools.islice(cameras, _MOST_CAMERAS)]
    steps = [
        (b_s - a_s) / (b - a) for each in ends for (a, a_s), (b, b_s) in itertools.pairwise(each)
    ]
    if len(steps) < _FEWEST_FOR_A_PERIOD - 1 or (rough_s := statistics.median(steps)) <= 0:
        return expected_s
    plausible = abs(expected_s / rough_s - 1) < _SEARCHED
    periods_s = np.append(rough_s * (1 + np.linspace(-_SEARCHED, _SEARCHED, 81)), expected_s)
    turns = [np.outer([t_s - each[0][1] for _, t_s in each], 1 / periods_s) for each in ends]
    agreement = sum(np.abs(np.exp(2j * np.pi * each).sum(axis=0)) for each in turns)
    agreement = np.asarray(agreement) / sum(map(len, ends))
    best = int(agreement[:-1].argmax())
    if agreement[best] < _COHERENT:
        return expected_s if plausible else rough_s
    close = plausible and agreement[-1] > _AS_GOOD * agreement[best]
    return expected_s if close else float(periods_s[best])


def refine_period(cameras: Iterable[Arrivals], period_s: float) -> float:
    """The median slope of the lower edges, from many images that are rightly numbered."""
    slopes = [_slope(each, period_s) for each in itertools.islice(cameras, _MOST_CAMERAS)]
    change = statistics.median(slopes or [period_s]) / period_s - 1
    return period_s * (1 + min(max(change, -_LARGEST_CHANGE), _LARGEST_CHANGE))


def whole_periods(lags: Sequence[float]) -> list[int]:
    """How many pulses each camera is behind, given their lags in periods from the first.

    Cameras that share a link deliver one after another, so one pulse's images can fill most of a
    period. The widest pause in that round is taken as the boundary between two pulses.
    """
    phases = sorted(lag % 1 for lag in lags)
    gaps = [(later - earlier, earlier) for earlier, later in itertools.pairwise(phases)]
    _, last_phase = max([*gaps, ((1 - phases[-1]) * _IN_STEP_FAVOURED, phases[-1])])
    return [math.floor(lag) + (lag % 1 > last_phase) for lag in lags]


def _clump_ends(arrivals: Arrivals) -> Arrivals:
    """The images after which there was a pause."""
    (first, first_s), (last, last_s) = arrivals[0], arrivals[-1]
    pause_s = 0.5 * (last_s - first_s) / max(1, last - first)
    return [a for a, b in itertools.pairwise(arrivals) if b[1] - a[1] > pause_s]


def _slope(arrivals: Arrivals, period_s: float) -> float:
    third = max(1, round(len(arrivals) / 3))
    for _ in range(2):
        (first, first_s), (last, last_s) = (
            min(part, key=lambda arrival: arrival[1] - arrival[0] * period_s)
            for part in (arrivals[:third], arrivals[-third:])
        )
        period_s = (last_s - first_s) / (last - first)
    return period_s
