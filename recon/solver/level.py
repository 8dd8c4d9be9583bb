"""The instrument's geometry in the form that the kernels use, at one resolution."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from gapless.optics import Grid, Instrument, field_grid, sensor_origins_um
from gapless.optics.geometry import (
    drawn_centres_um,
    nearest_sensor,
    placement_reach_um,
    relay_grid,
    sensor_blurs_um,
    sensor_gains,
    sensor_poses,
    to_built,
)
from gapless.optics.grid import RegionLike
from gapless.optics.psf import GAUSSIAN_REACH
from gapless.recon.backends.interface import COARSE, TILE, Array, Sensors, Warp
from gapless.recon.backends.operations import Backend
from gapless.recon.backends.tiling import Shifts, TileSet
from gapless.storage import TiledImage

WHOLLY_KNOWN = 0.99
"""The trust of a sampled pixel to which no unknown one contributes."""

_Points = NDArray[np.float64]
_EDGE_PX = 1.5  # beyond a sensor's edge, the pixels that interpolation may need
_DIMMEST = 0.01  # outside the array, the vignetting's polynomial means nothing
_LATTICE_PX = TILE * COARSE  # a lens is as good as linear over this many full-resolution pixels
# The fit undoes its spline's blur of 1/4 px², which is more than a pixel's aperture (1/12) causes
# and sharpens noise. This much is given back.
_OUTPUT_SOFTNESS = 0.4


class Level:
    """Three grids whose pixels are `factor` binned sensor pixels wide, and the maps between them.

    The *data* are the sensors' images with the tube lens undone. The *object* is the specimen in
    the same plane, so that the data are a sum of its shifted copies. The *field* is the object
    with the objective undone: the result.
    """

    def __init__(self, backend: Backend, instrument: Instrument, factor: int) -> None:
        self.backend, self.instrument, self.factor = backend, instrument, factor
        self.object_grid = relay_grid(instrument).coarser(factor)
        self.field_grid = field_grid(instrument).coarser(factor)
        one_copy = instrument.doe.replace(spots_um=((0, 0),), weights=(1,))
        self.data_grid = relay_grid(instrument.replace(doe=one_copy)).coarser(factor)
        self.object_tiles, self.data_tiles = _tiles(self.object_grid), _tiles(self.data_grid)

        top_um, left_um = sensor_origins_um(instrument)[0, 0]
        first_sensor = Grid(instrument.sensor_shape, (top_um, left_um), instrument.pixel_um)
        self._sensor_grid = first_sensor.coarser(factor)
        self._pitch_px = np.array(instrument.array.pitch_um) / self._sensor_grid.pixel_um
        self._spacing = max(_LATTICE_PX // factor, TILE)
        self._sensor_um = self._lattice(self.data_grid, instrument.tube_lens.undistort)

    def shifts_px(self, instrument: Instrument) -> _Points:
        """From a pixel of the data to the object's pixel that each spot shows there."""
        return self.object_grid.to_pixels(self.data_grid.origin_um + instrument.doe.offsets_um)

    @cached_property
    def on_sensors(self) -> Array:
        """The boolean table of the data's tiles that lie on a sensor, or all but do."""
        instrument, grid = self.instrument, self.data_grid
        along = np.linspace(-0.5, 0.5, 9)
        outline_um = (
            np.stack(np.meshgrid(along, along), -1).reshape(-1, 2) * instrument.sensor_size_um
        )
        centres_um = drawn_centres_um(instrument)[:, None]
        built_um = to_built(
            instrument, np.arange(len(centres_um))[:, None], centres_um + outline_um
        )
        pixels = grid.to_pixels(instrument.tube_lens.distort(built_um))
        # A soft sensor also records light that falls just beside it.
        edges_px = _EDGE_PX + GAUSSIAN_REACH * sensor_blurs_um(instrument)[:, None] / grid.pixel_um
        firsts = np.maximum((pixels.min(axis=1) - edges_px) // TILE, 0).astype(int)
        ends = ((pixels.max(axis=1) + edges_px) // TILE).astype(int) + 1
        chosen = np.zeros(self.data_tiles, bool)
        for (top, left), (bottom, right) in zip(firsts, ends, strict=True):
            chosen[top:bottom, left:right] = True
        return self.backend.to_device(chosen)

    @cached_property
    def sensed(self) -> TileSet:
        """All tiles of the data that lie on a sensor."""
        return TileSet(self.backend, self.on_sensors)

    @cached_property
    def everywhere(self) -> TileSet:
        """All tiles of the object."""
        return TileSet(self.backend, self.backend.to_device(np.ones(self.object_tiles, bool)))

    def with_room(self, tiles: TileSet) -> Array:
        """The boolean table of some tiles, and of those that touch them."""
        return self._next_door.reach(tiles, tiles.chosen.shape)

    @cached_property
    def _next_door(self) -> Shifts:
        return Shifts.sharp(np.zeros((1, 2)), [1]).on(self.backend)

    @cached_property
    def counting(self) -> Shifts:
        """The adjoint of copies that are all of weight 1. It counts those that see a point."""
        shifts_px = self.shifts_px(self.instrument)
        return Shifts.sharp(shifts_px, np.ones(len(shifts_px))).adjoint().on(self.backend)

    def nearest_sensors(self) -> NDArray[np.int32]:
        """For each of the data's tiles, the number of the sensor that it is on or beside."""
        axes = [self._at_tile_centres(self._sensor_um[..., i], self.data_tiles) for i in (0, 1)]
        return nearest_sensor(self.instrument, np.stack(axes, axis=-1)).astype(np.int32)

    @cached_property
    def transmission(self) -> Array:
        """For each of the data's tiles, the share of the light that vignetting leaves."""
        nodes = np.maximum(self.instrument.vignetting.transmission(self._sensor_um), _DIMMEST)
        table = self._at_tile_centres(nodes, self.data_tiles)
        return self.backend.to_device(table.astype(np.float32))

    @cached_property
    def beyond_hull(self) -> NDArray[np.float32]:
        """For each of the object's tiles, the share that lies outside the sensors' hull."""
        grid = self.object_grid
        centres_um = grid.to_um((np.moveaxis(np.indices(self.object_tiles), 0, -1) + 0.5) * TILE)
        beyond_um = (np.abs(centres_um) - self.instrument.hull_um / 2).max(axis=-1)
        return np.asarray(np.clip(0.5 + beyond_um / (TILE * grid.pixel_um), 0, 1), np.float32)

    def sample(
        self, sensors: Sensors, tiles: TileSet, softness: float, light: Array, trust: Array
    ) -> None:
        """Resample images that are binned to this level into some tiles of the data.

        The sensors' gains and their shading are divided out. Their blur stays.
        """
        placements = self._placements
        if sensors.scales is not None:
            placements = placements.copy()
            placements[..., 3] *= sensors.scales
        placed = sensors._replace(
            pitch_y=float(self._pitch_px[0]),
            pitch_x=float(self._pitch_px[1]),
            placements=placements,
            reach=self._reach_px,
            shading=self._shading,
            scales=None,
        )
        warp = Warp(tiles.places, self._to_sensors, self._spacing, softness)
        self.backend.sample_sensors(placed, warp, light, trust)

    @cached_property
    def _reach_px(self) -> float:
        return placement_reach_um(self.instrument) / self._sensor_grid.pixel_um

    @cached_property
    def _shading(self) -> tuple[float, float, float, float]:
        half_y, half_x = (np.array(self.instrument.sensor_shape) / (2 * self.factor)).tolist()
        loss_y, loss_x = self.instrument.shading.loss
        return loss_y / half_y**2, half_y - 0.5, loss_x / half_x**2, half_x - 0.5

    @cached_property
    def _placements(self) -> Array:
        instrument, grid = self.instrument, self._sensor_grid
        origins_um = sensor_origins_um(instrument).reshape(-1, 2)
        origins_um = origins_um + (grid.pixel_um - instrument.pixel_um) / 2
        shifts_um = to_built(instrument, np.arange(len(origins_um)), origins_um) - origins_um
        angles, gains = sensor_poses(instrument)[:, 2], sensor_gains(instrument)
        table = np.column_stack([shifts_um / grid.pixel_um, angles, 1 / gains]).astype(np.float32)
        return self.backend.to_device(table.reshape(*instrument.frame_shape[:2], 4))

    @cached_property
    def _to_sensors(self) -> Array:
        nodes = self._sensor_grid.to_pixels(self._sensor_um)
        return self.backend.to_device(nodes.astype(np.float32))

    @cached_property
    def _to_object(self) -> tuple[Array, Array]:
        """The field's lattice in the object, and the object's tile under each of the field's."""
        nodes, shape = self._lattice(self.field_grid, self._to_object_px), _tiles(self.field_grid)
        under = [(self._at_tile_centres(nodes[..., axis], shape) // TILE) for axis in (0, 1)]
        flat = np.ravel_multi_index(
            tuple(np.array(under, np.int32)), self.object_tiles, mode="clip"
        )
        return self.backend.to_device(nodes.astype(np.float32)), self.backend.to_device(flat)

    def within(self, chosen: Array, region_um: RegionLike) -> Array:
        """Those tiles of the object, in a boolean table, that lie under a region of the sample."""
        top, left, bottom, right = region_um
        limits_um = self.field_grid.to_um([(0, 0), self.field_grid.shape])
        corners_um = np.clip([(y, x) for y in (top, bottom) for x in (left, right)], *limits_um)
        tiles = self._to_object_px(corners_um) // TILE
        first, last = np.maximum(tiles.min(axis=0) - 1, 0), tiles.max(axis=0) + 1
        box = np.s_[int(first[0]) : int(last[0]) + 1, int(first[1]) : int(last[1]) + 1]
        inside = self.backend.xp.zeros_like(chosen)
        inside[box] = chosen[box]
        return inside

    def field_tiles(self, tiles: TileSet, region_um: RegionLike | None = None) -> TileSet:
        """Those of the field on which some of the object's may fall."""
        near = self.with_room(tiles)
        self.backend.flush()
        near = near if region_um is None else self.within(near, region_um)
        return TileSet(self.backend, near.reshape(-1).take(self._to_object[1]))

    def to_field(
        self, tiles: TileSet, pool: Array, field: TileSet | None = None, *, signed: bool = False
    ) -> Callable[[], TiledImage]:
        """Take an object through the objective, into its `field_tiles`. Call the result for those
        that are lit, on the host."""
        backend, (lattice, _) = self.backend, self._to_object
        with backend.batched():
            field = self.field_tiles(tiles) if field is None else field
            out, lit = backend.empty((len(field), TILE, TILE)), backend.xp.empty(len(field), bool)
            warp = Warp(field.places, lattice, self._spacing, _OUTPUT_SOFTNESS)
            backend.resample(pool, tiles.table, warp, -np.inf if signed else 0.0, out, lit)
            arriving = backend.download_lit(field.places, out, lit)
        return lambda: TiledImage(self.field_grid, *arriving())

    def _to_object_px(self, sample_um: _Points) -> _Points:
        image_um = sample_um * self.instrument.magnification
        return self.object_grid.to_pixels(self.instrument.objective.undistort(image_um))

    def _lattice(self, grid: Grid, source_px: Callable[[_Points], _Points]) -> _Points:
        nodes = np.indices([length // self._spacing + 2 for length in grid.shape])
        return source_px(grid.to_um(np.moveaxis(nodes, 0, -1) * self._spacing))

    def _at_tile_centres(self, nodes: _Points, shape: tuple[int, int]) -> _Points:
        """Interpolate the values on a lattice."""
        for axis, count in enumerate(shape):
            before, part = np.divmod((np.arange(count) * TILE + (TILE - 1) / 2) / self._spacing, 1)
            low, high = (nodes.take(before.astype(int) + i, axis, mode="clip") for i in (0, 1))
            nodes = low + (high - low) * np.expand_dims(part, 1 - axis)
        return nodes


def _tiles(grid: Grid) -> tuple[int, int]:
    return -(-grid.shape[0] // TILE), -(-grid.shape[1] // TILE)
