"""Tracking on the live preview, and one followed animal's trace."""

import math
import threading
from collections import deque
from collections.abc import Sequence
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd

from gapless.storage import ReconstructedFrame, TiledImage
from gapless.tracking.curves import Floats
from gapless.tracking.features import calcium
from gapless.tracking.linking.animal import Animal
from gapless.tracking.linking.tracker import Detection, Tracker
from gapless.tracking.settings import TrackingSettings
from gapless.tracking.timeline import usual_step_s

_NUMBERS = ["frame", "t_s", "particle", "y_um", "x_um", "speed_um_s", "brightness", "length_um"]
_HISTORY_S = 120.0
_STRIDE_S = 1.5  # over less, the body's sway and the previews' jitter would count as travel
_SMOOTHING_S = 0.7
_LOST_S, _NEAR = 0.25, 1.5  # after so long, an animal within so many lengths is taken for it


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


class Trace(NamedTuple):
    """One animal's recent ΔF/F and pumps."""

    times_s: Floats
    dff: Floats
    pumps_s: Floats
    pump_rate_hz: float
    """NaN until there is a second of trace, and while it is measured too seldom."""
    rate_fps: float
    """How often the animal is measured."""


class LiveTrace:
    """Follows one animal through images of its own patch, and counts its pumps.

    One thread calls `add`; any may call `recent`.

    Args:
        settings: What the animal is like.
        centre_um: Where it is now, (y, x).
    """

    def __init__(self, settings: TrackingSettings, centre_um: Sequence[float]) -> None:
        self._settings, self._tracker = settings, Tracker(settings)
        self._centre_um: Floats = np.array(centre_um, float)
        self._animal: Animal | None = None
        self._seen_s = -math.inf
        self._samples: deque[tuple[float, float, bool]] = deque()
        self._lock = threading.Lock()

    def add(self, image: TiledImage, t_s: float) -> tuple[float, float] | None:
        """Measure the animal, and return its centre (y, x) in µm, or None if it is not there.

        Args:
            image: A patch round the animal's last centre.
            t_s: The frame's time. One that is older than the last starts the trace afresh.
        """
        with self._lock:
            if self._samples and t_s <= self._samples[-1][0]:
                if t_s == self._samples[-1][0]:
                    return self._centre_um[0], self._centre_um[1]
                self._samples.clear()
                self._tracker, self._animal = Tracker(self._settings), None
        detections = self._tracker.update(image, t_s)
        own = next((each for each in detections if each.animal is self._animal), None)
        if own is None and (self._animal is None or t_s - self._seen_s > _LOST_S):
            near = [
                d for d in detections if self._distance_um(d) < _NEAR * self._settings.length_um
            ]
            own = min(near, key=self._distance_um, default=None)
        if own is None:
            return None
        self._animal, self._centre_um, self._seen_s = own.animal, own.centre_um, t_s
        with self._lock:
            self._samples.append((t_s, own.light, bool(own.contact)))
            while self._samples[0][0] < t_s - _HISTORY_S:
                self._samples.popleft()
        return float(own.centre_um[0]), float(own.centre_um[1])

    def move_to(self, centre_um: Sequence[float]) -> None:
        """Say where the animal is after it was lost. The trace so far stays.

        Args:
            centre_um: Its place, (y, x). Call this from the thread that calls `add`.
        """
        self._centre_um, self._animal = np.array(centre_um, float), None
        self._tracker = Tracker(self._settings)

    def recent(self, seconds: float = 10.0) -> Trace:
        """The latest part of the trace.

        Args:
            seconds: How far back to go; two minutes at most.
        """
        with self._lock:
            samples = list(self._samples)
        recent = [sample for sample in samples if sample[0] >= samples[-1][0] - seconds]
        times_s, light, touching = np.array(recent, float).reshape(-1, 3).T
        step_s, settings = usual_step_s(times_s), self._settings
        dff = calcium.delta_f_over_f(times_s, light, step_s)
        pumps_s, _ = calcium.find_pumps(times_s, dff, touching > 0, step_s, settings)
        measured_s = float(calcium.measured_steps_s(times_s, light, step_s).sum())
        known = measured_s >= 1 and calcium.resolves_pumps(step_s, settings)
        rate_fps = (len(times_s) - 1) / float(np.ptp(times_s)) if step_s else 0.0
        return Trace(
            times_s, dff, pumps_s, len(pumps_s) / measured_s if known else math.nan, rate_fps
        )

    def _distance_um(self, detection: Detection) -> float:
        return math.dist(detection.centre_um, self._centre_um)


def _table(numbers: Floats) -> pd.DataFrame:
    columns = {
        name: values.astype(np.int64) if name in ("frame", "particle") else values
        for name, values in zip(_NUMBERS, numbers.T, strict=False)
    }
    return pd.DataFrame(columns | {"state": np.where(numbers[:, -1] > 0, "contact", "seen")})
