"""The images that results were made from, which are known by their content."""

from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from gapless.errors import GaplessError
from gapless.storage import Reconstruction, open_reconstruction
from gapless.tracking.footage.footage import Footage
from gapless.tracking.results.automatic import Automatic

Images = Reconstruction | Footage

_FRAMES_TRIED, _REACH_UM, _LEAST_LIT = 3, 150.0, 0.7


def open_images(automatic: Automatic, path: Path | None) -> Images:
    if path is None:
        raise GaplessError("these results name no images; give the reconstruction's path")
    if not path.exists():
        raise GaplessError(
            f"the tracked images are no longer at {path}; locate them, or put them back"
        )
    images: Images
    if automatic.footage:
        video = partial(Footage, path, automatic.footage, tracked_s=automatic.times_s)
        images = video(literal=True)  # for most videos there is no difference
        images = images if images.identity == automatic.images_identity else video()
    else:
        images = open_reconstruction(path)
    check_images(automatic, images)
    return images


def check_images(automatic: Automatic, images: Images) -> None:
    if automatic.images_identity is not None:
        same = images.identity == automatic.images_identity
    else:
        rows = [track[:: len(track) // _FRAMES_TRIED + 1] for track in automatic.tracks.values()]
        places = [(row["frame"], row["t_s"], *row["centre_um"]) for part in rows for row in part]
        table = pd.DataFrame(places, columns=["frame", "t_s", "y_um", "x_um"])
        same = images.instrument == automatic.instrument and tracks_lie_on(table, images)
    if not same:
        raise GaplessError(
            f"{images.path} holds other images than those that were tracked; "
            "locate the right ones, or track these"
        )


def tracks_lie_on(tracks: pd.DataFrame, images: Images) -> bool:
    """Whether a table's frames and times are those of some images, and its positions are lit."""
    if not tracks["frame"].isin(images.numbers).all():
        return False
    indices = np.searchsorted(images.numbers, tracks["frame"])
    if "t_s" in tracks and not np.allclose(images.times_s[indices], tracks["t_s"], atol=1e-3):
        return False
    busiest = np.argsort(-np.bincount(indices, minlength=1), kind="stable")[:_FRAMES_TRIED]
    level = max(sum(grid.pixel_um < _REACH_UM / 4 for grid in images.grids) - 1, 0)
    lit = []
    for index in np.intersect1d(busiest, indices).tolist():
        image = images.read(index, level).image
        reach = round(_REACH_UM / image.grid.pixel_um)
        least = 0.1 * float(np.quantile(image.tiles, 0.99)) if image.tiles.size else 0.0
        places = image.grid.to_pixels(tracks.loc[indices == index, ["y_um", "x_um"]].dropna())
        for top, left in (places - reach).astype(int).tolist():
            lit.append(image.crop(top, left, 2 * reach + 1, 2 * reach + 1).max() > least)
    return not lit or bool(np.mean(lit) >= _LEAST_LIT)
