"""One followed animal's live trace, from images of its own patch."""

import math
import threading
from collections import deque
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gapless.sampling import usual_step_s
from gapless.storage import TiledImage
from gapless.tracking.curves import Floats, norm
from gapless.tracking.features import calcium
from gapless.tracking.live import Window
from gapless.tracking.observations import CONTACT, PARTIAL
from gapless.tracking.settings import TrackingSettings
from gapless.tracking.timeline import filmed_steps_s

_HISTORY_S = 120.0
_NEAR = 0.75  # lengths from where it was said to be
_BRIDGED_S = 0.13
ENOUGH_COVERED = 0.85  # pumps come in bouts, so the rate in less may not be that of the whole


class Trace(NamedTuple):
    """One animal's recent ΔF/F and pumps."""

    times_s: Floats
    dff: Floats
    pumps_s: Floats
    pump_rate_hz: float
    """NaN unless it was measured alone, and often enough, for nearly all of this time."""
    rate_fps: float
    """How often the animal is measured."""
    touched: bool = False
    """Whether it touched another in this time."""
    covered: float = 1.0
    """The share of this time in which it was measured alone."""
    too_seldom: bool = False
    """Whether pumps may fall between its measurements, even outside the gaps."""


class LiveTrace:
    """Follows one animal through images of its own patch, and counts its pumps.

    One thread calls `add`; any may call `recent`.

    Args:
        settings: What the animal is like.
        centre_um: Where it is now, (y, x).
    """

    def __init__(self, settings: TrackingSettings, centre_um: Sequence[float]) -> None:
        self._settings, self._samples = settings, deque[tuple[float, float, bool]]()
        self._lock, self._frames = threading.Lock(), 0
        self._centre_um: list[float]
        self._particle: int | None
        self.move_to(centre_um)

    def add(self, image: TiledImage, t_s: float) -> tuple[float, float] | None:
        """Measure the animal, and return its centre (y, x) in µm, or None if it is not there.

        Args:
            image: A patch round the animal's last centre.
            t_s: The frame's time. One that is older than the last starts the trace afresh.
        """
        if self._samples and t_s <= self._samples[-1][0]:
            self.move_to(self._centre_um, since_s=t_s)
        self._frames += 1
        rows = self._window.add(image, self._frames, t_s)
        if self._particle is None and len(rows):
            distances_um = norm(rows["centre_um"] - self._centre_um)
            if distances_um.min() < _NEAR * self._settings.length_um:
                self._particle = rows["particle"][distances_um.argmin()]
        for own in rows[rows["particle"] == self._particle]:
            y_um, x_um = self._centre_um = own["centre_um"].tolist()
            with self._lock:
                if own["state"] != PARTIAL:
                    self._samples.append((t_s, own["light"], own["state"] == CONTACT))
                while self._samples and self._samples[0][0] < t_s - _HISTORY_S:
                    self._samples.popleft()
            return y_um, x_um
        return None

    def move_to(self, centre_um: Sequence[float], since_s: float = math.inf) -> None:
        """Say where the animal is after it was lost. Call this from the thread that calls `add`.

        Args:
            centre_um: Its place, (y, x).
            since_s: From this time on the trace was another animal's, and is dropped.
        """
        # Whatever lies there was chosen as an animal, and a patch is too small to judge it by.
        self._window = Window(self._settings.replace(track_anything=True, min_duration_s=0))
        self._centre_um, self._particle = list(centre_um), None
        with self._lock:
            while self._samples and self._samples[-1][0] >= since_s:
                self._samples.pop()

    def recent(self, seconds: float = 10.0) -> Trace:
        """The latest part of the trace.

        Args:
            seconds: How far back to go; two minutes at most.
        """
        with self._lock:
            samples = list(self._samples)
        recent = [sample for sample in samples if sample[0] >= samples[-1][0] - seconds]
        times_s, light, touching = np.array(recent, float).reshape(-1, 3).T
        return trace_of(times_s, light, touching, self._settings)


def trace_of(times_s: Floats, light: Floats, touching: Floats, settings: TrackingSettings) -> Trace:
    """From an animal's light, and 1 or 0 for whether it touched another, at uneven times."""
    step_s = usual_step_s(times_s)
    dff = calcium.delta_f_over_f(times_s, light, step_s)
    filled_s = _bridged(times_s, step_s)
    filled, touches = (np.interp(filled_s, times_s, e) if step_s else e for e in (dff, touching))
    pumps_s, _ = calcium.find_pumps(filled_s, filled, touches > 0, step_s, settings)
    alone_s = filled_s[touches == 0]
    rate_fps = covered = 0.0
    if step_s:
        span_s = float(np.ptp(times_s))
        rate_fps = (len(times_s) - 1) / span_s
        covered = float(filmed_steps_s(alone_s, step_s).sum()) / span_s
    too_seldom = settings.calcium and 1.001 * rate_fps < covered * calcium.catching_fps(settings)
    rate_hz = math.nan
    if settings.calcium and covered >= ENOUGH_COVERED and not too_seldom:
        rate_hz = calcium.rate_between_gaps_hz(alone_s, pumps_s, step_s)
    touched = bool(touching.any())
    return Trace(times_s, dff, pumps_s, rate_hz, rate_fps, touched, covered, too_seldom)


def _bridged(times_s: Floats, step_s: float) -> Floats:
    """The times, with more of them inside each stall that a pump's glow outlasts."""
    waits_s = np.diff(times_s)
    stalls = np.flatnonzero((waits_s > 1.5 * step_s) & (waits_s <= _BRIDGED_S))
    inside_s = times_s[stalls, None] + waits_s[stalls, None] * (0.25, 0.5, 0.75)
    return np.sort(np.append(times_s, inside_s))
