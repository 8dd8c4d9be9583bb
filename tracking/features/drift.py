"""The drift and the tremble of the whole plate, read from the animals themselves.

A crawling or resting worm does not move sideways, so a sideways shift that all of them share is
the plate's. It is believed only if it leaves far less unexplained than chance would.
"""

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from gapless.sampling import usual_step_s
from gapless.tracking.curves import NODES, Floats, norm, slid, slides
from gapless.tracking.observations import Tracks
from gapless.tracking.settings import TrackingSettings
from gapless.tracking.timeline import filmed_steps_s

_STEP_S = 0.25  # over less, a slow drift is lost in the noise
_LEAST_ANIMALS = 3
_SURE = 10.0  # the shifts' squares over their variances, or over what they leave of the moves
_NOISE_UM, _LEAST_SPEED_UM_S = 0.3, 1.0
_MIDBODY = slice(5, NODES - 5)  # the ends swing
_TREMBLE_S = 1.0


def plate_drift_um(
    tracks: Tracks, numbers: NDArray[np.int64], times_s: Floats, settings: TrackingSettings
) -> Floats | None:
    """(y, x) of the plate in each frame from where it began, or None if it was not seen to move."""
    step_s, course_um = usual_step_s(times_s), np.zeros((len(times_s), 2))
    after_gap = filmed_steps_s(times_s, step_s) == 0
    ticks = np.diff(times_s // _STEP_S, prepend=-1) > 0
    coarse = np.flatnonzero(ticks | after_gap | np.roll(after_gap, -1))
    for keys in (np.arange(len(times_s)), coarse)[: 1 + (len(coarse) < len(times_s))]:
        shifts_um, agreed, rigid = _shifts(tracks, numbers[keys], ~after_gap[keys], course_um[keys])
        moved_um, seconds = np.cumsum(shifts_um, axis=0), step_s * len(times_s) / len(keys)
        if norm(shifts_um).mean() <= max(_LEAST_SPEED_UM_S * seconds, _NOISE_UM):
            continue
        if agreed:
            course_um += np.transpose([np.interp(times_s, times_s[keys], a) for a in moved_um.T])
        elif rigid and settings.anatomy.undulates and keys is not coarse:
            # Too few to tell a steady drift from their own gliding, but no worm trembles.
            padded = np.pad(moved_um, ((len(keys),) * 2, (0, 0)), "reflect", reflect_type="odd")
            steady_um = ndimage.gaussian_filter1d(padded, min(_TREMBLE_S / seconds, len(keys)), 0)
            course_um += moved_um - steady_um[len(keys) : -len(keys)]
    return course_um if course_um.any() else None


def _shifts(
    tracks: Tracks, frames: NDArray[np.int64], filmed: NDArray[np.bool_], known_um: Floats
) -> tuple[Floats, bool, bool]:
    """The plate's shift into each of some frames, whether enough animals agree on these, and
    whether the bodies move as rigid things."""
    shifts_um, typical = np.zeros((len(frames), 2)), np.inf
    inverse: Floats = np.zeros((len(frames), 2, 2))
    first = 0.0
    for turn in range(4):
        hold, pull = np.zeros((len(frames), 2, 2)), np.zeros((len(frames), 2))
        counts, left, scatter = np.zeros(len(frames), int), [np.zeros(1)], 0.0
        for rows in tracks.values():
            rows = rows[rows["measured"] & np.isin(rows["frame"], frames)]
            places = np.searchsorted(frames, rows["frame"])
            paired = np.flatnonzero((np.diff(places) == 1) & filmed[places[1:]])
            steps, lines = places[paired + 1], rows["midline_um"] - known_um[places, None]
            normals, misses_um = _sideways(
                lines[paired], lines[paired + 1] - shifts_um[steps, None]
            )
            left.append(squares := (misses_um**2).mean(axis=1))
            weights = 1 / (_NOISE_UM**2 + typical + squares) if turn else np.ones(len(steps))
            pulls = weights[:, None] * np.einsum("kn,kni->ki", misses_um, normals)
            hold[steps] += weights[:, None, None] * np.einsum("kni,knj->kij", normals, normals)
            pull[steps] += pulls
            counts[steps] += 1
            scatter += float((np.einsum("kij,kj->ki", inverse[steps], pulls) ** 2).sum())
        typical, total = float(np.median(np.concatenate(left))), sum(map(np.sum, left))
        inverse[:] = np.linalg.pinv(hold, rtol=0.01)  # parallel, straight bodies tell one axis
        shifts_um += np.einsum("kij,kj->ki", inverse, pull)
        first = first or total
    many = counts >= _LEAST_ANIMALS
    if many.any() and (shifts_um[many] ** 2).sum() > _SURE * scatter:
        return shifts_um * many[:, None], True, False
    return shifts_um, False, bool(first > _SURE * total)


def _sideways(before: Floats, after: Floats) -> tuple[Floats, Floats]:
    """The normals of the midbody, and how far it has moved along each after sliding."""
    tangents = np.gradient(after, axis=1)[:, _MIDBODY]
    normals = tangents[..., ::-1] * (1, -1) / np.maximum(norm(tangents), 1e-9)[..., None]
    moves = (after - slid(before, slides(before, after)))[:, _MIDBODY]
    return normals, (moves * normals).sum(axis=-1)
