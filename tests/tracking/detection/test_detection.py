import logging

import numpy as np
import pytest

from gapless.drivers.simulation import Animals, Sprite, StillSpecimen, debris, eggs, pillars
from gapless.optics import Grid
from gapless.storage import TiledImage
from gapless.tracking import TrackingSettings, track_reconstruction
from gapless.tracking.detection.detection import detect
from support.instruments import SMALL, TINY
from support.videos import Video, beside_truth, crawler, worms


def still(pixels, pixel_um=10):
    return StillSpecimen([Sprite.centred(np.pad(pixels, 3).astype(np.float32), (0, 0), pixel_um)])


def test_eggs_and_debris_are_not_animals_but_a_resting_worm_is():
    specimen = worms(crawler((-1000, 0), 0), crawler((0, 0), 10, speed_um_s=0))
    video = Video(specimen.among(eggs(SMALL, 20), debris(SMALL, 20)), np.arange(4) / 4)
    tracks = track_reconstruction(video).tracks
    assert tracks.groupby("particle")["y_um"].mean().tolist() == pytest.approx([-1000, 0], abs=60)
    assert tracks.query("particle == 1")["speed_um_s"].max() < 5


@pytest.mark.parametrize("pixel_um", [3.2, 6.3, 12.7])
@pytest.mark.parametrize("brightness", [4, 2000])
def test_the_same_settings_serve_any_pixel_size_and_brightness(pixel_um, brightness):
    specimen = worms(crawler((0, 0), 30, length_um=900, brightness=brightness))
    (row,) = track_reconstruction(Video(specimen, [0], pixel_um=pixel_um)).tracks.itertuples()
    assert row.length_um == pytest.approx(900, rel=0.05)
    assert row.width_um == pytest.approx(60, rel=0.15)


def test_pillars_left_in_a_preview_are_not_animals():
    scene = worms().among(pillars(TINY))
    results = track_reconstruction(Video(scene, [0], pixel_um=12.7))
    assert results.tracks.empty


def test_a_dim_worm_is_found_beside_a_bright_one():
    specimen = worms(crawler((0, 0), 0, brightness=7), crawler((300, 0), 0, brightness=25))
    lengths_um = track_reconstruction(Video(specimen, [0])).summary["length_um"]
    assert lengths_um.tolist() == pytest.approx([1000, 1000], rel=0.05)


def test_a_dim_worm_is_followed_across_a_bright_one():
    others = [crawler((y_um, 0), 0, brightness=10) for y_um in (-1500, 1500)]
    specimen = worms(
        crawler((0, 0), 0, brightness=8), crawler((0, 100), 80, brightness=25), *others
    )
    tracks = track_reconstruction(Video(specimen, np.arange(0, 6, 0.1))).tracks
    assert tracks["particle"].nunique() == 4
    assert beside_truth(tracks, specimen)["error_um"].max() < 30


@pytest.mark.parametrize(
    ("specimen", "words"),
    [
        (worms(), "min_brightness"),
        (worms(crawler((0, 0), 0, length_um=150, width_um=24)), "too short (lower length_um)"),
        (still(np.full((40, 200), 10)), "too thick (raise width_um)"),
        (still(np.full((1, 600), 30), 4), "unlike an animal"),
        (still(10 * (np.hypot(*np.ogrid[-15:16, -15:16]) < 14.5)), "too round"),
        (still(10 * (np.indices((250, 250)) % 15 < 3).any(axis=0), 20), "too large to untangle"),
    ],
)
def test_finding_nothing_names_the_criterion(specimen, words, caplog):
    caplog.set_level(logging.INFO)
    results = track_reconstruction(Video(specimen, [0, 0.1], pixel_um=6))
    assert results.tracks.empty
    assert words in results.notice
    assert words in caplog.text


def test_the_larva_preset_finds_what_is_too_short_for_an_adult():
    video = Video(worms(crawler((0, 0), 0, length_um=300, width_um=20)), [0], pixel_um=3.2)
    summary = track_reconstruction(video, TrackingSettings.preset("larva")).summary
    assert summary["length_um"].tolist() == pytest.approx([300], rel=0.05)


@pytest.mark.parametrize("value", [10, np.nan, np.inf, -10])
def test_a_picture_of_one_value_holds_no_animal(value):
    grid = Grid((64, 64), (0, 0), 10)
    image = TiledImage.from_dense(grid, np.full(grid.shape, value, np.float32))
    assert all(blob.rejection for blob in detect(image, TrackingSettings()))


@pytest.mark.parametrize(("place", "level"), [(10, 0.15), (7, 0), (4, 0.12)])
def test_a_faint_stretch_does_not_make_two_animals_of_one(place, level):
    shading = np.where(np.abs(np.arange(61) / 3 - place) <= 1, level, 1).tolist()
    specimen = worms(*(crawler((600 * k, 0), 10 * k, shading=shading) for k in range(3)))
    summary = track_reconstruction(Video(specimen, np.arange(4), pixel_um=6.3)).summary
    assert summary["length_um"].tolist() == pytest.approx([1000] * 3, rel=0.08)


def test_two_larvae_in_single_file_stay_two():
    larvae = [crawler((0, x_um), 0, length_um=450, width_um=26) for x_um in (0, 480)]
    results = track_reconstruction(
        Video(worms(*larvae), [0], pixel_um=3.2), TrackingSettings.preset("mixed")
    )
    assert results.summary["length_um"].tolist() == pytest.approx([450, 450], rel=0.08)


def test_larvae_of_every_age_are_counted_among_adults_with_no_preset():
    sizes = [(1150, 75), (700, 40), (370, 19), (250, 14)]
    animals = [
        crawler((400 * k, 0), 0, length_um=length, width_um=width, speed_um_s=length / 5)
        for k, (length, width) in enumerate(sizes)
    ]
    specimen = Animals(animals, [eggs(TINY, 5)], pixel_um=3)
    results = track_reconstruction(Video(specimen, np.arange(4) / 3, pixel_um=6.3))
    assert results.summary["length_um"].tolist() == pytest.approx([1150, 700, 370, 250], rel=0.1)
    assert not results.warnings


def test_specks_as_wide_as_a_worm_neither_count_nor_split_it():
    places = [(y_um, x_um) for y_um in range(-2400, 2400, 600) for x_um in (-2000, 2000)]
    specks = [crawler(place, 0, length_um=480, width_um=50, speed_um_s=0) for place in places]
    adults = [crawler((y_um, 0), 0) for y_um in (-1000, 0)]
    summary = track_reconstruction(Video(worms(*specks, *adults), np.arange(6) / 2)).summary
    assert summary["length_um"].tolist() == pytest.approx([1000, 1000], rel=0.05)


def test_many_larvae_do_not_change_what_counts_as_one_adult():
    larvae = [crawler((y, -1800), 0, length_um=400, width_um=30) for y in range(-2500, 2500, 400)]
    adults = [crawler((0, 0), 0), crawler((100, 150), 80), crawler((1500, 0), 0)]
    tracks = track_reconstruction(Video(worms(*larvae, *adults), [0, 0.5])).tracks
    assert (tracks["x_um"] > -1000).sum() == 2 * 3
    assert len(tracks) == 2 * 16
