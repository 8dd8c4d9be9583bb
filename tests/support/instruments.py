"""Instruments that are quick to test with."""

import numpy as np

from gapless.optics import Array, Doe, Instrument, Lens, Sensor
from gapless.optics.instrument import Wire


def misaligned(instrument):
    """The instrument with a turned, rescaled element and distortion in both lenses."""
    return instrument.replace(
        doe=instrument.doe.replace(affine=((1.009, 0.004), (-0.005, 1.011))),
        tube_lens=Lens(centre=(0.05, -0.2), radial=(-3e-3, 1e-4)),
        objective=Lens(centre=(-0.1, 0.15), radial=(2e-3,)),
    )


def miswired(instrument):
    """Three sensors arrive in each other's places, one of them mirrored and one upside down."""
    return instrument.replace(
        wiring=[
            Wire(row=0, column=0, from_row=0, from_column=1, flip_x=True),
            Wire(row=0, column=1, from_row=1, from_column=0),
            Wire(row=1, column=0, from_row=0, from_column=0, flip_y=True, flip_x=True),
        ]
    )


def as_delivered(images):
    """What those wires make of images shaped (..., row, column, y, x)."""
    delivered = images.copy()
    delivered[..., 0, 1, :, :] = images[..., 0, 0, :, ::-1]
    delivered[..., 1, 0, :, :] = images[..., 0, 1, :, :]
    delivered[..., 0, 0, :, :] = images[..., 1, 0, ::-1, ::-1]
    return delivered


SMALL = misaligned(Instrument().with_array(2, 2))
"""Four real sensors: room for a few real-sized worms."""

TINY = misaligned(
    Instrument(
        array=Array(rows=2, columns=3, pitch_um=1125),
        sensor=Sensor(height_px=392, width_px=512),
        doe=Doe(spots_um=(np.array(Doe().spots_um) / 8).tolist()),
    )
)
"""The real layout at an eighth of its size, for formats and dense arithmetic."""

HALF = Instrument(
    array=Array(rows=3, columns=3, pitch_um=4500),
    sensor=Sensor(height_px=1568, width_px=2048),
    doe=Doe(spots_um=(np.array(Doe().spots_um) / 2).tolist()),
)
"""The real layout at half its size, which leaves room for a target on each sensor."""
