"""Moving frames to the device and results back, through pinned host memory."""

import math
import threading
from collections import deque
from collections.abc import Callable, Sequence
from typing import Any
from weakref import WeakValueDictionary

import numpy as np
from numpy.typing import NDArray

from gapless.recon.backends.interface import Array

_STAGING_BUFFERS = 2  # one is filled while the other is on its way
_WORTH_PINNING_BYTES = 1 << 16
_MOST_PINNED_RESULTS = 8  # pinned memory cannot be swapped, so results that are kept get no more


class Transfers:
    """The copies of one device. Kernels run on its default stream, and uploads beside them."""

    def __init__(self, cupy: Any) -> None:
        self._cupy = cupy
        self._work = cupy.cuda.Stream.null
        self._uploads = cupy.cuda.Stream(non_blocking=True)
        self._staging: deque[tuple[NDArray[Any], Any]] = deque()
        self._lock = threading.Lock()
        self._results: WeakValueDictionary[int, NDArray[Any]] = WeakValueDictionary()

    def upload(self, pixels: NDArray[Any]) -> Callable[[], Array]:
        """See `Backend.upload`. The device must be the current one."""
        with self._lock, self._uploads:
            staging = self._free_staging(pixels)
            # CuPy reuses memory within the stream that allocated it, so this may be an earlier
            # frame's, which kernels that are still queued could be reading.
            array = self._cupy.empty(pixels.shape, pixels.dtype)
            self._uploads.wait_event(self._work.record())
            staging[...] = pixels
            array.set(staging, stream=self._uploads)
            arrived = self._uploads.record()
            self._staging.append((staging, arrived))

        def claim() -> Array:
            self._work.wait_event(arrived)
            return array

        return claim

    def download(self, arrays: Sequence[Array]) -> list[NDArray[Any]]:
        """Queue a copy of each array to the host, and wait once for them and all work before."""
        copies = [self._pinned(array.shape, array.dtype) for array in arrays]
        for array, copy in zip(arrays, copies, strict=True):
            if array.size:
                array.get(out=copy, blocking=False)
        self._work.synchronize()
        return [self._to_keep(copy) for copy in copies]

    def _to_keep(self, pinned: NDArray[Any]) -> NDArray[Any]:
        if pinned.nbytes < _WORTH_PINNING_BYTES or len(self._results) >= _MOST_PINNED_RESULTS:
            return pinned.copy()
        self._results[id(pinned)] = pinned
        return pinned

    def _free_staging(self, pixels: NDArray[Any]) -> NDArray[Any]:
        if len(self._staging) == _STAGING_BUFFERS:
            staging, arrived = self._staging.popleft()
            if not arrived.done:  # only if frames are sent faster than they travel
                arrived.synchronize()
            if (staging.shape, staging.dtype) == (pixels.shape, pixels.dtype):
                return staging
        return self._pinned(pixels.shape, pixels.dtype)

    def _pinned(self, shape: tuple[int, ...], dtype: np.dtype[Any]) -> NDArray[Any]:
        """CuPy pools this memory, and takes it back when the last view of the array goes."""
        memory = self._cupy.cuda.alloc_pinned_memory(max(math.prod(shape), 1) * dtype.itemsize)
        return np.ndarray(shape, dtype, memory)
