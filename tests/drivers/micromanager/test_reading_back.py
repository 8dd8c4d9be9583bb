"""Devices that do not do as they are told, and cameras that do not say what they are."""

import itertools
import threading
import time

import numpy as np
import pytest
from pymmcore_plus.experimental.unicore import (
    CameraDevice,
    GenericDevice,
    ShutterDevice,
    StageDevice,
)

from gapless.drivers import (
    Controls,
    FaultSettings,
    Protocol,
    Recorder,
    SensorArray,
    Stimulus,
    open_array,
)
from gapless.drivers.micromanager.core import ArrayCore
from gapless.drivers.micromanager.devices import Devices
from gapless.errors import GaplessError
from gapless.storage import open_recording
from support.cameras import Led, scripted_config, wait_until
from support.instruments import TINY

ONE = TINY.with_array(1, 1).replace(frame_rate_fps=40)


class Camera(CameraDevice):
    size = ONE.sensor_shape

    def shape(self):
        return self.size

    def dtype(self):
        return np.uint8

    def get_exposure(self):
        return 1.0

    def set_exposure(self, exposure):
        pass

    def wait_for_image(self):
        time.sleep(0.025)

    def start_sequence(self, n, get_buffer):
        for _ in itertools.count() if n is None else range(n):
            get_buffer(self.size, np.uint8).fill(4)
            self.wait_for_image()
            yield {}


class Stage(StageDevice):
    """It ends at ±30 µm, in silence or with an error, and can slip short of a position."""

    def __init__(self, refuses=False, slips_at=None):
        super().__init__()
        self.z_um, self.refuses, self.slips_at = 0.0, refuses, slips_at

    def set_position_um(self, value):
        if self.refuses and abs(value) > 30:
            raise ValueError("out of range")
        self.z_um = min(max(value, -30), 30) - 4 * (value == self.slips_at)

    def get_position_um(self):
        return self.z_um

    home = stop = set_origin = lambda self: None


def array_of(instrument=ONE, presets=(), **devices):
    core = ArrayCore.without_adapters()
    core.load_devices(devices)
    for label, device in devices.items():
        if isinstance(device, StageDevice):
            core.setFocusDevice(label)
        if isinstance(device, ShutterDevice):
            core.setShutterDevice(label)
    for preset in presets:
        core.defineConfig(*preset)
    cameras = [label for label, each in devices.items() if isinstance(each, CameraDevice)]
    try:
        return SensorArray(Devices(core, instrument, cameras), FaultSettings(timeout_s=1))
    except GaplessError:
        core.shut_down()
        raise


def recorded(array, folder, protocol):
    with Recorder(array, folder / "a.zarr", protocol) as recorder:
        recorder.start()
        recorder.wait()
    return open_recording(folder / "a.zarr")


def test_a_stage_that_did_not_arrive_stores_where_it_is(tmp_path, caplog):
    with array_of(C=Camera(), Z=Stage(slips_at=10)) as array:
        with recorded(array, tmp_path, Protocol.z_stack(40, 10)) as recording:
            assert recording.z_um.tolist() == [-20, -10, 0, 6, 20]
        array.apply(Controls(focus_um=100))
        assert array.controls.focus_um == 30
    assert "stopped at 30 µm, and not at 100" in caplog.text


@pytest.mark.parametrize("refuses", [False, True])
def test_a_z_stack_beyond_the_travel_is_refused_before_any_frame(tmp_path, refuses):
    stage = Stage(refuses)
    with array_of(C=Camera(), Z=stage) as array:
        with pytest.raises(GaplessError, match="the stage 'Z' reached only"):
            Recorder(array, tmp_path / "a.zarr", Protocol.z_stack(80, 10))
        assert (array.ring.next_number, stage.z_um) == (0, 0)
        assert array.focus_reach_um(-10, 50) == (-10, 25 if refuses else 30)


@pytest.mark.parametrize("how", ["raises", "ignores"])
def test_a_shutter_that_fails_to_close_is_tried_again(how):
    class Shutter(ShutterDevice):
        is_open, failures = False, 0

        def get_open(self):
            return self.is_open

        def set_open(self, open):
            self.failures -= not open
            if open or self.failures < 0:
                self.is_open = open
            elif how == "raises":
                raise OSError("no answer")

    shutter = Shutter()
    with array_of(C=Camera(), Lamp=shutter) as array:
        shutter.failures = 2
        array.snap()
        assert (shutter.is_open, array.light_on) == (False, False)
        shutter.failures = 6
        with pytest.raises(GaplessError, match="switch the light 'Lamp' off"):
            array.snap()
        assert array.light_on
    assert not shutter.is_open


def test_a_rate_that_is_refused_does_not_prevent_one_that_is_accepted():
    class Limited(Camera):
        def __init__(self):
            super().__init__()
            self.register_property("Frame Rate Control Enabled", default_value="0")
            self.fps = 25.0
            self.register_property("Frame Rate", getter=lambda me: me.fps, setter=Limited.check)

        def check(self, fps):
            if float(fps) > 25:
                raise RuntimeError("too fast")
            self.fps = float(fps)

    with array_of(C=Limited()) as array:
        assert array.instrument.frame_rate_fps == 25
        with pytest.raises(GaplessError, match="too fast"):
            array.apply(Controls(frame_rate_fps=30))
        array.apply(Controls(frame_rate_fps=10))
        assert array.instrument.frame_rate_fps == 10


def test_cameras_stop_while_their_trigger_still_runs(caplog):
    pulsing = threading.Event()

    class Pulser(GenericDevice):
        def __init__(self):
            super().__init__()
            self.register_property("State", default_value="0", setter=Pulser.switch)

        def switch(self, state):
            pulsing.set() if int(state) else pulsing.clear()

    class Triggered(Camera):
        def wait_for_image(self):
            time.sleep(0.2)
            pulsing.wait(5)

    presets = [("Trigger", "Start", "P", "State", "1"), ("Trigger", "Stop", "P", "State", "0")]
    with array_of(presets=presets, C=Triggered(), P=Pulser()) as array:
        array.start()
        wait_until(lambda: array.ring.next_number)
        array.stop()
        assert not pulsing.is_set()
    assert "did not stop" not in caplog.text


def test_a_cropped_image_is_not_taken_for_a_binned_one():
    with pytest.raises(GaplessError, match="'C' states no binning"):
        array_of(ONE.with_binning(2), C=Camera())


def test_a_camera_that_keeps_its_burst_without_saying_so_is_waited_for(tmp_path):
    class Keeping(Camera):
        def start_sequence(self, n, get_buffer):
            buffer, began_s = get_buffer(self.size, np.uint8), time.perf_counter()
            time.sleep(n / 40)
            for number in range(n):
                (get_buffer(self.size, np.uint8) if number else buffer).fill(4)
                yield {"ExposedAt-s": began_s + number / 40}

    protocol = Protocol(frames=60, stimuli=[Stimulus.parse("LED.Power=9@0.2-0.4")])
    with (
        array_of(C=Keeping(), LED=Led()) as array,
        recorded(array, tmp_path, protocol) as recording,
    ):
        assert len(recording) == 60
        assert 0.199 <= recording.record.stimuli()[0][0].t_s < recording.times_s[-1]


def test_a_live_stream_of_snapshots_is_left_for_the_recording(tmp_path):
    class Snapping(Camera):
        def start_sequence(self, n, get_buffer):
            began_s, period_s = time.perf_counter(), 1 / 40 if n else 0.1
            for number, _ in enumerate(super().start_sequence(n, get_buffer)):
                yield {"ExposedAt-s": began_s + number * period_s}

    with array_of(C=Snapping()) as array:
        array.start()
        wait_until(lambda: array.ring.next_number > 3)
        with pytest.raises(GaplessError, match="slower than 40 fps"):
            Recorder(array, tmp_path / "a.zarr", Protocol(frames=5, pre_trigger_s=0.1))
        with recorded(array, tmp_path, Protocol(frames=5)) as recording:
            assert np.diff(recording.times_s) == pytest.approx(1 / 40, abs=1e-5)
        assert array.running


def test_a_recording_names_each_sensor_by_its_cameras_label(tmp_path):
    with (
        open_array(TINY, scripted_config(tmp_path)) as array,
        recorded(array, tmp_path, Protocol()) as recording,
    ):
        assert recording.instrument.sensor_name(4) == "C4"
    assert TINY.sensor_name(4) == "(1, 1)"


def test_frames_too_large_to_store_are_refused_by_their_size(gapless, tmp_path):
    (tmp_path / "big.toml").write_text("[array]\nrows = 40\ncolumns = 40\n[sensor]\nbinning = 1\n")
    for command in ("simulate", "acquire"):
        result = gapless(command, tmp_path / "a.zarr", "--instrument", tmp_path / "big.toml")
        assert "takes 20.6 GB, over the limit of 4 GB" in result.err
