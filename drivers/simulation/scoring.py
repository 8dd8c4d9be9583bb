"""How close a reconstruction is to the truth, at a cost that follows the lit area."""

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage, signal

from gapless.drivers.simulation.specimens.specimen import Sprite, StillSpecimen
from gapless.drivers.simulation.truth import truth_image
from gapless.errors import GaplessError
from gapless.optics import Grid
from gapless.storage import TiledImage

_GHOST_DISTANCE_PX = 8
_OBJECT_SHARE = 0.01  # of the truth's peak: a blurred object's faint skirt is not the object
_TILES_AT_ONCE = 4096


def nrmse(image: TiledImage, truth: TiledImage, *, fit_gain: bool = True) -> float:
    """‖gain · image − truth‖ / ‖truth‖ over the whole field, with the best gain or with 1.

    Args:
        image: The reconstruction.
        truth: What `truth_image` gives on the image's grid.
        fit_gain: Whether to forgive one factor of brightness for the whole image.
    """
    truth = _matched(truth, image)
    partners = _find(truth, image.places)
    shared = partners >= 0
    product = _dot(image.tiles[shared], truth.tiles[partners[shared]])
    image_norm, truth_norm = _dot(image.tiles, image.tiles), _dot(truth.tiles, truth.tiles)
    if not truth_norm:
        raise GaplessError("the truth is empty, so no error is relative to it; count lit pixels")
    gain = product / image_norm if fit_gain and image_norm else 1.0
    return float(
        np.sqrt(max(gain**2 * image_norm - 2 * gain * product + truth_norm, 0) / truth_norm)
    )


def ghost_light(image: TiledImage, truth: TiledImage) -> float:
    """The share of the image's light that lies over 8 pixels, along y or x, from any object.

    Args:
        image: The reconstruction.
        truth: What `truth_image` gives on the image's grid.
    """
    truth, size = _matched(truth, image), image.tile_size
    objects = truth.tiles > _OBJECT_SHARE * truth.tiles.max(initial=0)
    objects = np.concatenate([objects, np.zeros((1, size, size), bool)])
    rings = -(-_GHOST_DISTANCE_PX // size)
    steps = np.moveaxis(np.indices((2 * rings + 1,) * 2), 0, -1) - rings
    keep = slice(rings * size - _GHOST_DISTANCE_PX, (rings + 1) * size + _GHOST_DISTANCE_PX)
    middle = slice(_GHOST_DISTANCE_PX, -_GHOST_DISTANCE_PX)
    neighbours, ghosts = _find(truth, image.places[:, None, None] + steps), 0.0
    for start in range(0, len(neighbours), _TILES_AT_ONCE):
        chunk = slice(start, start + _TILES_AT_ONCE)
        around = objects[neighbours[chunk]].swapaxes(2, 3)
        around = around.reshape(-1, len(steps) * size, len(steps) * size)[:, keep, keep]
        near = ndimage.maximum_filter(around, 2 * _GHOST_DISTANCE_PX + 1, axes=(1, 2))
        ghosts += np.abs(image.tiles[chunk][~near[:, middle, middle]]).sum(dtype=np.float64)
    return float(ghosts / np.abs(image.tiles).sum(dtype=np.float64)) if ghosts else 0.0


def align_truth(truth: TiledImage, image: TiledImage, reach_px: int = 16) -> TiledImage:
    """The truth with each object moved to where the image shows it, for scoring.

    A calibration from the specimen cannot know the whole array's place or the objective's
    distortion, which move objects without harming them. Objects that touch move together.

    Args:
        truth: What `truth_image` gives on the image's grid.
        image: The reconstruction.
        reach_px: The farthest that an object may move along y or x.
    """
    if reach_px < 1:
        raise GaplessError(f"reach_px is {reach_px}, but it must be at least 1")
    sprites, grid = [], image.grid
    for place, pixels in _matched(truth, image).patches():
        top, left = np.rint(grid.to_pixels(place.origin_um)).astype(int) - reach_px
        seen = image.crop(top, left, *np.add(pixels.shape, 2 * reach_px))
        shift = _best_shift(signal.correlate(seen, pixels, "valid", "fft"))
        whole = np.rint(shift)
        moved = ndimage.shift(np.pad(pixels, 2), shift - whole, mode="grid-constant")
        y_um, x_um = (place.origin_um + (whole - 2) * grid.pixel_um).tolist()
        sprites.append(Sprite(Grid(moved.shape, (y_um, x_um), grid.pixel_um), moved))
    return truth_image(StillSpecimen(sprites), 0.0, grid)


def _best_shift(correlation: NDArray[np.float32]) -> NDArray[np.float64]:
    """Where a correlation peaks, from its middle, to a fiftieth of a pixel."""
    if not correlation.max() > 0:
        return np.zeros(2)
    peak = np.array(np.unravel_index(correlation.argmax(), correlation.shape), np.float64)
    for step in (0.15, 0.02):
        trials = peak[:, None] + step * (np.indices((11, 11)).reshape(2, -1) - 5)
        heights = ndimage.map_coordinates(correlation, trials, np.float64, 5, "constant", -np.inf)
        peak = trials[:, heights.argmax()]
    return np.asarray(peak - len(correlation) // 2)


def _dot(first: NDArray[np.float32], second: NDArray[np.float32]) -> float:
    return float(np.einsum("nyx,nyx->", first, second, dtype=np.float64))


def _find(image: TiledImage, places: NDArray[np.int32]) -> NDArray[np.int32]:
    """The index of the image's tile at each place, or -1."""
    shape = np.array(image.grid.coarser(image.tile_size).shape)
    table = np.full(shape + 1, -1, np.int32)
    table[*image.places.T] = np.arange(len(image.places))
    return np.asarray(table[*np.moveaxis(np.clip(places, -1, shape), -1, 0)])


def _matched(truth: TiledImage, image: TiledImage) -> TiledImage:
    """The truth in tiles of the image's size."""
    ours, theirs = image.grid, truth.grid
    corners = [(0, 0), ours.shape]
    if ours.shape != theirs.shape or not np.allclose(
        ours.to_um(corners), theirs.to_um(corners), atol=1e-3
    ):
        raise GaplessError(
            "the image and the truth lie on different grids; render it on image.grid"
        )
    size, old = image.tile_size, truth.tile_size
    if size == old:
        return truth
    if size < old:
        count = old // size
        tiles = truth.tiles.reshape(-1, count, size, count, size).swapaxes(2, 3)
        places = (truth.places[:, None] * count + np.argwhere(np.ones((count, count)))).reshape(
            -1, 2
        )
        tiles = tiles.reshape(-1, size, size)
        lit = tiles.any(axis=(1, 2))
        return TiledImage(ours, places[lit].astype(np.int32), tiles[lit])
    parents, within = np.divmod(truth.places, size // old)
    places, parent = np.unique(parents, axis=0, return_inverse=True)
    merged = np.zeros((len(places), size // old, old, size // old, old), np.float32)
    merged[parent.ravel(), within[:, 0], :, within[:, 1]] = truth.tiles
    return TiledImage(ours, places, merged.reshape(-1, size, size))
