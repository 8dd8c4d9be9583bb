"""The image that a perfect reconstruction would give."""

import numpy as np

from gapless.drivers.simulation.imaging.atlas import build_atlas
from gapless.drivers.simulation.imaging.painting import Copies, Panels, paint
from gapless.drivers.simulation.specimens.specimen import Specimen
from gapless.optics import Grid
from gapless.storage import TiledImage

_TILE = 16
_WINDOW = 256


def truth_image(specimen: Specimen, t_s: float, grid: Grid) -> TiledImage:
    """The specimen at a moment on any grid in sample µm, in the counts of a copy of weight 1.

    Args:
        specimen: What was imaged.
        t_s: The frame's time.
        grid: Usually the reconstruction's.
    """
    atlas = build_atlas(specimen.sprites(t_s), grid.pixel_um)
    count = len(atlas.layout)
    slopes = np.broadcast_to(np.eye(2), (count, 2, 2))
    copies = Copies(atlas, np.arange(count), atlas.centres_um, slopes, np.ones(count))
    windows = Panels(
        grid.coarser(_WINDOW).shape,
        (_WINDOW, _WINDOW),
        np.array(grid.origin_um),
        np.full(2, _WINDOW * grid.pixel_um),
        grid.pixel_um,
    )
    places, tiles = [np.empty((0, 2), np.int32)], [np.empty((0, _TILE, _TILE), np.float32)]
    for number, canvas, _ in paint([copies], windows):
        corner = np.array(divmod(number, windows.count[1]), np.int32) * _WINDOW
        inside = canvas[: grid.shape[0] - corner[0], : grid.shape[1] - corner[1]]
        window = TiledImage.from_dense(grid, inside, _TILE)
        places.append(window.places + corner // _TILE)
        tiles.append(window.tiles)
        canvas[:] = 0
    return TiledImage(grid, np.concatenate(places), np.concatenate(tiles))
