"""Micro-Manager configurations for tests, and a Python camera that fails on cue."""

import itertools
import math
import threading
import time
from typing import ClassVar

import numpy as np
from pymmcore_plus.experimental.unicore import CameraDevice, ShutterDevice

from support.instruments import TINY


def picture(camera, number, shape=TINY.sensor_shape):
    """What a scripted camera shows: different for every camera, image and orientation."""
    return np.random.default_rng([camera, number]).integers(256, size=shape, dtype=np.uint8)


def frame_pixels(number):
    return np.stack([picture(camera, number) for camera in range(6)]).reshape(TINY.frame_shape)


class ScriptedCamera(CameraDevice):
    """Stays in step with the others, as on a shared trigger. Its properties script its faults."""

    progress: ClassVar[dict] = {}
    unplugged = threading.Event()

    def __init__(self):
        super().__init__()
        height, width = TINY.sensor_shape
        script = {"Index": 0, "Height": height, "Width": width, "FrameRate": 120}
        script |= dict.fromkeys(("Skips", "StallsAt", "FailsAt", "EndsAt"), -1)
        for name, value in script.items():
            self.register_property(name, default_value=str(value))

    def initialize(self):
        self.progress[self.get_label()] = 0

    def shutdown(self):
        self.progress.pop(self.get_label(), None)
        self.unplugged.set()

    def value(self, name):
        return float(self.get_property_value(name))

    def get_exposure(self):
        return 1.0

    def set_exposure(self, exposure):
        raise RuntimeError("its exposure is fixed")

    def shape(self):
        return int(self.value("Height")), int(self.value("Width"))

    def dtype(self):
        return np.uint8

    def start_sequence(self, n, get_buffer):
        label, unplugged = self.get_label(), self.unplugged
        try:
            for number in itertools.count() if n is None else range(n):
                self.progress[label] = number
                time.sleep(1 / self.value("FrameRate"))
                while number > min(self.progress.copy().values(), default=math.inf) + 4:
                    time.sleep(0.002)
                if number == self.value("StallsAt"):
                    self.progress[label] = math.inf
                    unplugged.wait()
                if number == self.value("FailsAt"):
                    raise OSError("the device is gone")
                if number in (self.value("EndsAt"), self.value("StallsAt")):
                    return
                if number != self.value("Skips"):
                    pixels = picture(int(self.value("Index")), number, self.shape())
                    get_buffer(self.shape(), np.uint8)[:] = pixels
                    yield {"ImageNumber": number, "Counter": 500 + number}
        finally:
            if not unplugged.is_set():
                self.progress[label] = math.inf


class Lamp(ShutterDevice):
    """Remembers its states, which outlive the core."""

    states: ClassVar[list] = []

    def get_open(self):
        return bool(self.states and self.states[-1])

    def set_open(self, open):
        self.states.append(open)


def scripted_config(folder, *properties, cameras=6):
    """Scripted cameras C0, C1, ... and a lamp. Each property reads like "C2,Skips,5"."""
    ScriptedCamera.progress, ScriptedCamera.unplugged, Lamp.states = {}, threading.Event(), []
    lines = [f"pyDevice,C{n},support.cameras,ScriptedCamera" for n in range(cameras)]
    lines += ["pyDevice,Lamp,support.cameras,Lamp", "Property,Core,Initialize,1"]
    lines += [f"Property,C{n},Index,{n}" for n in range(cameras)]
    lines += [f"Property,{each}" for each in ("Core,Shutter,Lamp", *properties)]
    path = folder / "scripted.cfg"
    path.write_text("".join(f"#py {line}\n" for line in lines))
    return path


def demo_lines(instrument=TINY, labels=None, fast=True):
    """One native DemoCamera for each sensor, a shutter and a stage."""
    sensor, count = instrument.sensor, instrument.array.rows * instrument.array.columns
    labels = labels or [f"Cam{n}" for n in range(count)]
    lines = ["Property,Core,Initialize,0"]
    lines += [f"Device,{label},DemoCamera,DCam" for label in labels]
    lines += ["Device,Shutter,DemoCamera,DShutter", "Device,Z,DemoCamera,DStage"]
    lines += ["Property,Core,Initialize,1", "Property,Core,Shutter,Shutter"]
    lines += ["Property,Core,Focus,Z"]
    for label in labels:
        values = {
            "OnCameraCCDXSize": sensor.width_px,
            "OnCameraCCDYSize": sensor.height_px,
            "Binning": sensor.binning,
            "FastImage": int(fast),
        }
        lines += [f"Property,{label},{name},{value}" for name, value in values.items()]
    return lines


def write_config(folder, lines, name="lab.cfg"):
    path = folder / name
    path.write_text("\n".join(lines) + "\n", encoding="utf-8")
    return path


def wait_until(condition, timeout_s=120):
    deadline_s = time.monotonic() + timeout_s
    while not condition():
        assert time.monotonic() < deadline_s, "it never happened"
        time.sleep(0.01)
