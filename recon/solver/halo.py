"""The halos that a wide blur throws on a fine solve's data, predicted on the coarse grid."""

from gapless.recon.backends.interface import COARSE, Array
from gapless.recon.backends.tiling import TileSet
from gapless.recon.solver.coarse import CoarseSolve
from gapless.recon.solver.footprint import Footprint


def halos_of(coarse: Array, tiles: TileSet, footprint: Footprint, sensed: TileSet) -> Array:
    """A pool of the footprint's data from a coarse object, by way of the tiles `sensed`."""
    assert footprint.model.halo is not None
    predicted = footprint.model.halo.forward.apply(coarse, tiles, sensed)
    return footprint.sensed.enlarged(predicted, sensed, COARSE // footprint.model.level.factor)


class MovingHalos:
    """Those of later frames, which have no coarse solve.

    Within the footprint they follow the fine estimate, as its animals move and flash. The rest of
    the field is taken to stand still.
    """

    def __init__(self, footprint: Footprint, coarse: CoarseSolve) -> None:
        level, backend = coarse.level, coarse.level.backend
        self._footprint, self._zoom = footprint, COARSE // footprint.model.level.factor
        own = self._coarser(footprint.tiles.chosen, level.object_tiles)
        self._tiles = tiles = TileSet(backend, own | coarse.tiles.chosen)
        inside = footprint.tiles.pool()
        inside[1:-1] = 1
        self._still = tiles.adopt(coarse.estimate, coarse.tiles)
        self._still *= 1 - self._binned(inside)
        self._moving: Array | None = None
        # Enlarging reads a little beyond each tile.
        seen = self._coarser(footprint.model.level.with_room(footprint.sensed), level.data_tiles)
        self._sensed = TileSet(backend, seen & level.on_sensors)

    def given(self, estimate: Array) -> Array:
        """A pool of the footprint's data."""
        footprint, binned = self._footprint, self._binned(estimate)
        # Too much halo dims the next estimate, so undamped the two would see-saw.
        self._moving = binned if self._moving is None else (binned + self._moving) / 2
        return halos_of(self._still + self._moving, self._tiles, footprint, self._sensed)

    def _binned(self, pool: Array) -> Array:
        binned = self._tiles.adopt(pool, self._footprint.tiles, self._zoom)
        self._tiles.backend.flush()
        return binned

    def _coarser(self, chosen: Array, shape: tuple[int, int]) -> Array:
        (rows, columns), zoom = shape, self._zoom
        padded = self._footprint.tiles.backend.zeros((rows * zoom, columns * zoom), bool)
        padded[: chosen.shape[0], : chosen.shape[1]] = chosen
        return padded.reshape(rows, zoom, columns, zoom).any(axis=(1, 3))
