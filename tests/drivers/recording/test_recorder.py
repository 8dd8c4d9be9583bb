import re
import time

import numpy as np
import pytest
import useq

from gapless import GaplessError
from gapless.drivers import Controls, Protocol, Recorder, open_array, plan_recording
from gapless.optics import Lens
from gapless.storage import open_recording
from support.cameras import Lamp, frame_pixels, scripted_config, wait_until
from support.disks import pretend_computer
from support.instruments import SMALL, TINY


@pytest.fixture
def array():
    with open_array(TINY, specimen="bars") as opened:
        yield opened


@pytest.fixture
def scripted(tmp_path):
    with open_array(TINY, scripted_config(tmp_path)) as opened:
        yield opened


def record(array, path, protocol, **options):
    with Recorder(array, path, protocol, **options) as recorder:
        recorder.start()
        recorder.wait()
    return open_recording(path)


def test_a_burst_reads_back_bit_for_bit(scripted, tmp_path):
    idle = scripted.ring.capacity
    with record(scripted, tmp_path / "r", Protocol(frames=20)) as recording:
        assert (recording.complete, recording.lost, recording.times_s[0]) == (True, (), 0)
        assert recording.numbers.tolist() == list(range(20))
        assert all((frame.pixels == frame_pixels(frame.number)).all() for frame in recording)
    assert scripted.ring.capacity == idle


def test_a_time_lapse_keeps_its_pauses_with_the_light_off(scripted, tmp_path):
    Lamp.states.clear()
    scripted.keep_history(0.05)
    start_s = time.perf_counter() - scripted.ring.clock_origin_s
    with record(scripted, tmp_path / "r", Protocol.time_lapse(3, 0.25, frames=2)) as recording:
        assert recording.bursts.tolist() == [0, 0, 1, 1, 2, 2]
        assert recording.numbers.tolist() == list(range(6))
        exposed_s = np.array([frame.t_s for _, frame in scripted.ring.history()][-6:])
        assert recording.times_s == pytest.approx(exposed_s - exposed_s[0])
        assert (exposed_s[::2] - start_s >= [0, 0.25, 0.5]).all()
    assert Lamp.states == [True, False] * 3


def test_a_z_stack_is_sharpest_in_focus_and_puts_everything_back(array, tmp_path):
    array.apply(Controls(focus_um=40))
    array.start()
    with record(array, tmp_path / "r", Protocol.z_stack(160, 40)) as recording:
        assert recording.z_um.tolist() == [-40, 0, 40, 80, 120]
        sharpness = [(np.diff(frame.pixels.astype(float)) ** 2).mean() for frame in recording]
    assert np.argmax(sharpness) == 1
    assert (array.controls.focus_um, array.running) == (40, True)


def test_any_useq_plans_describe_the_bursts():
    protocol = Protocol(
        time_plan=useq.TIntervalDuration(interval=2, duration=2),
        z_plan=useq.ZAbsolutePositions(absolute=[5, 7]),
    )
    bursts = [(burst.start_s, burst.z_um) for burst in protocol.bursts(focus_um=100)]
    assert bursts == [(0, 5), (0, 7), (2, 5), (2, 7)]


@pytest.mark.parametrize(
    "make",
    [
        lambda: Protocol(frames=0),
        lambda: Protocol.time_lapse(0, 1),
        lambda: Protocol.time_lapse(2, float("nan")),
        lambda: Protocol.time_lapse(10**9, 1),
        lambda: Protocol.z_stack(10, 0),
        lambda: Protocol.z_stack(1e300, 1e-300),
        lambda: Protocol.z_stack(10, 1).replace(pre_trigger_s=1),
    ],
)
def test_impossible_protocols_are_refused(make):
    with pytest.raises(GaplessError):
        make()


def test_a_live_recording_can_begin_before_its_start(scripted, tmp_path):
    scripted.keep_history(1 / 12)
    scripted.start()
    with Recorder(scripted, tmp_path / "r", Protocol(frames=5, pre_trigger_s=1 / 12)) as recorder:
        wait_until(lambda: scripted.status.frames_acquired > 20)
        with scripted.ring.changed:  # so that no frame arrives in between
            pressed = scripted.ring.next_number
            recorder.start()
        recorder.wait()
    assert scripted.running
    with open_recording(tmp_path / "r") as recording:
        assert len(recording) == 15
        for frame in recording:
            assert (frame.pixels == frame_pixels(pressed - 10 + frame.number)).all()


def test_stopping_early_closes_a_complete_file_and_stays_live(array, tmp_path):
    array.start()
    with Recorder(array, tmp_path / "r", Protocol(frames=3000)) as recorder:
        recorder.start()
        wait_until(lambda: recorder.status.frames_stored > 3)
        assert recorder.status.filming
        assert recorder.status.time_left_s > 0
        array.apply(Controls(focus_um=5))
        with pytest.raises(GaplessError, match="during a recording"):
            array.apply(Controls(binning=2))
        with pytest.raises(GaplessError, match="another recording"):
            Recorder(array, tmp_path / "other", Protocol())
    status = recorder.status
    with open_recording(tmp_path / "r") as recording:
        assert len(recording) == status.frames_stored == status.frames_acquired < 3000
        assert recording.complete
    assert (status.done, status.buffer_fill, array.running) == (True, 0, True)
    array.apply(Controls(binning=2))


def test_a_recorder_that_never_starts_leaves_nothing(array, tmp_path):
    idle = array.ring.capacity
    Recorder(array, tmp_path / "r", Protocol(frames=9)).close()
    assert (list(tmp_path.iterdir()), array.ring.capacity) == ([], idle)
    array.apply(Controls(binning=2))


def test_the_file_holds_the_controls_and_the_calibration(array, tmp_path):
    array.apply(Controls(exposure_ms=20, binning=2))
    calibration = TINY.replace(tube_lens=Lens(radial=(0.01,)))
    with record(array, tmp_path / "r", Protocol(), calibration=calibration) as recording:
        assert recording.instrument == calibration.with_binning(2).replace(frame_rate_fps=50)
        assert recording.settings["controls"]["exposure_ms"] == 20


def test_a_sparse_recording_is_marked_and_keeps_the_specimen(tmp_path):
    with open_array(SMALL) as array:
        recording = record(array, tmp_path / "r", Protocol(frames=2), sparse=True)
        with recording, array.ring.newest() as last:
            lit = last.pixels > 12
            assert (recording.lossy, lit.sum() > 1000) == (True, True)
            assert (recording.read(1).pixels == last.pixels)[lit].mean() > 0.999


def test_the_measured_plan_predicts_the_size_and_leaves_nothing(array, tmp_path):
    plan = plan_recording(array, tmp_path / "new" / "r", Protocol(frames=10))
    assert (plan.fits, list(tmp_path.iterdir())) == (True, [])
    with Recorder(array, tmp_path / "new" / "r", Protocol(frames=10)) as recorder:
        recorder.start()
        recorder.wait()
    assert recorder.status.size_bytes == pytest.approx(plan.size_bytes, rel=0.05)


def test_too_little_memory_names_the_longest_burst_and_highest_rate(array, tmp_path, monkeypatch):
    def fits(frames):
        return plan_recording(array, tmp_path / "r", Protocol(frames=frames)).fits

    pretend_computer(monkeypatch, array, slots=200, disk_fps=30)
    with pytest.raises(GaplessError, match="memory") as refusal:
        Recorder(array, tmp_path / "r", Protocol(frames=1800))
    longest, rate = re.search(r"is (\d+) frames.*is ([\d.]+) fps", str(refusal.value)).groups()
    assert (fits(int(longest)), fits(int(longest) + 1)) == (True, False)
    array.apply(Controls(frame_rate_fps=float(rate)))
    assert fits(1800)
    array.apply(Controls(frame_rate_fps=float(rate) * 1.02))
    assert not fits(1800)
    assert not (tmp_path / "r").exists()


def test_too_little_space_names_the_longest_burst(array, tmp_path, monkeypatch):
    pretend_computer(monkeypatch, array, slots=10**6, disk_frames=1000)
    plan = plan_recording(array, tmp_path / "r", Protocol.time_lapse(4, 60, frames=500))
    longest = int(re.search(r"B free; the longest burst that fits is (\d+)", plan.refusal)[1])
    for frames, fits in ((longest, True), (longest + 1, False)):
        protocol = Protocol.time_lapse(4, 60, frames)
        assert plan_recording(array, tmp_path / "r", protocol).fits == fits


def test_bursts_that_would_overlap_are_refused(array, tmp_path):
    with pytest.raises(GaplessError, match=r"takes 2 s but they are 1 s apart"):
        Recorder(array, tmp_path / "r", Protocol.time_lapse(2, 1, frames=240))
