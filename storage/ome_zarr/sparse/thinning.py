"""Thinning frames to their lit cells as they arrive, and the memory in which those wait."""

import math
import os
import threading
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any

import numpy as np

from gapless.storage.buffers import Arena
from gapless.storage.cells import CELL_AREA, CELL_PX, Floats, as_words, counts_of, whole_cells
from gapless.storage.frames import Frame
from gapless.storage.ome_zarr.sparse.cells import Bytes, Indices
from gapless.storage.ome_zarr.sparse.dark import DarkModel
from gapless.storage.ome_zarr.sparse.static import StaticModel
from gapless.storage.recording import Pixels

_MAX_THREADS = 4  # more would only wait for the memory
_PIXELS_FOR_A_THREAD = 1 << 22
_FOLLOWED_PER_S = 120  # sensors whose base shift may move; each takes about 2 ms
_PAUSE_S = 0.5  # after which the static image may have jumped


@dataclass(frozen=True, eq=False)
class ThinnedFrame:
    """What is kept of a frame."""

    bits: Bytes
    """For each sensor, a bit for each cell, from the lowest: whether it is kept."""
    kept: dict[int, Pixels]
    """The pixels of those cells, for each sensor that delivered."""
    poses: Floats | None
    """Where a static image was found, for each sensor."""

    @property
    def nbytes(self) -> int:
        return self.bits.nbytes + sum(pixels.nbytes for pixels in self.kept.values())


class Thinner:
    """Thins the frames of one format. Each sensor's noise is measured in its first image.

    Args:
        frame_shape: (row, column, y, x).
        static: The background, unless it is dark.
    """

    def __init__(
        self, frame_shape: tuple[int, ...], dtype: np.dtype[Any], static: StaticModel | None = None
    ) -> None:
        self._shape = (math.prod(frame_shape[:2]), *frame_shape[2:])
        self.model = static or DarkModel(self._shape)
        self.cells = math.prod(counts_of(frame_shape[2:], CELL_PX))
        """How many a sensor has."""
        wanted = math.prod(frame_shape) // _PIXELS_FOR_A_THREAD
        threads = max(1, min(wanted, _MAX_THREADS, os.cpu_count() or 1, self._shape[0]))
        room = (-(-self._shape[0] // threads) * self.cells + 1) * CELL_AREA
        self._scratch: Pixels = np.empty((threads, room), dtype)
        self._last_t_s = -math.inf
        self._lock = threading.Lock()

    def compile(self) -> None:
        """Load the kernels now, so that the first frame does not wait for them."""
        blank = whole_cells(np.zeros((1, 8, 8), self._scratch.dtype))
        model = self.model
        trial = DarkModel(blank.shape) if isinstance(model, DarkModel) else StaticModel(blank * 1.0)
        trial.measure(0, blank[0])
        sensor, bits = np.zeros(1, np.int64), np.empty((1, 1), np.uint8)
        kept = as_words(np.empty(blank.size + CELL_AREA, blank.dtype))
        trial.thin(as_words(blank), sensor, bits, sensor.copy(), kept)

    def thin(self, frame: Frame, pool: Executor, arena: Arena | None = None) -> ThinnedFrame:
        """The frame's pixels are free again on return."""
        arena = arena or Arena(0)
        stack = whole_cells(frame.pixels.reshape(self._shape))
        words, present = as_words(stack), frame.present_sensors()
        bits = arena.take((len(stack), -(-self.cells // 8)), np.dtype(np.uint8))
        counts = np.zeros(len(stack), np.int64)

        def thin_some(sensors: Indices, scratch: Pixels) -> dict[int, Pixels]:
            self.model.thin(words, sensors, bits, counts, as_words(scratch))
            ends = (CELL_AREA * np.cumsum(counts[sensors])).tolist()
            kept = arena.take((ends[-1] if ends else 0,), scratch.dtype)
            kept[:] = scratch[: len(kept)]
            parts = zip(sensors.tolist(), [0, *ends], ends, strict=False)
            return {sensor: kept[start:end] for sensor, start, end in parts}

        with self._lock:
            self._prepare(stack, present, frame.t_s, pool)
            first, *others = zip(
                np.array_split(present, len(self._scratch)), self._scratch, strict=True
            )
            helpers = [pool.submit(thin_some, *share) for share in others]
            kept = thin_some(*first)
            for helper in helpers:
                kept |= helper.result()
            static = isinstance(self.model, StaticModel) and self.model
            return ThinnedFrame(bits, kept, static.poses.copy() if static else None)

    def _prepare(self, stack: Pixels, present: Indices, t_s: float, pool: Executor) -> None:
        model, since_s, self._last_t_s = self.model, abs(t_s - self._last_t_s), t_s
        new = [sensor for sensor in present.tolist() if sensor not in model.noise]
        list(pool.map(lambda sensor: model.measure(sensor, stack[sensor]), new))
        if not isinstance(model, StaticModel):
            return
        if since_s > _PAUSE_S:
            list(pool.map(lambda n: model.locate(n, stack[n]), present.tolist()))
        else:
            model.follow(max(1, round(since_s * _FOLLOWED_PER_S)))
