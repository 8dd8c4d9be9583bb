"""A tiled image from the shards of a multiscale array, at a cost that follows its light."""

from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from gapless.optics.grid import Grid, RegionLike
from gapless.storage.ome_zarr.shards import Shard, ShardedArray
from gapless.storage.tiles import TiledImage

AXES = ("t", "y", "x")
CHUNK_PX = 128  # smaller chunks swell each shard's index; larger ones are mostly dark
TILE_PX = 16
_COARSEST_PX = 1024
_MIN_LEVELS = 4  # so that the level of the live preview, 8× coarser, is always there
_BATCH = 8  # chunks handled at once, few enough to stay in the cache


def level_count(grid: Grid) -> int:
    return max(_MIN_LEVELS, 1 + ((max(grid.shape) - 1) // _COARSEST_PX).bit_length())


def level_array(folder: Path, level: int, grid: Grid) -> ShardedArray:
    return ShardedArray(folder / str(level), AXES, grid.shape, (CHUNK_PX,) * 2, np.dtype("<f4"))


def decode_image(shard: Shard, grid: Grid, region_um: RegionLike | None = None) -> TiledImage:
    """The tiles that are not all zero, from every chunk or from those that touch a region."""
    wanted = shard.present
    if region_um is not None:
        corners = (grid.to_pixels(np.reshape(region_um, (2, 2))) + 0.5) // CHUNK_PX
        rows, columns = (np.arange(count) for count in wanted.shape)
        wanted = wanted & ((rows >= corners[0, 0]) & (rows <= corners[1, 0]))[:, None]
        wanted &= (columns >= corners[0, 1]) & (columns <= corners[1, 1])
    across = CHUNK_PX // TILE_PX
    numbers, chunk_places = np.flatnonzero(wanted), np.argwhere(wanted)
    buffer = np.empty((_BATCH, across, TILE_PX, across, TILE_PX), np.float32)
    # Memory is taken only as tiles are found.
    tiles = np.empty((len(numbers) * across**2, TILE_PX, TILE_PX), np.float32)
    places = np.empty((len(tiles), 2), np.int32)
    count = 0
    for first in range(0, len(numbers), _BATCH):
        batch = buffer[: len(numbers) - first]
        for number, chunk in zip(numbers[first : first + _BATCH], batch, strict=True):
            shard.decode(number, chunk)
        lit = np.bitwise_or.reduce(batch.view(np.uint64), axis=2).any(axis=-1)
        slots, rows, columns = np.nonzero(lit)
        found = slice(count, count := count + len(slots))
        tiles[found] = batch[slots, rows, :, columns]
        places[found] = chunk_places[first + slots] * across + np.stack([rows, columns], axis=1)
    return TiledImage(grid, places[:count], tiles[:count])


def decode_window(shard: Shard, rows: slice, columns: slice) -> NDArray[np.float32]:
    """A dense window that lies inside the image, from the chunks that it touches."""
    first = np.array([rows.start, columns.start]) // CHUNK_PX
    count = -(-np.array([rows.stop, columns.stop]) // CHUNK_PX) - first
    blocks = np.zeros((count[0], CHUNK_PX, count[1], CHUNK_PX), np.float32)
    chunk = np.empty((CHUNK_PX, CHUNK_PX), np.float32)
    for row, column in np.argwhere(shard.present[first[0] :, first[1] :][: count[0], : count[1]]):
        shard.decode((first[0] + row) * shard.present.shape[1] + first[1] + column, chunk)
        blocks[row, :, column] = chunk
    window = blocks.reshape(count * CHUNK_PX)[rows.start % CHUNK_PX :, columns.start % CHUNK_PX :]
    return window[: rows.stop - rows.start, : columns.stop - columns.start]
