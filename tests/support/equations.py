"""The forward model written out plainly and slowly, sharing no geometry with the product."""

import numpy as np
from scipy import ndimage


def _through(lens, y, x):
    radius_squared = (y / 40000 - lens.centre[0]) ** 2 + (x / 40000 - lens.centre[1]) ** 2
    gain = 1 + sum(a * radius_squared**k for k, a in enumerate(lens.radial, start=1))
    return y * gain, x * gain


def plain_frame(instrument, grid, field, order):
    """I(r) = Σ_i w_i · Object(q_i · M_objective(q_i)), q_i = r · M_tube(r) + A · p_i."""
    rows, columns, height, width = instrument.frame_shape
    row, column, i, j = np.indices(instrument.frame_shape)
    pitch_y, pitch_x = instrument.array.pitch_um
    y = (row - (rows - 1) / 2) * pitch_y + (i - (height - 1) / 2) * instrument.pixel_um
    x = (column - (columns - 1) / 2) * pitch_x + (j - (width - 1) / 2) * instrument.pixel_um
    y, x = _through(instrument.tube_lens, y, x)
    frame = np.zeros(instrument.frame_shape)
    for spot, weight in zip(instrument.doe.spots_um, instrument.doe.weights, strict=True):
        dy, dx = np.array(instrument.doe.affine) @ spot
        object_um = _through(instrument.objective, y + dy, x + dx)
        pixels = [
            (um / instrument.magnification - origin) / grid.pixel_um
            for um, origin in zip(object_um, grid.origin_um, strict=True)
        ]
        frame += weight * ndimage.map_coordinates(field, pixels, order=order, mode="grid-constant")
    return frame
