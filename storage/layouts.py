"""The two ways in which a raw recording stores a sensor's picture: whole, or sparse."""

from pathlib import Path
from typing import Any

import numpy as np

from gapless.optics import Instrument
from gapless.storage.recording import Pixels
from gapless.storage.shards import Shard, ShardedArray

AXES = ("t", "sensor", "y", "x")


class LosslessLayout:
    """A shard for each frame, and in it a chunk for each sensor.

    Attributes:
        frames: The array that grows by one shard for each frame.
        image: The array that OME-Zarr readers show.
        image_binning: How many of a sensor's pixels one of that array spans.
    """

    image_binning = 1

    def __init__(self, folder: Path, instrument: Instrument, dtype: np.dtype[Any]) -> None:
        rows, columns, height, width = instrument.frame_shape
        self.shape = (rows * columns, height, width)
        self.frames = self.image = ShardedArray(
            folder / "0", AXES, self.shape, (1, height, width), dtype, "bitshuffle"
        )

    def prepare(self) -> None:
        """Do beforehand whatever would delay the first frame."""

    def encode(self, sensor: int, pixels: Pixels) -> dict[int, bytes]:
        """One sensor's chunks by their numbers. Different sensors may be encoded at once."""
        return {sensor: self.frames.encode(pixels)}

    def store_shared(self) -> dict[str, Any]:
        """Put on disk what the frames encoded so far depend on; return its part of the journal."""
        return {}

    def load_shared(self, records: list[dict[str, Any]]) -> None:
        """Read back what `store_shared` kept."""

    def decode(self, shard: Shard, index: int, sensor: int, out: Pixels) -> None:
        shard.decode(sensor, out)


def layout_for(
    folder: Path, instrument: Instrument, dtype: np.dtype[Any], sparse: bool
) -> LosslessLayout:
    if not sparse:
        return LosslessLayout(folder, instrument, dtype)
    from gapless.storage.sparse_layout import SparseLayout  # which imports numba

    return SparseLayout(folder, instrument, dtype)
