"""One followed animal's live trace, from images of its own patch."""

import math
import threading
from collections import deque
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gapless.storage import TiledImage
from gapless.tracking.curves import Floats
from gapless.tracking.features import calcium
from gapless.tracking.linking.tracker import Detection, Tracker
from gapless.tracking.settings import TrackingSettings
from gapless.tracking.timeline import filmed_steps_s, usual_step_s

_HISTORY_S = 120.0
_LOST_S, _NEAR = 0.25, 1.5  # after so long, an animal within so many lengths is taken for it
_TRACKING_S = 0.08  # a pharynx's light is wanted in every frame, and its posture only this often
_BRIDGED_S = 0.13
_APERTURE = 1.1  # widths from the midline


class Trace(NamedTuple):
    """One animal's recent ΔF/F and pumps."""

    times_s: Floats
    dff: Floats
    pumps_s: Floats
    pump_rate_hz: float
    """NaN until there is a second of trace, while it is measured too seldom, and in darkfield."""
    rate_fps: float
    """How often the animal is measured."""
    touched: bool = False
    """Whether it touched another in this time, after which the trace may be that one's."""
    covered: float = 1.0
    """The share of this time that lies outside the trace's gaps. The pump rate is of that alone."""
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
        self._settings, self._tracker = settings, Tracker(settings)
        self._centre_um: Floats = np.array(centre_um, float)
        self._own: Detection | None = None
        self._others: list[Detection] = []
        self._velocity_um_s = np.zeros(2)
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
                self._tracker, self._own = Tracker(self._settings), None
        period_s = _TRACKING_S / 2 if self._own and self._own.contact else _TRACKING_S
        between = self._settings.calcium and self._own and t_s - self._seen_s < period_s
        if not (own := self._own if between else self._track(image, t_s)):
            return None
        shift_um = self._velocity_um_s * (t_s - self._seen_s)
        light = own.light
        if self._settings.calcium:
            lines_um = [each.midline_um + shift_um * (each is own) for each in (own, *self._others)]
            light = _light_along(image, lines_um, _APERTURE * self._settings.width_um)
        with self._lock:
            self._samples.append((t_s, light, bool(own.contact)))
            while self._samples[0][0] < t_s - _HISTORY_S:
                self._samples.popleft()
        y_um, x_um = (own.centre_um + shift_um).tolist()
        return y_um, x_um

    def _track(self, image: TiledImage, t_s: float) -> Detection | None:
        detections, last = self._tracker.update(image, t_s), self._own
        own = next((each for each in detections if last and each.animal is last.animal), None)
        if own:
            latest_um_s = (own.centre_um - self._centre_um) / (t_s - self._seen_s)
            self._velocity_um_s += (latest_um_s - self._velocity_um_s) / 3
        elif last and any(each.animal.particle == last.animal.particle for each in detections):
            # The tracker has passed its name on: what it took for one animal was two.
            self._note_contact(since_s=t_s - last.animal.followed_s - _LOST_S)
            own, self._velocity_um_s = min(detections, key=self._distance_um), np.zeros(2)
        elif last is None or t_s - self._seen_s > _LOST_S:
            reach_um = _NEAR * self._settings.length_um
            neighbours = {
                each.animal
                for each in self._others
                if last and not (last.contact and each.contact == last.contact)
            }
            near = [
                each
                for each in detections
                if each.animal not in neighbours and self._distance_um(each) < reach_um
            ]
            own, self._velocity_um_s = min(near, key=self._distance_um, default=None), np.zeros(2)
        if own:
            self._own, self._others = own, [each for each in detections if each is not own]
            self._centre_um, self._seen_s = own.centre_um, t_s
        return own

    def move_to(self, centre_um: Sequence[float], since_s: float = math.inf) -> None:
        """Say where the animal is after it was lost. Call this from the thread that calls `add`.

        Args:
            centre_um: Its place, (y, x).
            since_s: From this time on the trace was another animal's, and is dropped.
        """
        self._centre_um, self._own = np.array(centre_um, float), None
        self._tracker = Tracker(self._settings)
        with self._lock:
            while self._samples and self._samples[-1][0] >= since_s:
                self._samples.pop()

    def turn_round(self, backwards: "LiveTrace", origin_s: float) -> None:
        """Go on from where another trace has led back to, with what that knows of the animals.

        Call this from the thread that calls `add`.

        Args:
            backwards: One that was given a video backwards, with its times negated.
            origin_s: The time in this trace of that video's time 0.
        """
        if not (own := backwards._own):
            return
        known = [
            replace(each, animal=each.animal.turned_round(origin_s))
            for each in (own, *backwards._others)
        ]
        self._own, *self._others = known
        self._tracker = Tracker(self._settings, [each.animal for each in known])
        self._centre_um, self._seen_s = own.centre_um, origin_s - backwards._seen_s
        self._velocity_um_s = -backwards._velocity_um_s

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
        filled_s = _bridged(times_s, step_s)
        filled, touches = (
            np.interp(filled_s, times_s, each) if step_s else each for each in (dff, touching)
        )
        pumps_s, _ = calcium.find_pumps(filled_s, filled, touches > 0, step_s, settings)
        rate_hz = calcium.rate_between_gaps_hz(filled_s, pumps_s, step_s)
        if not (settings.calcium and calcium.resolves_pumps(step_s, settings)):
            rate_hz = math.nan
        rate_fps = covered = 0.0
        if step_s:
            span_s = float(np.ptp(times_s))
            rate_fps = (len(times_s) - 1) / span_s
            covered = float(filmed_steps_s(filled_s, step_s).sum()) / span_s
        too_seldom = 1.001 * rate_fps < covered * calcium.catching_fps(settings)
        touched = bool(touching.any())
        return Trace(times_s, dff, pumps_s, rate_hz, rate_fps, touched, covered, too_seldom)

    def _note_contact(self, since_s: float) -> None:
        with self._lock:
            self._samples = deque(
                (t_s, light, touching or t_s >= since_s) for t_s, light, touching in self._samples
            )

    def _distance_um(self, detection: Detection) -> float:
        return math.dist(detection.centre_um, self._centre_um)


def _bridged(times_s: Floats, step_s: float) -> Floats:
    """The times, with more of them inside each stall that a pump's glow outlasts."""
    waits_s = np.diff(times_s)
    stalls = np.flatnonzero((waits_s > 1.5 * step_s) & (waits_s <= _BRIDGED_S))
    inside_s = times_s[stalls, None] + waits_s[stalls, None] * (0.25, 0.5, 0.75)
    return np.sort(np.append(times_s, inside_s))


def _light_along(image: TiledImage, midlines_um: list[Floats], reach_um: float) -> float:
    """The light within reach of the first midline, and no nearer to another, in counts × µm²."""
    size, pixel_um = image.tile_size, image.grid.pixel_um
    ends_um = midlines_um[0].min(axis=0) - reach_um, midlines_um[0].max(axis=0) + reach_um
    first, last = image.grid.to_pixels(np.array(ends_um)) // size
    near = ((image.places >= first) & (image.places <= last)).all(axis=1)
    tiles, corners = image.tiles[near], image.places[near] * size @ np.array([1, 1j])
    tile, y, x = np.nonzero(tiles > 0)
    points = (corners[tile] + (y + 1j * x)).astype(np.complex64)
    own, *others = (
        np.abs(points - nodes.astype(np.complex64)[:, None]).min(axis=0)
        for nodes in (image.grid.to_pixels(line[::3]) @ np.array([1, 1j]) for line in midlines_um)
    )
    kept = own <= np.min([np.full_like(own, reach_um / pixel_um), *others], axis=0)
    return float(tiles[tile, y, x][kept].sum()) * pixel_um**2
