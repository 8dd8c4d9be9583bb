"""What one animal did in each frame: posture, speed, direction, reversals and turns.

To add a measurement, add a column in `measure`; it then reaches tracks.csv and follows edits.
"""

from itertools import pairwise, starmap
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gapless.sampling import usual_step_s
from gapless.tracking.curves import Floats, bends, lengths, norm, opposed, slides, touches_itself
from gapless.tracking.features.bends import bend_frequency_hz, curvatures_per_mm, wave_shape
from gapless.tracking.observations import CONTACT, PARTIAL, SEEN, STATES, Rows, runs
from gapless.tracking.settings import TrackingSettings
from gapless.tracking.timeline import stretches

Columns = dict[str, NDArray[Any]]

MOTIONS = ("forward", "backward", "paused", "unknown")
_FORWARD, _BACKWARD, _PAUSED, _UNKNOWN = range(4)

_SPEED_WINDOW_S = 0.5
_MOVING, LEAST_PAUSE_S = 0.05, 1 / 3  # lengths a second; both as in Tierpsy
_POOR_FIT = 0.13  # of the image left unexplained; models that hold leave under half of this
_LONGEST_STRIDE = 0.5  # of the length, from one frame to the next
_RESTING = 0.04  # of max_speed_um_s
_LEAST_REVERSAL_S = 0.1  # of travel at max_speed_um_s
_TURN_WINDOW_S, _TURN_ANGLE, _LEAST_TURN_S = 2.0, np.radians(75), 0.2
_KINK = 1.0  # radians at one node, which is sharper than any body bends
_OMEGA = 0.4  # of the length: the head is this near the tail in a deep bend


def trusted_midlines(rows: Rows) -> NDArray[np.float32]:
    """The midlines that were measured, or fitted in a contact; NaN for coils and gaps.

    A model that has coiled, or lost its hold on the image, may have come out the wrong way. It is
    not trusted again until the animal has been measured.
    """
    fitted, touching = ~rows["measured"], rows["state"] == CONTACT
    usual = np.median(rows["misfit"][touching]) if touching.any() else 0.0
    astray = fitted & (rows["misfit"] > max(_POOR_FIT, 2 * usual))
    models = rows["midline_um"][fitted].astype(np.float64)
    astray[fitted] |= touches_itself(models) | (np.abs(bends(models[:, 3:-3])).max(axis=1) > _KINK)
    last_astray, last_measured = (
        np.maximum.accumulate(np.where(flags, np.arange(len(rows)), -1))
        for flags in (astray, ~fitted)
    )
    trusted = ~fitted | (touching & (last_astray <= last_measured))
    return np.where(trusted[:, None, None], rows["midline_um"], np.float32(np.nan))


def measure(
    rows: Rows,
    midlines: NDArray[np.float32],
    drift_um: Floats,
    step_s: float,
    settings: TrackingSettings,
) -> Columns:
    """The columns of tracks.csv for a track with a row in each frame, and trusted midlines."""
    times_s, measured = rows["t_s"], rows["measured"]
    models = rows["midline_um"].astype(np.float64) - drift_um[:, None]
    heads = midlines[:, 0].astype(np.float64)
    length_um = np.where(measured, lengths(models), np.nan)
    usual_um = float(np.median(length_um[measured])) if measured.any() else settings.length_um
    curvatures = curvatures_per_mm(np.where(measured[:, None, None], models, np.nan))
    middles = _middles(rows, models + drift_um[:, None]) - drift_um
    trusted = np.isfinite(heads[:, 0])
    # What shows of a body that is partly out of view moves and bends as no animal does.
    hidden = rows["state"] == PARTIAL
    models[hidden], middles[hidden] = np.nan, np.nan
    edges = {part.start for part in stretches(times_s, step_s)} | {*runs(hidden).ravel().tolist()}
    parts = [
        _locomotion(times_s[part], models[part], middles[part], trusted[part], usual_um, settings)
        for part in starmap(slice, pairwise([0, *sorted(edges - {0, len(rows)}), len(rows)]))
    ]
    moving = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    amplitude_um, wavelength_um = wave_shape(models, measured & settings.anatomy.undulates)
    head, midbody, tail = (part.mean(axis=1) for part in np.split(curvatures, [7, 16], axis=1))
    return {
        "frame": rows["frame"],
        "t_s": times_s,
        "y_um": rows["centre_um"][:, 0],
        "x_um": rows["centre_um"][:, 1],
        "state": np.array(STATES)[rows["state"]],
        "coiled": (rows["state"] == SEEN) & ~measured,
        "head_y_um": heads[:, 0],
        "head_x_um": heads[:, 1],
        "length_um": length_um,
        "width_um": np.where(measured, rows["width_um"].astype(np.float64), np.nan),
        "curvature_per_mm": np.abs(curvatures).mean(axis=1),
        "speed_um_s": moving["speed_um_s"],
        "signed_speed_um_s": moving["signed_speed_um_s"],
        "reversing": moving["reversing"],
        "turning": moving["turning"],
        "brightness": rows["brightness"].astype(np.float64),
        "motion": np.array(MOTIONS)[moving["motion"]],
        "bend_frequency_hz": moving["bend_frequency_hz"],
        "amplitude_um": amplitude_um,
        "wavelength_um": wavelength_um,
        "head_curvature_per_mm": head,
        "midbody_curvature_per_mm": midbody,
        "tail_curvature_per_mm": tail,
    }


def _locomotion(
    times_s: Floats,
    models: Floats,
    middles_um: Floats,
    trusted: NDArray[np.bool_],
    length_um: float,
    settings: TrackingSettings,
) -> Columns:
    """What is measured over time, for one stretch of filmed time."""
    strides_um = norm(np.diff(middles_um, axis=0))
    if len(strides_um) and np.median(strides_um) > _LONGEST_STRIDE * length_um:
        models = np.full_like(models, np.nan)  # its postures no longer overlap, and tell no motion
    trusted = trusted & np.isfinite(models[:, 0, 0])
    postures = np.where(trusted[:, None, None], models, np.nan)
    # A model can run the wrong way round a coil, so no direction is read from one, nor across it.
    signed, travel_um = np.full((2, len(times_s)), np.nan)
    rows = np.flatnonzero(trusted)
    for run in np.split(rows, np.flatnonzero(_is_hole(times_s, rows)) + 1):
        signed[run], travel_um[run] = crawling(times_s[run], models[run])
    reversing = _reversing(times_s, signed, settings)
    path_um = _unfolded(times_s, middles_um, travel_um, reversing)
    motion = _motion(times_s, signed, paused_um_s(length_um, settings))
    if not settings.anatomy.undulates:
        postures[:] = np.nan
    return {
        "speed_um_s": speeds_um_s(times_s, path_um),
        "signed_speed_um_s": signed,
        "reversing": reversing,
        "turning": _turning(times_s, models, settings),
        "motion": motion,
        "bend_frequency_hz": bend_frequency_hz(
            times_s, postures, usual_step_s(times_s), motion == _PAUSED
        ),
    }


def speeds_um_s(times_s: Floats, path_um: Floats, window_s: float = _SPEED_WINDOW_S) -> Floats:
    """The speed along a path, over a window round each time."""
    return norm(np.stack([_rate(times_s, axis, window_s) for axis in path_um.T], axis=-1))


def paused_um_s(length_um: float, settings: TrackingSettings) -> float:
    """The speed under which a body rests. A pharynx does not tell its animal's length."""
    return _MOVING * length_um if settings.anatomy.undulates else _RESTING * settings.max_speed_um_s


def _is_hole(times_s: Floats, rows: NDArray[np.intp]) -> NDArray[np.bool_]:
    """Whether more than a moment's rows lie between each of some rows and the next."""
    return np.asarray((np.diff(rows) > 1) & (np.diff(times_s[rows]) > _SPEED_WINDOW_S))


def _motion(times_s: Floats, signed: Floats, moving_um_s: float) -> NDArray[np.intp]:
    """Indices into MOTIONS. A speed between the two thresholds continues the state beside it."""
    motion, known = np.full(len(times_s), _UNKNOWN), np.isfinite(signed)
    if not known.any():
        return motion
    speeds = np.interp(times_s, times_s[known], signed[known])
    heading = np.where(speeds > 0, _FORWARD, _BACKWARD)
    clear = np.abs(speeds) > moving_um_s
    motion[clear] = heading[clear]
    for start, stop in runs(np.abs(speeds) < moving_um_s / 2):
        if times_s[min(stop, len(times_s) - 1)] - times_s[start] >= LEAST_PAUSE_S:
            motion[start:stop] = _PAUSED
    for start, stop in runs(motion == _UNKNOWN):
        beside, own = motion[max(start - 1, 0) : stop + 1], heading[start:stop]
        motion[start:stop] = np.where(np.isin(own, beside), own, _PAUSED)
    for start, stop in runs(~known):
        if times_s[min(stop, len(times_s) - 1)] - times_s[max(start - 1, 0)] > _SPEED_WINDOW_S:
            motion[start:stop] = _UNKNOWN
    return motion


def _middles(rows: Rows, midlines: Floats) -> Floats:
    """The midline's centroid, which sways less with each undulation than the centre of light."""
    measured, times_s = rows["measured"], rows["t_s"]
    middles = np.array(rows["centre_um"])
    if measured.any():
        offsets = midlines[measured].mean(axis=1) - middles[measured]
        for axis in range(2):
            middles[:, axis] += np.interp(times_s, times_s[measured], offsets[:, axis])
    return middles


def _rate(times_s: Floats, values: Floats, window_s: float = _SPEED_WINDOW_S) -> Floats:
    """The mean rate of change over a window round each time."""
    if len(times_s) < 2:
        return np.full(len(times_s), np.nan)
    start = np.maximum(times_s - window_s / 2, times_s[0])
    stop = np.minimum(times_s + window_s / 2, times_s[-1])
    change = np.interp(stop, times_s, values) - np.interp(start, times_s, values)
    return np.asarray(change / np.where(stop > start, stop - start, np.nan))


def _unfolded(
    times_s: Floats, path_um: Floats, travel_um: Floats, reversing: NDArray[np.bool_]
) -> Floats:
    """A path with its reversals turned round, so that there and back do not cancel in a speed."""
    signs = np.ones((len(times_s), 1))
    for edge in np.flatnonzero(np.diff(reversing)) + 1:
        first = np.searchsorted(times_s, times_s[edge - 1] - _SPEED_WINDOW_S / 2)
        stop = np.searchsorted(times_s, times_s[edge] + _SPEED_WINDOW_S / 2, side="right")
        ahead_um = travel_um[first:stop] * (1 if reversing[edge] else -1)
        if np.isfinite(ahead_um).any():
            signs[first + np.nanargmax(ahead_um) + 1 :] *= -1
    return np.cumsum(signs * np.diff(path_um, axis=0, prepend=path_um[:1]), axis=0)


def crawling(times_s: Floats, midlines: Floats) -> tuple[Floats, Floats]:
    """The speed and the way gone along the body's own line, positive when the head leads."""
    speeds, travel_um = np.full((2, len(times_s)), np.nan)
    known = np.isfinite(midlines).all(axis=(1, 2))
    if not known.any():
        return speeds, travel_um
    before, after = midlines[known][:-1], midlines[known][1:]
    turned = opposed(before, after)
    before[turned] = before[turned, ::-1]
    travel_um[known] = np.concatenate([[0], np.cumsum(slides(before, after))])
    speeds[known] = _rate(times_s[known], travel_um[known])
    return speeds, travel_um


def _reversing(times_s: Floats, signed: Floats, settings: TrackingSettings) -> NDArray[np.bool_]:
    known = np.isfinite(signed)
    if not known.any():
        return known
    speeds = np.interp(times_s, times_s[known], signed[known])
    backwards = speeds < -_RESTING * settings.max_speed_um_s
    for start, stop in runs(~known):  # a reversal goes on through a hole only if it comes out
        backwards[start:stop] = (
            start > 0 and stop < len(known) and backwards[[start - 1, stop]].all()
        )
    for start, stop in runs(backwards):
        distance_um = -np.trapezoid(speeds[start:stop], times_s[start:stop])
        backwards[start:stop] = distance_um >= _LEAST_REVERSAL_S * settings.max_speed_um_s
    return backwards


def _turning(times_s: Floats, midlines: Floats, settings: TrackingSettings) -> NDArray[np.bool_]:
    """In a deep bend, or pointing another way afterwards than before."""
    known = np.isfinite(midlines).all(axis=(1, 2))
    if known.sum() < 2:
        return np.zeros(len(times_s), bool)
    known_s, axes = times_s[known], midlines[known, 0] - midlines[known, -1]
    # A pharynx swings with each undulation, which a longer window averages out.
    window_s = _TURN_WINDOW_S * (1 if settings.anatomy.undulates else 2)
    swept = np.cumsum((axes[:, 1] + 1j * axes[:, 0]) * np.gradient(known_s))
    early, now, late = (np.interp(times_s + k * window_s, known_s, swept) for k in (-1, 0, 1))
    covered = (times_s - known_s[0] > window_s / 2) & (known_s[-1] - times_s > window_s / 2)
    turning = covered & (np.abs(np.angle((late - now) * np.conj(now - early))) > _TURN_ANGLE)
    turning |= np.interp(times_s, known_s, norm(axes) / lengths(midlines[known])) < _OMEGA
    for start, stop in runs(turning):
        turning[start:stop] = times_s[stop - 1] - times_s[start] >= _LEAST_TURN_S
    return np.asarray(turning)
