"""Compressing tiles straight into Blosc chunks, which any Zarr reader takes.

A reconstruction is runs of zeros between floats that no codec can shorten, and its tiles say where
both are. Writing that down in LZ4's block format costs about one copy of the lit pixels. Blosc
itself would need each chunk made dense, and would search all of it for matches.

An LZ4 block is a series of sequences: literal bytes, and then a repeat of earlier bytes. Here the
literals end with one zero pixel, which the repeat prolongs.
"""

from collections.abc import Callable
from typing import Any

import google_crc32c
import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic
from numpy.typing import NDArray

from gapless.jit import inlined, kernel
from gapless.storage.buffers import BufferPool
from gapless.storage.ome_zarr.pyramid import CHUNK_PX
from gapless.storage.ome_zarr.shards import ShardedArray
from gapless.storage.tiles import TiledImage

_CHUNK_BYTES = 4 * CHUNK_PX**2
# Blosc's header. The first word holds its format, LZ4's format, flags (LZ4, one stream for each
# block) and the item size. Then come the bytes before compression, in a block, and after, and the
# one block's offset and length.
_HEADER = np.array([0x04_30_01_02, _CHUNK_BYTES, _CHUNK_BYTES, 0, 20, 0], "<u4")
_HEADER_BYTES, _CHECKSUM_BYTES = _HEADER.nbytes, 4
_RUN = 16  # pixels that are tested or copied at once; a copy may write that many too far
_MOST_CHUNK_BYTES = _CHUNK_BYTES * 256 // 255 + 128  # a length takes a byte for every 255
_LEAST_REPEATS = 2  # pixels; a sequence costs as much as fewer would
_LAST_LITERALS = 3  # pixels; LZ4 wants no repeat within 12 bytes of a block's end

_VECTOR = ir.VectorType(ir.IntType(32), _RUN)
_Bytes = NDArray[np.uint8]
_Words = NDArray[np.uint32]


def encode_image(array: ShardedArray, image: TiledImage, buffers: BufferPool) -> list[bytes]:
    """The parts of the shard that holds an image. Chunks without a tile are left out."""
    places, tiles = _in_runs(image)
    across = CHUNK_PX // _RUN
    chunk_places, within = np.divmod(places.astype(np.int64), across)
    inside = np.flatnonzero(((chunk_places >= 0) & (chunk_places < array.chunk_counts)).all(axis=1))
    tile_chunks = chunk_places[inside] @ (array.chunk_counts[1], 1)
    numbers, slots = np.unique(tile_chunks, return_inverse=True)
    layouts = np.full((len(numbers), across, across), -1, np.int32)
    layouts[slots, *within[inside].T] = inside
    # Only the pages that are written take memory.
    out = buffers.take((len(numbers) * _MOST_CHUNK_BYTES,), np.dtype(np.uint8))
    words = np.ascontiguousarray(tiles, np.float32).view(np.uint32)
    held, ends = np.empty(CHUNK_PX**2 + 2 * _RUN, np.uint32), np.empty(len(layouts), np.int64)
    _compress(words, layouts, held, out, ends)
    lengths = np.diff(ends, prepend=0)
    starts, bodies = ends - lengths, ends - _CHECKSUM_BYTES
    headers = np.tile(_HEADER, (len(ends), 1))
    headers[:, 3], headers[:, 5] = bodies - starts, bodies - starts - _HEADER_BYTES
    out[starts[:, None] + np.arange(_HEADER_BYTES)] = headers.view(np.uint8)
    spans = zip(starts.tolist(), bodies.tolist(), strict=True)
    checksums = np.array([google_crc32c.value(out[start:end]) for start, end in spans], "<u4")
    out[bodies[:, None] + np.arange(_CHECKSUM_BYTES)] = checksums[:, None].view(np.uint8)

    parts: list[Any] = []  # a file takes a view of bytes as it takes bytes
    done = 0
    for chunk in np.flatnonzero(headers[:, 5] >= _CHUNK_BYTES):  # which Blosc marks otherwise
        layout = layouts[chunk]
        dense = np.where(layout[..., None, None] >= 0, tiles[layout], 0).swapaxes(1, 2)
        parts += [out[done : starts[chunk]], array.encode(dense)]
        done, lengths[chunk] = ends[chunk], len(parts[-1])
    parts += [out[done : ends.max(initial=0)], array.index(numbers, lengths)]
    return parts


def _in_runs(image: TiledImage) -> tuple[NDArray[np.int32], NDArray[np.float32]]:
    """An image's places and tiles, cut up or joined so that a tile's row is one run."""
    places, tiles, size = image.places, image.tiles, image.tile_size
    if size > _RUN:
        parts = size // _RUN
        offsets = np.argwhere(np.ones((parts, parts))).astype(np.int32)
        tiles = tiles.reshape(-1, parts, _RUN, parts, _RUN).swapaxes(2, 3)
        return (places[:, None] * parts + offsets).reshape(-1, 2), tiles.reshape(-1, _RUN, _RUN)
    if size < _RUN:
        parts = _RUN // size
        parents, within = np.divmod(places, parts)
        places, parent = np.unique(parents, axis=0, return_inverse=True)
        joined = np.zeros((len(places), parts, size, parts, size), np.float32)
        joined[parent.ravel(), within[:, 0], :, within[:, 1]] = tiles
        tiles = joined.reshape(-1, _RUN, _RUN)
    return places, tiles


def _run_at(context: Any, builder: Any, kind: Any, array: Any, index: Any) -> Any:
    first = builder.gep(context.make_array(kind)(context, builder, array).data, [index])
    return builder.bitcast(first, _VECTOR.as_pointer())


def _define_copy(typing: Any, source: Any, start: Any, target: Any, at: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, values: Any) -> None:
        run = builder.load(_run_at(context, builder, source, *values[:2]), align=1, typ=_VECTOR)
        builder.store(run, _run_at(context, builder, target, *values[2:]), align=1)

    return types.void(source, types.intp, target, types.intp), build


def _define_margins(typing: Any, source: Any, start: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        run = builder.load(_run_at(context, builder, source, *values), align=1, typ=_VECTOR)
        lit = builder.bitcast(builder.icmp_unsigned("!=", run, _VECTOR(None)), ir.IntType(_RUN))
        counts = (count(lit, ir.IntType(1)(0)) for count in (builder.cttz, builder.ctlz))
        widened = [builder.zext(count, values[1].type) for count in counts]
        return context.make_tuple(builder, signature.return_type, widened)

    return types.UniTuple(types.intp, 2)(source, types.intp), build


# Loops as short as these would cost a mispredicted branch each, which is most of the time.
_copy_run: Callable[[Any, int, Any, int], None] = intrinsic(_define_copy)
"""From one array's flat index to another's."""
_dark_margins: Callable[[_Words, int], tuple[int, int]] = intrinsic(_define_margins)
"""How many zeros the run at a flat index begins with, and how many it ends with."""


@inlined
def _put_length(out: _Bytes, at: int, length: int) -> int:
    """What exceeds the 4 bits that a sequence's first byte has for a length."""
    length -= 15
    while length >= 0:
        out[at] = min(length, 255)
        at, length = at + 1, length - 255
    return at


@inlined
def _put_sequence(out: _Bytes, at: int, literals: _Words, pixels: int, repeats: int) -> int:
    """`pixels` literal pixels, and the last of them `repeats` times more."""
    extra = max(4 * repeats - 4, 0)  # a repeat is at least 4 bytes long
    out[at] = min(4 * pixels, 15) << 4 | min(extra, 15)
    at = _put_length(out, at + 1, 4 * pixels)
    for first in range(0, pixels, _RUN):
        _copy_run(literals, first, out, at + 4 * first)
    at += 4 * pixels
    if repeats:
        out[at], out[at + 1] = 4, 0  # from 4 bytes back
        at = _put_length(out, at + 2, extra)
    return at


@inlined
def _put_zeros(
    out: _Bytes, at: int, held: _Words, count: int, zeros: int, left: int
) -> tuple[int, int]:
    """Follow `count` held literals by zeros, of the `left` pixels of a chunk; give both anew."""
    repeats = min(zeros, left - _LAST_LITERALS) - 1
    if repeats >= _LEAST_REPEATS:
        held[count] = 0
        at, count, zeros = _put_sequence(out, at, held, count + 1, repeats), 0, zeros - repeats - 1
    for n in range(zeros):
        held[count + n] = 0
    return at, count + zeros


@kernel
def _compress(
    tiles: _Words, layouts: NDArray[np.int32], held: _Words, out: _Bytes, ends: NDArray[np.int64]
) -> None:
    """Write each chunk's block to `out`, with room for a header and a checksum, and its end.

    `tiles` holds the bits of float32 pixels. `layouts`, shaped (chunk, row, column), holds the
    number of the tile at each place of each chunk, or -1. `held` is a buffer of a chunk's size and
    two runs, for the literals of the sequence to come.
    """
    total, at, columns = CHUNK_PX * CHUNK_PX, 0, np.empty(layouts.shape[2], np.int64)
    piece = np.zeros(2 * _RUN, np.uint32)
    for chunk in range(len(layouts)):
        at, count, done = at + _HEADER_BYTES, 0, 0
        for band in range(layouts.shape[1]):
            present = 0
            for column in range(len(columns)):
                columns[present] = column
                present += layouts[chunk, band, column] >= 0
            for row in range(_RUN if present else 0):
                for index in range(present):
                    start = (layouts[chunk, band, columns[index]] * _RUN + row) * _RUN
                    first, after = _dark_margins(tiles, start)
                    length = _RUN - first - after
                    if length <= 0:
                        continue
                    zeros = (band * _RUN + row) * CHUNK_PX + columns[index] * _RUN + first - done
                    if zeros:
                        at, count = _put_zeros(out, at, held, count, zeros, total - done)
                    if start + first + _RUN <= tiles.size:
                        _copy_run(tiles, start + first, held, count)
                    else:
                        _copy_run(tiles, start, piece, 0)
                        _copy_run(piece, first, held, count)
                    count, done = count + length, done + zeros + length
        at, count = _put_zeros(out, at, held, count, total - done, total - done)
        at = ends[chunk] = _put_sequence(out, at, held, count, 0) + _CHECKSUM_BYTES
