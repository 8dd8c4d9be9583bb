"""Which tiles a fine solve works on, for the whole field or for one region of it.

Whatever shines on a region's pixels must be fitted with it, from its own other copies. Those
overlap further objects' in turn, and so on through a whole plate. The chain is cut after the first
link, by leaving out the data on which anything unsolved shines. Left in, that light would be taken
for the neighbours', and they would pass the error on to the region.
"""

import numpy as np

from gapless.optics.grid import RegionLike
from gapless.recon.backends.interface import Array, Backend
from gapless.recon.backends.tiling import Shifts, TileSet, restricted
from gapless.recon.solver.copies import Copies, FineModel
from gapless.recon.solver.level import Level


class Footprint:
    """The object's tiles to solve for, and the data on which they shine. Frames may share one."""

    def __init__(self, model: FineModel, chosen: Array, usable: Array | None = None) -> None:
        """`usable` is a boolean table of the data's tiles, which by default all are."""
        self.model, self.tiles = model, TileSet(model.level.backend, chosen)
        self.sensed = data_seeing(model.level, model.copies, self.tiles, usable)
        self.forward = model.copies.forward.between(self.tiles.table, self.sensed)

    @classmethod
    def among(cls, model: FineModel, chosen: Array, lit: Array) -> "Footprint":
        """Of some tiles in a field where others are `lit` too."""
        others = TileSet(model.level.backend, lit & ~chosen)
        return cls(model, chosen, ~model.copies.adjoint.reach(others, model.level.data_tiles))


def with_room(backend: Backend, chosen: Array) -> Array:
    """Some tiles, and those that touch them."""
    next_door = Shifts.sharp(np.zeros((1, 2)), [1]).on(backend)
    return next_door.reach(TileSet(backend, chosen), chosen.shape)


def data_seeing(
    level: Level, copies: Copies, tiles: TileSet, usable: Array | None = None
) -> TileSet:
    """The tiles of the data on which some tiles of the object shine."""
    seeing = copies.adjoint.reach(tiles, level.data_tiles) & level.on_sensors
    return TileSet(level.backend, seeing if usable is None else seeing & usable)


def in_region(model: FineModel, lit: Array, region_um: RegionLike) -> Array:
    return restricted(model.level.backend, lit, model.level.tiles_under(region_um))


def with_neighbours(model: FineModel, lit: Array, wanted: Array) -> Array:
    """Those of the `lit` tiles that shine on the same data as a `wanted` one."""
    sensed = data_seeing(model.level, model.copies, TileSet(model.level.backend, wanted))
    return lit & model.copies.forward.reach(sensed, lit.shape)
