"""One region from frame to frame, each started from the one before.

Only an overview of the whole field says which other animals shine on the region's pixels, so the
tiles to solve are chosen anew from one now and then.
"""

import math
from typing import NamedTuple

import numpy as np

from gapless.optics.grid import RegionLike
from gapless.recon.backends.interface import COARSE, Array
from gapless.recon.backends.tiling import TileSet
from gapless.recon.settings import SolverSettings
from gapless.recon.solver.coarse import CoarseSolve
from gapless.recon.solver.copies import FineModel
from gapless.recon.solver.excerpt import Excerpt
from gapless.recon.solver.fine import FineSolve, Later
from gapless.recon.solver.footprint import Footprint, with_neighbours
from gapless.recon.solver.halo import MovingHalos
from gapless.recon.solver.level import Level
from gapless.recon.solver.measurement import Measurement
from gapless.storage import Frame, Quality

# Another animal's copy that comes to lie on this one's goes unnoticed until the next overview. In
# fluorescence that would spoil a measurement, and few animals leave their tiles' room in this time.
_FRESH_S = 0.1
# Where it spoils only a close-up, or solving the field is dear, an overview serves for longer. A
# late preview is short of the processor, so a second solve would not help.
_SERVING_S, _AWAITED_S = 0.6, 2.0
_FAST_UM_S = 500.0


class Overview(NamedTuple):
    """What a preview found in the whole field. It never changes, so any thread may use it."""

    t_s: float
    measurement: Measurement
    coarse: CoarseSolve
    quality: Quality

    def suits(self, level: Level) -> bool:
        """Either reconstructor may have fallen back to the CPU."""
        own = self.coarse.level
        return own.backend.name == level.backend.name and own.instrument == level.instrument


def serving_s(model: FineModel, *, previewed: bool, under_way: bool) -> float:
    """For how long an overview can say who shines on a region."""
    if model.level.instrument.mode == "fluorescence" and not (previewed and model.halo):
        return _FRESH_S
    return _AWAITED_S if previewed and under_way else _SERVING_S


class FollowedRegion:
    """Its `fine` solve is of the latest frame that it was given, and has yet to settle."""

    _footprint: Footprint
    _halos: MovingHalos | None
    _excerpt: Excerpt | None

    def __init__(
        self,
        model: FineModel,
        full: Level,
        settings: SolverSettings,
        overview: Overview,
        region_um: RegionLike,
        later: Frame | None = None,
    ) -> None:
        """Begin with the overview's own frame or a `later` one."""
        self._model, self._full, self._settings = model, full, settings
        self.overview, self.quality, self._region_um = overview, overview.quality, region_um
        self._t_s = self._placed_t_s = (later or overview).t_s
        self._choose(overview.coarse.tiles_lit(model.level))
        self.fine = self._solve(self._later(later, self._enlarged()) if later else None)

    def leads_to(self, frame: Frame, region_um: RegionLike) -> bool:
        """Whether it is of the same animal, a moment before."""
        step_s = frame.t_s - self._t_s
        moved_um = np.abs(np.subtract(region_um, self._region_um)).max()
        slack_um = (region_um[2] - region_um[0]) / 8  # by which a tracker may correct its place
        return 0 <= step_s < _SERVING_S and bool(moved_um <= slack_um + _FAST_UM_S * step_s)

    def carry_on(self, frame: Frame, region_um: RegionLike, overview: Overview) -> None:
        self._t_s, self._region_um = frame.t_s, region_um
        if overview is not self.overview:
            self.quality = overview.quality
        due = frame.t_s - self._placed_t_s >= _FRESH_S
        start = self._place_anew(overview) if due else self.fine.estimate
        self.fine = self._solve(self._later(frame, start))

    def _place_anew(self, overview: Overview) -> Array:
        """Move the footprint along with the animals, and give the estimate on its new tiles."""
        backend, old, estimate = self._full.backend, self.fine.tiles, self.fine.estimate
        lit = backend.zeros(old.chosen.shape, bool)
        least = 2 * math.sqrt(self.overview.measurement.variances[0])
        backend.mark_lit(estimate, old.places, least, least, lit)
        self.overview, self._placed_t_s = overview, self._t_s
        # The overview lags, so it lacks the tiles that a head has entered since.
        self._choose(lit | overview.coarse.tiles_lit(self._model.level))
        new, coarse = self._footprint.tiles, self._enlarged()
        return coarse + new.adopt(estimate - old.adopt(coarse, new), old)

    def _choose(self, lit: Array) -> None:
        """Take those of the field's lit tiles that the region needs."""
        model, level, backend = self._model, self._model.level, self._full.backend
        # The data ahead of an animal must not be left out, since they may be all that sees it.
        ahead = level.with_room(TileSet(backend, level.within(lit, self._region_um)))
        chosen = level.with_room(TileSet(backend, with_neighbours(model, lit, ahead)))
        self._footprint = Footprint.among(model, chosen, lit)
        self._halos = MovingHalos(self._footprint, self.overview.coarse) if model.halo else None
        self._excerpt = Excerpt(self._footprint) if backend.remote else None

    def _enlarged(self) -> Array:
        """The overview's object on the footprint's tiles."""
        coarse, zoom = self.overview.coarse, COARSE // self._model.level.factor
        return self._footprint.tiles.enlarged(coarse.estimate, coarse.tiles, zoom)

    def _later(self, frame: Frame, estimate: Array) -> Later:
        upload = self._excerpt.upload if self._excerpt else self._full.backend.to_device
        sensors = self.overview.measurement.sensors_of(frame, upload(frame.pixels))
        return Later(sensors, estimate, self._halos)

    def _solve(self, start: Later | None) -> FineSolve:
        measurement, coarse = self.overview.measurement, self.overview.coarse
        return FineSolve(self._footprint, self._full, measurement, coarse, self._settings, start)
