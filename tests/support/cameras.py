"""Micro-Manager configurations for tests, and a Python camera that fails on cue."""

import itertools
import math
import os
import threading
import time
from pathlib import Path
from typing import ClassVar

import numpy as np
from pymmcore_plus.experimental.unicore import CameraDevice, GenericDevice, ShutterDevice

from support.instruments import TINY


def picture(camera, number, shape=TINY.sensor_shape):
    """What a scripted camera shows: different for every camera, image and orientation."""
    return np.random.default_rng([camera, number]).integers(256, size=shape, dtype=np.uint8)


def frame_pixels(number):
    return np.stack([picture(camera, number) for camera in range(6)]).reshape(TINY.frame_shape)


class Pulses:
    """The train that scripted cameras share. Without a `Pulser` it begins with the first camera."""

    def __init__(self):
        self.since_s, self.by_pulser, self.listening = None, False, set()
        self.armed_at_start, self.progress = None, {}
        self.lock = threading.Lock()

    def slowest(self):
        return min((self.progress[label] for label in self.listening.copy()), default=math.inf)


class Pulser(GenericDevice):
    def __init__(self):
        super().__init__()
        ScriptedCamera.pulses.by_pulser = True
        self.register_property("State", default_value="0", setter=Pulser.switch)

    def switch(self, state):
        pulses = ScriptedCamera.pulses
        pulses.since_s = time.perf_counter() if int(state) else None
        if int(state):
            pulses.armed_at_start = set(pulses.listening)


class ScriptedCamera(CameraDevice):
    """Exposes at each pulse of a shared trigger. Its properties script its faults."""

    pulses = Pulses()
    unplugged = threading.Event()
    names = ()

    def __init__(self):
        super().__init__()
        height, width = TINY.sensor_shape
        script = {"Index": 0, "Height": height, "Width": width, "FrameRate": 120, "Counts": 1}
        script |= {"ArmsIn": 0, "FirstCount": 0, "Wraps": 2**32}
        script |= dict.fromkeys(("Skips", "StallsAt", "FailsAt", "EndsAt", "FailsInRun"), -1)
        if self.names:
            del script["FrameRate"]
        for name, value in script.items():
            self.register_property(name, default_value=str(value))
        self.exposure, self.runs = 1.0, 0

    def shutdown(self):
        self.unplugged.set()

    def value(self, name):
        return float(self.get_property_value(name))

    def get_exposure(self):
        return self.exposure

    def set_exposure(self, exposure):
        if float(exposure) > 8:
            raise RuntimeError("its exposure is too long")
        self.exposure = float(exposure)

    def shape(self):
        return int(self.value("Height")), int(self.value("Width"))

    def dtype(self):
        return np.uint8

    def image(self, number):
        return picture(int(self.value("Index")), number, self.shape())

    def start_sequence(self, n, get_buffer):
        pulses, unplugged, run = self.pulses, self.unplugged, self.runs
        self.runs += 1
        time.sleep(self.value("ArmsIn"))
        with pulses.lock:
            if not (pulses.by_pulser or pulses.listening):
                pulses.since_s = time.perf_counter()
            pulses.progress[self.get_label()] = 0
            pulses.listening.add(self.get_label())
        try:
            if run == self.value("FailsInRun"):
                raise OSError("the device is busy")
            yield from itertools.islice(self._images(pulses, unplugged, get_buffer), n)
        finally:
            pulses.listening.discard(self.get_label())

    def _images(self, pulses, unplugged, get_buffer):
        buffer = get_buffer(self.shape(), np.uint8)
        wait_until(lambda: pulses.since_s or unplugged.is_set())
        since_s, period_s = pulses.since_s or 0, 1 / self.value("FrameRate")
        for number in itertools.count():
            exposed_s = since_s + number * period_s
            time.sleep(max(0, exposed_s + period_s - time.perf_counter()))
            # However busy the computer, no camera gets far ahead of another.
            pulses.progress[self.get_label()] = number
            wait_until(lambda at=number: at <= pulses.slowest() + 6)
            if number == self.value("StallsAt"):
                pulses.listening.discard(self.get_label())
                unplugged.wait(120)
            if number == self.value("FailsAt"):
                raise OSError("the device is gone")
            if number in (self.value("EndsAt"), self.value("StallsAt")):
                return
            if number != self.value("Skips"):
                buffer[:] = self.image(number)
                count = int((self.value("FirstCount") + number) % self.value("Wraps"))
                counts = {"ImageNumber": count, "Counter": 500 + number}
                # With its true time, so that a busy computer cannot make it seem late.
                yield {"ExposedAt-s": exposed_s} | (counts if self.value("Counts") else {})
                buffer = get_buffer(self.shape(), np.uint8)


class SwitchedCamera(ScriptedCamera):
    """Takes a rate of up to 80 fps, and only while its switch is on, as Basler's do."""

    names = ("AcquisitionFramerate", "AcquisitionFramerateEnable")

    def __init__(self):
        super().__init__()
        rate, switch = self.names
        self.rate = 30.0
        self.register_property(switch, default_value="0")
        self.register_property(rate, getter=lambda self: self.rate, setter=type(self).set_rate)

    def set_rate(self, rate):
        self.rate = min(float(rate), 80)

    def value(self, name):
        if name == "FrameRate":
            return self.rate if super().value(self.names[1]) else 50
        return super().value(name)


class OddlyNamedCamera(SwitchedCamera):
    names = ("Pace", "Paced")


class PillarCamera(ScriptedCamera):
    def image(self, number):
        y, x = np.indices(self.shape())
        return 20 + 15 * np.sin(y / 3) * np.sin(x / 4) + super().image(number) / 128


class Led(GenericDevice):
    """Remembers its states, also in the file that LED_FILE names."""

    states: ClassVar[list] = []

    def __init__(self):
        super().__init__()
        Led.states = []
        self.register_property("Power", default_value=0, limits=(0, 100), setter=Led.switch)

    def switch(self, power):
        self.states.append(int(power))
        if "LED_FILE" in os.environ:
            Path(os.environ["LED_FILE"]).write_text(str(int(power)))


class Lamp(ShutterDevice):
    """Remembers its states, which outlive the core."""

    states: ClassVar[list] = []

    def get_open(self):
        return bool(self.states and self.states[-1])

    def set_open(self, open):
        self.states.append(open)
        if "LAMP_FILE" in os.environ:
            Path(os.environ["LAMP_FILE"]).write_text(str(open))


class OtherLamp(Lamp):
    states: ClassVar[list] = []


TRIGGER = ("ConfigGroup,Trigger,Start,P,State,1", "ConfigGroup,Trigger,Stop,P,State,0")


def scripted_config(folder, *properties, cameras=6, kind="ScriptedCamera", devices=(), lines=()):
    """Scripted cameras C0, C1, ... and a lamp. Each property reads like "C2,Skips,5"."""
    ScriptedCamera.pulses, ScriptedCamera.unplugged, Lamp.states = Pulses(), threading.Event(), []
    devices = {f"C{n}": kind for n in range(cameras)} | {"Lamp": "Lamp"} | dict(devices)
    text = [f"pyDevice,{label},support.cameras,{name}" for label, name in devices.items()]
    text += ["Property,Core,Initialize,1"]
    text += [f"Property,C{n},Index,{n}" for n in range(cameras)]
    text += [f"Property,{each}" for each in ("Core,Shutter,Lamp", *properties)]
    path = folder / "scripted.cfg"
    path.write_text("".join(f"#py {line}\n" for line in [*text, *lines]))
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
