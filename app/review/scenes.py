"""The scene of any frame of an experiment: read from disk, or reconstructed on demand."""

import numpy as np

from gapless.app.review.experiment import Experiment
from gapless.app.review.snapshot import ResultsSnapshot
from gapless.app.viewing.images import FieldImage, Intensities, View
from gapless.app.viewing.marks import Marks
from gapless.app.viewing.mosaic import SensorImage
from gapless.app.viewing.scene import PREVIEW_LEVEL, Scene, ViewRequest, close_up_view
from gapless.errors import GaplessError
from gapless.optics import field_grid
from gapless.recon import Reconstructor
from gapless.storage import Frame, Quality, ReconstructedFrame, TiledImage
from gapless.tracking import TrackingSettings
from gapless.warning import WarningText


class SceneReader:
    """Makes scenes, on one thread at a time. Only what is in view is read or solved finely."""

    def __init__(self, experiment: Experiment, backend: str) -> None:
        self.experiment = experiment
        self.background: Intensities | None = None
        """What to subtract from a raw recording; any thread may set it."""
        video = experiment.images
        self._grid = field_grid(experiment.instrument) if video is None else video.grids[0]
        self._backend = backend
        self._solver: Reconstructor | None = None
        self._subtracted: Intensities | None = None
        self._solved: tuple[int, Frame, ReconstructedFrame] | None = None

    def scene(self, index: int, request: ViewRequest, snapshot: ResultsSnapshot | None) -> Scene:
        experiment = self.experiment
        if snapshot:
            marks, body_um = snapshot.marks(index, request.trail_s), snapshot.body_um
        else:
            marks = Marks()
            body_um = TrackingSettings.for_instrument(experiment.instrument).length_um
        close_up = close_up_view(marks, request.chosen, body_um, self._grid)
        views = [view for view in (close_up, request.view) if view and view.level < PREVIEW_LEVEL]
        sensors = None
        if experiment.recording is None:
            field, quality = self._read(index, views)
        else:
            frame, field, quality = self._solve(index, views)
            sensors = SensorImage(experiment.instrument, frame) if request.sensors else None
        return Scene(
            experiment.instrument,
            int(experiment.numbers[index]),
            float(experiment.times_s[index]),
            field,
            field.white_level(),
            quality,
            marks,
            body_um,
            field.cut(close_up) if close_up else None,
            sensors,
            experiment.from_array,
        )

    def _read(self, index: int, views: list[View]) -> tuple[FieldImage, Quality]:
        video = self.experiment.images
        if video is None:
            return self._dark(), Quality()
        try:
            # Results may cover only some of the images' frames.
            index = int(np.searchsorted(video.numbers, self.experiment.numbers[index]))
            coarse = video.read(index, min(PREVIEW_LEVEL, len(video.grids) - 1))
            details = [(view, video.read(index, view.level, view.region).image) for view in views]
        except GaplessError as error:
            return self._dark(), Quality(warnings=(WarningText("unreadable", str(error)),))
        return FieldImage(self._grid, coarse.image, details), coarse.quality

    def _solve(self, index: int, views: list[View]) -> tuple[Frame, FieldImage, Quality]:
        assert self.experiment.recording is not None
        if self._solver is None:
            self._solver = Reconstructor(self.experiment.instrument, backend=self._backend)
        if self.background is not self._subtracted:
            self._solver.background = self._subtracted = self.background
            self._solved = None
        if self._solved is None or self._solved[0] != index:
            self._solved = None
            frame = self.experiment.recording.read(index)
            self._solved = index, frame, self._solver.preview(frame)
        _, frame, coarse = self._solved
        details = [(view, self._solver.refine(frame, view.region).image) for view in views]
        return frame, FieldImage(self._grid, coarse.image, details), coarse.quality

    def _dark(self) -> FieldImage:
        places, tiles = np.zeros((0, 2), np.int32), np.zeros((0, 16, 16), np.float32)
        coarse = self._grid.coarser(2**PREVIEW_LEVEL)
        return FieldImage(self._grid, TiledImage(coarse, places, tiles))
