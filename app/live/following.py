"""One animal's own patch, solved in every frame that the processor allows."""

import math
import threading
import time
from collections import deque
from dataclasses import dataclass

import numpy as np

from gapless.app.desktop.jobs import reported
from gapless.app.live.background import LiveBackground
from gapless.app.live.setup import WatchedReplay
from gapless.app.viewing.images import Pixels
from gapless.app.viewing.marks import Marks
from gapless.app.viewing.scene import close_up_view
from gapless.drivers import SensorArray
from gapless.optics import Bounds, Instrument
from gapless.recon import Reconstructor, reserve_cores
from gapless.storage import Frame, TiledImage
from gapless.tracking import LiveTrace, TrackingSettings

_POLL_S = 0.05
_RETRY_AFTER_S = 1.0
_PATCH_BODIES = 1.5
_TRACKED_BODY_PX = 48  # finer pixels cost the tracker three times as much, and hold the same light
_SCREEN_PERIOD_S = 1 / 30  # without a calcium trace, the close-up is all that a patch is for
_LOST_AFTER_S = 0.3
_TRACKS_LAG_UM = 400.0  # how far a fast animal gets between two updates of the field's tracks
_SHORTEST_PASS_S = 1.0  # in a shorter replay the animals stay near enough to keep their tracks
_ALL_BUT_ONE = 1 << 16  # cores; a patch is too small to share out


def pass_began_t_s(array: SensorArray) -> float:
    """When the animals last jumped back, as they do whenever a replay begins again."""
    if isinstance(array, WatchedReplay) and array.loop_s >= _SHORTEST_PASS_S:
        return array.pass_began_t_s
    return -math.inf


@dataclass(frozen=True, eq=False)
class Patch:
    """The followed animal in one frame."""

    track_id: int
    t_s: float
    centre_um: tuple[float, float]
    image: TiledImage
    body_um: float

    def close_up(self) -> Pixels:
        marks = Marks(np.array([self.track_id]), np.array([self.centre_um]))
        view = close_up_view(marks, self.track_id, self.body_um, self.image.grid)
        assert view is not None
        return self.image.binned(2**view.level).crop(*view.box(self.image.grid))


@dataclass(frozen=True, eq=False)
class _Target:
    track_id: int
    trace: LiveTrace
    start_um: tuple[float, float]
    start_t_s: float
    """When the whole field's tracker last had to say where it is."""


class AnimalFollower:
    """Has a thread and a reconstructor of its own, so the whole field never holds it up."""

    def __init__(
        self,
        array: SensorArray,
        instrument: Instrument,
        backend: str,
        background: LiveBackground,
        settings: TrackingSettings,
    ) -> None:
        self._array, self._background, self._settings = array, background, settings
        self._instrument, self._backend = instrument, backend
        self._solver: Reconstructor | None = None
        self._target: _Target | None = None
        self._found: tuple[_Target, Patch] | None = None
        self._tried_t_s = self._confirmed_t_s = -math.inf
        self._unbroken_since_t_s = math.inf
        self._paused = False
        self._solved_s: deque[float] = deque(maxlen=1000)
        self._wanted, self._closing = threading.Event(), threading.Event()
        self._thread = threading.Thread(target=self._run, name="gapless-follow", daemon=True)
        self._thread.start()

    @property
    def trace(self) -> LiveTrace | None:
        target = self._target
        return target.trace if target else None

    @property
    def patches_per_s(self) -> int:
        """How many it has solved in the last second."""
        since_s = time.perf_counter() - 1
        return sum(solved_s > since_s for solved_s in self._solved_s.copy())

    @property
    def patch(self) -> Patch | None:
        """The newest patch that holds the animal, unless it has been missing for a while."""
        target, found = self._target, self._found
        if self._paused or target is None or found is None or found[0] is not target:
            return None
        return found[1] if self._tried_t_s - found[1].t_s < _LOST_AFTER_S else None

    def vouched_position_um(self, track_id: int) -> tuple[float, float] | None:
        """Where that animal is, if it has been in every patch since its track last agreed."""
        patch = self.patch
        if patch and patch.track_id == track_id and self._unbroken_since_t_s <= self._confirmed_t_s:
            return patch.centre_um
        return None

    def follow(
        self,
        track_id: int,
        at_um: tuple[float, float] | None,
        t_s: float,
        *,
        same: bool = False,
        jumped: bool = False,
    ) -> None:
        """Follow an animal that the whole field shows `at_um`, if it does.

        Called for each preview. That position is used only to find the animal: at first, once it is
        lost, and when it has `jumped`. With `same`, a new track ID is known to be the same animal.
        One that nothing vouches for is not measured, since the patch may hold another by then.
        """
        target = self._target
        same = target is not None and (same or target.track_id == track_id)
        if at_um is None:
            self._target = target if same else None
            self._paused = self.vouched_position_um(track_id) is None
            return
        if target is None or not same:
            self._target = _Target(track_id, LiveTrace(self._settings, at_um), at_um, t_s)
        elif jumped or target.track_id != track_id or self._has_lost(target, at_um, t_s):
            self._target = _Target(track_id, target.trace, at_um, t_s)
        elif patch := self.patch:
            self._confirmed_t_s = patch.t_s
        self._paused = False
        self._wanted.set()

    def deselect(self) -> None:
        self._target = None

    def close(self) -> None:
        self._closing.set()
        self._wanted.set()
        self._thread.join()

    def _has_lost(self, target: _Target, at_um: tuple[float, float], t_s: float) -> bool:
        if self._paused:
            return True
        if patch := self.patch:
            return math.dist(patch.centre_um, at_um) > max(self._settings.length_um, _TRACKS_LAG_UM)
        return min(t_s, self._tried_t_s) - target.start_t_s > _LOST_AFTER_S

    def _run(self) -> None:
        number = -1
        while self._wanted.wait() and not self._closing.is_set():
            self._wanted.clear()
            while (target := self._target) and not (self._paused or self._closing.is_set()):
                start_s, pause_s = time.perf_counter(), _RETRY_AFTER_S
                with self._array.ring.newest(number, _POLL_S) as frame:
                    if frame is None:
                        continue
                    number = frame.number
                    with reported("Following the animal"), reserve_cores(_ALL_BUT_ONE):
                        self._measure(frame, target)
                        pause_s = 0.0 if self._settings.calcium else _SCREEN_PERIOD_S
                if pause_s:
                    self._closing.wait(start_s + pause_s - time.perf_counter())

    def _measure(self, frame: Frame, target: _Target) -> None:
        if frame.pixels.shape != self._instrument.frame_shape:
            return  # the binning has changed, and another follower is about to take over
        if target.start_t_s < pass_began_t_s(self._array) <= frame.t_s:
            return  # the next preview will say where the animal is now
        solver = self._solver = self._solver or Reconstructor(self._instrument, None, self._backend)
        if (counts := self._background.counts_for(frame.pixels.shape)) is not solver.background:
            solver.background = counts
        found, body_um = self._found, self._settings.length_um
        if found and found[0] is target:
            centre_um = found[1].centre_um
        else:
            centre_um = target.start_um
            target.trace.move_to(centre_um)
        region = Bounds.around(*centre_um, _PATCH_BODIES * body_um)
        image = solver.reconstruct_region(frame, region).image
        if (seen_um := target.trace.add(_for_tracking(image, body_um), frame.t_s)) is not None:
            centre_um = seen_um
            if not (found and found[0] is target and frame.t_s - found[1].t_s < _LOST_AFTER_S):
                self._unbroken_since_t_s = frame.t_s
            self._found = target, Patch(target.track_id, frame.t_s, centre_um, image, body_um)
        self._tried_t_s = frame.t_s
        self._solved_s.append(time.perf_counter())


def _for_tracking(image: TiledImage, body_um: float) -> TiledImage:
    spare = body_um / image.grid.pixel_um / _TRACKED_BODY_PX
    return image.binned(2 ** min(max(math.floor(math.log2(spare)), 0), 3))
