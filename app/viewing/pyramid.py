"""Images as the multiscale arrays that napari draws, cut only where it looks."""

from collections.abc import Callable
from functools import partial

import numpy as np

from gapless.app.viewing.images import Box, Intensities, ZoomableImage, level_count
from gapless.optics import Grid
from gapless.storage import LazyArray


def level_shapes(grid: Grid) -> list[tuple[int, int]]:
    """Each level's shape, padded so that it is exactly half the last.

    napari takes a level's scale from the ratio of shapes, so rounding would shift the image.
    """
    count = level_count(grid)
    height, width = grid.coarser(2 ** (count - 1)).shape
    return [(height << shift, width << shift) for shift in reversed(range(count))]


def lazy_levels(
    grid: Grid, frames: int, image_at: Callable[[int], ZoomableImage]
) -> list[LazyArray]:
    """A video of images as (t, y, x) arrays, from the finest level to the coarsest."""

    def read(level: int, index: int, window: tuple[slice, ...]) -> Intensities:
        y, x = window
        box = Box(y.start, x.start, y.stop - y.start, x.stop - x.start)
        return image_at(index).window(level, box)

    return [
        LazyArray(partial(read, level), (frames, *shape), np.float32)
        for level, shape in enumerate(level_shapes(grid))
    ]
