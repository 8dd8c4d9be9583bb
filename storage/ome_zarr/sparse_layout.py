"""Where a sparse recording keeps its background, once, and each frame's lit cells."""

import math
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gapless.files import replace_file
from gapless.optics import Instrument
from gapless.storage.ome_zarr import metadata as ome
from gapless.storage.ome_zarr import sparse
from gapless.storage.ome_zarr.layouts import AXES, Layout
from gapless.storage.ome_zarr.shards import Shard, ShardedArray
from gapless.storage.recording import Pixels

_STILL_STEP = 1 / 16  # counts; rounding to it makes the picture compressible


class SparseLayout(Layout):
    """Each sensor's background is measured from the first picture that it delivers."""

    image_binning = sparse.BLOCK_PX

    def __init__(self, folder: Path, instrument: Instrument, dtype: np.dtype[Any]) -> None:
        super().__init__(instrument)
        sensors, picture, floats = self.shape[0], self.shape[1:], np.dtype("<f4")
        blocks = (sensors, *sparse.counts_of(picture, sparse.BLOCK_PX))
        values = math.prod(sparse.counts_of(picture, sparse.CELL_PX)) * (1 + sparse.CELL_PX**2)
        self.image = ShardedArray(folder / "0", AXES, blocks, blocks, floats)
        self.frames = ShardedArray(
            folder / "cells",
            ("t", "sensor", "value"),
            (sensors, values),
            (1, sparse.CHUNK_VALUES),
            dtype,
            "bitshuffle",
        )
        self._still_array = ShardedArray(
            folder / "still", AXES, self.shape, (1, *picture), floats, "bitshuffle"
        )
        self._still: dict[int, NDArray[np.float32]] = {}
        self._backgrounds: dict[int, sparse.Background] = {}
        self._stored = 0

    def prepare(self, folder: Path, background: NDArray[np.float32] | None) -> None:
        blank = np.zeros((sparse.BLOCK_PX,) * 2, self.frames.dtype)
        sparse.pack(blank, sparse.measure_background(blank))  # compiles the kernels
        if background is None:
            return
        array, chunks = self._still_array.within(folder), []
        for sensor, counts in enumerate(background.reshape(self.shape)):
            rounded = (np.round(counts / _STILL_STEP) * _STILL_STEP).astype(np.float32)
            self._still[sensor] = sparse.whole_cells(rounded)
            chunks.append(array.encode(rounded))
        ome.write_array(array, 1)
        replace_file(array.shard_path(0), array.assemble(self._still, chunks), durable=True)

    def encode(self, sensor: int, pixels: Pixels) -> dict[int, bytes]:
        if sensor not in self._backgrounds:
            self._backgrounds[sensor] = sparse.measure_background(pixels, self._still.get(sensor))
        chunks = sparse.pack(pixels, self._backgrounds[sensor])
        first = sensor * self.frames.chunk_counts[1]
        return {first + n: self.frames.encode(chunk) for n, chunk in enumerate(chunks)}

    def store_shared(self) -> dict[str, Any]:
        backgrounds = self._backgrounds.copy()  # later frames are being encoded meanwhile
        if len(backgrounds) == self._stored:
            return {}
        levels = np.zeros(self.image.shape, np.float32)
        for sensor, background in backgrounds.items():
            levels[sensor] = background.levels
        parts = self.image.assemble([0], [self.image.encode(levels)])
        replace_file(self.image.shard_path(0), parts, durable=True)
        ome.write_array(self.image, 1)
        self._stored = len(backgrounds)
        return {
            "noise": [(n, b.pixel_noise, b.cell_noise) for n, b in sorted(backgrounds.items())],
            "still": bool(self._still),
        }

    def load_shared(self, records: list[dict[str, Any]]) -> None:
        noise = [entry for record in records for entry in record.get("noise", ())]
        if not noise:
            return
        levels = np.empty(self.image.shape, np.float32)
        with Shard(self.image, 0) as shard:
            shard.decode(0, levels)
        if any(record.get("still") for record in records):
            with Shard(self._still_array, 0) as shard:
                for sensor, counts in enumerate(np.empty(self.shape, np.float32)):
                    shard.decode(sensor, counts)
                    self._still[sensor] = sparse.whole_cells(counts)
        for n, pixel_noise, cell_noise in noise:
            self._backgrounds[n] = sparse.Background(
                levels[n], pixel_noise, cell_noise, self._still.get(n)
            )

    def decode(self, shard: Shard, index: int, sensor: int, out: Pixels) -> None:
        count = int(shard.present[sensor].sum())
        chunks = np.empty((count, self.frames.chunk_shape[1]), self.frames.dtype)
        for n, chunk in enumerate(chunks):
            shard.decode(sensor * self.frames.chunk_counts[1] + n, chunk)
        sparse.unpack(chunks.ravel(), self._backgrounds[sensor], (index, sensor), out)
