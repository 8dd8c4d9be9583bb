"""Compressing tiles straight into Blosc chunks, which any Zarr reader takes.

A reconstruction is runs of zeros between floats that no codec can shorten, and its tiles say where
both are. Writing that down in LZ4's block format costs about one copy of the lit pixels. Blosc
itself would need each chunk made dense, and would search all of it for matches.

An LZ4 block is a series of sequences: literal bytes, and then a repeat of earlier bytes. Here the
literals end with one zero pixel, which the repeat prolongs.
"""

import itertools
import struct
from typing import Any, cast

import google_crc32c
import numpy as np
from numpy.typing import NDArray

from gapless.jit import inlined, kernel
from gapless.storage.buffers import BufferPool
from gapless.storage.ome_zarr.pyramid import CHUNK_PX
from gapless.storage.ome_zarr.shards import ShardedArray
from gapless.storage.tiles import TiledImage

# Blosc's header: its format, LZ4's format, flags (LZ4, one stream for each block) and item size;
# the bytes before compression, in a block, and after; the one block's offset and length.
_HEADER, _FORMAT = struct.Struct("<4B5I"), (2, 1, 0x30, 4)
_CHECKSUM = struct.Struct("<I")
_HEADER_BYTES, _CHECKSUM_BYTES = _HEADER.size, _CHECKSUM.size
_CHUNK_BYTES = 4 * CHUNK_PX**2
_MOST_CHUNK_BYTES = _CHUNK_BYTES * 256 // 255 + 64  # a length takes a byte for every 255
_LEAST_REPEATS = 2  # pixels; a sequence costs as much as fewer would
_LAST_LITERALS = 3  # pixels; LZ4 wants no repeat within 12 bytes of a block's end

_Bytes = NDArray[np.uint8]
_Words = NDArray[np.uint32]


def encode_image(array: ShardedArray, image: TiledImage, buffers: BufferPool) -> list[bytes]:
    """The parts of the shard that holds an image. Chunks without a tile are left out."""
    places, tiles = _within_chunks(image)
    across = CHUNK_PX // tiles.shape[-1]
    chunk_places, within = np.divmod(places.astype(np.int64), across)
    inside = np.flatnonzero(((chunk_places >= 0) & (chunk_places < array.chunk_counts)).all(axis=1))
    tile_chunks = chunk_places[inside] @ (array.chunk_counts[1], 1)
    numbers, slots = np.unique(tile_chunks, return_inverse=True)
    layouts = np.full((len(numbers), across, across), -1, np.int32)
    layouts[slots, *within[inside].T] = inside
    # Only the pages that are written take memory.
    out = buffers.take((len(numbers) * _MOST_CHUNK_BYTES,), np.dtype(np.uint8))
    words = np.ascontiguousarray(tiles, np.float32).view(np.uint32)
    held, ends = np.empty(CHUNK_PX**2, np.uint32), np.empty(len(layouts), np.int64)
    _compress(words, layouts, held, held.view(np.uint8), out, ends)
    chunks: list[Any] = []  # a file takes a view of bytes as it takes bytes
    for layout, (start, end) in zip(layouts, itertools.pairwise([0, *ends.tolist()]), strict=True):
        length = end - start - _CHECKSUM_BYTES
        if length - _HEADER.size >= _CHUNK_BYTES:  # lit all over, which Blosc marks otherwise
            dense = np.where(layout[..., None, None] >= 0, tiles[layout], 0).swapaxes(1, 2)
            chunks.append(array.encode(dense))
            continue
        sizes = _CHUNK_BYTES, _CHUNK_BYTES, length, _HEADER.size - 4, length - _HEADER.size
        _HEADER.pack_into(out.data, start, *_FORMAT, *sizes)
        _CHECKSUM.pack_into(out.data, start + length, google_crc32c.value(out[start:end][:length]))
        chunks.append(out[start:end])
    parts = array.assemble(numbers, chunks)
    if len(chunks) and not any(isinstance(chunk, bytes) for chunk in chunks):
        parts[:-1] = [cast(bytes, out[: ends[-1]])]  # in one piece, which is one call of the system
    return parts


def _within_chunks(image: TiledImage) -> tuple[NDArray[np.int32], NDArray[np.float32]]:
    """An image's places and tiles, with tiles that are larger than a chunk cut up."""
    parts = image.tile_size // CHUNK_PX
    if parts <= 1:
        return image.places, image.tiles
    offsets = np.argwhere(np.ones((parts, parts))).astype(np.int32)
    tiles = image.tiles.reshape(-1, parts, CHUNK_PX, parts, CHUNK_PX).swapaxes(2, 3)
    places = image.places[:, None] * parts + offsets
    return places.reshape(-1, 2), tiles.reshape(-1, CHUNK_PX, CHUNK_PX)


@inlined
def _put_length(out: _Bytes, at: int, length: int) -> int:
    """What exceeds the 4 bits that a sequence's first byte has for a length."""
    length -= 15
    while length >= 0:
        out[at] = min(length, 255)
        at, length = at + 1, length - 255
    return at


@inlined
def _put_sequence(out: _Bytes, at: int, literals: _Bytes, pixels: int, repeats: int) -> int:
    """`pixels` literal pixels, and the last of them `repeats` times more."""
    extra = max(4 * repeats - 4, 0)  # a repeat is at least 4 bytes long
    out[at] = min(4 * pixels, 15) << 4 | min(extra, 15)
    at = _put_length(out, at + 1, 4 * pixels)
    for n in range(np.uint64(4 * pixels)):  # unsigned indices let the loop vectorise
        out[np.uint64(at) + n] = literals[n]
    at += 4 * pixels
    if repeats:
        out[at], out[at + 1] = 4, 0  # from 4 bytes back
        at = _put_length(out, at + 2, extra)
    return at


@kernel
def _compress(
    tiles: _Words, layouts: NDArray[np.int32], held: _Words, held_bytes: _Bytes, out: _Bytes,
    ends: NDArray[np.int64],
) -> None:  # fmt: skip
    """Write each chunk's block to `out`, with room for a header and a checksum, and its end.

    `tiles` holds the bits of float32 pixels. `layouts`, shaped (chunk, row, column), holds the
    number of the tile at each place of each chunk, or -1. `held` and `held_bytes` are one buffer
    of a chunk's size, for the literals of the sequence to come.
    """
    size, across = tiles.shape[1], layouts.shape[1]
    total, shift, at = CHUNK_PX * CHUNK_PX, int(np.log2(size)), 0
    for chunk in range(len(layouts)):
        at, count, done = at + _HEADER_BYTES, 0, 0
        # Each piece is one row of one tile. A last, empty one closes the block.
        y, column = 0, -1
        while done < total:
            y, column = (y + 1, 0) if column + 1 == across else (y, column + 1)
            tile, row, first, last = 0, 0, 0, 0
            if y < CHUNK_PX:
                tile, row, last = layouts[chunk, y >> shift, column], y & size - 1, size
                if tile < 0:
                    continue
                while first < last and tiles[tile, row, first] == 0:
                    first += 1
                while first < last and tiles[tile, row, last - 1] == 0:
                    last -= 1
                if first == last:
                    continue
            zeros = (y * across + column) * size + first - done
            repeats = min(zeros, total - done - _LAST_LITERALS) - 1
            done += zeros + last - first
            if repeats >= _LEAST_REPEATS:
                held[count] = 0
                at = _put_sequence(out, at, held_bytes, count + 1, repeats)
                count, zeros = 0, zeros - repeats - 1
            for n in range(zeros):
                held[count + n] = 0
            count += zeros
            for k in range(np.uint64(last - first)):
                held[np.uint64(count) + k] = tiles[tile, row, np.uint64(first) + k]
            count += last - first
        at = _put_sequence(out, at, held_bytes, count, 0) + _CHECKSUM_BYTES
        ends[chunk] = at
