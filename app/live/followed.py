"""Where the followed animal is, and whether it is surely the one that was chosen.

Its own patches come far more often than the whole field's tracks. So a track only says where to
begin: once the two have agreed, the patches decide, for as long as they miss nothing.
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
_WRONG_HOMES = 2  # are tried at most, since each shows another animal for a while
_PATH_S = 5.0  # longer than the tracks ever lag
_TRACKS_LAG_UM = 400.0  # how far a fast animal gets between two updates of the field's tracks


class Place(NamedTuple):
    t_s: float
    centre_um: tuple[float, float]


class FollowedAnimal:
    """One thread calls `centre_for` and `note`, and another `compare`.

    `pass_t_s` is when a replay last began again, which makes its animals jump back.
    """

    def __init__(self, start: Place, pass_t_s: float, settings: TrackingSettings) -> None:
        self.trace = LiveTrace(settings, start.centre_um)
        self.confirmed = False
        self._body_um, self._pass_t_s = settings.length_um, pass_t_s
        self._lock = threading.Lock()
        self._path: deque[Place] = deque()
        self._centre_um, self._tried_t_s, self._missing_t_s = start.centre_um, start.t_s, math.inf
        self._restart_t_s: float | None = None
        self._paused = self._unchecked = False
        # With times within a pass: where it was chosen, and the earliest place that leads there.
        self._known = self._home = Place(start.t_s - pass_t_s, start.centre_um)
        self._spare_homes = _WRONG_HOMES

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
            if self._unchecked and t_s - self._pass_t_s >= self._known.t_s:
                self._check_home(t_s)

    def compare(self, now: Place | None, first: Place | None, pass_t_s: float) -> None:
        """Take the newest and the first place of its track in the whole field, if it has one."""
        with self._lock:
            if pass_t_s > self._pass_t_s:
                return
            if not self.confirmed:
                self._confirm(now)
            if self.confirmed:
                self._look_further_back(now, first)

    def _confirm(self, now: Place | None) -> None:
        """Confirm the patch if it holds its track's animal, and otherwise move it there."""
        if now is None:
            self._paused = True
        elif self._paused or self._tried_t_s - self._missing_t_s > LOST_AFTER_S:
            self._restart(now.centre_um)
        elif here_um := self._at(now.t_s):
            self.confirmed = self._agree(here_um, now.centre_um)
            if not self.confirmed:
                self._restart(now.centre_um, self._path[0].t_s)
        elif math.dist(self._centre_um, now.centre_um) > max(self._body_um, _TRACKS_LAG_UM):
            self._restart(now.centre_um)

    def _look_further_back(self, now: Place | None, first: Place | None) -> None:
        """Move its home to where its track began. That may be sooner in a later pass."""
        if now and first and self._spare_homes and not self._unchecked:
            here_um, t_s = self._at(now.t_s), first.t_s - self._pass_t_s
            sooner = 0 <= t_s < self._home.t_s - _SAME_MOMENT_S
            if sooner and here_um and self._agree(here_um, now.centre_um):
                self._home = Place(t_s, first.centre_um)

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
        """Take it up in a new pass, once that has come to where its track began."""
        self._path.clear()
        self.confirmed = False
        late_s = t_s - pass_t_s - self._home.t_s
        if late_s < 0:
            return False
        self._pass_t_s, self._paused, self._unchecked = pass_t_s, True, self._home != self._known
        if late_s <= LOST_AFTER_S:
            self._go_on_from(self._home, t_s)
        return True

    def _check_home(self, t_s: float) -> None:
        """The track that gave its home may have been another animal's at first."""
        self._unchecked, known = False, self._known
        agrees = self.confirmed and self._agree(self._centre_um, known.centre_um)
        if not agrees and t_s - self._pass_t_s - known.t_s <= LOST_AFTER_S:
            self._home, self._spare_homes = known, self._spare_homes - 1
            self._go_on_from(known, t_s, self._pass_t_s)

    def _go_on_from(self, place: Place, t_s: float, wrong_t_s: float = math.inf) -> None:
        self._restart(place.centre_um, wrong_t_s)
        self._path.append(Place(t_s, place.centre_um))
        self.confirmed = True
