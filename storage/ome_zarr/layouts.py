"""How a raw recording stores a frame, and the layout that stores it whole."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from gapless.optics import Instrument
from gapless.storage.buffers import Arena
from gapless.storage.frames import Frame
from gapless.storage.ome_zarr.shards import Shard, ShardedArray
from gapless.storage.recording import Pixels

AXES = ("t", "sensor", "y", "x")


@dataclass(frozen=True)
class Captured:
    """What will be stored of a frame, in memory of its own."""

    nbytes: int
    chunks: Callable[[], dict[int, bytes]]
    """Gives its compressed chunks by their numbers."""


class Layout(ABC):
    """How sensors' images become the chunks of a frame's shard, and back."""

    frames: ShardedArray
    """The array that grows by one shard for each frame."""
    image: ShardedArray
    """The array that OME-Zarr readers show."""
    image_binning = 1
    """How many of a sensor's pixels one of that array spans."""
    version = 1
    """The oldest format version that has this layout."""

    def __init__(self, instrument: Instrument) -> None:
        rows, columns, height, width = instrument.frame_shape
        self.shape = (rows * columns, height, width)

    @abstractmethod
    def decode(self, shard: Shard, index: int, sensor: int, out: Pixels) -> None:
        """Fill `out` with one sensor's image from the shard of frame `index`."""

    def capture(self, frame: Frame, pool: Executor, arena: Arena | None) -> Captured:
        """Take what is needed of a frame, after which its pixels may be reused."""
        sensors, present = frame.pixels.reshape(self.shape), frame.present_sensors().tolist()
        encoded = pool.map(lambda sensor: self.frames.encode(sensors[sensor]), present)
        chunks = dict(zip(present, encoded, strict=True))
        return Captured(sum(map(len, chunks.values())), lambda: chunks)

    def prepare(self, folder: Path) -> None:  # noqa: B027
        """While the recording is made in `folder`, do whatever would delay the first frame."""

    def store_shared(self, folder: Path, *, again: bool = False) -> dict[str, Any]:
        """Put on disk what the frames captured so far depend on; return its part of the journal."""
        return {}

    def load_shared(self, lines: list[dict[str, Any]]) -> None:  # noqa: B027
        """Read back what `store_shared` kept."""


class LosslessLayout(Layout):
    """A chunk for each sensor."""

    def __init__(self, folder: Path, instrument: Instrument, dtype: np.dtype[Any]) -> None:
        super().__init__(instrument)
        self.frames = self.image = ShardedArray(
            folder / "0", AXES, self.shape, (1, *self.shape[1:]), dtype, "bitshuffle"
        )

    def decode(self, shard: Shard, index: int, sensor: int, out: Pixels) -> None:
        shard.decode(sensor, out)
