"""From a raw frame to something to look at: background, solve, tracks, and detail on request."""

import math
import time
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import pandas as pd

from gapless.app.live.background import LiveBackground
from gapless.app.live.budget import DetailBudget, lit_tiles
from gapless.app.live.followed_animal import AGREEING_BODIES, Place
from gapless.app.live.follower import AnimalFollower, pass_began_t_s
from gapless.app.live.side_tasks import SideTasks
from gapless.app.viewing.images import FieldImage, View
from gapless.app.viewing.marks import Marks
from gapless.app.viewing.mosaic import SensorImage
from gapless.app.viewing.scene import PREVIEW_LEVEL, Scene, ViewRequest, close_up_view
from gapless.drivers import SensorArray
from gapless.optics import Instrument, field_grid
from gapless.recon import Reconstructor
from gapless.storage import Frame, Quality, ReconstructedFrame, TiledImage

NO_TRACK = -1
"""In place of a track ID, while the followed animal has no track in the whole field."""
_HISTORY_S = 30.0


@dataclass(frozen=True, eq=False)
class Preview:
    """A scene of the live stream."""

    scene: Scene
    coarse: ReconstructedFrame
    trails: pd.DataFrame
    request: ViewRequest
    chosen: int | None
    """The track ID that the requested animal has now."""
    history: pd.DataFrame | None
    """The chosen animal's last half minute."""
    exposed_at_s: float | None
    """On `time.perf_counter()`. None if this frame has been shown before."""
    unrefined: Literal["compiling", "too much"] | None
    """Why a view that is zoomed in is coarse, if it is."""


class Previewer:
    """Previews the frames of one instrument at one binning, on one thread."""

    def __init__(
        self,
        array: SensorArray,
        instrument: Instrument,
        backend: str,
        background: LiveBackground,
        tasks: SideTasks,
    ) -> None:
        self.instrument, self.background, self.tracker = instrument, background, tasks.tracker
        self.solver = Reconstructor(instrument, backend=backend)
        self.follower = AnimalFollower(
            array, instrument, backend, background, self.tracker.settings
        )
        self._array, self._tasks = array, tasks
        self._grid = field_grid(instrument)
        self._budget = DetailBudget()
        self._coarse: ReconstructedFrame | None = None
        self._asked = ViewRequest()
        self._chosen: int | None = None
        self._pass_t_s = -math.inf
        self._marked: tuple[pd.DataFrame, float, pd.DataFrame, Marks] | None = None

    def preview(self, frame: Frame, request: ViewRequest, *, streaming: bool) -> Preview:
        """Solve a frame, or only refine it anew if it is the last one again.

        While `streaming`, tracking and refinement give way to the rate of previews, and the
        close-up is left to the follower.
        """
        again = self._coarse is not None and self._coarse.number == frame.number
        coarse = self._solve(frame, again)
        # The window learns of a new track ID late, and by then the old may be another animal's.
        same = request.choice == self._asked.choice
        chosen = self._chosen if same else request.chosen
        if self._restart_with_replay(frame) and self.follower.animal and same:
            chosen = NO_TRACK
        trails, marks = self._marks(self._tasks.animals(coarse, hurried=streaming), request.trail_s)
        body_um = self.tracker.settings.length_um
        chosen = self._present_id(chosen, marks, trails) if same else chosen
        self._asked, self._chosen = request, chosen
        history = None if chosen is None else self._history(chosen)
        close_up = None if streaming else close_up_view(marks, chosen, body_um, self._grid)
        wanted = [view for view in (close_up, request.view) if view and view.level < PREVIEW_LEVEL]
        needs_detail = streaming and (bool(wanted) or chosen is not None)
        compiling = needs_detail and not self._tasks.can_refine(self.solver, frame)
        if history is None or compiling:
            self.follower.deselect()
        elif streaming:
            track = _first_and_last(history) if marks.position_um(chosen) else []
            self.follower.overview = self.solver.overview()
            self.follower.follow(track, same=same)
        details = [
            (view, image)
            for view in ([] if compiling else wanted)
            if (image := self._refine(frame, coarse.image, view, patient=not streaming))
        ]
        field = FieldImage(self._grid, coarse.image, details)
        scene = Scene(
            self.instrument,
            frame.number,
            frame.t_s,
            field,
            field.white_level(),
            coarse.quality,
            marks,
            body_um,
            field.cut(close_up) if close_up else None,
            self._sensors(frame) if request.sensors else None,
        )
        return Preview(
            scene,
            coarse,
            trails,
            request,
            chosen,
            history,
            None if again else self._array.ring.clock_origin_s + frame.t_s,
            "compiling" if compiling else "too much" if len(details) < len(wanted) else None,
        )

    def raw_scene(self, frame: Frame) -> Scene:
        """The sensors beside an empty field. It needs no compiled code, and any thread may ask."""
        grid = self._grid.coarser(2**PREVIEW_LEVEL)
        nothing = TiledImage.from_dense(grid, np.zeros((1, 1), np.float32))
        field, body_um = FieldImage(self._grid, nothing), self.tracker.settings.length_um
        scene = Scene(
            self.instrument, frame.number, frame.t_s, field, None, Quality(), Marks(), body_um
        )
        return replace(scene, sensors=self._sensors(frame))

    def close(self) -> None:
        self.follower.close()

    def _marks(self, animals: pd.DataFrame, trail_s: float) -> tuple[pd.DataFrame, Marks]:
        """The trails and their marks, which change less often than the image."""
        if not (self._marked and self._marked[0] is animals and self._marked[1] == trail_s):
            trails = self.tracker.tails(trail_s)
            self._marked = animals, trail_s, trails, Marks.from_tables(animals, trails)
        return self._marked[2:]

    def _sensors(self, frame: Frame) -> SensorImage:
        return SensorImage(self.instrument, replace(frame, pixels=frame.pixels.copy()))

    def _solve(self, frame: Frame, again: bool) -> ReconstructedFrame:
        counts = self.background.counts_for(frame.pixels.shape)
        last, self._coarse = self._coarse, None
        if counts is not self.solver.background:
            if counts is None or self.background.frozen:  # no small step from the last frame
                self.solver.reset()
            self.solver.background, last = counts, None
        learning = self._tasks.learn(self.background, frame, self.instrument)
        try:
            self._coarse = last if last and again else self.solver.preview(frame)
        finally:
            learning.result()
        return self._coarse

    def _refine(
        self, frame: Frame, coarse: TiledImage, view: View, *, patient: bool
    ) -> TiledImage | None:
        tiles = lit_tiles(coarse, view.region)
        if not patient and not self._budget.allows(tiles):
            return None
        start_s = time.perf_counter()
        image = self.solver.refine(frame, view.region).image
        self._budget.spent(tiles, time.perf_counter() - start_s)
        return image

    def _history(self, track_id: int) -> pd.DataFrame:
        rows = self.tracker.tails(_HISTORY_S)
        return rows[rows["particle"] == track_id]

    def _present_id(self, chosen: int | None, marks: Marks, trails: pd.DataFrame) -> int | None:
        """The track ID of the followed animal now. The field may have lost it, or exchanged it."""
        animal, reach_um = self.follower.animal, AGREEING_BODIES * self.tracker.settings.length_um
        at_um = animal.position_um(trails["t_s"].max()) if animal and len(trails) else None
        if chosen is None or animal is None or at_um is None:
            return chosen
        own_um = marks.position_um(chosen)
        if own_um and (animal.led_by_track or math.dist(own_um, at_um) <= reach_um):
            return chosen
        found = marks.nearest(*at_um, reach_um)
        return NO_TRACK if found is None else found

    def _restart_with_replay(self, frame: Frame) -> bool:
        """When a replay begins again its animals jump back, and tracks would join wrong ones."""
        began_t_s = pass_began_t_s(self._array)
        if not self._pass_t_s < began_t_s <= frame.t_s:
            return False
        self._pass_t_s = began_t_s
        self._tasks.restart_tracks()
        return True


def _first_and_last(rows: pd.DataFrame) -> list[Place]:
    ends = rows[["t_s", "y_um", "x_um"]].to_numpy()[[0, -1] if len(rows) else []]
    return [Place(t_s, (y_um, x_um)) for t_s, y_um, x_um in ends.tolist()]
