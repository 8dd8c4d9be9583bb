"""Large arrays whose memory is used again, since fresh pages cost more than reading a frame."""

import math
import weakref
from collections import deque
from typing import Any

import numpy as np
from numpy.typing import NDArray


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

    def clear(self) -> None:
        self._spare.clear()
