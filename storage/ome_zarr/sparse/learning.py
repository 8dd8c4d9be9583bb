"""Learning the static image from frames in which the animals have moved.

Animals only add light, so a cell shows its background in the frames in which it is darkest.
"""

import os
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from gapless.jit import kernel
from gapless.storage.frames import Frame
from gapless.storage.ome_zarr.sparse import cells
from gapless.storage.ome_zarr.sparse.cells import CELL_PX, Floats
from gapless.storage.ome_zarr.sparse.restoring import in_pose
from gapless.storage.ome_zarr.sparse.static import StaticModel, noise_line
from gapless.storage.recording import Pixels

_LEAST_VIEWS = 3  # fewer could be an animal that happened to look alike
_CLEAR_SIGMAS = 4.5  # above the second darkest view, which itself lies below the mean
_SAME = 0.02  # counts in a cell
_LEAST_GAIN = 0.5
_MAX_THREADS = 8


def learn_static(frames: Sequence[Frame]) -> StaticModel:
    """From frames that span some seconds, during which the lamp may flicker and the plate drift."""
    shape = frames[0].pixels.shape
    stacks = [cells.whole_cells(frame.pixels.reshape(-1, *shape[2:])) for frame in frames]
    images = np.zeros(stacks[0].shape, np.float32)
    unknown = np.ones((len(images), *cells.counts_of(shape[2:], CELL_PX)), bool)

    def learn(sensor: int) -> None:
        views = [
            stack[sensor]
            for stack, frame in zip(stacks, frames, strict=True)
            if frame.missing is None or not frame.missing.flat[sensor]
        ]
        if len(views) >= _LEAST_VIEWS:
            unknown[sensor] = _learn_sensor(_aligned(views), images[sensor])

    with ThreadPoolExecutor(min(_MAX_THREADS, os.cpu_count() or 1)) as pool:
        list(pool.map(learn, range(len(images))))
    return StaticModel(images, unknown)


def _aligned(views: list[Pixels]) -> Floats:
    """All in the pose of the last, which is nearest to the recording."""
    model = StaticModel(views[-1][None].astype(np.float32))
    aligned = np.empty((len(views), *views[0].shape), np.float32)
    for view, out in zip(views[::-1], aligned, strict=True):
        model.locate(0, cells.cell_sums(view))
        offset, gain, y, x = model.poses()[0]
        if gain < _LEAST_GAIN:  # there is too little that is static to fit
            offset, gain, y, x = 0, 1, 0, 0
        back = np.array([-offset / gain, 1 / gain, -y, -x], np.float32)
        in_pose(cells.whole_cells(view.astype(np.float32)), back, out)
    return aligned


def _learn_sensor(aligned: Floats, image: Floats) -> NDArray[np.bool_]:
    """Fill `image`, and return the cells that were never seen clear."""
    sums = np.stack([cells.cell_sums(view) for view in aligned])
    near = _around(sums, np.add) / np.float32(9)
    low = np.sort(near, axis=0)[1]
    steps = (np.diff(near[:, ::3, ::3], axis=0) / np.sqrt(2)).astype(np.float32)
    new = np.abs(steps) > _SAME  # a replay or a simulator can show one image twice
    floor, slope, dark = noise_line(steps[new], np.broadcast_to(low[::3, ::3], steps.shape)[new])
    sigma = np.sqrt(floor + slope * np.maximum(low - dark, 0))
    clear = _around(near <= low + np.maximum(_CLEAR_SIGMAS * sigma, 0.5), np.logical_and)
    unknown = clear.sum(axis=0) < max(_LEAST_VIEWS, len(aligned) // 4)
    _average(aligned, clear | unknown, image)
    grown: NDArray[np.bool_] = ndimage.binary_dilation(unknown)
    return grown


def _around(values: NDArray[np.generic], combine: np.ufunc) -> NDArray[np.float32]:
    """Each cell combined with its eight neighbours in the same view."""
    padded = np.pad(values, [(0, 0), (1, 1), (1, 1)], mode="edge")
    rows = combine(combine(padded[:, :-2], padded[:, 1:-1]), padded[:, 2:])
    return np.asarray(combine(combine(rows[..., :-2], rows[..., 1:-1]), rows[..., 2:]))


@kernel
def _average(views: Floats, chosen: NDArray[np.bool_], out: Floats) -> None:
    """out = the mean of the views that are chosen for the pixel's cell."""
    weights, totals = np.empty(out.shape[1], np.float32), np.empty(out.shape[1], np.float32)
    for row in range(chosen.shape[1]):
        block = out[CELL_PX * row : CELL_PX * (row + 1)]
        block[:], totals[:] = 0, 0
        for view in range(len(views)):
            for x in range(len(weights)):
                weights[x] = chosen[view, row, x // CELL_PX]
                totals[x] += weights[x]
            for y in range(CELL_PX):
                line, source = block[y], views[view, CELL_PX * row + y]
                for x in range(len(line)):
                    line[x] += weights[x] * source[x]
        for y in range(CELL_PX):
            for x in range(len(totals)):
                block[y, x] /= totals[x]
