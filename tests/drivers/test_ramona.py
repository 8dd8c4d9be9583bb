"""The MCAM's driver on a mock of its library, and with it all cameras that work in bursts."""

import sys
import time

import numpy as np
import pytest

import gapless
from gapless.drivers import (
    Controls,
    FaultSettings,
    Protocol,
    Recorder,
    Stimulus,
    open_array,
    plan_recording,
)
from gapless.drivers.recording import preflight
from gapless.errors import GaplessError
from gapless.optics import save_instrument
from gapless.storage import open_recording
from support import owl
from support.cameras import Lamp, Led, frame_pixels, wait_until, write_config
from support.disks import blocked_disk
from support.files import all_pixels
from support.instruments import TINY

SCOPE = TINY.replace(frame_rate_fps=40)


@pytest.fixture
def opened(monkeypatch):
    return owl.install(monkeypatch)


@pytest.fixture
def array(opened, tmp_path):
    """With a lamp and an LED beside it, and a time-out that is shorter than the bursts."""
    Lamp.states = []
    lines = [
        "#py pyDevice,MCAM,gapless.drivers.ramona,Mcam",
        "#py pyDevice,Lamp,support.cameras,Lamp",
        "#py pyDevice,LED,support.cameras,Led",
        "Property,Core,Initialize,1",
        "#py Property,Core,Shutter,Lamp",
    ]
    with open_array(SCOPE, write_config(tmp_path, lines), faults=FaultSettings(timeout_s=1)) as one:
        one.apply(Controls(exposure_ms=5))
        yield one


def record(array, path, protocol):
    with Recorder(array, path, protocol) as recorder:
        recorder.start()
        recorder.wait()
    return recorder.status


def test_one_option_chooses_it_and_what_it_rounded_is_stored(gapless, opened, tmp_path):
    save_instrument(SCOPE, tmp_path / "scope.toml")
    options = "--config", "mcam", "--instrument", tmp_path / "scope.toml", "--frames", 4
    controls = "--exposure", 5, "--gain", 2.1, "--frame-rate", 45
    assert gapless("acquire", tmp_path / "a.zarr", *options, *controls).status == 0
    with open_recording(tmp_path / "a.zarr") as recording:
        np.testing.assert_array_equal(all_pixels(recording), [frame_pixels(n) for n in range(4)])
        assert recording.settings["controls"]["exposure_ms"] == pytest.approx(492e3 * owl.LINE_S)
        assert recording.settings["controls"]["gain"] == 2
        assert np.diff(recording.times_s) == pytest.approx(2188 * owl.LINE_S, abs=1e-6)
    assert opened[0].closed
    assert not opened[0].interlaced_hdr


def test_the_rate_recovers_from_the_long_exposure_that_it_was_found_with(array):
    assert array.instrument.frame_rate_fps == pytest.approx(40, rel=1e-3)
    array.apply(Controls(binning=2))
    assert array.snap().pixels.shape == SCOPE.with_binning(2).frame_shape
    with pytest.raises(GaplessError, match=r"between 1 and 7\.75"):
        array.apply(Controls(gain=9))


def test_a_smaller_instrument_gets_the_middle_of_the_grid_and_a_larger_is_refused(
    monkeypatch, tmp_path
):
    owl.install(monkeypatch, grid=(4, 3))
    gapless.acquire(tmp_path / "a.zarr", Protocol(frames=2), instrument=SCOPE, config="mcam")
    with open_recording(tmp_path / "a.zarr") as recording:
        whole = owl.numbered((4, 3), SCOPE.sensor_shape)(1)
        np.testing.assert_array_equal(recording.read(1).pixels, whole[1:3])
    with pytest.raises(GaplessError, match="the MCAM has 4 × 3 sensors"):
        open_array(SCOPE.with_array(2, 4), "mcam")


def test_without_the_makers_library_it_says_so(monkeypatch):
    monkeypatch.setitem(sys.modules, "owl", None)
    with pytest.raises(GaplessError, match="needs Ramona Optics' library owl"):
        open_array(SCOPE, "mcam")


def test_record_leaves_the_preview_for_a_burst_with_its_stimulus_and_returns(
    array, opened, tmp_path
):
    array.start()
    wait_until(lambda: array.ring.next_number > 2)
    protocol = Protocol(frames=80, stimuli=[Stimulus.parse("LED.Power=50@0.5-1")])
    status = record(array, tmp_path / "a.zarr", protocol)
    assert (status.frames_stored, status.frames_lost) == (80, 0)
    assert [burst.frames for burst in opened[0].bursts] == [80]
    assert array.running
    with open_recording(tmp_path / "a.zarr") as recording:
        (onset, end), *_ = recording.record.stimuli()
        assert 0.499 <= onset.t_s < end.t_s < recording.times_s[-1]
        np.testing.assert_array_equal(recording.read(79).pixels, frame_pixels(79))
    assert Led.states[-2:] == [50, 0]


def test_a_burst_waits_in_the_camera_for_a_slow_disk_with_the_light_off(
    array, tmp_path, monkeypatch
):
    monkeypatch.setattr(preflight, "free_slots", lambda _: 50)
    flowing = blocked_disk(monkeypatch)
    with Recorder(array, tmp_path / "a.zarr", Protocol(frames=40)) as recorder:
        assert recorder.plan.slots == 10
        recorder.start()
        wait_until(lambda: recorder.status.frames_acquired >= 10 and not array.light_on)
        assert recorder.status.frames_acquired < 40
        flowing.set()
        recorder.wait()
    assert (recorder.status.frames_stored, recorder.status.frames_lost) == (40, 0)
    refusal = plan_recording(array, tmp_path / "b.zarr", Protocol(frames=45)).refusal
    assert "the camera holds them all" in refusal
    assert "longest burst that fits is 42 frames" in refusal


def test_stop_goes_dark_at_once_and_keeps_what_was_filmed(array, opened, tmp_path):
    protocol = Protocol(frames=400, stimuli=[Stimulus.parse("LED.Power=50@0.25-9")])
    with Recorder(array, tmp_path / "a.zarr", protocol) as recorder:
        recorder.start()
        wait_until(lambda: 50 in Led.states)
        recorder.stop()
        wait_until(lambda: not array.light_on)
        dark_s = time.perf_counter() - opened[0].bursts[0].began_s
        opened[0].hurry.set()
        recorder.wait()
    assert 9 <= recorder.status.frames_stored <= 40 * dark_s
    assert Led.states[-1] == 0
    assert array.error is None
    with open_recording(tmp_path / "a.zarr") as recording:
        assert recording.complete
        assert not any("did not stop" in each for each in recording.warnings)


def test_a_pre_trigger_is_refused_before_the_light_goes_on(array, tmp_path):
    with pytest.raises(GaplessError, match="films only in bursts"):
        Recorder(array, tmp_path / "a.zarr", Protocol(frames=4, pre_trigger_s=0.1), sparse=True)
    assert not any(Lamp.states)


def test_a_burst_that_began_late_is_on_the_record(array, opened, tmp_path):
    opened[0].start_delay_s = 0.5
    record(array, tmp_path / "a.zarr", Protocol(frames=4))
    with open_recording(tmp_path / "a.zarr") as recording:
        assert any("longer than its frames explain" in each for each in recording.warnings)


def test_a_sparse_time_lapse_reserves_the_cameras_buffer_for_each_burst(array, opened, tmp_path):
    protocol = Protocol.time_lapse(2, 0.5, frames=6)
    with Recorder(array, tmp_path / "a.zarr", protocol, sparse=True) as recorder:
        recorder.start()
        recorder.wait()
    assert (recorder.status.frames_stored, recorder.status.frames_lost) == (12, 0)
    assert [burst.frames for burst in opened[0].bursts] == [6, 6]


def test_the_doctor_promises_bursts_and_no_sustained_rate(opened, tmp_path):
    lossless = gapless.doctor(tmp_path, instrument=SCOPE, config="mcam")["lossless"]
    assert lossless["longest_burst_frames"] > 0
    assert "sustained_fps" not in lossless
