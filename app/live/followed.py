"""Where the followed animal is, and whether it is surely the one that was chosen.

Its own patches come far more often than the whole field's tracks. So a track only says where to
begin: once the two have agreed outside a contact, the patches decide, for as long as they miss
nothing. A worm's patch, though, is too small to show another worm whole, and loses about one
crossing in eight. So there the track decides for as long as it lasts.
"""

import math
import threading
from collections import deque
from typing import NamedTuple

from gapless.recon.solver.following import Overview
from gapless.storage import TiledImage
from gapless.tracking import LiveTrace, TrackingSettings

LOST_AFTER_S = 0.3
AGREEING_BODIES = 0.4
"""Two positions at one moment are of the same animal if they are this near."""
_SAME_MOMENT_S = 0.1
_STEP_BACK_S, _STEP_IN_CONTACT_S, _GONE_S = 0.09, 0.045, 0.2
_PATH_S = 5.0  # longer than the tracks ever lag
_TRACKS_LAG_UM = 400.0  # how far a fast animal gets between two updates of the field's tracks


class Place(NamedTuple):
    t_s: float
    centre_um: tuple[float, float]
    touching: bool = False
    """Whether it touches another there, so that a patch which begins there may mistake the two."""


class WayBack:
    """Traces an animal backwards through a replay. Its times count from the start of a pass."""

    def __init__(self, chosen: Place, settings: TrackingSettings) -> None:
        self.chosen = self.earliest = self._proven = chosen
        self._settings, self.trace = settings, LiveTrace(settings, chosen.centre_um)
        self.overview: Overview | None = None
        """Of the earliest frame. Solving it anew in each pass could take long enough to lose it."""
        self.next_s = chosen.t_s if math.isfinite(chosen.t_s) else None
        """When to look next, round the `earliest` place, unless the way has ended."""

    @property
    def under_way(self) -> bool:
        return self.next_s is not None and self.earliest != self.chosen

    def add(self, image: TiledImage, t_s: float) -> None:
        seen_um, touching = self.trace.add(image, -t_s), self.trace.recent(0).touched
        if seen_um:
            self.earliest = Place(t_s, seen_um, touching)
        goes_on = t_s > 0 and self.earliest.t_s - t_s < _GONE_S
        step_s = _STEP_IN_CONTACT_S if touching else _STEP_BACK_S
        self.next_s = max(t_s - step_s, 0.0) if goes_on else None

    def prove(self) -> None:
        """A pass that began at the earliest place has led to the chosen one."""
        if not self.earliest.touching:
            self._proven = self.earliest

    def abandon(self) -> None:
        """Keep only what an earlier pass has proved, and should that fail too, nothing."""
        self.earliest, self._proven, self.next_s = self._proven, self.chosen, None
        self.trace = LiveTrace(self._settings, self.earliest.centre_um)


class FollowedAnimal:
    """One thread calls `centre_for` and `note` and extends the `way_back`, and another `compare`.

    `pass_t_s` is when a replay last began again, which makes its animals jump back.
    """

    def __init__(self, start: Place, pass_t_s: float, settings: TrackingSettings) -> None:
        self.trace = LiveTrace(settings, start.centre_um)
        self.confirmed = False
        self.led_by_track = False
        """Whether its track is believed before its patches, should the two part."""
        self._settings, self._body_um, self._pass_t_s = settings, settings.length_um, pass_t_s
        self._lock = threading.Lock()
        self._path: deque[Place] = deque()
        self._centre_um, self._tried_t_s, self._missing_t_s = start.centre_um, start.t_s, math.inf
        self._restart_t_s: float | None = None
        self._paused = self._unchecked = False
        self.way_back = WayBack(start._replace(t_s=start.t_s - pass_t_s), settings)

    @property
    def present(self) -> bool:
        """Whether it has been seen lately."""
        with self._lock:
            return bool(self._path) and not self._paused

    def position_um(self, t_s: float) -> tuple[float, float] | None:
        """Where it was, if it is confirmed and has been followed ever since."""
        with self._lock:
            return self._at(t_s) if self.confirmed else None

    def centre_for(self, t_s: float, pass_t_s: float) -> tuple[float, float] | None:
        """Where to look in a frame, unless nothing vouches for what would be found there."""
        with self._lock:
            if pass_t_s > t_s or (pass_t_s > self._pass_t_s and not self._resume(t_s, pass_t_s)):
                return None
            if self._restart_t_s is not None:
                self.trace.move_to(self._centre_um, since_s=self._restart_t_s)
                if self._unchecked and self._path:
                    self.trace.turn_round(self.way_back.trace, self._pass_t_s)
                self._restart_t_s = None
            return None if self._paused else self._centre_um

    def note(self, t_s: float, seen_um: tuple[float, float] | None) -> None:
        """Take what was found where `centre_for` said."""
        with self._lock:
            if self._restart_t_s is not None:
                return
            path, self._tried_t_s = self._path, t_s
            self._missing_t_s = math.inf if seen_um else min(self._missing_t_s, t_s)
            if path and t_s - path[-1].t_s > LOST_AFTER_S:
                path.clear()
                self.confirmed = False
            if seen_um:
                self._centre_um = seen_um
                path.append(Place(t_s, seen_um))
                while path[0].t_s < t_s - _PATH_S:
                    path.popleft()
            if self._unchecked and t_s - self._pass_t_s >= self.way_back.chosen.t_s:
                self._check_way_back(t_s)

    def compare(self, now: Place | None, pass_t_s: float) -> None:
        """Take the newest place of its track in the whole field, if it has one."""
        with self._lock:
            if pass_t_s > self._pass_t_s:
                return
            if self.confirmed and not (now and self.led_by_track):
                if now and not now.touching and self._passed(now):
                    self.led_by_track = not self._settings.calcium
                return
            if now is None:
                self._paused = True
            elif self._paused or self._tried_t_s - self._missing_t_s > LOST_AFTER_S:
                self._restart(now.centre_um)
            elif here_um := self._at(now.t_s):
                if not self._agree(here_um, now.centre_um):
                    self._restart(now.centre_um, self._path[0].t_s)
                elif now.touching:
                    self.confirmed = False
                else:
                    self._confirm(now)
            elif math.dist(self._centre_um, now.centre_um) > max(self._body_um, _TRACKS_LAG_UM):
                self._restart(now.centre_um)

    def _confirm(self, now: Place) -> None:
        self.confirmed, self.led_by_track = True, not self._settings.calcium
        if self.way_back.chosen.touching:
            self.way_back = WayBack(now._replace(t_s=now.t_s - self._pass_t_s), self._settings)
            self._unchecked = False

    def _passed(self, place: Place) -> bool:
        here_um = self._at(place.t_s)
        return here_um is not None and self._agree(here_um, place.centre_um)

    def _at(self, t_s: float) -> tuple[float, float] | None:
        nearest = min(self._path, key=lambda place: abs(place.t_s - t_s), default=None)
        return nearest.centre_um if nearest and abs(nearest.t_s - t_s) <= _SAME_MOMENT_S else None

    def _agree(self, one_um: tuple[float, float], other_um: tuple[float, float]) -> bool:
        return math.dist(one_um, other_um) <= AGREEING_BODIES * self._body_um

    def _restart(self, centre_um: tuple[float, float], wrong_t_s: float = math.inf) -> None:
        """Look elsewhere, and drop what was measured from `wrong_t_s` on."""
        self._path.clear()
        self._centre_um, self._restart_t_s, self._missing_t_s = centre_um, wrong_t_s, math.inf
        self._paused = self.confirmed = False

    def _resume(self, t_s: float, pass_t_s: float) -> bool:
        """Take it up in a new pass, once that has come to where its way back has led."""
        self._path.clear()
        self.confirmed, way, within_s = False, self.way_back, t_s - pass_t_s
        ahead = [each for each in (way.earliest, way.chosen) if within_s - each.t_s <= LOST_AFTER_S]
        if ahead and within_s < ahead[0].t_s:
            return False
        self._pass_t_s, self._paused, self._unchecked = pass_t_s, True, False
        if ahead:
            self._unchecked = ahead[0] != way.chosen
            self._go_on_from(ahead[0], t_s)
        return True

    def _check_way_back(self, t_s: float) -> None:
        """It must lead to the place that was chosen, or it has changed over to another animal."""
        self._unchecked, chosen = False, self.way_back.chosen
        agrees = self.confirmed and self._agree(self._centre_um, chosen.centre_um)
        if agrees:
            self.way_back.prove()
        elif t_s - self._pass_t_s - chosen.t_s <= LOST_AFTER_S:
            self.way_back.abandon()
            self._go_on_from(chosen, t_s, self._pass_t_s)

    def _go_on_from(self, place: Place, t_s: float, wrong_t_s: float = math.inf) -> None:
        self._restart(place.centre_um, wrong_t_s)
        self._path.append(Place(t_s, place.centre_um))
        self.confirmed, self.led_by_track = True, False
