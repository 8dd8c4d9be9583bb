"""One animal's image laid out along its midline, in which its organs keep their places."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage
from scipy.interpolate import CubicSpline

from gapless.errors import GaplessError
from gapless.progress import Progress, no_progress
from gapless.sampling import spread_indices
from gapless.tracking.curves import NODES, Floats, lengths, norm
from gapless.tracking.results.images import Images
from gapless.tracking.results.results import Results

_WIDTHS = 2.0
_BEYOND = 0.04  # of the length, at each end


class Straightened(NamedTuple):
    """An animal's straightened images."""

    pixels: NDArray[np.float32]
    """Shaped (time, along, across), head first. Each is stretched to the animal's usual length."""
    frames: NDArray[np.int64]
    times_s: Floats
    pixel_um: float


def straighten(
    results: Results,
    particle: int,
    frames: Iterable[int] | None = None,
    *,
    images: Images | None = None,
    most: int = 200,
    progress: Progress = no_progress,
) -> Straightened:
    """One animal, straightened at full resolution, in the frames in which its midline is known.

    Args:
        results: Its tracks.
        particle: Its track ID.
        frames: The frame numbers wanted; by default all.
        images: Those that were tracked, if they are open already.
        most: Of more frames than this, so many are chosen evenly.
        progress: Told of each frame; an exception from it cancels.
    """
    animal = results._tables.animal(particle)
    track, known = animal.track, np.isfinite(animal.midlines[:, 0, 0])
    rows = np.flatnonzero(
        known if frames is None else known & np.isin(track["frame"], list(frames))
    )
    if not len(rows):
        raise GaplessError(f"animal {particle} has no midline in those frames; choose others")
    rows = rows[spread_indices(len(rows), max(most, 1))]
    if images is None:
        images = results.open_images()
    else:
        results.check_images(images)
    pixel_um, widths_um = images.grids[0].pixel_um, track["width_um"]
    width_um = (
        np.nanmedian(widths_um) if np.isfinite(widths_um).any() else results.settings.width_um
    )
    length_um = float(np.median(lengths(animal.midlines[known].astype(np.float64))))
    along = np.arange(-_BEYOND, 1 + _BEYOND, pixel_um / length_um)
    reach = round(_WIDTHS * width_um / pixel_um / 2)
    across_um = pixel_um * np.arange(-reach, reach + 1, dtype=np.float64)
    pixels = np.empty((len(rows), len(along), len(across_um)), np.float32)
    for done, row in enumerate(rows):
        progress("Straightening", done, len(rows))
        index = int(np.searchsorted(images.numbers, track["frame"][row]))
        pixels[done] = _sampled(images, index, _mesh_um(animal.midlines[row], along, across_um))
    progress("Straightening", len(rows), len(rows))
    return Straightened(pixels, track["frame"][rows], track["t_s"][rows], pixel_um)


def _mesh_um(midline_um: NDArray[np.float32], along: Floats, across_um: Floats) -> Floats:
    """Points (along, across, 2) on the normals of a midline, which runs straight on at its ends."""
    line, within = (
        CubicSpline(np.linspace(0, 1, NODES), midline_um, bc_type="natural"),
        along.clip(0, 1),
    )
    tangents = line(within, 1)
    centres = line(within) + (along - within)[:, None] * tangents
    normals = tangents[:, ::-1] * (-1, 1) / norm(tangents)[:, None]
    return np.asarray(centres[:, None] + across_um[:, None] * normals[:, None])


def _sampled(images: Images, index: int, points_um: Floats) -> NDArray[np.float32]:
    grid = images.grids[0]
    points = grid.to_pixels(points_um)
    first, last = np.floor(points.min(axis=(0, 1))) - 1, np.ceil(points.max(axis=(0, 1))) + 2
    top, left, bottom, right = grid.to_um([first, last]).ravel().tolist()
    image = images.read(index, 0, (top, left, bottom, right)).image
    window = image.crop(*np.array([first, last - first], int).ravel().tolist())
    return np.asarray(ndimage.map_coordinates(window, np.moveaxis(points - first, -1, 0), order=1))
