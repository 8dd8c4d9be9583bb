"""Still things that share the arena with the animals, and are not animals."""

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from gapless.drivers.simulation.specimens.specimen import (
    Sprite,
    StillSpecimen,
    half_hull_um,
    sample_pixel_um,
    scatter_um,
)
from gapless.optics import Instrument


def pillars(
    instrument: Instrument,
    *,
    spacing_um: float = 300.0,
    diameter_um: float = 200.0,
    brightness: float = 6.0,
) -> StillSpecimen:
    """The bright rims of a microfluidic chip's pillars, in a hexagonal lattice over the hull."""
    pixel_um = max(sample_pixel_um(instrument), 1.0)
    y_um, x_um = _mesh_um(diameter_um / 2 + 12, pixel_um)
    off_rim = (np.hypot(y_um, x_um) - diameter_um / 2) / 3
    rim = (brightness * np.exp(-(off_rim**2) / 2) * (np.abs(off_rim) < 3.5)).astype(np.float32)
    half_y_um, half_x_um = half_hull_um(instrument)
    return StillSpecimen(
        Sprite.centred(rim, (y, x), pixel_um)
        for row, y in enumerate(np.arange(-half_y_um, half_y_um, spacing_um * 3**0.5 / 2))
        for x in np.arange(row % 2 * spacing_um / 2 - half_x_um, half_x_um, spacing_um)
    )


def eggs(
    instrument: Instrument, count: int, *, brightness: float = 14.0, seed: int = 0
) -> StillSpecimen:
    """Ovals of 50 × 30 µm, scattered over the hull."""
    rng = np.random.default_rng([seed, 5])
    return StillSpecimen(
        _oval(instrument, centre_um, (25, 15), brightness, 0.15, rng)
        for centre_um in scatter_um(instrument, count, rng)
    )


def debris(
    instrument: Instrument, count: int, *, brightness: float = 12.0, seed: int = 0
) -> StillSpecimen:
    """Mottled specks and fibres, 6 to 80 µm long, scattered over the hull."""
    rng = np.random.default_rng([seed, 6])
    return StillSpecimen(
        _oval(
            instrument,
            centre_um,
            (rng.uniform(3, 40), rng.uniform(3, 10)),
            brightness * rng.lognormal(0, 0.5),
            0.5,
            rng,
        )
        for centre_um in scatter_um(instrument, count, rng)
    )


def _oval(
    instrument: Instrument,
    centre_um: NDArray[np.float64],
    radii_um: tuple[float, float],
    brightness: float,
    mottling: float,
    rng: np.random.Generator,
) -> Sprite:
    pixel_um = max(sample_pixel_um(instrument), 1.0)
    y_um, x_um = _mesh_um(max(radii_um) + 5 * pixel_um, pixel_um)
    turned_um = (y_um + 1j * x_um) * np.exp(1j * rng.uniform(0, np.pi))
    inside = np.hypot(turned_um.real / radii_um[0], turned_um.imag / radii_um[1]) < 1
    grain = ndimage.gaussian_filter(rng.standard_normal(inside.shape), 2)
    shade = ndimage.gaussian_filter(inside * np.exp(mottling * grain / grain.std()), 1.2)
    return Sprite.centred((brightness * shade).astype(np.float32), centre_um, pixel_um)


def _mesh_um(reach_um: float, pixel_um: float) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    reach = np.ceil(reach_um / pixel_um)
    line_um = np.arange(-reach, reach + 1) * pixel_um
    return line_um[:, None], line_um[None]
