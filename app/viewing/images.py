"""One moment of the field, from which any window can be cut at any zoom without delay."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from gapless.app.export.views import white_level
from gapless.optics import Bounds, Grid
from gapless.storage import TiledImage

Intensities = NDArray[np.float32]

_COARSEST_SIDE_PX = 160
_WHITE_SAMPLE_PX = 50_000


class Box(NamedTuple):
    """A box in the pixels of one level."""

    top: int
    left: int
    height: int
    width: int


@dataclass(frozen=True)
class View:
    """A part of the field that someone is looking at, and how finely: level n is 2ⁿ× coarser."""

    region: Bounds
    level: int

    def box(self, grid: Grid) -> Box:
        """The pixels of this level that cover the region, given the full-resolution grid."""
        corners = grid.coarser(2**self.level).to_pixels(np.reshape(self.region, (2, 2))) + 0.5
        top, left = np.floor(corners[0] + 1e-6).astype(int).tolist()
        bottom, right = np.ceil(corners[1] - 1e-6).astype(int).tolist()
        return Box(top, left, bottom - top, right - left)


class ZoomableImage(Protocol):
    """Something to show, on a full-resolution `grid`."""

    @property
    def grid(self) -> Grid: ...

    def window(self, level: int, box: Box) -> Intensities: ...


def level_count(grid: Grid) -> int:
    """How many levels, each 2× coarser, lead from a grid down to a thumbnail."""
    return 1 + max(1, math.ceil(math.log2(max(grid.shape) / _COARSEST_SIDE_PX)))


def level_of(image: TiledImage, grid: Grid) -> int:
    return round(math.log2(image.grid.pixel_um / grid.pixel_um))


class FieldImage:
    """A coarse image of the whole field, with finer ones of the parts being looked at.

    Making one does the binning, so make it on a worker's thread.
    """

    def __init__(
        self, grid: Grid, overview: TiledImage, details: Sequence[tuple[View, TiledImage]] = ()
    ) -> None:
        self.grid = grid
        self.overview = overview
        self._pyramid = {level_of(overview, grid): overview}
        for level in range(level_of(overview, grid) + 1, level_count(grid)):
            self._pyramid[level] = self._pyramid[level - 1].binned(2)
        self._details = [
            (view, image.binned(2 ** max(0, view.level - level_of(image, grid))))
            for view, image in details
        ]

    def window(self, level: int, box: Box) -> Intensities:
        """The best that is known of a box of pixels at `level`."""
        if level in self._pyramid:
            return self._pyramid[level].crop(*box)
        parts = [
            (part, image)
            for view, image in self._details
            if (part := _overlap(box, View(view.region, level).box(self.grid)))
        ]
        for part, image in parts:
            if part == box:
                return self._resampled(image, level, box)
        pixels = self._resampled(self.overview, level, box)
        for part, image in parts:
            target = pixels[part.top - box.top :, part.left - box.left :]
            target[: part.height, : part.width] = self._resampled(image, level, part)
        return pixels

    def cut(self, view: View) -> Intensities:
        return self.window(view.level, view.box(self.grid))

    def white_level(self) -> float | None:
        """The counts at which the specimen looks right on a screen; None if all is dark."""
        tiles = self.overview.tiles
        sample = tiles[:: 1 + tiles.size // _WHITE_SAMPLE_PX]
        return white_level([sample]) if sample.any() else None

    def _resampled(self, image: TiledImage, level: int, box: Box) -> Intensities:
        coarser_by = level_of(image, self.grid) - level
        if coarser_by <= 0:
            return image.binned(2**-coarser_by).crop(*box)
        rows = np.arange(box.top, box.top + box.height) >> coarser_by
        columns = np.arange(box.left, box.left + box.width) >> coarser_by
        top, left = int(rows[0]), int(columns[0])
        small = image.crop(top, left, int(rows[-1]) - top + 1, int(columns[-1]) - left + 1)
        return small.take(columns - left, axis=1).take(rows - top, axis=0)


def _overlap(a: Box, b: Box) -> Box | None:
    top, left = max(a.top, b.top), max(a.left, b.left)
    height = min(a.top + a.height, b.top + b.height) - top
    width = min(a.left + a.width, b.left + b.width) - left
    return Box(top, left, height, width) if height > 0 and width > 0 else None
