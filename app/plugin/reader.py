"""Our files as napari's own layers, read lazily. Time is the frame's index."""

from functools import lru_cache
from typing import Any

import numpy as np

from gapless.app.plugin import SOURCE_KEY, LayerData
from gapless.app.review.experiment import Experiment, open_experiment
from gapless.app.viewing.images import Box, FieldImage, Intensities
from gapless.app.viewing.mosaic import SensorImage
from gapless.app.viewing.pyramid import lazy_levels
from gapless.app.viewing.scene import PREVIEW_LEVEL
from gapless.optics import Grid
from gapless.storage import Recording
from gapless.tracking import Results
from gapless.tracking.results.images import Images

_AXES = {"units": (None, "um", "um"), "axis_labels": ("frame", "y", "x")}
_DIRECTIONS = {"forward": 1, "paused": 0, "backward": -1}
_TRACK_POINTS = 12_000  # more would slow every draw of the viewer


def read_layers(path: str) -> list[LayerData]:
    """Raw sensors at their true positions, or a reconstruction, with tracks if it has them."""
    experiment = open_experiment(path)
    layers = []
    if experiment.recording is not None:
        layers.append(_sensors(experiment.recording))
    if experiment.images is not None:
        layers.append(_field(experiment.images))
    if experiment.results and len(experiment.results.tracks):
        layers.append(_tracks(experiment, experiment.results))
    for _, options, _ in layers:
        options["metadata"] = {SOURCE_KEY: str(experiment.path), "times_s": experiment.times_s}
    return layers or [(None,)]  # type: ignore[list-item]  # napari's way to say "nothing"


def video_layer(name: str, levels: Any, grid: Grid, white: float | None) -> LayerData:
    options = {
        "name": name,
        "multiscale": True,
        "rgb": False,
        "contrast_limits": (0, white or 1),
        "interpolation2d": "linear",
        "scale": (1, grid.pixel_um, grid.pixel_um),
        "translate": (0, *grid.origin_um),
    }
    return levels, options | _AXES, "image"


def _sensors(recording: Recording) -> LayerData:
    @lru_cache(maxsize=1)
    def image_at(index: int) -> SensorImage:
        return SensorImage(recording.instrument, recording.read(index))

    first = image_at(0)
    levels = lazy_levels(first.grid, len(recording), image_at)
    return video_layer("Raw sensors", levels, first.grid, first.white)


class _StoredImage:
    """One frame of a reconstruction, of which only the window asked for is read."""

    def __init__(self, video: Images, index: int) -> None:
        self.grid = video.grids[0]
        self._levels, self._index = video.levels(), index

    def window(self, level: int, box: Box) -> Intensities:
        stored = min(level, len(self._levels) - 1)
        factor = 2 ** (level - stored)
        top, left, height, width = (factor * side for side in box)
        found = np.asarray(
            self._levels[stored][self._index, top : top + height, left : left + width]
        )
        pixels = np.pad(found, [(0, height - found.shape[0]), (0, width - found.shape[1])])
        if factor == 1:
            return pixels
        return np.asarray(pixels.reshape(box.height, factor, box.width, factor).mean(axis=(1, 3)))


def _field(video: Images) -> LayerData:
    grid, white = video.grids[0], None
    for index in np.flatnonzero(video.written())[:1]:
        white = FieldImage(
            grid, video.read(index, min(PREVIEW_LEVEL, len(video.grids) - 1)).image
        ).white_level()
    levels = lazy_levels(grid, len(video), lambda index: _StoredImage(video, index))
    return video_layer("Reconstruction", levels, grid, white)


def _tracks(experiment: Experiment, results: Results) -> LayerData:
    table = results.tracks.dropna(subset=["y_um", "x_um"])
    images = experiment.images
    numbers = experiment.numbers if images is None else images.numbers
    index = np.searchsorted(numbers, table["frame"])
    step = -(-len(table) // _TRACK_POINTS)
    kept = (index % step == 0) | ~table["particle"].duplicated(keep="last")
    kept |= ~table["particle"].duplicated()
    points = np.column_stack([table["particle"], index, table["y_um"], table["x_um"]])[kept]
    # napari colours by any feature, and takes neither text nor true and false for that.
    features = table[kept].drop(columns=["particle", "y_um", "x_um"]).reset_index(drop=True)
    if "motion" in features:
        features["motion"] = features["motion"].astype(str).map(_DIRECTIONS)
    options = {
        "name": "Tracks",
        "features": features.select_dtypes(["number", "bool"]).astype(float),
        "tail_length": len(numbers),
        "blending": "translucent",
    }
    return points, options | _AXES, "tracks"
