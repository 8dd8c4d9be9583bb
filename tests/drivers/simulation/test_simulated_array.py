import numpy as np
import pytest

from gapless import GaplessError
from gapless.drivers import Controls, Protocol, Recorder, ReplayArray, open_array
from gapless.drivers.controls import controlled
from gapless.drivers.simulation import Imager, ImagingSettings, make_specimen
from gapless.drivers.simulation.imaging.projection import Projector
from gapless.drivers.simulation.repainting import Exposure, Repainter
from gapless.optics import Instrument
from gapless.storage import Frame, RecordingWriter, open_recording
from support.cameras import frame_pixels, wait_until
from support.instruments import SMALL, TINY


@pytest.fixture
def array():
    with open_array(TINY, specimen="bars") as opened:
        yield opened


def signal(frame):
    return frame.pixels - ImagingSettings().black_level


def test_it_shows_the_forward_model_with_the_imagers_noise(array):
    imager = Imager(TINY, make_specimen("bars", TINY))
    light = imager.light()
    ours, theirs = signal(array.snap()) - light, signal(imager.frame()) - light
    for where in (light == 0, light > 10):
        assert where.sum() > 2000
        assert ours[where].mean() == pytest.approx(theirs[where].mean(), abs=0.1)
        assert ours[where].std() == pytest.approx(theirs[where].std(), rel=0.06)


def test_a_finite_run_delivers_its_frames_and_numbers_run_on(array):
    for total in (5, 10):
        array.start(5)
        assert array.wait()
        assert (array.status.frames_acquired, array.status.frames_lost) == (total, 0)
        assert not array.running


def test_live_worms_move():
    with open_array(SMALL) as array:
        array.start()
        first = signal(array.snap()) > 6
        wait_until(lambda: (first & (signal(array.snap()) < 2)).sum() > first.sum() / 10)
        assert first.sum() > 1000


def test_a_repainted_slot_keeps_nothing_of_the_last_pose_and_its_noise_is_renewed():
    settings, painter = ImagingSettings(), Repainter(seed=0, sensors=4)
    projector = Projector(SMALL, make_specimen("worms", SMALL), settings)
    slot = np.empty(SMALL.frame_shape, np.uint8)
    painter.adopt(slot, settings)
    for t_s in (0, 5):
        exposure = Exposure.of(projector.light(t_s), settings)
        painter.paint(slot, exposure, 1000)
    light, before = projector.light(5).dense(), slot.astype(float)
    assert np.abs(before - 4 - light).max() < 6 * np.sqrt(1 + 0.05 * light.max())
    for _ in range(8):
        painter.paint(slot, exposure, slot.size // 8)
    for where in (light == 0, light > 5):
        noises = [(pixels - light)[where] for pixels in (before, slot)]
        assert abs(np.corrcoef(noises)[0, 1]) < 0.02


def test_a_recording_has_new_noise_in_every_frame(array, tmp_path):
    with Recorder(array, tmp_path / "r", Protocol(frames=12)) as recorder:
        recorder.start()
        recorder.wait()
    with open_recording(tmp_path / "r") as recording:
        video = np.array([frame.pixels.ravel() for frame in recording], float)
    correlations = np.corrcoef(video - video.mean(axis=0))
    assert np.abs(correlations - np.eye(12)).max() < 0.15


@pytest.mark.parametrize("live", [False, True])
@pytest.mark.parametrize(
    ("controls", "factor"),
    [({"exposure_ms": 2.5}, 0.5), ({"gain": 0.5}, 0.5), ({"illumination": 0.25}, 0.25)],
)
def test_the_signal_follows_the_controls(array, controls, factor, live):
    before = signal(array.snap()).mean()
    if live:
        array.start()
    array.apply(Controls(**controls))
    assert signal(array.snap()).mean() / before == pytest.approx(factor, rel=0.1)
    assert array.running == live


def test_only_the_controls_given_change(array):
    array.apply(Controls(exposure_ms=2, illumination=0.5))
    array.apply(Controls(gain=3))
    assert array.controls == Controls(exposure_ms=2, illumination=0.5, gain=3)


def test_a_long_exposure_saturates_and_lowers_the_rate(array):
    array.apply(Controls(exposure_ms=100))
    assert array.snap().pixels.max() == 255
    assert array.instrument.frame_rate_fps == 10
    assert max(sensor.saturated_share for sensor in array.health()) > 0


def test_defocus_blurs(array):
    def sharpness():
        return (np.diff(signal(array.snap())) ** 2).mean()

    array.start()
    sharp = sharpness()
    array.apply(Controls(focus_um=100))
    assert sharpness() < sharp / 2


def test_binning_changes_while_live(array):
    array.start()
    with array.ring.newest(timeout_s=60) as old:
        array.apply(Controls(binning=2))
        new = array.snap()
        assert old.pixels.shape == TINY.frame_shape
    assert new.pixels.shape == array.instrument.frame_shape == (2, 3, 196, 256)
    assert (new.number > old.number, new.t_s > old.t_s, array.running) == (True, True, True)
    assert array.instrument.frame_rate_fps == 60


def test_the_frame_rate_spaces_the_time_stamps(array):
    array.apply(Controls(frame_rate_fps=40))
    array.start()
    steps_s = []
    while len(steps_s) < 5:
        first, second = array.snap(), array.snap()
        steps_s.append((second.t_s - first.t_s) / (second.number - first.number))
    assert min(steps_s) == pytest.approx(1 / 40)


def test_sensors_left_out_are_marked(array):
    array.apply(Controls(sensors=[0, 4]))
    assert np.flatnonzero(~array.snap().missing).tolist() == [0, 4]
    assert [each.state for each in array.health()] == ["ok", "off", "off", "off", "ok", "off"]


@pytest.mark.parametrize(
    ("controls", "words"),
    [
        ({"frame_rate_fps": 121}, "readout.*at most 120 fps"),
        ({"frame_rate_fps": 11, "binning": 1}, "bandwidth.*at most 10 fps"),
        ({"frame_rate_fps": 60, "binning": 2}, "bandwidth.*at most 40 fps"),
        ({"frame_rate_fps": 31, "binning": 1, "sensors": [0, 1]}, "readout.*at most 30 fps"),
        ({"frame_rate_fps": 50, "exposure_ms": 30}, "exposure of 30 ms.*at most 33.3 fps"),
        ({"binning": 3}, "1, 2 or 4"),
        ({"sensors": [48]}, "0 to 47"),
    ],
)
def test_the_impossible_is_refused_with_what_is_possible(controls, words):
    with pytest.raises(GaplessError, match=words):
        controlled(Instrument(), Controls(**controls))


@pytest.mark.parametrize("refused", [{"gain": 99}, {"focus_um": 1e6}, {"frame_rate_fps": 500}])
def test_a_refused_change_leaves_everything_as_it_was(array, refused):
    array.start()
    before = array.controls
    with pytest.raises(GaplessError):
        array.apply(Controls(exposure_ms=1, **refused))
    assert (array.controls, array.running) == (before, True)
    assert array.core.getExposure("Array") == 5


def test_properties_can_be_listed_and_set_while_live(array):
    array.start()
    array.set_property("Light", "Intensity", "40")
    (intensity,) = array.properties("Light")
    assert (float(intensity.value), intensity.limits) == (40, (0, 100))
    assert (array.controls.illumination, array.running) == (0.4, True)
    with pytest.raises(GaplessError, match="Colour"):
        array.set_property("Light", "Colour", "red")


def test_a_property_that_is_also_a_control_obeys_the_same_limits(array):
    array.set_property("Array", "FrameRate", "50")
    assert array.instrument.frame_rate_fps == 50
    for name, value in (("FrameRate", 500), ("Exposure", 100), ("Binning", 3)):
        with pytest.raises(GaplessError):
            array.set_property("Array", name, value)
        assert array.controls == Controls(frame_rate_fps=50)
    assert array.snap().pixels.shape == TINY.frame_shape


def test_a_history_that_cannot_fit_is_refused(array):
    with pytest.raises(GaplessError, match="keep at most"):
        array.keep_history(1e9)


def test_a_replay_plays_the_frames_and_loops(tmp_path):
    missing = np.arange(6).reshape(2, 3) == 4
    with RecordingWriter(tmp_path / "r", TINY) as writer:
        for n in range(3):
            writer.append(Frame(frame_pixels(n), n, n / 50, missing if n == 1 else None))
    with open_recording(tmp_path / "r") as recording, ReplayArray(recording) as replay:
        frames = [replay.snap() for _ in range(4)]
        for frame, n in zip(frames, [0, 1, 2, 0], strict=True):
            assert (frame.pixels[0] == frame_pixels(n)[0]).all()
        assert (frames[1].missing == missing).all()
        for within_s, n in [(0, 0), (0.03, 1), (0.041, 2), (99, 2)]:
            frame = replay.frame_at(within_s)
            assert frame.t_s == pytest.approx(n / 50)
            assert (frame.pixels[0] == frame_pixels(n)[0]).all()
        replay.start()
        wait_until(lambda: replay.status.frames_acquired > 12)
        with pytest.raises(GaplessError, match="binning cannot be changed"):
            replay.apply(Controls(binning=2))
        assert replay.running


def test_a_replay_reads_each_frame_once_and_says_when_it_begins_again(tmp_path, monkeypatch):
    with RecordingWriter(tmp_path / "r", TINY.replace(frame_rate_fps=50)) as writer:
        for n in range(5):
            writer.append(Frame(frame_pixels(n), n, n / 50))
    with open_recording(tmp_path / "r") as recording, ReplayArray(recording) as replay:
        read, read_at = recording.read, [0]

        def noted(*arguments):
            read_at.append(replay.status.frames_acquired)
            return read(*arguments)

        monkeypatch.setattr(recording, "read", noted)
        replay.start()
        wait_until(lambda: replay.status.frames_acquired > read_at[-1] + 10)
        replay.stop()
        with replay.ring.newest() as frame:
            index = round((frame.t_s - replay.pass_began_t_s) * 50) % 5
            assert (frame.pixels == frame_pixels(index)).all()


def test_the_simulator_does_not_look_for_micro_manager(monkeypatch):
    searches = []
    monkeypatch.setattr(
        "pymmcore_plus.core._mmcore_plus.find_micromanager", lambda: searches.append(1)
    )
    with open_array(TINY) as array:
        assert array.snap().pixels.shape == TINY.frame_shape
    assert searches == []
