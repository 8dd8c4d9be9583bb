"""A tiled image to and from the shards of a multiscale array, at a cost that follows its light."""

from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from gapless.optics import Grid
from gapless.storage.ome_zarr.shards import Shard, ShardedArray
from gapless.storage.tiles import TiledImage

Region = tuple[float, float, float, float]
"""(top, left, bottom, right) in sample µm."""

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


def encode_image(array: ShardedArray, image: TiledImage) -> list[bytes]:
    """The parts of the shard that holds an image. Chunks without a tile are left out."""
    places, tiles = _within_chunks(image)
    size = tiles.shape[-1]
    across = CHUNK_PX // size
    chunk_places, within = np.divmod(places.astype(np.int64), across)
    inside = np.flatnonzero(((chunk_places >= 0) & (chunk_places < array.chunk_counts)).all(axis=1))
    tile_chunks = chunk_places[inside] @ (array.chunk_counts[1], 1)
    numbers, slots, counts = np.unique(tile_chunks, return_inverse=True, return_counts=True)
    order = np.argsort(slots, kind="stable")
    starts = np.append(0, np.cumsum(counts))
    batch = np.empty((_BATCH, across, size, across, size), np.float32)
    chunks: list[bytes] = []
    for first in range(0, len(numbers), _BATCH):
        last = min(first + _BATCH, len(numbers))
        members = order[starts[first] : starts[last]]
        chosen = inside[members]
        batch.fill(0)
        batch[slots[members] - first, within[chosen, 0], :, within[chosen, 1]] = tiles[chosen]
        chunks.extend(array.encode(chunk) for chunk in batch[: last - first])
    return array.assemble(numbers, chunks)


def decode_image(shard: Shard, grid: Grid, region_um: Region | None = None) -> TiledImage:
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


def _within_chunks(image: TiledImage) -> tuple[NDArray[np.int32], NDArray[np.float32]]:
    """An image's places and tiles, with tiles that are larger than a chunk cut up."""
    parts = image.tile_size // CHUNK_PX
    if parts <= 1:
        return image.places, image.tiles
    offsets = np.argwhere(np.ones((parts, parts))).astype(np.int32)
    tiles = image.tiles.reshape(-1, parts, CHUNK_PX, parts, CHUNK_PX).swapaxes(2, 3)
    places = image.places[:, None] * parts + offsets
    return places.reshape(-1, 2), tiles.reshape(-1, CHUNK_PX, CHUNK_PX)
