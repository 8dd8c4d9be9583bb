"""One animal's own patch, solved in every frame that the processor allows."""

import math
import threading
import time
from collections import deque
from dataclasses import dataclass

import numpy as np

from gapless.app.desktop.jobs import reported
from gapless.app.live.background import LiveBackground
from gapless.app.live.followed_animal import FollowedAnimal, Place
from gapless.app.viewing.images import Intensities
from gapless.app.viewing.marks import Marks
from gapless.app.viewing.scene import close_up_view
from gapless.drivers import ReplayArray, SensorArray
from gapless.optics import Bounds, Instrument
from gapless.recon import Reconstructor, reserve_cores
from gapless.recon.solver.followed_region import Overview
from gapless.storage import Frame, TiledImage
from gapless.tracking import LiveTrace, TrackingSettings

_POLL_S = 0.05
_RETRY_AFTER_S = 1.0
# A patch's side. A pharynx's shows a neighbour whole before it touches, which keeps the trace on
# its animal. So much of a plate of worms would slow their close-up to a few pictures a second.
_PHARYNX_PATCH_BODIES, _WORM_PATCH_BODIES = 3.5, 1.5
_TRACKED_BODY_PX = 48  # finer pixels cost the tracker three times as much, and hold the same light
_SCREEN_PERIOD_S = 1 / 30  # without a calcium trace, the close-up is all that a patch is for
_SHORTEST_PASS_S = 1.0  # in a shorter replay the animals stay near enough to keep their tracks
_ALL_BUT_ONE = 1 << 16  # cores are left to the field, unless that gives way to a calcium trace


def pass_began_t_s(array: SensorArray) -> float:
    """When the animals last jumped back, as they do whenever a replay begins again."""
    if isinstance(array, ReplayArray) and array.loop_s >= _SHORTEST_PASS_S:
        return array.pass_began_t_s
    return -math.inf


@dataclass(frozen=True, eq=False)
class Patch:
    """The followed animal in one frame."""

    t_s: float
    centre_um: tuple[float, float]
    image: TiledImage
    body_um: float

    def close_up(self) -> Intensities:
        marks = Marks(np.array([0]), np.array([self.centre_um]))
        view = close_up_view(marks, 0, self.body_um, self.image.grid)
        assert view is not None
        return self.image.binned(2**view.level).crop(*view.box(self.image.grid))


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
        self.animal: FollowedAnimal | None = None
        self.overview: Overview | None = None
        """The latest preview's. Solving the field again would stall the patches."""
        self._found: tuple[FollowedAnimal, Patch] | None = None
        self._solved_s: deque[float] = deque(maxlen=1000)
        self._wanted, self._closing = threading.Event(), threading.Event()
        self._thread = threading.Thread(target=self._run, name="gapless-follow", daemon=True)
        self._thread.start()

    @property
    def trace(self) -> LiveTrace | None:
        animal = self.animal
        return animal.trace if animal else None

    @property
    def patches_per_s(self) -> int:
        """How many it has solved in the last second."""
        since_s = time.perf_counter() - 1
        return sum(solved_s > since_s for solved_s in self._solved_s.copy())

    @property
    def patch(self) -> Patch | None:
        """The newest patch that holds the animal, unless it has been missing for a while."""
        animal, found = self.animal, self._found
        return found[1] if found and found[0] is animal and found[0].present else None

    def follow(self, track: list[Place], *, same: bool) -> None:
        """Follow the animal of a track in the whole field, given its first and newest place.

        Call it for each preview. Unless it is the `same` animal as last time, a new trace begins.
        """
        pass_t_s = pass_began_t_s(self._array)
        if same and self.animal:
            self.animal.compare(track[-1] if track else None, pass_t_s)
        else:
            self.animal = None
            if track and track[0].t_s >= pass_t_s:
                self.animal = FollowedAnimal(track[0], track[-1], pass_t_s, self._settings)
        self._wanted.set()

    def deselect(self) -> None:
        self.animal = None

    def close(self) -> None:
        self._closing.set()
        self._wanted.set()
        self._thread.join()

    def _run(self) -> None:
        number, spare_cores = -1, 0 if self._settings.calcium else _ALL_BUT_ONE
        while self._wanted.wait() and not self._closing.is_set():
            self._wanted.clear()
            while (animal := self.animal) and not self._closing.is_set():
                start_s, pause_s = time.perf_counter(), _RETRY_AFTER_S
                with self._array.ring.newest(number, _POLL_S) as frame:
                    if frame is None:
                        continue
                    number = frame.number
                    with reported("Following the animal"), reserve_cores(spare_cores):
                        self._measure(frame, animal)
                        pause_s = 0.0 if self._settings.calcium else _SCREEN_PERIOD_S
                if pause_s:
                    self._closing.wait(start_s + pause_s - time.perf_counter())

    def _measure(self, frame: Frame, animal: FollowedAnimal) -> None:
        if frame.pixels.shape != self._instrument.frame_shape:
            return  # the binning has changed, and another follower is about to take over
        pass_t_s = pass_began_t_s(self._array)
        if (centre_um := animal.centre_for(frame.t_s, pass_t_s)) is None:
            return
        # A preview from before a replay began again is of where the animals were.
        overview = self.overview if self.overview and self.overview.t_s >= pass_t_s else None
        image, body_um = self._solve(frame, centre_um, overview), self._settings.length_um
        if seen_um := animal.trace.add(_for_tracking(image, body_um), frame.t_s):
            self._found = animal, Patch(frame.t_s, seen_um, image, body_um)
        animal.note(frame.t_s, seen_um)
        self._solved_s.append(time.perf_counter())

    def _solve(
        self, frame: Frame, centre_um: tuple[float, float], overview: Overview | None
    ) -> TiledImage:
        solver = self._solver = self._solver or Reconstructor(self._instrument, None, self._backend)
        if (counts := self._background.counts_for(frame.pixels.shape)) is not solver.background:
            solver.background = counts
        bodies = _PHARYNX_PATCH_BODIES if self._settings.calcium else _WORM_PATCH_BODIES
        region = Bounds.around(*centre_um, bodies * self._settings.length_um)
        return solver.reconstruct_region(frame, region, overview).image


def _for_tracking(image: TiledImage, body_um: float) -> TiledImage:
    spare = body_um / image.grid.pixel_um / _TRACKED_BODY_PX
    return image.binned(2 ** min(max(math.floor(math.log2(spare)), 0), 3))
