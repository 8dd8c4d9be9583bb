"""Real numeric variables from a MATLAB 5 file.

`scipy.io.loadmat` is not used, because one damaged byte can make it crash the whole process.

After a header of 128 bytes the file is a row of elements, each a type, a length and its data. A
variable is an element that holds four more: flags, shape, name and values.
"""

import struct
import zlib
from collections.abc import Container, Iterator

import numpy as np
from numpy.typing import NDArray

_HEADER_BYTES = 128
_MATRIX, _COMPRESSED = 14, 15
_NUMERIC_CLASSES = range(6, 16)
_COMPLEX_FLAG = 0x800
_TYPES = {
    1: "i1",
    2: "u1",
    3: "i2",
    4: "u2",
    5: "i4",
    6: "u4",
    7: "f4",
    9: "f8",
    12: "i8",
    13: "u8",
}
_MAX_VARIABLE_BYTES = 1 << 16  # of a compressed variable, only this much is unpacked


def read_variables(data: bytes, names: Container[str]) -> dict[str, NDArray[np.float64]]:
    """The small variables with these names. One that is not real numbers reads as NaN."""
    order = {b"IM": "<", b"MI": ">"}[data[_HEADER_BYTES - 2 : _HEADER_BYTES]]
    found = {}
    for kind, body in _elements(data[_HEADER_BYTES:], order):
        if kind == _COMPRESSED:
            stream = zlib.decompressobj()
            unpacked = stream.decompress(body, _MAX_VARIABLE_BYTES)
            if not stream.eof:
                continue
            kind, body = next(_elements(unpacked, order))
        if kind != _MATRIX or not body:
            continue
        parts = _elements(body, order)
        flags, shape, name = next(parts)[1], next(parts)[1], next(parts)[1]
        if (text := name.decode("latin-1")) not in names:
            continue
        (bits,) = struct.unpack_from(f"{order}I", flags)
        if bits & 0xFF not in _NUMERIC_CLASSES or bits & _COMPLEX_FLAG:
            found[text] = np.array(np.nan)
            continue
        kind, body = next(parts)
        values = np.frombuffer(body, order + _TYPES[kind]).astype(np.float64)
        found[text] = values.reshape(np.frombuffer(shape, f"{order}i4"), order="F")
    return found


def _elements(data: bytes, order: str) -> Iterator[tuple[int, bytes]]:
    at = 0
    while at < len(data):
        kind, length = struct.unpack_from(f"{order}II", data, at)
        if kind >> 16:  # up to four bytes share one word with their type and length
            yield kind & 0xFFFF, data[at + 4 : at + 4 + min(kind >> 16, 4)]
            at += 8
            continue
        if at + 8 + length > len(data):
            raise EOFError("a variable ends beyond the file")
        yield kind, data[at + 8 : at + 8 + length]
        at += 8 + length + (0 if kind == _COMPRESSED else -length % 8)
