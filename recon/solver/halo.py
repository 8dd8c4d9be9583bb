"""The halos that a wide blur throws on a fine solve's data, predicted on the coarse grid."""

from typing import NamedTuple

from gapless.recon.backends.interface import COARSE, Array
from gapless.recon.backends.tiling import TileSet
from gapless.recon.solver.coarse import CoarseSolve
from gapless.recon.solver.footprint import Footprint, with_room


class CoarseObject(NamedTuple):
    estimate: Array
    tiles: TileSet


def halos_of(source: CoarseObject, footprint: Footprint, sensed: TileSet, out: Array) -> Array:
    """Fill a pool of the footprint's data, by way of the coarse data's tiles `sensed`."""
    model, backend, predicted = footprint.model, sensed.backend, sensed.pool()
    assert model.halo is not None
    backend.gather(
        model.halo.forward.between(source.tiles.table, sensed), source.estimate, predicted
    )
    backend.enlarge(
        predicted, sensed.table, footprint.sensed.places, COARSE // model.level.factor, out
    )
    return out


class MovingHalos:
    """Those of later frames, which have no coarse solve.

    Within the footprint they follow the fine estimate, as its animals move and flash. The rest of
    the field is taken to stand still.
    """

    def __init__(self, footprint: Footprint, coarse: CoarseSolve) -> None:
        self._level, self._zoom = coarse.level, COARSE // footprint.model.level.factor
        inside = footprint.tiles.pool()
        inside[1:-1] = 1
        covered = coarse.tiles.adopt(inside, footprint.tiles, coarse.tiles.pool(), self._zoom)
        self._beyond = CoarseObject(coarse.estimate * (1 - covered), coarse.tiles)
        self._last: CoarseObject | None = None
        self.move_to(footprint)

    def move_to(self, footprint: Footprint) -> None:
        level, self._footprint = self._level, footprint
        own = self._coarser(footprint.tiles.chosen, level.object_tiles)
        self._tiles = tiles = TileSet(level.backend, own | self._beyond.tiles.chosen)
        self._still = tiles.adopt(*self._beyond, tiles.pool())
        # Enlarging reads a little beyond each tile.
        seen = self._coarser(with_room(level.backend, footprint.sensed.chosen), level.data_tiles)
        self._sensed = TileSet(level.backend, seen & level.on_sensors)

    def given(self, estimate: Array) -> Array:
        """A pool of the footprint's data."""
        tiles, footprint = self._tiles, self._footprint
        binned = tiles.adopt(estimate, footprint.tiles, tiles.pool(), self._zoom)
        if self._last:  # too much halo dims the next estimate, so undamped they would see-saw
            binned = (binned + tiles.adopt(*self._last, tiles.pool())) / 2
        self._last = CoarseObject(binned, tiles)
        source = CoarseObject(self._still + binned, tiles)
        return halos_of(source, footprint, self._sensed, footprint.sensed.pool())

    def _coarser(self, chosen: Array, shape: tuple[int, int]) -> Array:
        (rows, columns), zoom = shape, self._zoom
        padded = self._level.backend.zeros((rows * zoom, columns * zoom), bool)
        padded[: chosen.shape[0], : chosen.shape[1]] = chosen
        return padded.reshape(rows, zoom, columns, zoom).any(axis=(1, 3))
