"""What our own cameras, the simulator's and the replay's, have in common."""

import threading
import time

from pymmcore_plus.experimental.unicore import CameraDevice

from gapless.drivers.buffer.ring import Pixels, touch
from gapless.optics import Instrument

TIME_TAG = "ExposedAt-s"
"""Metadata: the exposure's time on `time.perf_counter()`."""
MISSING_TAG = "MissingSensors"
"""Metadata: a (row, column) mask of the sensors that delivered nothing."""


class PacedCamera(CameraDevice):
    """One camera for the whole array, which keeps its own time.

    Its image is the sensors one below the other, which is how a frame lies in memory, so it
    writes straight into the ring.
    """

    def __init__(self, instrument: Instrument) -> None:
        super().__init__()
        self.instrument = instrument
        self.interrupted = threading.Event()
        """Set to end a sequence without waiting for its next frame."""

    def shape(self) -> tuple[int, int]:
        rows, columns, height, width = self.instrument.frame_shape
        return rows * columns * height, width

    def get_binning(self) -> int:
        return self.instrument.sensor.binning

    def prepare(self, pixels: Pixels) -> None:
        """Make a new slot ready, so that the first frame in it costs no more than later ones."""
        touch(pixels)

    def wait_until(self, due_s: float) -> bool:
        """Sleep until a time on `time.perf_counter()`; False if interrupted."""
        return not self.interrupted.wait(max(0.0, due_s - time.perf_counter()))
