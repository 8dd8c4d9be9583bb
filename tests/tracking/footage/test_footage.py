import shutil
from functools import cache

import numpy as np
import pytest
import tifffile
from PIL import Image

from gapless import GaplessError, export, track
from gapless.drivers.simulation import truth_image
from gapless.optics import Grid
from gapless.tracking import Footage, FootageSettings, load_results, track_reconstruction
from support.experiments import write_reconstruction
from support.movies import H264, read_movie, write_movie
from support.videos import beside_truth, crawler, heads_right, worms

PLATE = worms(crawler((700, 900), 0, speed_um_s=200), crawler((1500, 2000), 170, speed_um_s=0))


@cache
def brightfield():
    """Dark worms on a noisy plate that is half as bright at one side, and has a long scratch."""
    grid, rng = Grid((192, 256), (0, 0), 12), np.random.default_rng(0)
    plate = np.linspace(110, 220, 256) * np.ones((192, 1))
    plate[8:13] *= 0.6
    shades = [1 - truth_image(PLATE, k / 4, grid).dense() / 30 for k in range(6)]
    return (plate * shades + rng.normal(0, 2, (6, 192, 256))).clip(0, 255).astype(np.uint8)


def write(path, frames):
    if path.suffix == ".tif":
        tifffile.imwrite(
            path,
            frames.astype(np.uint16) * 200,
            imagej=True,
            metadata={"axes": "TYX", "finterval": 0.25},
        )
    elif path.suffix:
        write_movie(path, frames, 4, **H264)
    else:
        path.mkdir()
        for number, frame in enumerate(frames, 8):  # so that 10 must sort after 9
            Image.fromarray(255 - frame).save(path / f"frame_{number}.tiff")
    return path


@pytest.mark.parametrize("name", ["a b.mp4", "a.avi", "a.tif", "frames"])
def test_any_video_gives_its_moving_and_resting_worms(tmp_path, name):
    video = write(tmp_path / name, brightfield())
    results = track(video, tmp_path / "out", pixel_um=12, fps=None if video.suffix else 4)
    rows = beside_truth(results.tracks, PLATE)
    assert len(rows) == len(results.tracks) == 12
    assert rows["error_um"].max() < 40
    assert results.summary["length_um"].tolist() == pytest.approx([1000, 1000], rel=0.07)
    assert results.summary["speed_um_s"].tolist() == pytest.approx([200, 0], abs=12)
    assert all(heads_right(results, PLATE)[0])
    assert not results.warnings


def test_our_own_export_is_tracked_in_its_own_places_and_times(tmp_path):
    specimen = worms(crawler((300, -200), 0))
    images = write_reconstruction(tmp_path / "r.ome.zarr", specimen, [4, 5, 6], 2)
    own = track(images, tmp_path / "own")
    export(tmp_path / "own", tmp_path / "e.ome.tif", follow=0, level=1)
    results = track(tmp_path / "e.ome.tif", tmp_path / "out")
    columns = ["t_s", "y_um", "x_um", "length_um"]
    np.testing.assert_allclose(results.tracks[columns], own.tracks[columns], 0.01, atol=1e-3)


def test_results_know_their_video_and_a_rate_is_asked_for(gapless, tmp_path):
    video = write(tmp_path / "frames", brightfield()[:2])
    assert "--pixel-um" in gapless("track", video, tmp_path / "out").err
    assert "give --fps" in gapless("track", video, tmp_path / "out", "--pixel-um", 12).err
    assert not (tmp_path / "out").exists()
    track(video, tmp_path / "out", pixel_um=12, fps=4)
    moved = shutil.move(video, tmp_path / "moved")
    write(video, brightfield()[2:4])
    results = load_results(tmp_path / "out")
    with pytest.raises(GaplessError, match="other images"):
        results.open_images()
    results.locate(moved)
    assert (
        load_results(tmp_path / "out").open_images().grey(1).tolist()
        == (255 - brightfield()[1]).tolist()
    )


def test_a_renamed_video_is_exported_with_its_results_and_another_is_not(tmp_path):
    track(write(tmp_path / "a.avi", brightfield()[:2]), tmp_path / "out", pixel_um=12)
    options = {"tracks": tmp_path / "out", "size_px": 100}
    moved = (tmp_path / "a.avi").rename(tmp_path / "b.avi")
    assert export(moved, tmp_path / "b.png", **options).exists()
    with pytest.raises(GaplessError, match="other images"):
        export(write(tmp_path / "c.avi", brightfield()[2:5]), tmp_path / "c.png", **options)


@pytest.mark.parametrize("name", ["frames", "oblong.mp4"])
def test_results_open_their_video_as_an_earlier_release_read_it(tmp_path, name):
    """It assumed 30 fps where no rate was given, and took all pixels for square."""
    path, frames, times_s = tmp_path / name, brightfield()[:3], np.arange(3) / 30
    write_movie(path, frames, aspect=2, **H264) if path.suffix else write(path, frames)
    with Footage(path, FootageSettings(pixel_um=12), tracked_s=times_s, literal=True) as video:
        track_reconstruction(video).save(tmp_path / "out")
    with load_results(tmp_path / "out").open_images() as video:
        assert (video.times_s.tolist(), video.grey(0).shape) == (times_s.tolist(), (192, 256))
    export(tmp_path / "out", tmp_path / "a.mp4", size_px=100)
    assert len(read_movie(tmp_path / "a.mp4")) == 3


@pytest.mark.parametrize(
    ("name", "words"), [("a.mp4", "no video"), ("a.tif", "damaged"), ("", "holds no images")]
)
def test_what_is_no_video_gets_one_line(gapless, tmp_path, name, words):
    (tmp_path / (name or "notes.txt")).write_text("minutes of the meeting")
    run = gapless("track", tmp_path / name, tmp_path / "out", "--pixel-um", 10)
    assert (run.status, run.err.count("\n")) == (1, 1)
    assert words in run.err
