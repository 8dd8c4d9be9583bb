from pathlib import Path

import numpy as np
import pytest
from scipy import ndimage

from gapless.storage import Frame, RecordingWriter, open_recording
from gapless.storage.ome_zarr.sparse.static import learnt_from
from gapless.storage.ome_zarr.sparse.thinning import Thinner
from support.files import MICRO, all_pixels, write_raw

# Neither side is a whole number of cells or blocks.
WIDE = MICRO.replace(
    array=MICRO.array.replace(rows=1, columns=2, pitch_um=3000),
    sensor=MICRO.sensor.replace(height_px=4 * 386, width_px=4 * 517),
)
SPOTS = [(0, 0), (100, 255), (200, 300), (383, 514)]


def film(light, dtype=np.uint8, black=4.3, noise=0.8):
    rng = np.random.default_rng(0)
    counts = light + black + noise * rng.standard_normal((3, *WIDE.frame_shape))
    video = counts.round().clip(0).astype(dtype)
    video.flags.writeable = False  # as frames from the ring buffer are
    return video


def specimen():
    """A moving bar, and dim 3×3 spots of which two are in corners."""
    light = np.zeros((3, *WIDE.frame_shape))
    for t in range(3):
        light[t, ..., 50:350, 60 + 50 * t : 90 + 50 * t] = 10
    for y, x in SPOTS:
        light[..., y : y + 3, x : x + 3] = 7
    return light


@pytest.mark.parametrize(("dtype", "scale"), [(np.uint8, 1), (np.uint16, 16)])
def test_what_is_lit_is_kept_exactly_with_a_margin_in_far_less_room(tmp_path, dtype, scale):
    light = specimen()
    video = film(scale * light, dtype, scale * 4.3, scale * 0.8)
    sparse = write_raw(tmp_path / "sparse", video, WIDE, sparse=True)
    recording = open_recording(sparse)
    near = (light > 0) | ndimage.binary_dilation(light == 10, np.ones((1, 1, 1, 1, 7)))
    found = all_pixels(recording)
    np.testing.assert_array_equal(found[near], video[near])
    assert recording.lossy
    sizes = [
        sum(file.stat().st_size for file in path.rglob("c.*"))
        for path in (sparse, write_raw(tmp_path / "whole", video, WIDE))
    ]
    assert sizes[1] > 4 * sizes[0]


def test_the_dark_reads_back_with_its_level_and_fresh_noise_of_its_strength(tmp_path):
    light, slope = specimen(), np.linspace(0, 1, WIDE.sensor_shape[0])[:, None]
    video = film(light + slope)
    recording = open_recording(write_raw(tmp_path / "raw", video, WIDE, sparse=True))
    found, true = (
        frames[..., :384, 320:500] - slope[:384] for frames in (all_pixels(recording), video)
    )
    assert (found != true).mean() > 0.5
    np.testing.assert_allclose(found.mean(axis=(0, 3, 4)), true.mean(axis=(0, 3, 4)), atol=0.02)
    assert found.std() == pytest.approx(true.std(), rel=0.03)
    assert np.diff(found, axis=0).std() == pytest.approx(np.diff(true, axis=0).std(), rel=0.03)
    np.testing.assert_array_equal(recording.read(1).pixels, recording.read(1).pixels)


@pytest.mark.parametrize("change", [-3, 3])
def test_a_change_of_the_background_is_kept_and_not_painted_over(tmp_path, change):
    video = film(np.array([0, change, 0]).reshape(3, 1, 1, 1, 1))
    recording = open_recording(write_raw(tmp_path / "raw", video, WIDE, sparse=True))
    np.testing.assert_array_equal(recording.read(1).pixels, video[1])


@pytest.mark.parametrize("period_px", [2, 4, 8, 23, 90])
def test_a_picture_with_no_dark_block_is_not_mistaken_for_noise(tmp_path, period_px):
    y, x = np.indices(WIDE.sensor_shape)
    light = 60.0 * (np.stack([x, y + x / 3]) % period_px < period_px / 2)
    video = film(light)
    found = all_pixels(open_recording(write_raw(tmp_path / "raw", video, WIDE, sparse=True)))
    assert np.abs(found.astype(int) - video).max() < 10


def test_a_given_background_is_stored_once_and_only_what_moves_in_each_frame(tmp_path):
    y, x = np.indices(WIDE.sensor_shape)
    pillars = np.broadcast_to(
        6.0 * (np.hypot(y % 20 - 10, x % 20 - 10) // 2 == 3), WIDE.frame_shape
    )
    light, sizes = specimen(), []
    video = film(light + pillars)
    for name, background in (("plain", None), ("given", np.float32(pillars + 4))):
        path = write_raw(tmp_path / name, video, WIDE, sparse=True, background=background)
        found = all_pixels(open_recording(path))
        np.testing.assert_array_equal(found[light == 10], video[light == 10])
        noise = (found - pillars - 4.3)[light == 0]
        assert (noise.mean(), noise.std()) == pytest.approx((0, 0.85), abs=0.03)
        sizes.append(sum(file.stat().st_size for file in path.glob("cells/c.*")))
    assert sizes[0] > 4 * sizes[1]


def test_frames_without_noise_come_back_exactly(tmp_path):
    video = film(specimen(), noise=0)
    recording = open_recording(write_raw(tmp_path / "raw", video, WIDE, sparse=True))
    np.testing.assert_array_equal(all_pixels(recording), video)


def test_a_sensor_that_starts_late_gets_its_own_background(tmp_path):
    video = film(np.array([0, 5]).reshape(2, 1, 1))
    with RecordingWriter(tmp_path / "raw", WIDE, sparse=True) as writer:
        writer.append(Frame(video[0] * np.uint8([[[1]], [[0]]]), 0, 0, np.array([[False, True]])))
        writer.append(Frame(video[1], 1))
    means = all_pixels(open_recording(writer.path)).mean(axis=(1, 3, 4))
    np.testing.assert_allclose(means, [[4.3, 0], [4.3, 9.3]], atol=0.02)
    assert writer.bytes_written < video[0].nbytes / 50


def among_pillars(t_s, rng):
    """Rings that drift 2 pixels in 15 s under a flickering lamp, and a bar that crawls."""
    y, x = np.indices(WIDE.sensor_shape, dtype=np.float32)
    shift = np.array([0.08, -0.11]) * t_s + 0.1 * rng.standard_normal(2)
    off_rim = np.hypot((y - shift[0]) % 37 - 18, (x - shift[1]) % 41 - 20) - 13
    static, bar = 25 * np.exp(-(off_rim**2) / 8), 6.0 * ((abs(x - 30 - 20 * t_s) < 15) & (y < 300))
    lamp = 1 + 0.03 * rng.standard_normal()
    light = np.broadcast_to(lamp * (static + bar), WIDE.frame_shape)
    counts = light + 4 + np.sqrt(1 + 0.05 * light) * rng.standard_normal(light.shape)
    return Frame(counts.round().clip(0).astype(np.uint8), round(10 * t_s), t_s), light + 4, bar > 0


def test_pillars_are_learned_and_followed_through_flicker_and_drift(tmp_path):
    rng = np.random.default_rng(0)
    learned = learnt_from([among_pillars(t_s, rng)[0] for t_s in np.arange(12) / 2])
    thinner = Thinner(WIDE.frame_shape, np.dtype(np.uint8), learned)
    filmed = [among_pillars(t_s, rng) for t_s in (6, 6.1, 6.4, 21)]
    with RecordingWriter(tmp_path / "r", WIDE, sparse=True, background=thinner) as writer:
        for frame, _, _ in filmed:
            writer.append(frame)
    for found, (frame, expected, bar) in zip(open_recording(writer.path), filmed, strict=True):
        np.testing.assert_array_equal(found.pixels[..., bar], frame.pixels[..., bar])
        errors = [(each.pixels - expected)[..., ~bar] for each in (found, frame)]
        assert (errors[0].mean(), errors[0].std()) == pytest.approx((0, errors[1].std()), abs=0.15)
    assert writer.bytes_written < 0.1 * 4 * frame.pixels.nbytes


def test_a_background_that_does_not_match_hides_nothing(tmp_path):
    frame, expected, _ = among_pillars(0, np.random.default_rng(0))
    wrong = np.float32(np.roll(expected, 17, axis=-1))
    path = write_raw(tmp_path / "r", frame.pixels[None], WIDE, sparse=True, background=wrong)
    errors = open_recording(path).read(0).pixels - expected
    assert (abs(errors) > 8).mean() < 0.01


def test_a_stored_recording_with_a_static_image_opens():
    recording = open_recording(Path(__file__).parent / "examples" / "sparse-2.ome.zarr")
    expected = np.full((1, 2, 24, 32), 4)
    expected[..., 12:20] = 40
    expected[0, 1, 2:5, 2:5] = 90
    np.testing.assert_array_equal(recording.read(0).pixels, expected)
