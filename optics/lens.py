"""Radial lens distortion."""

from typing import Annotated

import numpy as np
from numpy.typing import ArrayLike, NDArray
from pydantic import Field

from gapless.settings import Settings

RADIUS_UNIT_UM = 40000.0
_INVERSION_STEPS = 12


class Lens(Settings):
    """M(v) = 1 + Σ_k radial[k-1] · |v / 40000 µm − centre|^(2k), for v = (y, x) in µm."""

    centre: tuple[float, float] = (0.0, 0.0)
    """The centre of distortion, (y, x) in units of 40000 µm. It enters only the radius."""
    radial: Annotated[tuple[float, ...], Field(max_length=5)] = ()

    @property
    def is_ideal(self) -> bool:
        return not any(self.radial)

    def gain(self, points_um: ArrayLike) -> NDArray[np.float64]:
        """M at points shaped (..., 2)."""
        offset = np.asarray(points_um, np.float64) / RADIUS_UNIT_UM - self.centre
        radius_squared = offset[..., 0] ** 2 + offset[..., 1] ** 2
        return np.asarray(np.polyval([*reversed(self.radial), 1.0], radius_squared))

    def distort(self, points_um: ArrayLike) -> NDArray[np.float64]:
        """v · M(v): from the sensors' side of the lens towards the specimen's."""
        return np.asarray(points_um, np.float64) * self.gain(points_um)[..., None]

    def undistort(self, points_um: ArrayLike) -> NDArray[np.float64]:
        """The inverse of `distort`, by fixed-point iteration."""
        target = np.asarray(points_um, np.float64)
        points = target
        for _ in range(0 if self.is_ideal else _INVERSION_STEPS):
            points = target / self.gain(points)[..., None]
        return points
