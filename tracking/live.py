"""Tracking on the live preview: the recording's method, over the last few seconds."""

import itertools
import threading
from collections import deque

import numpy as np
import pandas as pd

from gapless.optics import Instrument
from gapless.storage import ReconstructedFrame, TiledImage
from gapless.tracking import evidence
from gapless.tracking.curves import Floats, lengths
from gapless.tracking.detection.detection import detect
from gapless.tracking.features.behaviour import speeds_um_s
from gapless.tracking.linking.identity import rejoined
from gapless.tracking.linking.tracker import Tracker
from gapless.tracking.observations import PARTIAL, STATES, Rows, Tracks, by_particle
from gapless.tracking.settings import TrackingSettings

_NUMBERS = ["frame", "t_s", "particle", "y_um", "x_um", "speed_um_s", "brightness", "length_um"]
_HISTORY_S = 120.0
_WINDOW_S = 8.0  # which holds a crossing, and some of each track on both sides
_REVIEW_S, _JUDGING_S = 0.5, 3.0
_STRIDE_S = 1.5  # over less, the previews' jitter would count as travel


class Window:
    """Follows bodies through images as they come, and names those that are animals."""

    def __init__(self, settings: TrackingSettings) -> None:
        self._settings = settings
        self.instrument: Instrument | None = None
        self._tracker, self._times_s = Tracker(settings), deque[float]()
        self._tracks: Tracks = {}
        self._fresh: list[Rows] = []
        self._track_of: dict[int, int] = {}
        self._signs: dict[int, evidence.Signs] = {}
        self._ids: dict[int, int] = {}
        self._numbers, self._unused_ids = itertools.count(), itertools.count()
        self._reviewed_s = self._judged_s = -np.inf

    def add(self, image: TiledImage, frame: int, t_s: float) -> Rows:
        """The rows of an image's animals, by rising track ID."""
        rows = self._tracker.link(detect(image, self._settings), frame, t_s)
        models = rows["model"].tolist()
        born = [model for model in models if model not in self._track_of]
        self._track_of |= dict(zip(born, self._numbers, strict=False))
        rows["particle"] = [self._track_of[model] for model in models]
        self._fresh.append(rows.copy())
        self._times_s.append(t_s)
        if born or t_s - self._reviewed_s >= _REVIEW_S:
            self._review(t_s)
        rows["particle"] = [self._ids.get(self._track_of[model], -1) for model in models]
        return np.sort(rows[rows["particle"] >= 0], order="particle")

    def _review(self, t_s: float) -> None:
        """Settle who is who."""
        settings, self._reviewed_s = self._settings, t_s
        while len(self._times_s) > 2 and self._times_s[0] < t_s - _WINDOW_S:
            self._times_s.popleft()
        fresh, self._fresh = by_particle(np.concatenate(self._fresh)), []
        tracks = {}
        for name in sorted(self._tracks.keys() | fresh.keys()):
            rows = _chained([each[name] for each in (self._tracks, fresh) if name in each])
            if len(rows := rows[np.searchsorted(rows["t_s"], self._times_s[0]) :]):
                tracks[name] = rows
        times_s = np.array(self._times_s)
        parts, _ = rejoined(tracks, times_s, settings)
        self._tracks = tracks = {name: _chained(each) for name, each in parts.items()}
        by_age = sorted(tracks, key=lambda name: tracks[name]["t_s"][-1])
        self._track_of = {int(tracks[name]["model"][-1]): name for name in by_age}
        self._judge(times_s)

    def _judge(self, times_s: Floats) -> None:
        """An animal stays one while it is hidden or coiled, unless it turns out a faint mark."""
        settings, tracks, t_s = self._settings, self._tracks, times_s[-1]
        self._ids = {name: each for name, each in self._ids.items() if name in tracks}
        self._signs = {name: self._signs[name] for name in self._ids}
        if again := t_s - self._judged_s >= _JUDGING_S:
            self._judged_s = t_s
        present = (name for name, rows in tracks.items() if rows["t_s"][-1] == t_s)
        judged = [name for name in present if again or name not in self._ids]
        for name in judged:
            new, old = evidence.signs(tracks[name], times_s, settings), self._signs.get(name)
            self._signs[name] = new.after(old) if old else new
        alive = self._tracker.alive or bool(self._ids)
        refused = evidence.objections(tracks, self._signs, judged, alive, self.instrument, settings)
        animals = [name for name in judged if name not in refused and name not in self._ids]
        self._ids = {name: each for name, each in self._ids.items() if name not in refused}
        self._ids |= dict(zip(animals, self._unused_ids, strict=False))


def _chained(parts: list[Rows]) -> Rows:
    """NumPy would first compare the parts' types field by field, which costs more than copying."""
    return np.frombuffer(bytearray().join(part.tobytes() for part in parts), parts[0].dtype)


class LiveTracker:
    """Follows animals through previews that come at any intervals.

    One thread calls `update`; any may call `tails` and `reset`.

    Args:
        settings: By default those for adults.
        instrument: The microscope, by whose spots a ghost is told from a dim animal.
    """

    def __init__(
        self, settings: TrackingSettings | None = None, instrument: Instrument | None = None
    ) -> None:
        self.settings, self.instrument = settings or TrackingSettings(), instrument
        self._history: deque[tuple[float, Floats]] = deque()
        self._lock = threading.Lock()
        self.reset()

    def update(self, frame: ReconstructedFrame) -> pd.DataFrame:
        """One row for each animal found in this frame.

        The columns are `frame`, `t_s`, `particle`, `y_um`, `x_um`, `speed_um_s` (over the last
        1.5 s), `brightness` (mean counts), `length_um` and `state` (`seen`, `contact` or
        `partial`). A frame that is older than the last one starts the tracks afresh.

        Args:
            frame: A preview.
        """
        with self._lock:
            restarted = bool(self._history) and frame.t_s < self._history[-1][0]
        if restarted:
            self.reset()
        window, paths = self._window, self._paths
        window.instrument = self.instrument
        rows = window.add(frame.image, frame.number, frame.t_s)
        speeds, latest = [], dict[int, list[tuple[float, ...]]]()
        middles_um = rows["midline_um"].mean(axis=1).tolist()
        for row, middle_um in zip(rows[["particle", "state"]].tolist(), middles_um, strict=True):
            path = [] if row[1] == PARTIAL else paths.get(row[0], [])
            while len(path) > 1 and path[1][0] <= frame.t_s - _STRIDE_S:
                del path[0]
            places = np.array([*path, (frame.t_s, *middle_um)])
            speeds.append(speeds_um_s(places[:, 0], places[:, 1:], 2 * _STRIDE_S)[-1])
            latest[row[0]] = [] if row[1] == PARTIAL else [*path, (frame.t_s, *middle_um)]
        paths.clear()
        paths.update(latest)
        sizes_um = lengths(rows["midline_um"])
        columns = (rows[name] for name in ("frame", "t_s", "particle", "centre_um"))
        numbers = np.column_stack([*columns, speeds, rows["brightness"], sizes_um, rows["state"]])
        with self._lock:
            if window is self._window:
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
            self._window = Window(self.settings)
            self._paths: dict[int, list[tuple[float, ...]]] = {}
            self._history.clear()


def _table(numbers: Floats) -> pd.DataFrame:
    columns = {
        name: values.astype(np.int64) if name in ("frame", "particle") else values
        for name, values in zip(_NUMBERS, numbers.T, strict=False)
    }
    return pd.DataFrame(columns | {"state": np.array(STATES)[numbers[:, -1].astype(int)]})
