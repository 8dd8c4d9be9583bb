"""A camera of one's own: wrap a maker's Python library, and record from it.

`MakersArray` stands in for that library. The configuration names this file as the camera's module,
which Python finds because it is the script; elsewhere, put its folder on PYTHONPATH.
"""

import itertools
import time
from pathlib import Path

import numpy as np
from pymmcore_plus.experimental.unicore import CameraDevice

import gapless
from gapless.drivers import Protocol

INSTRUMENT = gapless.load_instrument("darkfield").with_array(1, 2).replace(frame_rate_fps=20)


class MakersArray:
    exposure_ms = 5.0
    counter = 1000

    def read_into(self, buffer):
        """Wait for the next frame, and return the hardware's count of it."""
        time.sleep(1 / INSTRUMENT.frame_rate_fps)
        buffer[:] = np.random.default_rng(self.counter).poisson(4, buffer.shape[1])
        self.counter += 1
        return self.counter


class ArrayCamera(CameraDevice):
    """The whole array as one camera, with the sensors one below the other."""

    def __init__(self):
        super().__init__()
        self.device = MakersArray()

    def shape(self):
        rows, columns, height, width = INSTRUMENT.frame_shape
        return rows * columns * height, width

    def dtype(self):
        return np.uint8

    def get_exposure(self):
        return self.device.exposure_ms

    def set_exposure(self, exposure):
        self.device.exposure_ms = float(exposure)

    def start_sequence(self, n, get_buffer):
        # Arm the hardware here: the first call of get_buffer says that it is ready for a trigger.
        for _ in itertools.count() if n is None else range(n):
            count = self.device.read_into(get_buffer(self.shape(), self.dtype()))
            yield {"ImageNumber": count}


if __name__ == "__main__":
    lines = [f"#py pyDevice,Array,{Path(__file__).stem},ArrayCamera", "Property,Core,Initialize,1"]
    Path("lab.cfg").write_text("\n".join(lines) + "\n", encoding="utf-8")
    protocol = Protocol(frames=10)
    status = gapless.acquire("own.ome.zarr", protocol, instrument=INSTRUMENT, config="lab.cfg")
    print(f"{status.frames_stored} frames stored at {status.acquired_fps:.1f} fps")
