"""One region through the frames between two coarse solves, each started from the one before."""

import math

import numpy as np

from gapless.optics.grid import RegionLike
from gapless.recon.backends.interface import TILE, Array
from gapless.recon.backends.tiling import Shifts, TileSet
from gapless.recon.settings import SolverSettings
from gapless.recon.solver.coarse import CoarseSolve
from gapless.recon.solver.copies import FineModel
from gapless.recon.solver.fine import FineSolve, Footprint, Later, with_neighbours
from gapless.recon.solver.level import Level
from gapless.recon.solver.measurement import Measurement
from gapless.storage import Frame

# Only a coarse solve notices another animal's copy that comes to lie on this one's. In fluorescence
# that would spoil a measurement, and in darkfield only a close-up.
_SERVING_S = {"fluorescence": 0.1, "darkfield": 0.6}
_ROOM_S = 0.1  # few animals leave the tiles round those that they lit in this time
_SMALL_STEP_S = 0.04  # after no longer than this, one round brings an estimate up to date
_TINY_STEP_S, _FEWEST_STEPS = 0.02, 2  # and after this, a shorter one
_FAST_UM_S = 500.0


class FollowedRegion:
    """Its `fine` solve is of the coarse solve's frame at first, and has yet to be finished."""

    def __init__(
        self,
        model: FineModel,
        full: Level,
        measurement: Measurement,
        coarse: CoarseSolve,
        settings: SolverSettings,
        t_s: float,
        region_um: RegionLike,
    ) -> None:
        self.coarse, self._model, self._measurement = coarse, model, measurement
        self._full, self._settings, self._region_um = full, settings, region_um
        self._began_t_s = self._placed_t_s = self._t_s = t_s
        self._next_door = Shifts.sharp(np.zeros((1, 2)), [1]).on(full.backend)
        lit = coarse.tiles_lit(model.level)
        if model.halo is None:
            # A trace wants many frames, more than it wants the neighbours' neighbours.
            hops = 1 if full.instrument.mode == "fluorescence" else 2
            self._footprint = self._with_room(with_neighbours(model, lit, region_um, hops))
        else:
            self._footprint = Footprint(model, with_neighbours(model, lit, region_um))
        self.fine = FineSolve(self._footprint, full, measurement, coarse, settings)

    def serves(self, frame: Frame, region_um: RegionLike) -> bool:
        """Never with a halo: that holds most of the light, and has to be the frame's own."""
        instrument, step_s = self._full.instrument, frame.t_s - self._t_s
        moved_um = np.abs(np.subtract(region_um, self._region_um)).max()
        tile_um = TILE * self._full.field_grid.pixel_um
        return (
            self._model.halo is None
            and step_s >= 0
            and frame.t_s - self._began_t_s < _SERVING_S[instrument.mode]
            and moved_um <= tile_um + _FAST_UM_S * step_s
        )

    def carry_on(self, frame: Frame, region_um: RegionLike) -> None:
        backend, tiles, start = self._full.backend, self.fine.tiles, self.fine.estimate
        if frame.t_s - self._placed_t_s >= _ROOM_S:
            lit = backend.zeros(tiles.chosen.shape, bool)
            least = 2 * math.sqrt(self._measurement.variances[0])
            backend.mark_lit(start, tiles.places, least, least, lit)
            self._footprint, self._placed_t_s = self._with_room(lit), frame.t_s
            start = self._footprint.tiles.adopt(start, tiles, self._footprint.tiles.pool())
        later = Later(self._measurement.sensors_of(frame, backend), start)
        self.fine = FineSolve(
            self._footprint, self._full, self._measurement, self.coarse, self._settings, later
        )
        if (step_s := frame.t_s - self._t_s) <= _SMALL_STEP_S:
            self.fine.advance(_FEWEST_STEPS if step_s <= _TINY_STEP_S else None)
        else:
            self.fine.finish()
        self._t_s, self._region_um = frame.t_s, region_um

    def _with_room(self, chosen: Array) -> Footprint:
        tiles = TileSet(self._full.backend, chosen)
        return Footprint(self._model, self._next_door.reach(tiles, chosen.shape))
