import logging

import numpy as np
import pytest

from gapless import GaplessError
from gapless.app.pipelines.lazy import as_recording
from gapless.drivers.simulation import Imager, ImagingSettings
from gapless.recon.background import RunningBackground, estimate_background
from gapless.recon.background.estimate import find_background
from gapless.storage import Frame, RecordingWriter, open_recording
from support.batch import CHIP, CRAWLERS, ON_CHIP, SLOW, film, video


def error_of(counts, gain=1):
    """Against the chip alone, without noise."""
    clean = ImagingSettings(read_noise=0, counts_per_electron=0, bits=16, illumination=100)
    truth = (Imager(SLOW, CHIP, clean).frame().pixels - 4.0) / 100 + 4
    return counts / gain - truth


def test_auto_finds_the_static_light_without_offset_or_animals():
    error = error_of(estimate_background(video(ON_CHIP)))
    assert abs(error.mean()) < 0.03
    assert error.std() < 0.3
    assert np.quantile(np.abs(error), 0.998) < 1.5


@pytest.mark.parametrize("covered_frames", [19, 23])
def test_auto_sees_past_what_covers_a_pixel_most_of_the_time(covered_frames):
    pixels = film(ON_CHIP).copy()
    pixels[:covered_frames, 0, 0, 32:40, 40:56] += 20
    error = error_of(estimate_background(as_recording(pixels, SLOW)))
    assert abs(error[0, 0, 32:40, 40:56].mean()) < 0.4


def test_the_static_light_is_found_although_every_pixel_is_covered_at_times():
    pixels = film(CHIP).copy()
    for number, frame in enumerate(pixels):
        frame[..., number % 8 * 16 :][..., :16] += 15
    assert error_of(find_background(as_recording(pixels, SLOW)).counts).std() < 0.5


def test_auto_takes_its_thresholds_from_the_data_not_the_type():
    pixels = film(ON_CHIP).astype(np.uint16) * 16
    assert error_of(estimate_background(as_recording(pixels, SLOW)), gain=16).std() < 0.3


def test_one_dim_frame_does_not_set_the_floor():
    pixels = film(ON_CHIP).copy()
    pixels[9] = Imager(SLOW, CHIP, ImagingSettings(illumination=0.6)).frame().pixels
    assert error_of(estimate_background(as_recording(pixels, SLOW))).std() < 0.3


def test_frames_before_the_lamp_came_on_do_not_set_the_floor():
    pixels = film(ON_CHIP).copy()
    pixels[:4] = [Imager(SLOW, CHIP).dark(number) for number in range(4)]
    assert error_of(estimate_background(as_recording(pixels, SLOW))).std() < 0.35


@pytest.mark.parametrize("method", ["auto", 5])
def test_a_sensor_that_dropped_out_is_estimated_from_its_other_frames(tmp_path, method):
    missing = np.arange(6).reshape(2, 3) == 4
    with RecordingWriter(tmp_path / "raw", SLOW) as writer:
        for number, pixels in enumerate(film(ON_CHIP)):
            absent = missing & (number % 3 == 0)
            writer.append(Frame(pixels * ~absent[..., None, None], number, number / 2, absent))
    with open_recording(tmp_path / "raw") as recording:
        offsets = error_of(estimate_background(recording, method)).mean(axis=(2, 3))
    assert np.ptp(offsets) < 0.6  # counting its zeros would take off 2.5


@pytest.mark.parametrize(
    ("frames", "fps", "words"), [(1, 2, "snapshot"), (24, 120, "too short"), (3, 1, "too short")]
)
def test_only_the_black_level_goes_if_the_animals_have_not_moved_off(caplog, frames, fps, words):
    caplog.set_level(logging.INFO)
    assert estimate_background(video(ON_CHIP, frames, SLOW.replace(frame_rate_fps=fps))) is None
    assert words in caplog.text
    assert "black level" in caplog.text


def test_static_light_is_the_specimen_where_nothing_moves():
    still, moving = find_background(video(CHIP)), find_background(video(ON_CHIP))
    assert still.counts is None
    assert moving.counts is not None
    assert not still.doubtful
    assert not moving.doubtful


@pytest.mark.parametrize(("percentile", "gain"), [(0, 1), (35, 1), (100, 1), (0.25, 257)])
def test_a_number_is_that_percentile_of_each_pixel(percentile, gain):
    pixels = film(ON_CHIP) * np.array(gain, np.min_scalar_type(gain))
    expected = np.percentile(pixels, percentile, axis=0, method="nearest")
    assert np.array_equal(estimate_background(as_recording(pixels, SLOW), percentile), expected)


def test_a_long_video_is_sampled_from_end_to_end():
    class Long:
        shape, dtype, read = (100_000, *SLOW.frame_shape), np.dtype(np.uint8), set()

        def __getitem__(self, index):
            self.read.add(index)
            return film(ON_CHIP)[index % 24]

    estimate_background(as_recording(Long(), SLOW))
    assert (min(Long.read), max(Long.read)) == (0, 99_999)
    assert 48 <= len(Long.read) <= 48 + 160


@pytest.mark.parametrize("method", ["median", -1, 101, "nan", "", np.zeros((2, 2))])
def test_an_unknown_method_is_refused(method):
    with pytest.raises(GaplessError, match="background"):
        estimate_background(video(CHIP), method)


def test_a_percentile_of_a_snapshot_is_refused():
    with pytest.raises(GaplessError, match="--background none"):
        estimate_background(video(CHIP, 1), 50)


def watch(running, pixels, start_s=0.0):
    offered = []
    for number, frame in enumerate(pixels):
        running.update(Frame(frame, number, start_s + number / 2))
        offered.append(running.counts)
    return offered


def test_the_running_background_offers_nothing_early_and_then_the_static_light_now_and_then():
    offered = watch(RunningBackground(SLOW), film(ON_CHIP))
    assert all(counts is None for counts in offered[:10])
    assert len({id(counts) for counts in offered if counts is not None}) <= 2
    assert error_of(offered[-1]).std() < 0.4


@pytest.mark.parametrize("specimen", [CHIP, CRAWLERS], ids=["all still", "nothing static"])
def test_the_running_background_leaves_alone_what_it_could_only_harm(specimen):
    assert watch(RunningBackground(SLOW), film(specimen))[-1] is None


def test_the_running_background_is_withdrawn_when_the_gain_changes():
    running = RunningBackground(SLOW)
    watch(running, film(ON_CHIP)[:20])
    assert running.counts is not None
    assert watch(running, film(ON_CHIP)[:2] * 2, start_s=10)[-1] is None


def test_the_running_background_freezes_resets_saves_and_loads(tmp_path):
    running = RunningBackground(SLOW)
    with pytest.raises(GaplessError, match="learnt"):
        running.save(tmp_path / "chip.npz")
    counts = watch(running, film(ON_CHIP))[-1]
    running.frozen = True
    assert watch(running, film(CRAWLERS))[-1] is counts
    running.save(tmp_path / "chip.npz")
    running.reset()
    assert (running.counts, running.frozen) == (None, False)
    running.load(tmp_path / "chip.npz")
    assert running.frozen
    assert np.array_equal(running.counts, counts)


def crossed(pixels, covered):
    """With a textured animal of another brightness in each frame, where `covered` (t, y, x)."""
    rng, pixels = np.random.default_rng(0), pixels.copy()
    animal = rng.uniform(6, 30, (len(pixels), 1, 1)) + rng.uniform(0, 3, covered.shape)
    pixels[:, 0, 0] += (animal * covered).astype(np.uint8)
    return as_recording(pixels, SLOW)


def test_a_block_that_is_never_wholly_clear_is_judged_pixel_by_pixel():
    covered = np.zeros((24, *SLOW.sensor_shape), bool)
    covered[::2, 32:56, 38:44] = covered[1::2, 32:56, 44:50] = True
    error = error_of(estimate_background(crossed(film(ON_CHIP), covered)))
    assert abs(error[0, 0, 32:56, 40:48].mean()) < 1.2
