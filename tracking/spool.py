"""Arrays of a long video, held in temporary files so that the system can page them out."""

import atexit
import mmap
import tempfile
import threading
from collections.abc import Iterable
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from gapless.files import explaining_write_failure

_SMALL_BYTES = 1 << 14
_FILE_BYTES = 1 << 26  # arrays share files, of which a process may open only so many


class _Spool:
    """Each file goes when the last array in it does."""

    def __init__(self) -> None:
        self._lock, self._used = threading.Lock(), 0
        self._open: tuple[IO[bytes], mmap.mmap] | None = None

    def write(self, parts: Iterable[NDArray[Any]], size: int) -> memoryview:
        with self._lock, explaining_write_failure(Path(tempfile.gettempdir())):
            if self._open is None or self._used + size > len(self._open[1]):
                self.close()
                file: IO[bytes] = tempfile.TemporaryFile()  # noqa: SIM115 (closed when it is full)
                file.truncate(max(size, _FILE_BYTES))
                self._open, self._used = (file, mmap.mmap(file.fileno(), 0)), 0
            (file, mapped), start = self._open, self._used
            self._used += -(-size // 64) * 64
            file.seek(start)  # written through the file, since a full disk would crash a mapping
            file.writelines(np.ravel(part).view(np.uint8).data for part in parts)
            file.flush()
            return memoryview(mapped)[start : start + size]

    def close(self) -> None:
        if self._open:
            self._open[0].close()


_SPOOL = _Spool()
atexit.register(_SPOOL.close)


def spooled(*parts: NDArray[Any]) -> NDArray[Any]:
    """Some arrays of one type, joined along their first axis."""
    return spooled_stream(parts, parts[0][:0], sum(map(len, parts)))


def spooled_stream(parts: Iterable[NDArray[Any]], like: NDArray[Any], count: int) -> NDArray[Any]:
    """The same for `count` rows like those of `like`, of which few are in memory at a time."""
    size = count * like.itemsize * int(np.prod(like.shape[1:]))
    if size < _SMALL_BYTES or like.dtype.hasobject:
        return np.concatenate([like[:0], *parts])
    return np.frombuffer(_SPOOL.write(parts, size), like.dtype).reshape(-1, *like.shape[1:])
