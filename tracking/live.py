"""Tracking on the live preview."""

import math
import threading
from collections import deque

import numpy as np
import pandas as pd

from gapless.storage import ReconstructedFrame
from gapless.tracking.curves import Floats
from gapless.tracking.follower import Follower, Sighting
from gapless.tracking.settings import TrackingSettings

_NUMBERS = ["frame", "t_s", "particle", "y_um", "x_um", "speed_um_s", "brightness", "length_um"]
_HISTORY_S = 120.0
_SPEED_S = 1.5  # previews come unevenly, so speed from one to the next is mostly jitter


class LiveTracker:
    """Follows animals through previews that come at any intervals.

    One thread calls `update`; any may call `tails` and `reset`.
    """

    def __init__(self, settings: TrackingSettings | None = None) -> None:
        self.settings = settings or TrackingSettings()
        self._follower = Follower(self.settings)
        self._history: deque[tuple[float, Floats]] = deque()
        self._lock = threading.Lock()

    def update(self, frame: ReconstructedFrame) -> pd.DataFrame:
        """One row for each animal found in this frame.

        The columns are `frame`, `t_s`, `particle`, `y_um`, `x_um`, `speed_um_s` (over 1.5 s),
        `brightness` (mean counts), `length_um` and `state` (`seen` or `contact`). A frame that is
        older than the last one starts the tracks afresh.
        """
        with self._lock:
            restarted = bool(self._history) and frame.t_s < self._history[-1][0]
        if restarted:
            self.reset()
        follower = self._follower
        sightings = follower.update(frame.image, frame.t_s)
        earlier = self._rows_before(frame.t_s - _SPEED_S)

        def speed_um_s(sighting: Sighting) -> float:
            then = earlier.get(sighting.animal.particle)
            if then is None:
                return math.hypot(*sighting.animal.motion_um_s[3:])
            return math.dist(sighting.centre_um, then[3:5]) / float(frame.t_s - then[1])

        rows = [
            (
                frame.number,
                frame.t_s,
                sighting.animal.particle,
                *sighting.centre_um,
                speed_um_s(sighting),
                sighting.brightness,
                sighting.animal.body.length_um,
                sighting.contact,
            )
            for sighting in sightings
        ]
        numbers = np.array(rows, np.float64).reshape(-1, len(_NUMBERS) + 1)
        with self._lock:
            if follower is self._follower:
                self._history.append((frame.t_s, numbers))
                while self._history[0][0] < frame.t_s - _HISTORY_S:
                    self._history.popleft()
        return _table(numbers)

    def tails(self, seconds: float) -> pd.DataFrame:
        """The rows of the last `seconds` (two minutes at most), oldest first."""
        with self._lock:
            history = list(self._history)
        recent = [numbers for t_s, numbers in history if t_s >= history[-1][0] - seconds]
        return _table(np.concatenate([np.empty((0, len(_NUMBERS) + 1)), *recent]))

    def reset(self) -> None:
        """Forget every animal."""
        with self._lock:
            self._follower = Follower(self.settings)
            self._history.clear()

    def _rows_before(self, t_s: float) -> dict[int, Floats]:
        """Each animal's row in the last preview that is no later than `t_s`."""
        with self._lock:
            rows = next((rows for then_s, rows in reversed(self._history) if then_s <= t_s), ())
        return {int(row[2]): row for row in rows}


def _table(numbers: Floats) -> pd.DataFrame:
    columns = {
        name: values.astype(np.int64) if name in ("frame", "particle") else values
        for name, values in zip(_NUMBERS, numbers.T, strict=False)
    }
    return pd.DataFrame(columns | {"state": np.where(numbers[:, -1] > 0, "contact", "seen")})
