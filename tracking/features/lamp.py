"""Steps in the pharynges' light that are the lamp's, as when a stimulus shines into the camera.

No two animals pump alike from frame to frame. So a step is the lamp's if most of them take it at
once, far more often than chance would have it, or if the plate itself takes one.
"""

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from gapless.tracking.curves import Floats
from gapless.tracking.observations import Tracks
from gapless.tracking.spool import spooled

_STEP = 0.03  # a log ratio, under which a step could make no pump
_ALIKE = 0.07  # of the step
_BEYOND_CHANCE = 5.0


def without_lamp(
    tracks: Tracks, numbers: NDArray[np.int64], plate: Floats | None
) -> tuple[Tracks, bool]:
    """The tracks with the lamp divided out of their light, and whether it had changed.

    `plate` is the brightness of the background in each frame, where the images show one.
    """
    if not tracks:
        return tracks, False
    places = {name: np.searchsorted(numbers, rows["frame"]) for name, rows in tracks.items()}
    logs = (np.log(np.where(rows["light"] > 0, rows["light"], np.nan)) for rows in tracks.values())
    own = [np.diff(each).astype(np.float32) for each in logs]
    at = np.concatenate([each[1:] for each in places.values()])

    def common(shift: float) -> tuple[Floats, NDArray[np.bool_]]:
        """Each frame's median step, and whether most agree on it, with the animals out of time."""
        rolled = [np.roll(each, int(k * shift * len(each))) for k, each in enumerate(own)]
        steps = pd.Series(np.concatenate(rolled))
        misses = (steps - steps.groupby(at).transform("median")).abs().groupby(at)
        step, miss, count = (
            each.reindex(range(len(numbers))).fillna(0).to_numpy(float)
            for each in (steps.groupby(at).median(), misses.median(), misses.count())
        )
        return step, (count > 1) & (np.abs(step) > _STEP) & (miss < _ALIKE * np.abs(step))

    step, lamps = common(0)
    chance = min((each[agreed] ** 2).sum() for each, agreed in map(common, (0.381, 0.146, 0.277)))
    lamps &= lamps.sum() > 3 and (step[lamps] ** 2).sum() > _BEYOND_CHANCE * chance
    if plate is not None:
        levels = np.log(np.maximum(plate, 1e-9))
        jumps = np.abs(np.diff(levels, prepend=levels[0]))
        lamps |= (jumps > _STEP) & (np.abs(step) > _STEP)
    if not lamps.any():
        return tracks, False
    gain, even = np.exp(np.cumsum(step * lamps)), {}
    for name, rows in tracks.items():
        even[name] = spooled(rows)
        even[name]["light"] /= gain[places[name]]
    return even, True
