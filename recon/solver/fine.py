"""The fine solve, which recovers the detail of what the coarse solve found.

It starts from the coarse object. In a quick video the previous frame's detail is laid over that,
which halves the steps; whatever the coarse solve no longer sees is taken off, and leaves no trail.

Most tiles of the data hold one copy only. Those are folded into the object's frame once, so that
the steps touch only the object and the few tiles where copies overlap.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from gapless.optics.grid import RegionLike
from gapless.recon.backends.interface import (
    COARSE,
    TILE,
    Array,
    Data,
    Fold,
    Sensors,
    Sharing,
    Texture,
)
from gapless.recon.backends.operations import nothing_folded
from gapless.recon.backends.tiling import TileSet
from gapless.recon.settings import SolverSettings
from gapless.recon.solver.coarse import CoarseSolve
from gapless.recon.solver.descent import SAMPLED_TILES, Problem, Sequel, TileFit, motion
from gapless.recon.solver.footprint import Footprint
from gapless.recon.solver.halo import MovingHalos, halos_of
from gapless.recon.solver.level import WHOLLY_KNOWN, Level
from gapless.recon.solver.measurement import Measurement
from gapless.recon.solver.softness import SoftData
from gapless.storage import TiledImage

# In standard deviations of a dark pixel. Both priors weaken as 1 / (local mean + half): texture
# grows with brightness, so what is faint is smoothed most, and what is dark stays zero.
_L1, _L1_HALF = 0.5, 0.25
_TV, _TV_HALF = 9.0, 2.0
_TV_KNEE = 3.0  # steps smaller than this are smoothed as noise, and larger ones kept as edges
_STEPS, _RAMP_STEPS = 3, 7
_SETTLED = 0.01  # see `motion`
_PAIRS_PER_PIXEL = 2 * (1 - 1 / TILE) * (1 - 2 / TILE)


class Previous(NamedTuple):
    """The fine and the coarse object of an earlier frame, each with its tiles."""

    fine: tuple[Array, TileSet]
    coarse: tuple[Array, TileSet]


class Later(NamedTuple):
    """Another frame to fit in place of the coarse solve's, and the estimate to go on from."""

    sensors: Sensors
    estimate: Array
    halos: MovingHalos | None


class FineSolve:
    """The full-resolution object of one frame, improved a round at a time."""

    def __init__(
        self,
        footprint: Footprint,
        full: Level,
        measurement: Measurement,
        coarse: CoarseSolve,
        settings: SolverSettings,
        start: Previous | Later | None = None,
    ) -> None:
        """Without a `start`, it begins with the coarse object alone."""
        self._model, self._full, self._settings = footprint.model, full, settings
        self.tiles, self.sensed, self._field = footprint.tiles, footprint.sensed, footprint.field
        self._noise, self._carried = math.sqrt(measurement.variances[0]), start is not None
        self.rounds, self.unrest = 0, math.inf
        self.unexplained = 0.0
        """The residual as a share of the light, both as root mean squares, without the noise."""
        # Binning halves the noise, and doubles the step from one pixel to the next.
        knee = _TV_KNEE * self._noise * footprint.model.level.factor
        with full.backend.batched():
            self._fit = fit = TileFit(self.tiles, knee, non_negative=settings.non_negative)
            sensors, self._halos = measurement.sensors, None
            if isinstance(start, Later):
                sensors, estimate, self._halos = start
                for pool in (fit.estimate, fit.previous):
                    self.tiles.adopt(estimate, self.tiles, out=pool)
            else:
                self._start_from(coarse, start)
            self._forward = footprint.forward
            self._set_problem(sensors, *measurement.variances)
        # Only what the cores have to explain is left in the data.
        light = self.data.light
        if self._halos:
            self._whole_light = light.copy()
        elif self._model.halo is not None:
            light -= halos_of(coarse.estimate, coarse.tiles, footprint, coarse.level.sensed)

    @property
    def estimate(self) -> Array:
        return self._fit.estimate

    def _start_from(self, coarse: CoarseSolve, previous: Previous | None) -> None:
        """The first step has no momentum, so `fit.previous` need only be finite."""
        fit, tiles, zoom = self._fit, self.tiles, COARSE // self._model.level.factor
        backend, change = tiles.backend, coarse.estimate
        if previous:
            before = coarse.tiles.adopt(*previous.coarse)
            backend.flush()
            change = change - before
        tiles.enlarged(change, coarse.tiles, zoom, fit.estimate)
        tiles.adopt(*(previous.fine if previous else (fit.estimate, tiles)), out=fit.previous)
        if previous:
            backend.flush()
            fit.estimate += fit.previous

    def _set_problem(self, sensors: Sensors, variance: float, shot: float) -> None:
        model, tiles, sensed, forward = self._model, self.tiles, self.sensed, self._forward
        level, backend, (light, weight, misfit) = model.level, tiles.backend, sensed.pools(3)
        sample(self._full, level, sensors, sensed, light, weight)
        self.data = data = Data(sensed.places, level.transmission, light, weight, weight)
        tables = backend.zeros((2, *level.data_tiles), np.int32)
        self._sharing = sharing = Sharing(
            tables[0], tables[1], backend.xp.empty(len(sensed), np.uint64)
        )
        backend.weigh_fine(forward, self.estimate, data, shot / variance, misfit, sharing)
        self._detail_seen: Array | None = None
        if model.halo is None and model.softness is None and model.copies.normals is not None:
            self._problem = self._folded(misfit, sharing)
        else:
            adjoint = model.copies.adjoint.between(sensed.table, tiles)
            soft = SoftData(model.softness, sensed) if model.softness else None
            self._problem = Problem(data, forward, adjoint, misfit, nothing_folded(backend), soft)
            self._detail_seen = soft.detail_seen(adjoint, weight, tiles) if soft else None

    def _folded(self, misfit: Array, sharing: Sharing) -> Problem:
        tiles, copies, backend = self.tiles, self._model.copies, self.tiles.backend
        assert copies.normals is not None
        curvature, target = tiles.pools(2)
        fold = Fold(curvature, target, backend.empty((len(tiles), *copies.normals.shape[1:])))
        own = copies.adjoint.between(sharing.own_table, tiles)
        weight, estimate = self.data.weight, self.estimate
        backend.fold(own, misfit, weight, copies.normals, tiles.table, estimate, fold)
        forward = self._forward._replace(links=sharing.shared_links)
        adjoint = copies.adjoint.between(sharing.shared_table, tiles)
        return Problem(self.data, forward, adjoint, misfit, fold)

    def advance(self, sequel: Sequel[Any] | None = None) -> None:
        """Reweight, and take some steps."""
        backend = self.tiles.backend
        with backend.batched():
            self._take_steps()
            stock = self._fit.survey(), self._correlate_residual()
            if sequel:
                sequel.foresee(backend.remote and self._carried)
        self._take_stock(*backend.download(*stock))

    def _take_steps(self) -> None:
        fit, tiles, noise, settings = self._fit, self.tiles, self._noise, self._settings
        folding = self.rounds <= 1 and bool(self._problem.fold.normals.size)
        if folding and self.rounds:
            # A fold is exact only at the estimate that it was made at.
            data, misfit = self.data, self._problem.misfit
            tiles.backend.misfit(self._forward, self.estimate, data.light, data.weight, misfit)
            self._problem = self._folded(misfit, self._sharing)
        variance = (noise / self._model.level.factor) ** 2
        l1, tv = settings.l1 * _L1 * variance, settings.tv * _TV * variance
        texture = Texture(l1, _L1_HALF * noise, tv, _TV_HALF * noise)
        tiles.backend.reweight_fine(tiles.places, tiles.table, fit.estimate, texture, fit.priors)
        if self._detail_seen is not None:  # a soft sensor's own blur does some of the smoothing
            tiles.backend.flush()
            tiles.backend.xp.multiply(fit.priors.tv, self._detail_seen, out=fit.priors.tv)
        # The misfit that a fold was made from serves the first step too.
        spare = self.sensed.pool() if folding else self._problem.misfit
        fit.choose_steps(self._problem._replace(misfit=spare))
        steps = range(self.rounds * _STEPS, (self.rounds + 1) * _STEPS)
        for step in steps:
            if self._halos:
                halos = self._halos.given(fit.estimate)
                tiles.backend.flush()
                tiles.backend.xp.subtract(self._whole_light, halos, out=self.data.light)
            fresh = folding and step == steps.start
            fit.advance(self._problem, range(step, step + 1), _RAMP_STEPS, fresh=fresh)
        self.rounds += 1

    def image(self, region_um: RegionLike | None) -> Callable[[], TiledImage]:
        """Start on the result in the field, whole or round a region. Call what it gives."""
        full, field, (tiles, pool) = self._full, self._field, self._at_full_resolution()
        if region_um is not None:
            field = full.field_tiles(tiles, region_um)
        return full.to_field(tiles, pool, field, signed=not self._settings.non_negative)

    def _at_full_resolution(self) -> tuple[TileSet, Array]:
        """The object's tiles and their pool, on the level that the result is made from."""
        backend, zoom = self.tiles.backend, self._model.level.factor
        if zoom == 1:
            return self.tiles, self.estimate
        backend.flush()
        chosen = self.tiles.under(abs(self.estimate), 0.0, zoom, self._full.object_tiles)
        tiles = TileSet(backend, chosen)
        return tiles, tiles.enlarged(self.estimate, self.tiles, zoom)

    def _correlate_residual(self) -> Array:
        """Residuals a knight's move apart are multiplied. A misfit stays in that, while noise
        averages out, even what a whole row or column shares."""
        backend, count = self.tiles.backend, len(self.sensed)
        every = count // SAMPLED_TILES + 1
        sums = backend.empty((-(-count // every), 2))
        stencil, source = self._forward, self.estimate
        if soft := self._problem.soft:
            stencil, source = soft.identity, soft.prediction(stencil, source)
        backend.correlate_residual(stencil, source, self.data, every, sums)
        return sums

    def _take_stock(self, survey: Array, sums: Array) -> None:
        shared, energy = sums.sum(axis=0, dtype=float)
        # Detail that is carried along never comes to rest. Under a blur, it moves slowly long
        # before it is right.
        slack = (2 if self._carried else 1) - (0 if self._problem.fold.normals.size else 0.5)
        self.unrest = motion(survey) / (_SETTLED * slack)
        self.unexplained = math.sqrt(max(shared, 0) / _PAIRS_PER_PIXEL / max(energy, 1e-9))
        self.unexplained *= self._model.core_share


def sample(
    full: Level, level: Level, sensors: Sensors, tiles: TileSet, light: Array, trust: Array
) -> None:
    """Resample the sensors at full resolution, and bin that into some tiles of a level's data."""
    if level.factor == 1:
        full.sample(sensors, tiles, 0.0, light, trust)
        return
    backend, zoom, (rows, columns) = full.backend, level.factor, full.data_tiles
    backend.flush()
    under = tiles.chosen.repeat(zoom, axis=0).repeat(zoom, axis=1)[:rows, :columns]
    small = TileSet(backend, under & full.on_sensors)
    fine_light, fine_trust = small.pools(2)
    full.sample(sensors, small, 0.0, fine_light, fine_trust)
    tiles.adopt(fine_light, small, zoom, light)
    tiles.adopt(fine_trust, small, zoom, trust)
    backend.flush()
    trust *= abs(trust) > WHOLLY_KNOWN  # unknown pixels count as dark in a bin
