"""The drift of the whole plate, read from the animals themselves.

A crawling or resting worm does not move sideways, so a sideways shift that all of them share is
the plate's. It is believed only if they agree on it far better than chance would have them.
"""

import numpy as np
from numpy.typing import NDArray

from gapless.tracking.curves import NODES, Floats, norm, slid, slides
from gapless.tracking.observations import Tracks
from gapless.tracking.timeline import filmed_steps_s, usual_step_s

_STEP_S = 0.25
_LEAST_ANIMALS = 3
_SURE = 10.0  # the shifts' squares over their variances
_NOISE_UM, _LEAST_SPEED_UM_S = 0.3, 1.0
_MIDBODY = slice(5, NODES - 5)  # the ends swing


def plate_drift_um(tracks: Tracks, numbers: NDArray[np.int64], times_s: Floats) -> Floats | None:
    """(y, x) of the plate in each frame from where it began, or None if it was not seen to move."""
    step_s = usual_step_s(times_s)
    after_gap = filmed_steps_s(times_s, step_s) == 0
    ticks = np.diff(times_s // _STEP_S, prepend=-1) > 0
    keys = np.flatnonzero(ticks | after_gap | np.roll(after_gap, -1))
    parts = []
    for rows in tracks.values():
        rows = rows[rows["measured"] & np.isin(rows["frame"], numbers[keys])]
        steps = np.searchsorted(numbers[keys], rows["frame"])
        paired = np.flatnonzero((np.diff(steps) == 1) & ~after_gap[keys[steps[1:]]])
        parts.append(
            (steps[paired + 1], rows["midline_um"][paired], rows["midline_um"][paired + 1])
        )
    if len(parts) < _LEAST_ANIMALS:
        return None
    steps, before, after = (np.concatenate(part) for part in zip(*parts, strict=True))
    enough = np.bincount(steps, minlength=len(keys))[steps] >= _LEAST_ANIMALS
    if not enough.any():
        return None
    steps, before, after = steps[enough], before[enough].astype(float), after[enough].astype(float)
    shifts_um, weights = np.zeros((len(keys), 2)), np.ones(len(steps))
    for _ in range(4):
        normals, misses_um = _sideways(before, after - shifts_um[steps, None])
        pulls = weights[:, None] * np.einsum("kn,kni->ki", misses_um, normals)
        holds = weights[:, None, None] * np.einsum("kni,knj->kij", normals, normals)
        hold, pull = np.zeros((len(keys), 2, 2)), np.zeros((len(keys), 2))
        np.add.at(hold, steps, holds)
        np.add.at(pull, steps, pulls)
        inverse = np.linalg.pinv(hold, rtol=0.01)  # parallel, straight bodies tell only one axis
        change_um = np.einsum("kij,kj->ki", inverse, pull)
        shifts_um += change_um
        misses_um -= np.einsum("kni,ki->kn", normals, change_um[steps])
        errors_um = np.einsum("kij,knj,kn,k->ki", inverse[steps], normals, misses_um, weights)
        squares = (misses_um**2).mean(axis=1)
        weights = 1 / (_NOISE_UM**2 + np.median(squares) + squares)
    moved = (shifts_um**2).sum()
    slowest = (_LEAST_SPEED_UM_S * max(_STEP_S, step_s)) ** 2 * len(np.unique(steps))
    if moved < max(_SURE * (errors_um**2).sum(), slowest):
        return None
    course_um = np.cumsum(shifts_um, axis=0)
    return np.column_stack([np.interp(times_s, times_s[keys], axis) for axis in course_um.T])


def _sideways(before: Floats, after: Floats) -> tuple[Floats, Floats]:
    """The normals of the midbody, and how far it has moved along each after sliding."""
    tangents = np.gradient(after, axis=1)[:, _MIDBODY]
    normals = tangents[..., ::-1] * (1, -1) / np.maximum(norm(tangents), 1e-9)[..., None]
    moves = (after - slid(before, slides(before, after)))[:, _MIDBODY]
    return normals, (moves * normals).sum(axis=-1)
