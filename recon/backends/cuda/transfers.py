"""Moving frames to the device and results back, through pinned host memory."""

import threading
from collections import deque
from collections.abc import Callable
from typing import Any
from weakref import WeakValueDictionary

from numpy.typing import NDArray

from gapless.recon.backends.cuda.launching import pinned
from gapless.recon.backends.interface import Array

_STAGING_BUFFERS = 2  # one is filled while the other is on its way
_WORTH_PINNING_BYTES = 1 << 16
_MOST_PINNED_RESULTS = 8  # pinned memory cannot be swapped, so results that are kept get no more


class Transfers:
    """The copies of one back end. Its kernels run on the stream `work`, and uploads beside them."""

    def __init__(self, cupy: Any, work: Any) -> None:
        self._cupy, self._work = cupy, work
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
            self._cupy.cuda.get_current_stream().wait_event(arrived)
            return array

        return claim

    def to_keep(self, result: NDArray[Any], count: int | None = None) -> NDArray[Any]:
        """A pinned array, or its first `count` items, for a caller who may hold it for long."""
        wanted = result if count is None else result[:count]
        if wanted.nbytes < _WORTH_PINNING_BYTES or len(self._results) >= _MOST_PINNED_RESULTS:
            return wanted.copy()
        self._results[id(result)] = result
        return wanted

    def _free_staging(self, pixels: NDArray[Any]) -> NDArray[Any]:
        if len(self._staging) == _STAGING_BUFFERS:
            staging, arrived = self._staging.popleft()
            if not arrived.done:  # only if frames are sent faster than they travel
                arrived.synchronize()
            if (staging.shape, staging.dtype) == (pixels.shape, pixels.dtype):
                return staging
        return pinned(self._cupy, pixels.shape, pixels.dtype)
