"""Radial distortion, vignetting, and the shading within a sensor."""

from typing import Annotated

import numpy as np
from numpy.typing import ArrayLike, NDArray
from pydantic import Field

from gapless.settings import Settings

RADIUS_UNIT_UM = 40000.0
_INVERSION_STEPS = 12
_SETTLED = 1e-7  # after a step this small, the error left is about its square

_Loss = Annotated[float, Field(ge=-0.45, le=0.45)]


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
        return _radial_polynomial(points_um, self.centre, self.radial)

    def distort(self, points_um: ArrayLike) -> NDArray[np.float64]:
        """v · M(v): from the sensors' side of the lens towards the specimen's."""
        return np.asarray(points_um, np.float64) * self.gain(points_um)[..., None]

    def stretch(self, points_um: ArrayLike) -> NDArray[np.float64]:
        """How much `distort` lengthens a small step away from the axis; at 0 it folds."""
        points = np.asarray(points_um, np.float64) / RADIUS_UNIT_UM
        y, x = points[..., 0] - self.centre[0], points[..., 1] - self.centre[1]
        slope = np.polyval(np.polyder([*reversed(self.radial), 1.0]), y * y + x * x)
        return np.asarray(
            self.gain(points_um) + 2 * slope * (y * points[..., 0] + x * points[..., 1])
        )

    def undistort(self, points_um: ArrayLike) -> NDArray[np.float64]:
        """The inverse of `distort`, by Newton's method along each point's line to the axis."""
        target = np.asarray(points_um, np.float64)
        points, scale = target, np.ones(target.shape[:-1])
        for _ in range(0 if self.is_ideal else _INVERSION_STEPS):
            # The limits matter only far outside the field, where the polynomial means nothing.
            step = (scale * self.gain(points) - 1) / np.maximum(self.stretch(points), 0.1)
            scale = np.clip(scale - step, 0.5, 1.5)
            points = target * scale[..., None]
            if not np.abs(step).max(initial=0) > _SETTLED:
                break
        return points


class Vignetting(Settings):
    """V(r) = 1 + Σ_k radial[k-1] · |r / 40000 µm − centre|^(2k), for r in the sensor plane."""

    centre: tuple[float, float] = (0.0, 0.0)
    """Where the most light passes, (y, x) in units of 40000 µm."""
    radial: Annotated[tuple[float, ...], Field(max_length=5)] = ()

    def transmission(self, points_um: ArrayLike) -> NDArray[np.float64]:
        """V at points shaped (..., 2)."""
        return _radial_polynomial(points_um, self.centre, self.radial)


class Shading(Settings):
    """S = 1 − loss_y · v² − loss_x · u², where v and u run from −1 to 1 across a sensor."""

    loss: tuple[_Loss, _Loss] = (0.0, 0.0)
    """The share of the light that is lost at the middle of a sensor's edge, along y and along x."""

    def transmission(self, across: ArrayLike) -> NDArray[np.float64]:
        """S at (v, u) shaped (..., 2)."""
        return np.asarray(1 - np.square(across) @ self.loss)


def _radial_polynomial(
    points_um: ArrayLike, centre: tuple[float, float], radial: tuple[float, ...]
) -> NDArray[np.float64]:
    offset = np.asarray(points_um, np.float64) / RADIUS_UNIT_UM - centre
    radius_squared = offset[..., 0] ** 2 + offset[..., 1] ** 2
    return np.asarray(np.polyval([*reversed(radial), 1.0], radius_squared))
