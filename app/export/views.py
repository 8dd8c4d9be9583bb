"""What a picture shows: which frames, which part of the field, and how bright."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray
from PIL import Image

from gapless.app.batch.sources import select_frames
from gapless.errors import GaplessError
from gapless.optics import Grid
from gapless.optics.grid import RegionLike
from gapless.sampling import spread_indices, usual_step_s
from gapless.storage import TiledImage

if TYPE_CHECKING:
    from gapless.tracking.results.images import Images

Frames = slice | str | int | None
"""A slice, its text ``A:B:STEP``, one index, or all."""

MIN_SIZE_PX, MAX_SIZE_PX = 64, 8192
_GAMMA = 0.7
_FILTER_REACH_PX = 6
_LARGEST_ENLARGEMENT = 1.1  # of a coarse level, before the next finer one is read

_Pixels = NDArray[np.float32]


def chosen_frames(reconstruction: Images, frames: Frames) -> NDArray[np.int64]:
    """The indices that `frames` picks, without those that are not written yet."""
    if isinstance(frames, int | np.integer):
        frames = slice(frames, frames + 1 or None)
    indices = np.array(select_frames(frames, len(reconstruction)))
    indices = indices[reconstruction.written()[indices]]
    if not len(indices):
        raise GaplessError(
            f"those frames of {reconstruction.path} are not reconstructed yet; "
            "use --resume to finish it"
        )
    return np.asarray(indices, np.int64)


def spread(indices: NDArray[np.int64], count: int) -> NDArray[np.int64]:
    """At most `count` of the indices, evenly from the first to the last."""
    return indices[spread_indices(len(indices), count)]


def step_s(times_s: NDArray[np.float64]) -> float:
    """The usual time from frame to frame; infinite if there is none."""
    return usual_step_s(times_s) or math.inf


def extent_um(grid: Grid) -> RegionLike:
    top, left, bottom, right = grid.to_um(np.array([(0, 0), grid.shape]) - 0.5).ravel().tolist()
    return top, left, bottom, right


def checked_region(field: Grid, region_um: Sequence[float] | None) -> RegionLike:
    """The whole field, or the part of a region that lies in it."""
    whole = extent_um(field)
    if region_um is None:
        return whole
    top, left = np.maximum(region_um[:2], whole[:2]).tolist()
    bottom, right = np.minimum(region_um[2:], whole[2:]).tolist()
    if not (top < bottom and left < right):
        raise GaplessError(
            "the region holds none of the field; give top, left, bottom and right in µm, within "
            + ", ".join(f"{edge:.0f}" for edge in whole)
        )
    return top, left, bottom, right


def view_of(region_um: RegionLike, size_px: int) -> Grid:
    """Pixels centred on a region, `size_px` along its longer side. Both sides are even."""
    if not MIN_SIZE_PX <= size_px <= MAX_SIZE_PX:
        raise GaplessError(f"the size is {size_px} pixels; use {MIN_SIZE_PX} to {MAX_SIZE_PX}")
    low, high = np.reshape(region_um, (2, 2))
    pixel_um = float((high - low).max()) / (size_px // 2 * 2)
    shape = np.maximum(2 * np.round((high - low) / pixel_um / 2), MIN_SIZE_PX)
    top, left = ((low + high) / 2 - (shape - 1) / 2 * pixel_um).tolist()
    return Grid((int(shape[0]), int(shape[1])), (top, left), pixel_um)


def read_view(reconstruction: Images, index: int, view: Grid) -> _Pixels:
    """One frame on the view's pixels, from the coarsest level that is sharp enough."""
    level = min(_halvings(reconstruction.grids[0], view), len(reconstruction.grids) - 1)
    reach_um = _FILTER_REACH_PX * max(view.pixel_um, reconstruction.grids[level].pixel_um)
    top, left, bottom, right = extent_um(view)
    region_um = (top - reach_um, left - reach_um, bottom + reach_um, right + reach_um)
    return resample(reconstruction.read(int(index), level, region_um).image, view)


def resample(image: TiledImage, view: Grid) -> _Pixels:
    """An image on the view's pixels."""
    image = image.binned(1 << _halvings(image.grid, view))
    low, high = image.grid.to_pixels(np.reshape(extent_um(view), (2, 2))) + 0.5
    first = np.floor(low).astype(int) - _FILTER_REACH_PX
    count = np.ceil(high).astype(int) + _FILTER_REACH_PX - first
    window = Image.fromarray(np.ascontiguousarray(image.crop(*first, *count)))
    (top, left), (bottom, right) = low - first, high - first
    box = (left, top, right, bottom)
    return np.asarray(window.resize(view.shape[::-1], Image.Resampling.BICUBIC, box))


def white_level(pictures: Iterable[_Pixels]) -> float:
    """The counts to show as white, set by the specimen and not by the dark round it."""
    lit = np.concatenate([picture[picture > 0] for picture in pictures])
    if not len(lit):
        return 1.0
    return float(np.percentile(lit[lit >= lit.mean(dtype=np.float64) * 0.999], 98))


def shades(counts: _Pixels, white: float) -> _Pixels:
    """Brightness from 0 to 1, lifted so that the dimmest animals show beside the brightest."""
    return np.asarray(np.clip(counts / np.float32(white), 0, 1) ** np.float32(_GAMMA))


def to_grey(counts: _Pixels, white: float) -> Image.Image:
    grey, lit = np.zeros(counts.shape, np.uint8), counts > 0
    grey[lit] = 255 * shades(counts[lit], white)
    return Image.fromarray(grey).convert("RGB")


def _halvings(source: Grid, view: Grid) -> int:
    return max(0, math.floor(math.log2(_LARGEST_ENLARGEMENT * view.pixel_um / source.pixel_um)))
