"""Large arrays whose memory is used again, since fresh pages cost more than reading a frame."""

import math
import threading
import weakref
from collections import deque
from typing import Any

import numpy as np
from numpy.typing import NDArray

_BLOCK_BYTES = 1 << 26
_ALIGNMENT = 64


class BufferPool:
    """Hands out uninitialised arrays, and takes back the memory of each that nobody holds."""

    def __init__(self, spare: int = 2) -> None:
        self._spare: deque[NDArray[np.uint8]] = deque(maxlen=spare)

    def take(self, shape: tuple[int, ...], dtype: np.dtype[Any]) -> NDArray[Any]:
        count = math.prod(shape)
        try:
            memory = self._spare.pop()
        except IndexError:
            memory = np.empty(0, np.uint8)
        if memory.size < count * dtype.itemsize:
            memory = np.empty(count * dtype.itemsize, np.uint8)
        # Made through a memoryview, `flat` is the base of every view of it, and so outlives them.
        flat = np.frombuffer(memory.data, dtype, count)
        weakref.finalize(flat, self._spare.append, memory).atexit = False
        return flat.reshape(shape)

    def add(self, memory: NDArray[np.uint8]) -> None:
        self._spare.append(memory)

    def clear(self) -> None:
        self._spare.clear()


class Arena:
    """Memory for many arrays of any size, which are let go in about the order of their making.

    They are cut from large blocks. Beyond what `reserve` made ready, fresh memory is taken.
    """

    def __init__(self, size_bytes: int) -> None:
        self._blocks = -(-size_bytes // _BLOCK_BYTES)
        self._pool = BufferPool(self._blocks)
        self._rest = np.empty(0, np.uint8)
        self._lock = threading.Lock()

    def reserve(self) -> None:
        """Write to every page once, which takes a while."""
        for _ in range(self._blocks):
            self._pool.add(np.ones(_BLOCK_BYTES, np.uint8))

    def take(self, shape: tuple[int, ...], dtype: np.dtype[Any]) -> NDArray[Any]:
        size = math.prod(shape) * dtype.itemsize
        if not self._blocks or size > _BLOCK_BYTES // 2:
            return np.empty(shape, dtype)
        with self._lock:
            if size > len(self._rest):
                self._rest = self._pool.take((_BLOCK_BYTES,), np.dtype(np.uint8))
            taken, self._rest = self._rest[:size], self._rest[size + -size % _ALIGNMENT :]
        return taken.view(dtype).reshape(shape)
