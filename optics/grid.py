"""A regular grid of pixels and its place in a plane, and boxes in it."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray


class Bounds(NamedTuple):
    """A box in sample µm."""

    top: float
    left: float
    bottom: float
    right: float

    @classmethod
    def around(cls, y_um: float, x_um: float, side_um: float) -> Self:
        """The square of that side round a point."""
        half = side_um / 2
        return cls(y_um - half, x_um - half, y_um + half, x_um + half)


RegionLike = tuple[float, float, float, float]
"""A `Bounds`, or its four numbers."""


@dataclass(frozen=True)
class Grid:
    """`shape` square pixels, of which the first has its centre at `origin_um`; all (y, x)."""

    shape: tuple[int, int]
    origin_um: tuple[float, float]
    pixel_um: float

    def coarser(self, factor: int) -> "Grid":
        """The grid whose pixels are blocks of `factor` × `factor` of these."""
        shift_um = (factor - 1) / 2 * self.pixel_um
        return Grid(
            (-(-self.shape[0] // factor), -(-self.shape[1] // factor)),
            (self.origin_um[0] + shift_um, self.origin_um[1] + shift_um),
            self.pixel_um * factor,
        )

    def to_um(self, pixels: ArrayLike) -> NDArray[np.float64]:
        """Positions of fractional pixel indices shaped (..., 2)."""
        return np.asarray(pixels, np.float64) * self.pixel_um + self.origin_um

    def to_pixels(self, points_um: ArrayLike) -> NDArray[np.float64]:
        """Fractional pixel indices of positions shaped (..., 2)."""
        return (np.asarray(points_um, np.float64) - self.origin_um) / self.pixel_um
