"""The two ways in which a raw recording stores a sensor's picture: whole, or sparse."""

from abc import ABC, abstractmethod
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gapless.optics import Instrument
from gapless.storage.ome_zarr.shards import Shard, ShardedArray
from gapless.storage.recording import Pixels

AXES = ("t", "sensor", "y", "x")


class Layout(ABC):
    """How sensors' pictures become the chunks of a frame's shard, and back."""

    frames: ShardedArray
    """The array that grows by one shard for each frame."""
    image: ShardedArray
    """The array that OME-Zarr readers show."""
    image_binning = 1
    """How many of a sensor's pixels one of that array spans."""

    def __init__(self, instrument: Instrument) -> None:
        rows, columns, height, width = instrument.frame_shape
        self.shape = (rows * columns, height, width)

    @abstractmethod
    def encode(self, sensor: int, pixels: Pixels) -> dict[int, bytes]:
        """One sensor's chunks by their numbers. Different sensors may be encoded at once."""

    @abstractmethod
    def decode(self, shard: Shard, index: int, sensor: int, out: Pixels) -> None:
        """Fill `out` with one sensor's picture from the shard of frame `index`."""

    def prepare(self, folder: Path, background: NDArray[np.float32] | None) -> None:  # noqa: B027
        """While the recording is made in `folder`, do whatever would delay the first frame."""

    def store_shared(self) -> dict[str, Any]:
        """Put on disk what the frames encoded so far depend on; return its part of the journal."""
        return {}

    def load_shared(self, records: list[dict[str, Any]]) -> None:  # noqa: B027
        """Read back what `store_shared` kept."""


class LosslessLayout(Layout):
    """A chunk for each sensor."""

    def __init__(self, folder: Path, instrument: Instrument, dtype: np.dtype[Any]) -> None:
        super().__init__(instrument)
        self.frames = self.image = ShardedArray(
            folder / "0", AXES, self.shape, (1, *self.shape[1:]), dtype, "bitshuffle"
        )

    def encode(self, sensor: int, pixels: Pixels) -> dict[int, bytes]:
        return {sensor: self.frames.encode(pixels)}

    def decode(self, shard: Shard, index: int, sensor: int, out: Pixels) -> None:
        shard.decode(sensor, out)


def layout_for(folder: Path, instrument: Instrument, dtype: np.dtype[Any], sparse: bool) -> Layout:
    if not sparse:
        return LosslessLayout(folder, instrument, dtype)
    from gapless.storage.ome_zarr.sparse_layout import SparseLayout  # which imports numba

    return SparseLayout(folder, instrument, dtype)
