"""Tracking on the live preview."""

import math
import threading
from collections import deque
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd

from gapless.storage import ReconstructedFrame
from gapless.tracking.curves import Floats
from gapless.tracking.linking.animal import Animal
from gapless.tracking.linking.tracker import Detection, Tracker
from gapless.tracking.settings import TrackingSettings

_NUMBERS = ["frame", "t_s", "particle", "y_um", "x_um", "speed_um_s", "brightness", "length_um"]
_HISTORY_S = 120.0
_STRIDE_S = 1.5  # over less, the body's sway and the previews' jitter would count as travel
_SMOOTHING_S = 0.7


class _Pace:
    """One animal's speed over its last stride, smoothed once it has gone a whole one."""

    def __init__(self, t_s: float, centre_um: Floats) -> None:
        self._places, self.speed_um_s = deque([(t_s, centre_um)]), 0.0

    def add(self, t_s: float, centre_um: Floats) -> None:
        places = self._places
        if (step_s := t_s - places[-1][0]) <= 0:
            return
        settled = places[-1][0] - places[0][0] >= _STRIDE_S
        while len(places) > 1 and places[1][0] <= t_s - _STRIDE_S:
            places.popleft()
        latest_um_s = math.dist(centre_um, places[0][1]) / (t_s - places[0][0])
        places.append((t_s, centre_um))
        share = step_s / (step_s + _SMOOTHING_S) if settled else 1.0
        self.speed_um_s += share * (latest_um_s - self.speed_um_s)


class LiveTracker:
    """Follows animals through previews that come at any intervals.

    One thread calls `update`; any may call `tails` and `reset`.

    Args:
        settings: By default those for adults.
    """

    def __init__(self, settings: TrackingSettings | None = None) -> None:
        self.settings = settings or TrackingSettings()
        self._tracker = Tracker(self.settings)
        self._paces: WeakKeyDictionary[Animal, _Pace] = WeakKeyDictionary()
        self._history: deque[tuple[float, Floats]] = deque()
        self._lock = threading.Lock()

    def update(self, frame: ReconstructedFrame) -> pd.DataFrame:
        """One row for each animal found in this frame.

        The columns are `frame`, `t_s`, `particle`, `y_um`, `x_um`, `speed_um_s` (smoothed, so
        about 1.5 s behind), `brightness` (mean counts), `length_um` and `state` (`seen` or
        `contact`). A frame that is older than the last one starts the tracks afresh.

        Args:
            frame: A preview.
        """
        with self._lock:
            restarted = bool(self._history) and frame.t_s < self._history[-1][0]
        if restarted:
            self.reset()
        tracker = self._tracker
        detections = tracker.update(frame.image, frame.t_s)
        rows = [
            (
                frame.number,
                frame.t_s,
                detection.animal.particle,
                *detection.centre_um,
                self._speed_um_s(detection, frame.t_s),
                detection.brightness,
                detection.animal.body.length_um,
                detection.contact,
            )
            for detection in detections
        ]
        numbers = np.array(rows, np.float64).reshape(-1, len(_NUMBERS) + 1)
        with self._lock:
            if tracker is self._tracker:
                self._history.append((frame.t_s, numbers))
                while self._history[0][0] < frame.t_s - _HISTORY_S:
                    self._history.popleft()
        return _table(numbers)

    def tails(self, seconds: float) -> pd.DataFrame:
        """The latest rows, oldest first.

        Args:
            seconds: How far back to go; two minutes at most.
        """
        with self._lock:
            history = list(self._history)
        recent = [numbers for t_s, numbers in history if t_s >= history[-1][0] - seconds]
        return _table(np.concatenate([np.empty((0, len(_NUMBERS) + 1)), *recent]))

    def reset(self) -> None:
        """Forget every animal."""
        with self._lock:
            self._tracker = Tracker(self.settings)
            self._history.clear()

    def _speed_um_s(self, detection: Detection, t_s: float) -> float:
        pace = self._paces.setdefault(detection.animal, _Pace(t_s, detection.centre_um))
        pace.add(t_s, detection.centre_um)
        return pace.speed_um_s


def _table(numbers: Floats) -> pd.DataFrame:
    columns = {
        name: values.astype(np.int64) if name in ("frame", "particle") else values
        for name, values in zip(_NUMBERS, numbers.T, strict=False)
    }
    return pd.DataFrame(columns | {"state": np.where(numbers[:, -1] > 0, "contact", "seen")})
