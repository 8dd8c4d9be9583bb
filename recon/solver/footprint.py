"""Which tiles a fine solve works on, for the whole field or for one region of it.

Whatever shines on a region's pixels must be fitted with it, from its own other copies. Those
overlap further objects' in turn, and so on through a whole plate. The chain is cut after the first
link, by leaving out the data on which anything unsolved shines. Left in, that light would be taken
for the neighbours', and they would pass the error on to the region.
"""

from functools import cached_property

from gapless.recon.backends.interface import Array, Stencil
from gapless.recon.backends.tiling import TileSet
from gapless.recon.solver.copies import Copies, FineModel
from gapless.recon.solver.level import Level


class Footprint:
    """The object's tiles to solve for, and the data on which they shine. Frames may share one."""

    def __init__(self, model: FineModel, chosen: Array, usable: Array | None = None) -> None:
        """`usable` is a boolean table of the data's tiles, which by default all are."""
        self.model, self.tiles = model, TileSet(model.level.backend, chosen)
        self.sensed = data_seeing(model.level, model.copies, self.tiles, usable)
        self.field: TileSet | None = None
        """The result's tiles, if they are known already."""

    @cached_property
    def forward(self) -> Stencil:
        return self.model.copies.forward.between(self.tiles.table, self.sensed)

    @classmethod
    def whole(cls, model: FineModel, lit: Array) -> "Footprint":
        """Of the whole field. A GPU counts all of its tiles for one wait."""
        footprint = cls(model, lit)
        if model.level.factor == 1:
            footprint.field = model.level.field_tiles(footprint.tiles)
        return footprint

    @classmethod
    def among(cls, model: FineModel, chosen: Array, lit: Array) -> "Footprint":
        """Of some tiles in a field where others are `lit` too."""
        others = TileSet(model.level.backend, lit & ~chosen)
        return cls(model, chosen, ~model.copies.adjoint.reach(others, model.level.data_tiles))


def data_seeing(
    level: Level, copies: Copies, tiles: TileSet, usable: Array | None = None
) -> TileSet:
    """The tiles of the data on which some tiles of the object shine."""
    seeing = copies.adjoint.reach(tiles, level.data_tiles)
    level.backend.flush()
    seeing &= level.on_sensors
    return TileSet(level.backend, seeing if usable is None else seeing & usable)


def with_neighbours(model: FineModel, lit: Array, wanted: Array) -> Array:
    """Those of the `lit` tiles that shine on the same data as a `wanted` one."""
    sensed = data_seeing(model.level, model.copies, TileSet(model.level.backend, wanted))
    return lit & model.copies.forward.reach(sensed, lit.shape)
