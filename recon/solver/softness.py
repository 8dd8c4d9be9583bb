"""Each sensor's own blur, which lies between the sum of the copies and the data."""

import math
from typing import NamedTuple, Self

import numpy as np

from gapless.optics.geometry import sensor_blurs_um
from gapless.optics.psf import GAUSSIAN_REACH, gaussian_taps
from gapless.recon.backends.interface import WIDEST_KERNEL, Array, Filters, Stencil
from gapless.recon.backends.tiling import Shifts, TileSet
from gapless.recon.solver.level import Level

SHARP_PX = 0.3
"""A blur with a smaller σ is lost within the spline's own."""


class Softness(NamedTuple):
    """The blurs of one level's sensors."""

    filters: Filters
    detail: Array
    """float32 table of the data's tiles: 1 where the sensor is sharp, and less the softer it is."""
    identity: Shifts

    @classmethod
    def of(cls, level: Level) -> Self | None:
        """None if all sensors are as good as sharp."""
        sigmas_px = sensor_blurs_um(level.instrument) / level.data_grid.pixel_um
        if sigmas_px.max() < SHARP_PX:
            return None
        widest = WIDEST_KERNEL // 2
        taps = np.zeros((len(sigmas_px), WIDEST_KERNEL), np.float32)
        for row, sigma_px in zip(taps, sigmas_px, strict=True):
            reach = min(max(math.ceil(GAUSSIAN_REACH * sigma_px), 1), widest)
            row[widest - reach : widest + reach + 1] = gaussian_taps(sigma_px, reach)
        backend, sensors = level.backend, level.nearest_sensors()
        detail = (1 / (1 + sigmas_px**2)).astype(np.float32)[sensors]
        return cls(
            Filters(backend.to_device(sensors), backend.to_device(taps)),
            backend.to_device(detail),
            Shifts.blurred([(0, 0)], [np.ones((1, 1), np.float32)]).on(backend),
        )


class SoftData:
    """The same on some tiles of the data."""

    def __init__(self, softness: Softness, sensed: TileSet) -> None:
        self._softness, self._sensed = softness, sensed
        self._sharp, self._soft = sensed.pools(2)
        self.identity = softness.identity.between(sensed.table, sensed)
        """The stencil that takes a `prediction` to the kernels that expect an object."""

    def prediction(self, forward: Stencil, source: Array) -> Array:
        """A pool of what the sensors would record. The next call overwrites it."""
        self._sensed.backend.gather(forward, source, self._sharp)
        self._blur(self._sharp, self._soft)
        return self._soft

    def misfit(
        self, forward: Stencil, source: Array, data: Array, weight: Array, out: Array
    ) -> None:
        """`Backend.misfit` of the blurred copies, taken back through the blur for the adjoint."""
        predicted = self.prediction(forward, source)
        self._sensed.backend.misfit(self.identity, predicted, data, weight, self._sharp)
        self._blur(self._sharp, out)

    def detail_seen(self, adjoint: Stencil, weight: Array, tiles: TileSet) -> Array:
        """A pool of the object's tiles: the weighted mean of `Softness.detail` over its copies."""
        backend, places = tiles.backend, self._sensed.places
        seen, whole = tiles.pools(2)
        backend.flush()
        backend.xp.abs(weight, out=self._sharp)
        backend.gather(adjoint, self._sharp, whole)
        backend.flush()
        self._sharp[1:-1] *= self._softness.detail[places[:, 0], places[:, 1]][:, None, None]
        backend.gather(adjoint, self._sharp, seen)
        backend.flush()
        return (seen + np.float32(1e-6)) / (whole + np.float32(1e-6))

    def _blur(self, source: Array, out: Array) -> None:
        sensed = self._sensed
        filters = self._softness.filters
        sensed.backend.filter_tiles(source, sensed.table, sensed.places, filters, out)
