"""The instrument's geometry in the form that the kernels use, at one resolution."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from gapless.optics import Grid, Instrument, field_grid, sensor_origins_um
from gapless.optics.geometry import relay_grid
from gapless.recon.backends.interface import COARSE, TILE, Array, Backend, Warp
from gapless.recon.backends.tiling import Shifts, TileSet, restricted
from gapless.storage import TiledImage

Region = tuple[float, float, float, float]
"""(top, left, bottom, right) in sample µm."""

_Points = NDArray[np.float64]
_LATTICE_PX = TILE * COARSE  # a lens is as good as linear over this many full-resolution pixels
# The fit undoes its spline's blur of 1/4 px², which is more than a pixel's aperture (1/12) causes
# and sharpens noise. This much is given back.
_OUTPUT_SOFTNESS = 0.35


class Level:
    """Three grids whose pixels are `factor` binned sensor pixels wide, and the maps between them.

    The *data* are the sensors' pictures with the tube lens undone. The *object* is the specimen in
    the same plane, so that the data are a sum of its shifted copies. The *field* is the object
    with the objective undone: the result.
    """

    def __init__(self, backend: Backend, instrument: Instrument, factor: int) -> None:
        self.backend, self._instrument = backend, instrument
        self.object_grid = relay_grid(instrument).coarser(factor)
        self.field_grid = field_grid(instrument).coarser(factor)
        one_copy = instrument.doe.replace(spots_um=((0, 0),), weights=(1,))
        data_grid = relay_grid(instrument.replace(doe=one_copy)).coarser(factor)
        self.object_tiles, self.data_tiles = _tiles(self.object_grid), _tiles(data_grid)

        shifts_px = self.object_grid.to_pixels(data_grid.origin_um + instrument.doe.offsets_um)
        copies = Shifts.of_spots(shifts_px, instrument.doe.weights)
        self.forward, self.adjoint = copies.on(backend), copies.adjoint().on(backend)
        self.blur = Shifts.box_blur().on(backend)

        top_um, left_um = sensor_origins_um(instrument)[0, 0]
        first_sensor = Grid(instrument.sensor_shape, (top_um, left_um), instrument.pixel_um)
        sensor_grid = first_sensor.coarser(factor)
        self.pitch_px = np.array(instrument.array.pitch_um) / sensor_grid.pixel_um
        self._spacing = _LATTICE_PX // factor
        to_sensors = self._lattice(
            data_grid, lambda um: sensor_grid.to_pixels(instrument.tube_lens.undistort(um))
        )
        to_object = self._lattice(self.field_grid, self._to_object_px)
        self._to_sensors = backend.to_device(to_sensors.astype(np.float32))
        self._to_object = backend.to_device(to_object.astype(np.float32))

        # A tile counts as on a sensor if its centre is within a generous half tile of one.
        reach = 0.6 * TILE
        centres = self._at_tile_centres(to_sensors, self.data_tiles) + reach
        on_sensor = centres % self.pitch_px < np.add(sensor_grid.shape, 2 * reach)
        self.on_sensors = backend.to_device(on_sensor.all(axis=-1))

        # The object's tile under each of the field's, for finding which of those are lit.
        under = self._at_tile_centres(to_object, _tiles(self.field_grid)) // TILE
        under = np.moveaxis(under.astype(np.int32), -1, 0)
        flat = np.ravel_multi_index(tuple(under), self.object_tiles, mode="clip")
        self._object_under_field = backend.to_device(flat.astype(np.int32))

    @cached_property
    def sensed(self) -> TileSet:
        """All tiles of the data that lie on a sensor."""
        return TileSet(self.backend, self.on_sensors)

    @cached_property
    def beyond_hull(self) -> Array:
        """For each of the object's tiles, the share that lies outside the sensors' hull."""
        grid = self.object_grid
        centres_um = grid.to_um((np.moveaxis(np.indices(self.object_tiles), 0, -1) + 0.5) * TILE)
        beyond_um = (np.abs(centres_um) - self._instrument.hull_um / 2).max(axis=-1)
        share = np.clip(0.5 + beyond_um / (TILE * grid.pixel_um), 0, 1)
        return self.backend.to_device(share.astype(np.float32))

    def sensor_warp(self, data: TileSet, softness: float) -> Warp:
        return Warp(data.places, self._to_sensors, self._spacing, softness)

    def tiles_under(self, region_um: Region) -> tuple[slice, slice]:
        """The rows and columns of the object's tiles under a region of the sample."""
        top, left, bottom, right = region_um
        limits_um = self.field_grid.to_um([(0, 0), self.field_grid.shape])
        corners_um = np.clip([(y, x) for y in (top, bottom) for x in (left, right)], *limits_um)
        tiles = self._to_object_px(corners_um) // TILE
        first, last = np.maximum(tiles.min(axis=0) - 1, 0), tiles.max(axis=0) + 1
        return slice(int(first[0]), int(last[0]) + 1), slice(int(first[1]), int(last[1]) + 1)

    def to_field(
        self,
        tiles: TileSet,
        pool: Array,
        *,
        signed: bool = False,
        within: tuple[slice, slice] | None = None,
    ) -> TiledImage:
        """Take an object through the objective, and bring its lit tiles to the host."""
        backend, xp = self.backend, self.backend.xp
        lit = TileSet(backend, tiles.where(pool[1:-1].reshape(-1, TILE * TILE).any(axis=1)))
        near = self.blur.reach(lit, self.object_tiles)
        if within is not None:
            near = restricted(backend, near, within)
        field = TileSet(backend, near.reshape(-1).take(self._object_under_field))
        out = field.pool()
        warp = Warp(field.places, self._to_object, self._spacing, _OUTPUT_SOFTNESS)
        backend.resample(pool, tiles.table, warp, out)
        kept = xp.flatnonzero(out[1:-1].reshape(-1, TILE * TILE).any(axis=1))
        pixels = out.take(kept + 1, axis=0)
        if not signed:
            xp.maximum(pixels, 0, out=pixels)
        places = backend.to_host(field.places[kept])
        return TiledImage(self.field_grid, places, backend.to_host(pixels))

    def _to_object_px(self, sample_um: _Points) -> _Points:
        image_um = sample_um * self._instrument.magnification
        return self.object_grid.to_pixels(self._instrument.objective.undistort(image_um))

    def _lattice(self, grid: Grid, source_px: Callable[[_Points], _Points]) -> _Points:
        nodes = np.indices([length // self._spacing + 2 for length in grid.shape])
        return source_px(grid.to_um(np.moveaxis(nodes, 0, -1) * self._spacing))

    def _at_tile_centres(self, lattice: _Points, shape: tuple[int, int]) -> _Points:
        centres = (np.indices(shape) * TILE + (TILE - 1) / 2) / self._spacing
        planes = [ndimage.map_coordinates(lattice[..., axis], centres, order=1) for axis in (0, 1)]
        return np.stack(planes, axis=-1)


def _tiles(grid: Grid) -> tuple[int, int]:
    return -(-grid.shape[0] // TILE), -(-grid.shape[1] // TILE)
