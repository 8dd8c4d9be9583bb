"""Positions during contacts, from the fitted bodies and the course before and after together.

Each track is smoothed as a point whose velocity wanders at random. How fast it wanders is
measured on this video's animals while they are alone, and a fit counts for less the more light
it left unexplained. Positions outside contacts stay as they were measured.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from gapless.tracking.curves import Floats, norm
from gapless.tracking.observations import CONTACT, SEEN, Rows, Tracks
from gapless.tracking.spool import spooled

_LAG_S = 1.0  # over which wandering is measured, and for which an error in position persists
_ERROR_ALONE = 0.005  # of a body length
_ERROR_PER_MISFIT = 0.5  # body lengths


def smoothed(tracks: Tracks, length_um: float) -> Tracks:
    swerves_um = np.concatenate([np.empty(0), *map(_swerves_um, tracks.values())])
    if not len(swerves_um):
        return dict(tracks)
    # A second difference over the lag has a variance of 2/3 · wander · lag³ along each axis.
    typical_um = max(float(np.median(swerves_um)), _ERROR_ALONE * length_um)
    wander = 1.5 * typical_um**2 / _LAG_S**3
    return {particle: _smoothed(rows, wander, length_um) for particle, rows in tracks.items()}


def _swerves_um(rows: Rows) -> Floats:
    times_s, centres = (
        rows["t_s"],
        np.where(rows["state"][:, None] == SEEN, rows["centre_um"], np.nan),
    )
    early, late = (
        np.stack(
            [np.interp(times_s + lag, times_s, axis, np.nan, np.nan) for axis in centres.T], -1
        )
        for lag in (-_LAG_S, _LAG_S)
    )
    swerves = norm(early - 2 * centres + late)
    return swerves[np.isfinite(swerves)]


def _smoothed(rows: Rows, wander: float, length_um: float) -> Rows:
    touching, steps_s = rows["state"] == CONTACT, np.diff(rows["t_s"])
    if not touching.any() or touching.all() or len(rows) < 3 or steps_s.min() <= 0:
        return rows
    errors_um = length_um * (_ERROR_ALONE + _ERROR_PER_MISFIT * rows["misfit"] * touching)
    weights = np.minimum(np.gradient(rows["t_s"]) / _LAG_S, 1) / errors_um**2
    velocities = sparse.diags(
        [-1 / steps_s, 1 / steps_s], [0, 1], (len(rows) - 1, len(rows))
    ).tocsr()
    changes = velocities[1:] - velocities[:-1]
    roughness = changes.T @ sparse.diags(2 / (wander * (steps_s[1:] + steps_s[:-1]))) @ changes
    centres = rows["centre_um"] - rows["centre_um"][0]
    shifts = (
        spsolve((sparse.diags(weights) + roughness).tocsc(), weights[:, None] * centres) - centres
    )
    # A good fit is believed even when the animal does something sudden.
    shifts *= np.minimum(1, 3 * errors_um / np.maximum(norm(shifts), 1e-9))[:, None]
    rows = spooled(rows)
    rows["centre_um"][touching] += shifts[touching]
    return rows
