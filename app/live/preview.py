"""From a raw frame to something to look at: background, solve, tracks, and detail on request."""

import time
from dataclasses import dataclass, replace

import pandas as pd

from gapless.app.live.budget import DetailBudget, lit_tiles
from gapless.app.live.chores import Chores
from gapless.app.viewing.marks import Marks
from gapless.app.viewing.mosaic import SensorPicture
from gapless.app.viewing.picture import FieldPicture, View
from gapless.app.viewing.scene import PREVIEW_LEVEL, Scene, Wishes, close_up_view
from gapless.optics import Instrument, field_grid
from gapless.recon import Reconstructor
from gapless.recon.background import RunningBackground
from gapless.storage import Frame, ReconstructedFrame, TiledImage

_TRACE_S = 30.0


@dataclass(frozen=True, eq=False)
class Preview:
    """A scene of the live stream."""

    scene: Scene
    coarse: ReconstructedFrame
    tails: pd.DataFrame
    trace: pd.DataFrame | None
    """The chosen animal's last half minute."""
    exposed_at_s: float | None
    """On `time.perf_counter()`. None if this frame has been shown before."""
    too_much_to_refine: bool


class Previewer:
    """Previews the frames of one instrument at one binning, on one thread.

    It takes over the tracks of an `earlier` one, and its background if that still fits.
    """

    def __init__(
        self, instrument: Instrument, backend: str, earlier: "Previewer | None" = None
    ) -> None:
        self.instrument = instrument
        self.solver = Reconstructor(instrument, backend=backend)
        self.background = RunningBackground(instrument)
        if earlier and earlier.instrument.frame_shape == instrument.frame_shape:
            self.background = earlier.background
        self.chores: Chores = earlier.chores if earlier else Chores(instrument)
        self.tracker = self.chores.tracker
        self._grid = field_grid(instrument)
        self._budget = DetailBudget()
        self._coarse: ReconstructedFrame | None = None

    def preview(
        self, frame: Frame, wishes: Wishes, clock_origin_s: float, *, streaming: bool
    ) -> Preview:
        """Solve a frame, or only refine it anew if it is the last one again.

        While `streaming`, tracking and refinement give way to the rate of previews.
        """
        again = self._coarse is not None and self._coarse.number == frame.number
        coarse = self._solve(frame, again)
        animals = self.chores.animals(coarse, hurried=streaming)
        tails = self.tracker.tails(wishes.tail_s)
        marks = Marks.from_tables(animals, tails)
        body_um = self.tracker.settings.length_um
        close_up = close_up_view(marks, wishes.chosen, body_um, self._grid)
        wanted = [view for view in (close_up, wishes.view) if view and view.level < PREVIEW_LEVEL]
        details = [
            (view, image)
            for view in wanted
            if (image := self._refine(frame, coarse.image, view, patient=not streaming))
        ]
        field = FieldPicture(self._grid, coarse.image, details)
        sensors = None
        if wishes.sensors:
            sensors = SensorPicture(self.instrument, replace(frame, pixels=frame.pixels.copy()))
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
            sensors,
        )
        exposed_at_s = None if again else clock_origin_s + frame.t_s
        trace = self._trace(wishes.chosen)
        return Preview(scene, coarse, tails, trace, exposed_at_s, len(details) < len(wanted))

    def _solve(self, frame: Frame, again: bool) -> ReconstructedFrame:
        counts, last, self._coarse = self.background.counts, self._coarse, None
        if counts is not self.solver.background:
            self.solver.background, last = counts, None
        learning = self.chores.learn(self.background, frame)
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

    def _trace(self, chosen: int | None) -> pd.DataFrame | None:
        if chosen is None:
            return None
        history = self.tracker.tails(_TRACE_S)
        return history[history["particle"] == chosen]
