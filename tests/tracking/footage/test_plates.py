"""What an ordinary video shows beside its animals."""

import numpy as np
import pytest
import tifffile
from scipy import ndimage

from gapless import GaplessError, track
from gapless.drivers.simulation import Pharynx, truth_image
from gapless.optics import Grid
from gapless.tracking import TrackingSettings
from support.videos import beside_truth, crawler, pharynges, worms

GRID = Grid((200, 280), (0, 0), 12)
CRAWLER = worms(crawler((700, 900), 0, speed_um_s=200))


def shade(specimen, t_s):
    return 1 - truth_image(specimen, t_s, GRID).dense() / 25


def noisy(frames):
    noise = np.random.default_rng(0).normal(0, 0.01, np.shape(frames))
    return (200 * (frames + noise)).clip(0, 255).astype(np.uint8)


def tracked(folder, frames, **options):
    tifffile.imwrite(folder / "v.tif", frames, photometric="minisblack")
    return track(folder / "v.tif", folder / "out", **{"pixel_um": 12, "fps": 5} | options)


def marks():
    """Trails of a worm's very shape, one across the crawler's way, specks, a seam and a rim."""
    trails = worms(crawler((700, 1700), 70, speed_um_s=0), crawler((1700, 900), 0, speed_um_s=0))
    plate = 1 - 0.15 * (1 - shade(trails, 0))
    plate[:, 220:] *= 0.7
    plate[np.hypot(*np.ogrid[-100:100, -140:140]) > 135] = 0.02
    for y, x in ((120, 150), (150, 180), (30, 160)):
        plate[y : y + 4, x : x + 16] *= 0.6
    return ndimage.gaussian_filter(plate, 0.8)


@pytest.mark.parametrize("specimen", [CRAWLER, worms()], ids=["with a worm", "without"])
def test_trails_specks_seams_and_walls_are_no_animals(tmp_path, specimen):
    results = tracked(tmp_path, noisy([marks() * shade(specimen, k / 5) for k in range(20)]))
    assert len(results.summary) == len(specimen.animals)
    if specimen.animals:
        assert beside_truth(results.tracks, specimen)["error_um"].max() < 40
        assert results.summary["length_um"][0] == pytest.approx(1000, rel=0.07)


@pytest.mark.parametrize(("speed_um_s", "frames", "paused"), [(200, 20, 0), (0, 30, 1)])
def test_repeated_frames_are_lost_time_unless_the_animals_rest(
    tmp_path, speed_um_s, frames, paused
):
    specimen = worms(crawler((700, 900), 0, speed_um_s=speed_um_s))
    video = noisy([shade(specimen, k / 5) for k in range(30)])
    video[10:21] = video[10]
    results = tracked(tmp_path, video)
    assert (len(results.tracks), results.summary["paused_share"].tolist()) == (frames, [paused])
    assert results.summary["speed_um_s"][0] == pytest.approx(speed_um_s, abs=12)
    assert ["10 frames repeat" in each for each in results.warnings] == [True] * (not paused)


def test_a_scale_that_cannot_be_right_is_named(tmp_path):
    video = noisy([shade(CRAWLER, k / 2) for k in range(12)])
    with pytest.raises(GaplessError, match="pixel size"):
        tracked(tmp_path, video, pixel_um=0.012)
    assert "Check the frame rate" in tracked(tmp_path, video, fps=30).warnings[0]


@pytest.mark.parametrize(("gain", "glow"), [(0.3, 0), (0, 0.1)])
def test_a_lone_pharynx_under_a_pulsing_light_does_not_pump(tmp_path, gain, glow):
    specimen, grid = pharynges(crawler((150, 150), 0, Pharynx)), Grid((100, 200), (0, 0), 3)
    lit = (np.arange(45) % 15 < 4)[:, None, None]
    frames = np.array([0.1 + truth_image(specimen, k / 30, grid).dense() / 60 for k in range(45)])
    video = noisy(frames * (1 + gain * lit) + glow * lit)
    options = {"pixel_um": 3, "fps": 30, "settings": TrackingSettings.preset("pharynx")}
    assert tracked(tmp_path, video, **options).summary["pumps"].tolist() == [0]
