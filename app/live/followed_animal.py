"""Where to look for the followed animal.

A pharynx's patches come far more often than the whole field's tracks, so the field only says where
to begin, and where to begin again once the animal is lost. A worm's patch is too small to show
another worm whole, so there the field's track leads throughout.
"""

import math
import threading
from collections import deque
from typing import NamedTuple

from gapless.tracking import LiveTrace, TrackingSettings

LOST_AFTER_S = 0.3
AGREEING_BODIES = 0.4
"""Two positions at one moment are of the same animal if they are this near."""
_SAME_MOMENT_S = 0.1
_PATH_S = 5.0  # longer than the tracks ever lag


class Place(NamedTuple):
    t_s: float
    centre_um: tuple[float, float]


class FollowedAnimal:
    """One thread calls `centre_for` and `note`, and another `compare`.

    `pass_t_s` is when a replay last began again, which makes its animals jump back. In each later
    pass the animal is taken up at `first`, the earliest place of its track.
    """

    def __init__(
        self, first: Place, now: Place, pass_t_s: float, settings: TrackingSettings
    ) -> None:
        self.trace, self.led_by_track = LiveTrace(settings, now.centre_um), not settings.calcium
        self._first, self._pass_t_s = first._replace(t_s=first.t_s - pass_t_s), pass_t_s
        self._reach_um = AGREEING_BODIES * settings.length_um
        self._lock, self._path = threading.Lock(), deque[Place]()
        self._centre_um: tuple[float, float] | None = now.centre_um
        self._begun_t_s: float | None = None

    @property
    def present(self) -> bool:
        """Whether it has been seen lately."""
        return bool(self._path)

    def position_um(self, t_s: float) -> tuple[float, float] | None:
        """Where it was, if it has been followed ever since."""
        with self._lock:
            nearest = min(self._path, key=lambda place: abs(place.t_s - t_s), default=None)
        return nearest.centre_um if nearest and abs(nearest.t_s - t_s) <= _SAME_MOMENT_S else None

    def centre_for(self, t_s: float, pass_t_s: float) -> tuple[float, float] | None:
        """Where to look in a frame, unless nothing vouches for what would be found there."""
        with self._lock:
            if pass_t_s > self._pass_t_s:
                late_s = t_s - pass_t_s - self._first.t_s
                self._look_at(self._first.centre_um if 0 <= late_s <= LOST_AFTER_S else None)
                self._pass_t_s = pass_t_s if late_s >= 0 else self._pass_t_s
            elif self._begun_t_s is not None:
                last_s = self._path[-1].t_s if self._path else self._begun_t_s
                if t_s - last_s > LOST_AFTER_S:
                    self._look_at(None)
            if self._centre_um and self._begun_t_s is None:
                self._begun_t_s = t_s
                self.trace.move_to(self._centre_um)
            return self._centre_um

    def note(self, t_s: float, seen_um: tuple[float, float] | None) -> None:
        """Take what was found where `centre_for` said."""
        with self._lock:
            if seen_um and self._begun_t_s is not None:
                self._centre_um = seen_um
                self._path.append(Place(t_s, seen_um))
                while self._path[0].t_s < t_s - _PATH_S:
                    self._path.popleft()

    def compare(self, now: Place | None, pass_t_s: float) -> None:
        """Take the newest place of its track in the whole field, if it has one."""
        if now is None or pass_t_s > self._pass_t_s:
            return
        here_um = self.position_um(now.t_s) if self.led_by_track else None
        with self._lock:
            astray = here_um and math.dist(here_um, now.centre_um) > self._reach_um
            if astray or self._centre_um is None:
                self._look_at(now.centre_um)

    def _look_at(self, centre_um: tuple[float, float] | None) -> None:
        self._path.clear()
        self._centre_um, self._begun_t_s = centre_um, None
