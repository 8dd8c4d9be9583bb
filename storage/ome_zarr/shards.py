"""Zarr 3 arrays in which each step of the first axis is one shard file.

zarr-python reads these. They are written and read here because it visits every chunk of a
selection, lit or not, whereas this costs only what the chunks that exist cost.

A shard is its chunks (Blosc, then a CRC-32C), followed by an index with each chunk's offset and
length and the index's own CRC-32C.
"""

import math
import struct
from collections.abc import Iterable
from dataclasses import dataclass, replace
from io import FileIO
from pathlib import Path
from typing import Any, Self

import google_crc32c
import numpy as np
from numcodecs import blosc
from numpy.typing import ArrayLike, NDArray

from gapless.files import retried

_ABSENT = np.uint64(2**64 - 1)
_CRC_BYTES = 4
_SHUFFLES = {"noshuffle": 0, "bitshuffle": 2}
# Sensor noise fills only the low bits, so counts are bit-shuffled. Reconstructions are runs of
# zeros between incompressible floats: shuffling them is several times slower and gains nothing.
_LEVELS = {"noshuffle": 3, "bitshuffle": 9}
# Of Blosc's header: its flags, and the bytes in an item, in the chunk and in a block.
_HEADER, _FLAGS_AT = struct.Struct("<2x2B2I"), 2
_COPIED, _BIT_SHUFFLED = 2, 4
_LITTLE_ENDIAN = {"name": "bytes", "configuration": {"endian": "little"}}

# Blosc's own threads share one global lock; without them any thread can compress at any time.
blosc.use_threads = False


@dataclass(frozen=True)
class ShardedArray:
    """Where an array is and how it is cut. Shapes leave out the first axis."""

    folder: Path
    axes: tuple[str, ...]
    shape: tuple[int, ...]
    chunk_shape: tuple[int, ...]
    dtype: np.dtype[Any]
    shuffle: str = "noshuffle"

    @property
    def chunk_counts(self) -> tuple[int, ...]:
        return tuple(-(-a // b) for a, b in zip(self.shape, self.chunk_shape, strict=True))

    def within(self, group: Path) -> Self:
        """The array of the same name in another group."""
        return replace(self, folder=group / self.folder.name)

    def shard_name(self, index: int) -> str:
        return f"c.{index}{'.0' * len(self.shape)}"

    def shard_path(self, index: int) -> Path:
        return self.folder / self.shard_name(index)

    def metadata(self, length: int) -> dict[str, Any]:
        """The content of the array's zarr.json."""
        compression = {
            "cname": "lz4",
            "clevel": _LEVELS[self.shuffle],
            "shuffle": self.shuffle,
            "typesize": self.dtype.itemsize,
            "blocksize": 0,
        }
        sharding = {
            "chunk_shape": [1, *self.chunk_shape],
            "codecs": [
                _LITTLE_ENDIAN,
                {"name": "blosc", "configuration": compression},
                {"name": "crc32c"},
            ],
            "index_codecs": [_LITTLE_ENDIAN, {"name": "crc32c"}],
            "index_location": "end",
        }
        shard_shape = np.multiply(self.chunk_counts, self.chunk_shape).tolist()
        return {
            "zarr_format": 3,
            "node_type": "array",
            "shape": [length, *self.shape],
            "data_type": self.dtype.name,
            "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": [1, *shard_shape]}},
            # With "/" every shard would take a folder for each axis.
            "chunk_key_encoding": {"name": "default", "configuration": {"separator": "."}},
            "fill_value": 0,
            "codecs": [{"name": "sharding_indexed", "configuration": sharding}],
            "dimension_names": list(self.axes),
            "attributes": {},
        }

    def encode(self, chunk: NDArray[Any]) -> bytes:
        """Compress one chunk, letting other threads run meanwhile."""
        data = np.ascontiguousarray(chunk, self.dtype)
        shuffle = _SHUFFLES[self.shuffle]
        return _with_crc(blosc.compress(data, b"lz4", _LEVELS[self.shuffle], shuffle, 0))

    def assemble(self, numbers: Iterable[int], chunks: list[bytes]) -> list[bytes]:
        """The parts of a shard file that holds the encoded chunks with these row-major numbers."""
        return [*chunks, self.index(list(numbers), [*map(len, chunks)])]

    def index(self, numbers: ArrayLike, lengths: ArrayLike) -> bytes:
        """The end of a shard file, after chunks with these row-major numbers and lengths."""
        index = np.full((math.prod(self.chunk_counts), 2), _ABSENT, "<u8")
        sizes = np.asarray(lengths, np.uint64)
        index[np.asarray(numbers, np.intp)] = np.stack([np.cumsum(sizes) - sizes, sizes], axis=1)
        return _with_crc(index.tobytes())


class Shard:
    """One shard file, open for reading by one thread. Damage raises `ValueError`."""

    def __init__(self, array: ShardedArray, index: int) -> None:
        self._file: FileIO = retried(lambda: array.shard_path(index).open("rb", buffering=0))
        try:
            index_bytes = 16 * math.prod(array.chunk_counts) + _CRC_BYTES
            self._file.seek(max(0, self._file.seek(0, 2) - index_bytes))
            self._index = np.frombuffer(self._read_checked(index_bytes), "<u8").reshape(-1, 2)
        except BaseException:
            self._file.close()
            raise
        self.present: NDArray[np.bool_] = (self._index[:, 0] != _ABSENT).reshape(array.chunk_counts)

    def decode(self, number: int, out: NDArray[Any]) -> None:
        """Decompress the chunk with this row-major number into a contiguous array."""
        offset, length = self._index[number].tolist()
        self._file.seek(offset)
        data = self._read_checked(length)
        header = data[: _HEADER.size].tobytes().ljust(_HEADER.size, b"\0")
        flags, item_bytes, size, block_bytes = _HEADER.unpack(header)
        if size != out.nbytes:
            raise ValueError("a chunk has the wrong size")
        in_planes = flags & (_COPIED | _BIT_SHUFFLED) == _BIT_SHUFFLED
        if not in_planes or item_bytes > 1 or size % 8 or block_bytes % 8:
            blosc.decompress(data, out)
            return
        from gapless.storage.ome_zarr.bit_planes import join_planes  # imports numba

        data[_FLAGS_AT], planes = flags - _BIT_SHUFFLED, np.empty(size, np.uint8)
        blosc.decompress(data, planes)
        join_planes(planes, block_bytes, out.reshape(-1).view(np.uint64))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._file.close()

    def _read_checked(self, length: int) -> NDArray[np.uint8]:
        data = np.empty(length, np.uint8)
        body, checksum = data[:-_CRC_BYTES], data[-_CRC_BYTES:]
        if self._file.readinto(data.data) != length or checksum.tobytes() != _crc(body):
            raise ValueError("a checksum does not match")
        return body


def _crc(data: Any) -> bytes:
    return int(google_crc32c.value(data)).to_bytes(_CRC_BYTES, "little")


def _with_crc(data: bytes) -> bytes:
    return data + _crc(data)
