"""Frames that repeat the one before exactly: a stalled camera's, or a still scene's, compressed."""

import numpy as np
from numpy.typing import NDArray

from gapless.tracking.curves import Floats, norm
from gapless.tracking.features.behaviour import LEAST_PAUSE_S, paused_um_s
from gapless.tracking.observations import Tracks, runs
from gapless.tracking.settings import TrackingSettings
from gapless.tracking.spool import spooled


def with_rests(
    tracks: Tracks,
    numbers: NDArray[np.int64],
    times_s: Floats,
    repeated: NDArray[np.bool_],
    settings: TrackingSettings,
) -> tuple[Tracks, NDArray[np.bool_]]:
    """The tracks with rows in the repeats through which the animals rested, and the filmed frames.

    The other repeats are lost time. The animals show which is which by how far they have got after
    them or, at the video's end, by how fast they went before.
    """
    if not repeated.any():
        return tracks, ~repeated
    spans, fresh = runs(repeated), np.flatnonzero(~repeated)
    speeds_um_s = np.full((len(tracks) + 1, len(spans)), np.nan)
    later = np.minimum(np.searchsorted(fresh, spans[:, 1]), len(fresh) - 1)
    pairs = fresh[[np.maximum(later - 1, 0), later]]
    for speeds, rows in zip(speeds_um_s, tracks.values(), strict=False):
        at = np.searchsorted(rows["frame"], numbers[pairs]).clip(max=len(rows) - 1)
        both = (rows["frame"][at] == numbers[pairs]).all(axis=0)
        moved_um = norm(np.diff(rows["centre_um"][at], axis=0)[0])
        speeds[both] = (moved_um / np.maximum(np.diff(times_s[pairs], axis=0)[0], 1e-9))[both]
    filmed, moving = np.ones(len(numbers), bool), paused_um_s(settings.length_um, settings)
    # A shorter way could hide no pause, and a slow animal may need several frames to cross a pixel.
    seconds = times_s[spans[:, 1] - 1] - times_s[spans[:, 0] - 1]
    lost = speeds_um_s * np.minimum(seconds / LEAST_PAUSE_S, 1) > moving
    for start, stop in spans[lost.any(axis=0)]:
        filmed[start:stop] = False
    shown = numbers[fresh[np.cumsum(~repeated) - 1]]  # the frame that each one shows
    filled = {}
    for particle, rows in tracks.items():
        places = np.flatnonzero(np.isin(shown, rows["frame"]) & filmed)
        more = rows[np.searchsorted(rows["frame"], shown[places])]
        more["frame"], more["t_s"] = numbers[places], times_s[places]
        filled[particle] = spooled(more)
    return filled, filmed
