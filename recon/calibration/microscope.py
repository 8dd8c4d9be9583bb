"""Frames as plain least-squares problems, on the pixels that the coarse solve found lit.

The solver's priors would bias what is measured, so calibration keeps only their choice of copy.
"""

from collections.abc import Iterable, Iterator
from functools import cache, partial

import numpy as np

from gapless.optics import Instrument
from gapless.recon.backends import ChosenBackend
from gapless.recon.backends.interface import Sensors
from gapless.recon.backends.operations import Backend, no_array
from gapless.recon.backends.tiling import TileSet
from gapless.recon.calibration.images import MEDIUM, Flags, Floats, Images, Pyramid
from gapless.recon.solver.coarse import CoarseModel, CoarseSolve
from gapless.recon.solver.copies import Copies
from gapless.recon.solver.footprint import data_seeing
from gapless.recon.solver.level import WHOLLY_KNOWN, Level
from gapless.recon.solver.noise import LIT
from gapless.recon.solver.sensors import binned_sensors

WARM_STEPS, COLD_STEPS = 8, 16
"""Of `LeastSquares`, from the last solution and from nothing."""

_ROUNDS = 4  # of the coarse solve: enough to choose among the copies


class Microscope:
    """One guess of the instrument, and frames as it would solve them."""

    def __init__(self, instrument: Instrument, backend: ChosenBackend) -> None:
        self.instrument, self._backend = instrument, backend
        level = cache(lambda device, factor: Level(device, instrument, factor))
        self._model_on = model = cache(lambda device, factor: CoarseModel(level(device, factor)))
        self.level, self.model = partial(level, backend.cpu), partial(model, backend.cpu)

    def solve(
        self, images: Images, frame: int, shown: Flags | None = None, rounds: int = _ROUNDS
    ) -> CoarseSolve:
        """Choose among the copies, from all of the data or from a pool's `shown` pixels."""

        def solve_on(device: Backend) -> CoarseSolve:
            binned = self.sensors(images, frame, device), images.noise
            given = None if shown is None else device.to_device(shown)
            coarse = CoarseSolve(self._model_on(device, images.factor), *binned, 1.0, None, given)
            while coarse.unrest > 1 and coarse.rounds < rounds:
                coarse.advance()
            coarse.move_to(self.level(images.factor))
            return coarse

        return self._backend.run(solve_on)

    def lit_frames(
        self, pyramid: Pyramid, factor: int, widest: Copies, frames: Iterable[int] | None = None
    ) -> Iterator["LitFrame"]:
        """Frames on one level, which by default all are. See `LitFrame` for `widest`."""
        images = pyramid.levels[factor]
        choosing = pyramid.levels[max(factor, pyramid.factor(MEDIUM))]
        for frame in range(len(images)) if frames is None else frames:
            yield LitFrame(self, self.solve(choosing, frame), images, frame, widest)

    def sample(self, images: Images, frame: int, tiles: TileSet) -> tuple[Floats, Floats]:
        """A frame's light with the vignetting undone, and its weight, on some tiles of the data.

        The B-spline blurs all copies alike, and the object takes on that blur.
        """
        level, (light, trust) = self.level(images.factor), tiles.pools(2)
        level.sample(self.sensors(images, frame, level.backend), tiles, 1.0, light, trust)
        passed = np.pad(level.transmission[*tiles.places.T], 1, constant_values=1)[:, None, None]
        light /= passed
        return light, (trust > WHOLLY_KNOWN) * passed**2

    def sensors(self, images: Images, frame: int, device: Backend) -> Sensors:
        light, saturated = images.light[frame], images.saturated[frame]
        black = np.where(images.missing[frame], np.float32(np.nan), np.float32(0))
        given = device, device.to_device(light), device.to_device(black)
        if not saturated.any():
            return binned_sensors(*given, None, np.inf)
        return binned_sensors(*given, device.to_device(saturated), 2 * float(abs(light).max()))


class LitFrame:
    """One frame on one level: its weighted data, and the pixels that may hold light."""

    def __init__(
        self,
        microscope: Microscope,
        coarse: CoarseSolve,
        images: Images,
        frame: int,
        widest: Copies,
    ) -> None:
        """`widest` reaches every tile of the data that the copies to be tried can."""
        self.level = level = microscope.level(images.factor)
        self.tiles = TileSet(level.backend, coarse.tiles_lit(level))
        self.noise, zoom = images.noise, coarse.level.factor // level.factor
        lit = (coarse.estimate > LIT * coarse.noise).astype(np.float32)
        self.support = (self.tiles.enlarged(lit, coarse.tiles, zoom) > 0).astype(np.float32)
        self.estimate = self.tiles.enlarged(coarse.estimate, coarse.tiles, zoom)
        self.estimate *= self.support
        self.sensed = data_seeing(level, widest, self.tiles)
        self.light, self.weight = microscope.sample(images, frame, self.sensed)

    def predicted(self, copies: Copies, estimate: Floats) -> Floats:
        return np.asarray(copies.forward.apply(estimate, self.tiles, self.sensed))


class LeastSquares:
    """Minimises Σ weight · (A x − data)² over a frame's support, for one set of copies."""

    def __init__(self, frame: LitFrame, copies: Copies) -> None:
        self.frame, self._backend = frame, frame.tiles.backend
        self.forward = copies.forward.between(frame.tiles.table, frame.sensed)
        self.adjoint = copies.adjoint.between(frame.sensed.table, frame.tiles)
        self._spare = frame.sensed.pool()
        self._spare.fill(0)
        curvature = self._normal(frame.support)
        self._scale = frame.support / (curvature + 0.02 * float(curvature.max()) + 1e-12)

    def solve(self, data: Floats, estimate: Floats, steps: int) -> Floats:
        """Improve `estimate` in place by conjugate gradients; return the residual that is left."""
        self._backend.misfit(self.forward, estimate, data, self.frame.weight, self._spare)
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
        residual = self.frame.sensed.pool()
        self._backend.gather(self.forward, estimate, residual)
        return np.subtract(data, residual, out=residual)

    def _normal(self, pool: Floats) -> Floats:
        nothing = no_array(self._backend, 3)
        self._backend.misfit(self.forward, pool, nothing, self.frame.weight, self._spare)
        return self._back_projected()

    def _back_projected(self) -> Floats:
        out: Floats = self.frame.tiles.pool()
        self._backend.gather(self.adjoint, self._spare, out)
        return out


def _dot(a: Floats, b: Floats) -> float:
    return float(np.einsum("nyx,nyx->n", a, b).sum(dtype=float))
