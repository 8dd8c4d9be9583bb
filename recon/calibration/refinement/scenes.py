"""Frames as plain least-squares problems, on the pixels that the coarse solve found lit.

The solver's priors would bias what is measured, so calibration keeps only their choice of copy.
"""

import dataclasses
from collections.abc import Sequence
from functools import cache, cached_property

import numpy as np
from numpy.typing import NDArray

from gapless.optics import Instrument
from gapless.recon.backends.cpu import CpuBackend
from gapless.recon.backends.interface import COARSE, Sensors
from gapless.recon.backends.tiling import Shifts, TileSet
from gapless.recon.solver.coarse import CoarseModel, CoarseSolve
from gapless.recon.solver.copies import Copies, whole_copies
from gapless.recon.solver.fine import sample
from gapless.recon.solver.footprint import data_seeing
from gapless.recon.solver.level import Level
from gapless.recon.solver.measurement import DeviceBackground, Measurement, measure, send
from gapless.storage import Frame

Pool = NDArray[np.float32]

_ROUNDS = 8  # of the coarse solve: enough to choose among the copies
_WHOLLY_KNOWN = 0.99
_LIT = 4.0  # in standard deviations of a dark coarse pixel


class Microscope:
    """One guess of the instrument, and the frames as it would solve them."""

    def __init__(
        self, instrument: Instrument, background: DeviceBackground | None, frames: Sequence[Frame]
    ) -> None:
        self._frames = frames
        self.instrument, self._background, self.backend = instrument, background, CpuBackend()
        self.level = cache(lambda factor: Level(self.backend, instrument, factor))
        self._model = CoarseModel(self.level(COARSE))

    @cached_property
    def solved(self) -> list[tuple[Measurement, CoarseSolve]]:
        return [self.solve(frame) for frame in self._frames]

    def scenes(self, factor: int, widest: Instrument) -> list["Scene"]:
        """The frames on one level, with all the data that the blur of `widest` reaches."""
        copies = whole_copies(self.level(factor), widest)
        return [Scene(self, each.sensors, coarse, factor, copies) for each, coarse in self.solved]

    def solve(self, frame: Frame) -> tuple[Measurement, CoarseSolve]:
        if frame.pixels.dtype not in (np.uint8, np.uint16):  # a sum of frames, say
            frame = dataclasses.replace(frame, pixels=frame.pixels.astype(np.float32))
        measurement = measure(self.backend, send(self.backend, frame, self._background), True)
        coarse = CoarseSolve(self._model, measurement, 1.0, None)
        coarse.finish(_ROUNDS)
        return measurement, coarse


class Scene:
    """One frame on one level: its weighted data, and the pixels that may hold light."""

    def __init__(
        self,
        microscope: Microscope,
        sensors: Sensors,
        coarse: CoarseSolve,
        factor: int,
        widest: Copies,
    ) -> None:
        """`widest` reaches every tile of the data that the copies to be tried can."""
        backend, level = microscope.backend, microscope.level(factor)
        self.level, self.tiles = level, TileSet(backend, coarse.tiles_lit(level))
        lit = (coarse.estimate > _LIT * coarse.noise).astype(np.float32)
        if factor == COARSE:
            self.estimate = self.tiles.adopt(coarse.estimate, coarse.tiles, self.tiles.pool())
            support = self.tiles.adopt(lit, coarse.tiles, self.tiles.pool())
            self.sensed, self.light = level.sensed, coarse.data.light
            trust = coarse.data.trust**8 * (coarse.data.weight > 0)
        else:
            self.estimate, support = self.tiles.pools(2)
            for source, out in ((coarse.estimate, self.estimate), (lit, support)):
                backend.enlarge(
                    source, coarse.tiles.table, self.tiles.places, COARSE // factor, out
                )
            self.sensed = data_seeing(level, widest, self.tiles)
            sharp = self.sensed.pools(2)
            sample(microscope.level(1), level, sensors, self.sensed, *sharp)
            self.light, trust = (_smoothed(self.sensed, pool) for pool in sharp)
            trust *= trust > _WHOLLY_KNOWN
        passed = np.pad(level.transmission[*self.sensed.places.T], 1, constant_values=1)
        if factor < COARSE:
            self.light /= passed[:, None, None]
        self.support = (support > 0).astype(np.float32)
        self.estimate *= self.support
        self.weight: Pool = np.maximum(trust, 0) * passed[:, None, None] ** 2


class LeastSquares:
    """Minimises Σ weight · (A x − data)² over a scene's support, for one set of copies."""

    def __init__(self, scene: Scene, copies: Copies) -> None:
        self.scene, self._backend = scene, scene.tiles.backend
        self.forward = copies.forward.between(scene.tiles.table, scene.sensed)
        self.adjoint = copies.adjoint.between(scene.sensed.table, scene.tiles)
        self._spare = scene.sensed.pool()
        self._spare.fill(0)
        curvature = self._normal(scene.support)
        self._scale = scene.support / (curvature + 0.02 * float(curvature.max()) + 1e-12)

    def solve(self, data: Pool, estimate: Pool, steps: int) -> Pool:
        """Improve `estimate` in place by conjugate gradients; return the residual that is left."""
        self._backend.misfit(self.forward, estimate, data, self.scene.weight, self._spare)
        slope = self._back_projected()
        direction = -self._scale * slope
        size = -_dot(slope, direction)
        for _ in range(steps):
            curved = self._normal(direction)
            if not (curvature := _dot(direction, curved)) > 0:
                break
            estimate += np.float32(size / curvature) * direction
            slope += np.float32(size / curvature) * curved
            scaled, before = self._scale * slope, size
            size = _dot(slope, scaled)
            direction *= np.float32(size / before)
            direction -= scaled
        residual = self.scene.sensed.pool()
        self._backend.gather(self.forward, estimate, residual)
        return np.subtract(data, residual, out=residual)

    def _normal(self, pool: Pool) -> Pool:
        nothing = np.empty((0, 0, 0), np.float32)
        self._backend.misfit(self.forward, pool, nothing, self.scene.weight, self._spare)
        return self._back_projected()

    def _back_projected(self) -> Pool:
        out: Pool = self.scene.tiles.pool()
        self._backend.gather(self.adjoint, self._spare, out)
        return out


def predict(tiles: TileSet, sensed: TileSet, copies: Copies, estimate: Pool) -> Pool:
    """The data that an estimate gives through some copies."""
    out: Pool = sensed.pool()
    tiles.backend.gather(copies.forward.between(tiles.table, sensed), estimate, out)
    return out


def _smoothed(tiles: TileSet, pool: Pool) -> Pool:
    """The object takes on this blur, as on the coarse grid, and so does not fit mostly noise."""
    out: Pool = tiles.pool()
    binomial = Shifts.blurred([(-1, -1)], [np.outer([1, 2, 1], [1, 2, 1]).astype(np.float32) / 16])
    tiles.backend.gather(binomial.between(tiles.table, tiles), pool, out)
    return out


def _dot(a: Pool, b: Pool) -> float:
    return float(np.einsum("nyx,nyx->n", a, b).sum(dtype=float))
