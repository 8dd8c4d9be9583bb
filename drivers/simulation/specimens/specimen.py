"""What a simulated specimen is: small images whose light adds up."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike, NDArray

from gapless.errors import GaplessError
from gapless.optics import Grid, Instrument


@dataclass(frozen=True, eq=False)
class Sprite:
    """Counts on a grid in sample µm: linear between the pixels, and zero beyond them."""

    grid: Grid
    pixels: NDArray[np.float32]

    @classmethod
    def centred(cls, pixels: ArrayLike, centre_um: ArrayLike, pixel_um: float) -> "Sprite":
        """An image of counts, (y, x), whose middle lies at a sample point."""
        pixels = np.asarray(pixels, np.float32)
        if pixels.ndim != 2 or not pixel_um > 0:
            raise GaplessError(
                f"the image is shaped {pixels.shape} with pixels of {pixel_um} µm; "
                "give grey values (y, x) and a size above 0"
            )
        height, width = pixels.shape
        top, left = np.asarray(centre_um) - (np.array([height, width]) - 1) / 2 * pixel_um
        return cls(Grid((height, width), (float(top), float(left)), pixel_um), pixels)


class Specimen(Protocol):
    """Anything that can be filmed."""

    def sprites(self, t_s: float) -> Sequence[Sprite]:
        """The specimen at a moment. One that stands still returns the same sequence each time."""


class StillSpecimen:
    """A specimen that stands still."""

    def __init__(self, sprites: Iterable[Sprite] = ()) -> None:
        self._sprites = tuple(sprites)

    def sprites(self, t_s: float = 0.0) -> Sequence[Sprite]:
        """The same sprites at any time."""
        return self._sprites


def sample_pixel_um(instrument: Instrument) -> float:
    return instrument.pixel_um / instrument.magnification


def half_hull_um(instrument: Instrument) -> NDArray[np.float64]:
    """Half the size of the sensors' hull at the specimen, (y, x)."""
    return instrument.hull_um / 2 / instrument.magnification


def scatter_um(instrument: Instrument, count: int, rng: np.random.Generator) -> NDArray[np.float64]:
    """Random places within the sensors' hull, shaped (count, 2)."""
    return np.asarray(rng.uniform(-0.97, 0.97, (count, 2)) * half_hull_um(instrument))
