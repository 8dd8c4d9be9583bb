"""Where a sparse recording keeps its background, once, and each frame's lit cells."""

from pathlib import Path
from typing import Any

import numpy as np

from gapless.optics import Instrument
from gapless.storage import ome, sparse
from gapless.storage.files import replace_file
from gapless.storage.layouts import Layout
from gapless.storage.recording import Pixels
from gapless.storage.shards import Shard


class SparseLayout(Layout):
    """Each sensor's background is measured from the first picture that it delivers."""

    image_binning = sparse.BLOCK_PX

    def __init__(self, folder: Path, instrument: Instrument, dtype: np.dtype[Any]) -> None:
        super().__init__(instrument)
        self.image = sparse.background_array(folder, self.shape)
        self.frames = sparse.cells_array(folder, self.shape, dtype)
        self._backgrounds: dict[int, sparse.Background] = {}
        self._stored = 0

    def prepare(self) -> None:
        blank = np.zeros((sparse.BLOCK_PX,) * 2, self.frames.dtype)
        sparse.pack(blank, sparse.measure_background(blank))

    def encode(self, sensor: int, pixels: Pixels) -> dict[int, bytes]:
        if sensor not in self._backgrounds:
            self._backgrounds[sensor] = sparse.measure_background(pixels)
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
        return {"noise": [(n, b.pixel_noise, b.cell_noise) for n, b in sorted(backgrounds.items())]}

    def load_shared(self, records: list[dict[str, Any]]) -> None:
        noise = [entry for record in records for entry in record.get("noise", ())]
        if not noise:
            return
        levels = np.empty(self.image.shape, np.float32)
        with Shard(self.image, 0) as shard:
            shard.decode(0, levels)
        for sensor, pixel_noise, cell_noise in noise:
            self._backgrounds[sensor] = sparse.Background(levels[sensor], pixel_noise, cell_noise)

    def decode(self, shard: Shard, index: int, sensor: int, out: Pixels) -> None:
        count = int(shard.present[sensor].sum())
        chunks = np.empty((count, self.frames.chunk_shape[1]), self.frames.dtype)
        for n, chunk in enumerate(chunks):
            shard.decode(sensor * self.frames.chunk_counts[1] + n, chunk)
        sparse.unpack(chunks.ravel(), self._backgrounds[sensor], (index, sensor), out)
