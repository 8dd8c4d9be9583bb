"""The forward model written out plainly and slowly, sharing no geometry with the product."""

import numpy as np
from scipy import ndimage

_LINES = 9  # slices of the band


def _polynomial(lens, y, x):
    radius_squared = (y / 40000 - lens.centre[0]) ** 2 + (x / 40000 - lens.centre[1]) ** 2
    return 1 + sum(a * radius_squared**k for k, a in enumerate(lens.radial, start=1))


def _through(lens, y, x):
    gain = _polynomial(lens, y, x)
    return y * gain, x * gain


def _pixels_as_built(instrument):
    """Each pixel's y and x in the sensor plane, and its gain with the shading."""
    rows, columns, height, width = instrument.frame_shape
    row, column, i, j = np.indices(instrument.frame_shape)
    y, x = (i - (height - 1) / 2) * instrument.pixel_um, (j - (width - 1) / 2) * instrument.pixel_um
    loss_y, loss_x = instrument.shading.loss
    gains = 1 - loss_y * ((2 * i + 1) / height - 1) ** 2 - loss_x * ((2 * j + 1) / width - 1) ** 2
    for each in instrument.placements:
        at, turn = (each.row, each.column), np.exp(1j * np.deg2rad(each.rotation_deg))
        moved = (y[at] + 1j * x[at]) * turn + complex(*each.shift_um)
        y[at], x[at], gains[at] = moved.real, moved.imag, each.gain * gains[at]
    pitch_y, pitch_x = instrument.array.pitch_um
    return y + (row - (rows - 1) / 2) * pitch_y, x + (column - (columns - 1) / 2) * pitch_x, gains


def _stretches(band):
    """λ / λ₀ over a flat band that is in focus throughout."""
    if band is None:
        return [1.0]
    assert not band.shape
    assert not band.defocus_um_nm
    wavelengths_nm = band.centre_nm + ((np.arange(_LINES) + 0.5) / _LINES - 0.5) * band.width_nm
    return wavelengths_nm / (band.focus_nm or band.centre_nm)


def plain_frame(instrument, grid, field, order):
    """I(r) = gain · V(r) · Σ_i w_i · mean_λ Object(q · M_objective(q)),

    where q = r · M_tube(r) + A · p_i · λ / λ₀, and r is a pixel's place as built.
    """
    y, x, gains = _pixels_as_built(instrument)
    gains = gains * _polynomial(instrument.vignetting, y, x)
    y, x = _through(instrument.tube_lens, y, x)
    frame, stretches = np.zeros(instrument.frame_shape), _stretches(instrument.spectrum)
    for spot, weight in zip(instrument.doe.spots_um, instrument.doe.weights, strict=True):
        for stretch in stretches:
            dy, dx = np.array(instrument.doe.affine) @ spot * stretch
            object_um = _through(instrument.objective, y + dy, x + dx)
            pixels = [
                (um / instrument.magnification - origin) / grid.pixel_um
                for um, origin in zip(object_um, grid.origin_um, strict=True)
            ]
            frame += weight * ndimage.map_coordinates(
                field, pixels, order=order, mode="grid-constant"
            )
    return gains * frame / len(stretches)
