"""Which detection continues which animal: Trackpy's linker, given predicted positions."""

import threading
from typing import Any

import numpy as np
from scipy.optimize import linear_sum_assignment
from trackpy.linking import Linker

from gapless.tracking.curves import Floats

# Trackpy numbers points and tracks with global counters, which every new Linker resets.
_TRACKPY = threading.Lock()


def link(expected: Floats, found: Floats, reach: float) -> list[tuple[int, int]]:
    """Pairs of rows (expected, found) within `reach`, with the least sum of squared distances.

    Prediction and memory stay with the caller: Trackpy's count frames, not seconds, and its
    search does not widen while a particle is missing.
    """
    if not len(expected) or not len(found):
        return []
    with _TRACKPY:
        linker = Linker(reach, link_strategy=_solve_subnet)
        linker.init_level(expected, 0)
        rows = {particle: row for row, particle in enumerate(linker.particle_ids)}
        linker.next_level(found, 1)
        return [(rows[name], row) for row, name in enumerate(linker.particle_ids) if name in rows]


def _solve_subnet(
    source_set: set[Any], dest_set: set[Any], reach: float, **_: Any
) -> tuple[list[Any], list[Any]]:
    """Trackpy's cost, minimised as an assignment problem.

    Its own solvers refuse large crowds, and break ties by where objects lie in memory.
    """
    if len(source_set) <= 1 and len(dest_set) <= 1:
        return list(source_set) or [None], list(dest_set) or [None]
    sources = sorted(source_set, key=lambda point: point.uuid)
    targets = sorted(dest_set, key=lambda point: point.uuid)
    columns = {point: column for column, point in enumerate(targets)}
    savings = np.zeros((len(sources), len(targets)))
    for row, source in enumerate(sources):
        for target, distance in source.forward_cands:
            savings[row, columns[target]] = max(reach**2 - distance**2, 0)
    chosen = zip(*linear_sum_assignment(savings, maximize=True), strict=True)
    origin = {targets[column]: sources[row] for row, column in chosen if savings[row, column] > 0}
    ended = list(set(sources) - set(origin.values()))
    return [origin.get(target) for target in targets] + ended, targets + [None] * len(ended)
