"""Which end is the head, and which midlines cannot be trusted, judged over a whole track."""

import numpy as np
from numpy.typing import NDArray

from gapless.tracking.curves import Floats, lengths, opposed, slides
from gapless.tracking.linking.animal import MAX_LENGTH_CHANGE
from gapless.tracking.observations import Rows

# Costs are in the evidence that one second of crawling at full weight gives.
_FLIP_BETWEEN_MEASURED = 1e3
_FLIP_BY_MISFIT = ((0.15, 0.4), (10.0, 1.0))  # a good fit outweighs the reversal before a coil
_FULL_WEIGHT_SPEED = 0.2  # of max_speed_um_s
_SHAPE_WEIGHT = 0.1


def settle_postures(rows: Rows, max_speed_um_s: float) -> Rows:
    """A track with its midlines head first, and those of an unusual length marked unmeasured.

    Worms crawl forwards for most of the time. For one that rests, its shape decides. The ends
    can change places only where the midline was not measured, and the cheapest such history is
    found by Viterbi's method.
    """
    rows = rows.copy()
    midlines = rows["midline_um"].astype(np.float64)
    sizes = lengths(midlines)
    if rows["measured"].any():
        usual = np.median(sizes[rows["measured"]])
        rows["measured"] &= np.abs(sizes / usual - 1) <= MAX_LENGTH_CHANGE
    turned = opposed(midlines[:-1], midlines[1:])
    reverse = np.concatenate([[0], np.cumsum(turned)]) % 2 == 1
    midlines[reverse] = midlines[reverse, ::-1]

    steps_s = np.diff(rows["t_s"])
    steady = rows["measured"][:-1] & rows["measured"][1:] & (steps_s < 1)
    crawled = slides(midlines[:-1], midlines[1:]) / (_FULL_WEIGHT_SPEED * max_speed_um_s)
    evidence = (
        np.where(reverse, -_SHAPE_WEIGHT, _SHAPE_WEIGHT) * rows["bluntness"] * rows["measured"]
    )
    evidence *= np.median(steps_s) if len(steps_s) else 1
    evidence[1:] += np.clip(crawled, -10 * steps_s, 10 * steps_s) * np.where(steady, 1, 0.3)
    misfit = np.where(steps_s < 1, np.maximum(rows["misfit"][:-1], rows["misfit"][1:]), 1)
    flip_costs = np.where(steady, _FLIP_BETWEEN_MEASURED, np.interp(misfit, *_FLIP_BY_MISFIT))
    backwards = _viterbi(evidence, flip_costs)
    midlines[backwards] = midlines[backwards, ::-1]
    rows["midline_um"] = midlines
    rows["bluntness"][reverse != backwards] *= -1
    return rows


def bluntness(widths_um: Floats, *, pharynx: bool) -> Floats:
    """A worm's tail is its more pointed end; a pharynx's terminal bulb is at its back."""
    span = widths_um.shape[1] // (3 if pharynx else 5)
    front, back = widths_um[:, :span].sum(axis=1), widths_um[:, -span:].sum(axis=1)
    contrast = 5 * (front - back) / np.maximum(front + back, 1e-9)
    return np.asarray(np.clip(-contrast if pharynx else contrast, -1, 1))


def _viterbi(evidence: Floats, flip_costs: Floats) -> NDArray[np.bool_]:
    """Where node 0 is the tail. With two states, the difference of their scores is enough."""
    lead = [float(evidence[0])]
    for value, cost in zip(evidence[1:].tolist(), flip_costs.tolist(), strict=True):
        lead.append(max(-cost, min(cost, lead[-1])) + value)
    backwards = np.full(len(lead), lead[-1] < 0)
    for index in range(len(lead) - 2, -1, -1):
        decided = abs(lead[index]) > flip_costs[index]
        backwards[index] = lead[index] < 0 if decided else backwards[index + 1]
    return backwards
