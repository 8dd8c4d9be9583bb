"""Where a sparse recording keeps its background, once, and each frame's lit cells."""

import math
from concurrent.futures import Executor
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gapless.files import replace_file
from gapless.optics import Instrument
from gapless.storage.buffers import Arena
from gapless.storage.cells import CELL_AREA, CELL_PX, Floats, counts_of, whole_cells
from gapless.storage.frames import Frame
from gapless.storage.ome_zarr import metadata as ome
from gapless.storage.ome_zarr.layouts import AXES, Captured, Layout
from gapless.storage.ome_zarr.shards import Shard, ShardedArray
from gapless.storage.ome_zarr.sparse import restoring
from gapless.storage.ome_zarr.sparse.cells import BLOCK_PX
from gapless.storage.ome_zarr.sparse.static import StaticModel
from gapless.storage.ome_zarr.sparse.thinning import ThinnedFrame, Thinner
from gapless.storage.recording import Pixels

_CHUNK_VALUES = 1 << 15
_POSE_BYTES = 16


class SparseLayout(Layout):
    """Reads a sparse recording. From format version 2 on, a pose leads each sensor's values."""

    image_binning = BLOCK_PX

    def __init__(
        self, folder: Path, instrument: Instrument, dtype: np.dtype[Any], version: int
    ) -> None:
        super().__init__(instrument)
        self.version = version
        sensors, size, floats = self.shape[0], self.shape[1:], np.dtype("<f4")
        blocks = (sensors, *counts_of(size, BLOCK_PX))
        self._pose_values = _POSE_BYTES // dtype.itemsize if version > 1 else 0
        values = self._pose_values + math.prod(counts_of(size, CELL_PX)) * (1 + CELL_AREA)
        self.image = ShardedArray(folder / "0", AXES, blocks, blocks, floats)
        self.frames = ShardedArray(
            folder / "cells",
            ("t", "sensor", "value"),
            (sensors, values),
            (1, _CHUNK_VALUES),
            dtype,
            "bitshuffle",
        )
        self._still_array = ShardedArray(
            folder / "still", AXES, self.shape, (1, *size), floats, "bitshuffle"
        )
        self._still: dict[int, Floats] = {}
        self._levels = np.zeros(blocks, np.float32)
        self._noise: dict[int, tuple[float, ...]] = {}

    def load_shared(self, lines: list[dict[str, Any]]) -> None:
        self._noise = {n: tuple(noise) for line in lines for n, *noise in line.get("noise", ())}
        if not self._noise:
            return
        with Shard(self.image, 0) as shard:
            shard.decode(0, self._levels)
        if any(line.get("still") for line in lines):
            with Shard(self._still_array, 0) as shard:
                for sensor, counts in enumerate(np.empty(self.shape, np.float32)):
                    shard.decode(sensor, counts)
                    self._still[sensor] = whole_cells(counts)

    def decode(self, shard: Shard, index: int, sensor: int, out: Pixels) -> None:
        chunks = np.empty((int(shard.present[sensor].sum()), _CHUNK_VALUES), self.frames.dtype)
        for n, chunk in enumerate(chunks):
            shard.decode(sensor * self.frames.chunk_counts[1] + n, chunk)
        pose, values = np.split(chunks.ravel(), [self._pose_values])
        shape = tuple(CELL_PX * count for count in counts_of(out.shape, CELL_PX))
        whole = out if shape == out.shape else np.empty(shape, out.dtype)
        noise, seed = self._noise[sensor], (index, sensor)
        if len(pose):
            restoring.fill_static(whole, self._still[sensor], pose.view("<f4"), noise, seed)
        else:
            still = self._still.get(sensor)
            restoring.fill_dark(whole, self._levels[sensor], still, noise[0], seed)
        restoring.put_cells(whole, values)
        if whole is not out:
            out[:] = whole[: out.shape[0], : out.shape[1]]


class ThinningLayout(SparseLayout):
    """Writes one. Only a static image needs version 2, so the others stay at version 1."""

    def __init__(
        self,
        folder: Path,
        instrument: Instrument,
        dtype: np.dtype[Any],
        background: Floats | Thinner | None,
    ) -> None:
        if not isinstance(background, Thinner):
            images = None if background is None else background.reshape(-1, *background.shape[2:])
            static = None if images is None else StaticModel(images)
            background = Thinner(instrument.frame_shape, dtype, static)
        self._thinner, self._model = background, background.model
        super().__init__(folder, instrument, dtype, 1 + isinstance(self._model, StaticModel))
        self._stored = 0

    def prepare(self, folder: Path) -> None:
        self._thinner.compile()

    def capture(self, frame: Frame, pool: Executor, arena: Arena | None) -> Captured:
        thinned = self._thinner.thin(frame, pool, arena)
        return Captured(thinned.nbytes, lambda: self._encode(thinned))

    def store_shared(self, folder: Path, *, again: bool = False) -> dict[str, Any]:
        model = self._model
        noise = model.noise.copy()  # later frames are being thinned meanwhile
        if len(noise) == self._stored and not again:
            return {}
        if isinstance(model, StaticModel):
            levels = self._store_static(folder, model.images)
        else:
            levels = model.levels
        self._store(self.image.within(folder), [levels])
        self._stored = len(noise)
        return {"noise": [(n, *noise[n]) for n in sorted(noise)], "still": self.version > 1}

    def _store_static(self, folder: Path, images: Floats) -> Floats:
        """Return their means by block, which are what other programs show."""
        height, width = self.shape[1:]
        self._store(self._still_array.within(folder), list(images[:, :height, :width]))
        means: NDArray[Any] = images
        for axis in (1, 2):
            starts = np.arange(0, images.shape[axis], BLOCK_PX)
            sizes = np.diff(starts, append=images.shape[axis]).astype(np.float32)
            means = np.add.reduceat(means, starts, axis) / sizes.reshape(-1, *[1] * (2 - axis))
        return means

    @staticmethod
    def _store(array: ShardedArray, chunks: list[Floats]) -> None:
        ome.write_array(array, 1)
        parts = array.assemble(range(len(chunks)), [array.encode(chunk) for chunk in chunks])
        replace_file(array.shard_path(0), parts, durable=True)

    def _encode(self, thinned: ThinnedFrame) -> dict[int, bytes]:
        chunks: dict[int, bytes] = {}
        dtype, cells = self.frames.dtype, self._thinner.cells
        for sensor, kept in sorted(thinned.kept.items()):
            lit = np.unpackbits(thinned.bits[sensor], count=cells, bitorder="little")
            pose = lit[:0] if thinned.poses is None else thinned.poses[sensor].view(dtype)
            padding = np.zeros(-(len(pose) + cells + len(kept)) % _CHUNK_VALUES, dtype)
            values = np.concatenate([pose, lit, kept, padding]).reshape(-1, _CHUNK_VALUES)
            first = sensor * self.frames.chunk_counts[1]
            chunks |= {first + n: self.frames.encode(chunk) for n, chunk in enumerate(values)}
        return chunks
