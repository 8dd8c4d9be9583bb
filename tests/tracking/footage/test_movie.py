import os

import numpy as np
import pytest

from gapless import GaplessError
from gapless.tracking import Footage, FootageSettings
from support.movies import H264, write_movie

GIVEN = FootageSettings(pixel_um=1)
AT_10_FPS = GIVEN.replace(fps=10)
LEVELS = np.arange(0, 240, 2, dtype=np.uint8)
RAMP = LEVELS[:, None, None] * np.ones((32, 48), np.uint8)
OPEN_GROUPS = H264 | {"x264-params": "open-gop=1:b-adapt=0:scenecut=0"}
MPEG = {"codec": "mpeg2video", "g": "12", "bf": "2", "qmax": "2"}


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("é 1%d.mp4", H264),
        ("a.mp4", OPEN_GROUPS),
        ("a.mkv", H264),
        ("a.ts", H264),
        ("a.avi", OPEN_GROUPS),
        ("a.avi", MPEG),
        ("a.mpg", MPEG),
        ("a.avi", {"codec": "rawvideo", "pixels": "pal8"}),
        ("a.h264", H264),
        ("a.h264", H264 | {"bf": "0"}),
    ],
)
def test_frames_read_in_any_order_are_the_right_ones(tmp_path, name, options):
    with Footage(write_movie(tmp_path / name, RAMP, 25, **options), GIVEN) as video:
        assert video.times_s == pytest.approx(np.arange(120) / 25)
        order = [*range(120), *np.random.default_rng(0).permutation(120)[:40], 47, 46, 119]
        assert [video.grey(n).mean() for n in order] == pytest.approx(LEVELS[order], abs=1.2)
        assert not video.warnings()


@pytest.mark.parametrize(("name", "options"), [("a.mp4", H264), ("a.avi", {"codec": "ffv1"})])
def test_each_frame_has_its_own_time(tmp_path, name, options):
    ticks = np.array([0, 1, 2, 5, 6, 9, 19, 20])
    video = Footage(write_movie(tmp_path / name, RAMP[:8], ticks=ticks, **options), GIVEN)
    assert video.times_s == pytest.approx(ticks / 10)
    assert not video.warnings()


def test_a_stream_without_a_rate_asks_for_one(tmp_path):
    path = write_movie(tmp_path / "a.mjpeg", RAMP[:5], codec="mjpeg", pixels="yuvj420p")
    with pytest.raises(GaplessError, match="give --fps"):
        Footage(path, GIVEN)
    assert Footage(path, AT_10_FPS).times_s == pytest.approx(np.arange(5) / 10)


@pytest.mark.parametrize("pixels", ["gray10le", "gray12le", "gray16le"])
def test_deep_counts_are_kept(tmp_path, pixels):
    counts = np.random.default_rng(0).integers(400, 600, (3, 32, 48), np.uint16)
    video = Footage(write_movie(tmp_path / "a.mkv", counts, codec="ffv1", pixels=pixels), GIVEN)
    np.testing.assert_array_equal(video.grey(2), counts[2])


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("a.avi", {"codec": "mjpeg", "pixels": "yuvj420p", "qmax": "2"}),
        ("a.mkv", {"codec": "ffv1"}),
        ("a.mp4", H264),
    ],
)
@pytest.mark.parametrize("share", [0.5, 0.63, 0.9])
def test_a_file_that_is_cut_short_says_so_and_gives_its_whole_frames(
    tmp_path, name, options, share
):
    frames = RAMP.copy()
    frames[:, 16:] = np.random.default_rng(0).integers(0, 255, (120, 16, 48))
    path = write_movie(tmp_path / name, frames, **options)
    whole = Footage(path, GIVEN)
    expected = [whole.grey(n) for n in range(120)]
    whole.__exit__()
    os.truncate(path, int(share * path.stat().st_size))
    video = Footage(path, GIVEN)
    assert "of the 12 s" in video.warnings()[0]
    assert len(video) == pytest.approx(120 * share, abs=10)
    for index, t_s in enumerate(video.times_s):
        np.testing.assert_array_equal(video.grey(index), expected[round(10 * t_s)])


@pytest.mark.parametrize("turns", range(4))
def test_a_frame_is_upright_with_square_pixels(tmp_path, turns):
    frames = np.zeros((2, 32, 48), np.uint8)
    frames[:, :8, :12] = 200
    path = write_movie(tmp_path / "a.mp4", frames, aspect=2, degrees=90 * turns, **H264)
    video, shown = Footage(path, GIVEN), np.rot90(frames[0].repeat(2, axis=1), turns)
    assert video.grids[0].shape == shown.shape
    np.testing.assert_array_equal(video.grey(1) > 100, shown > 100)
