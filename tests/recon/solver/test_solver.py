"""The solver against the simulator's truth. Tests that take `backend` run on every back end."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from PIL import Image
from scipy import ndimage
from skimage import data as pictures

from gapless import GaplessError
from gapless.drivers.simulation import (
    Animals,
    Imager,
    ImagingSettings,
    Sprite,
    StillSpecimen,
    Worm,
    debris,
    make_specimen,
    pillars,
    truth_image,
)
from gapless.optics import (
    Bounds,
    Spectrum,
    copies_seen,
    field_grid,
    load_instrument,
    sample_to_sensor,
)
from gapless.optics.geometry import sensor_at
from gapless.recon import Reconstructor, SolverSettings, coverage_map
from gapless.recon.backends.tiling import TileSet
from gapless.recon.solver.copies import fine_model
from gapless.recon.solver.followed_region import FollowedRegion
from gapless.recon.solver.footprint import Footprint
from gapless.recon.solver.level import Level
from gapless.storage import Frame
from support.instruments import SMALL, TINY, misaligned
from support.scoring import nrmse, scores

WORMS = make_specimen("worms", SMALL, seed=3)


def film(specimen, instrument=SMALL, t_s=0.0, **imaging):
    return Imager(instrument, specimen, ImagingSettings(**imaging)).frame(round(t_s * 120), t_s)


@cache
def worms_frame():
    return film(WORMS)


def solve(frame, backend="cpu", instrument=SMALL, **settings):
    return Reconstructor(instrument, SolverSettings(**settings), backend).reconstruct(frame)


def assert_true_to(specimen, result, error=0.1, ghosts=0.005):
    measured = scores(result, specimen)
    assert measured[0] <= error
    assert measured[1] <= ghosts


def light_near(image, at_um, radius_px=24):
    top, left = np.rint(image.grid.to_pixels(at_um)).astype(int) - radius_px
    return image.crop(top, left, 2 * radius_px, 2 * radius_px).sum()


def blob(at_um, peak, sigma_px):
    pixels = np.zeros((41, 41), np.float32)
    pixels[20, 20] = 2 * np.pi * sigma_px**2 * peak
    return Sprite.centred(
        ndimage.gaussian_filter(pixels, sigma_px), at_um, field_grid(SMALL).pixel_um
    )


def test_worms_come_back_at_their_brightness_and_can_be_trusted(backend):
    result = solve(worms_frame(), backend)
    assert_true_to(WORMS, result, 0.08, 0.003)
    truth = truth_image(WORMS, 0.0, result.image.grid)
    assert nrmse(result.image, truth, fit_gain=False) < 0.09
    assert result.image.tiles.min() >= 0
    quality = result.quality
    assert quality.converged
    assert quality.warnings == ()
    assert quality.unexplained_light < 0.03
    lit_share = (truth.tiles > 1).sum() / np.prod(truth.grid.shape)
    assert lit_share < quality.lit_share < 2 * lit_share


@pytest.mark.parametrize(
    ("name", "options", "error", "ghosts"),
    [
        ("worms", {"brightness": 1 / 3}, 0.2, 0.02),
        ("worms", {"brightness": 8}, 0.08, 0.003),
        ("worms", {"count": 15}, 0.1, 0.006),
        ("beads", {}, 0.15, 0.03),
    ],
)
def test_one_set_of_settings_serves_every_specimen(name, options, error, ghosts):
    specimen = make_specimen(name, SMALL, seed=5, **options)
    assert_true_to(specimen, solve(film(specimen)), error, ghosts)


def test_beads_that_few_copies_see_are_not_traded_for_ghosts():
    instrument = SMALL.with_array(3, 3)
    specimens = [make_specimen("beads", instrument, seed=seed) for seed in range(4)]
    ghosts = [
        scores(solve(film(each, instrument), instrument=instrument), each)[1] for each in specimens
    ]
    assert np.mean(ghosts) < 0.006


def test_a_mask_that_lights_most_sensor_pixels():
    specimen = make_specimen("mask", SMALL, seed=5)
    frame = film(specimen)
    assert (frame.pixels > 8).mean() > 0.4
    assert_true_to(specimen, solve(frame), 0.13, 0.02)


def test_thresholds_follow_the_noise_not_the_counts(backend):
    frame = worms_frame()
    scaled = Frame(frame.pixels.astype(np.uint16) * 16 + 900)
    ratio = solve(scaled, backend).image.tiles.sum() / solve(frame, backend).image.tiles.sum()
    assert ratio == pytest.approx(16, rel=0.002)


def test_each_sensor_may_have_its_own_black_level():
    offsets = np.array([[0, 7], [3, 20]], np.uint8)[..., None, None]
    assert_true_to(WORMS, solve(Frame(worms_frame().pixels + offsets)), 0.08, 0.003)


def test_a_photograph_keeps_its_faint_parts(tmp_path):
    Image.fromarray(pictures.cell()).save(tmp_path / "cell.png")
    specimen = make_specimen(tmp_path / "cell.png", SMALL)
    assert_true_to(specimen, solve(film(specimen)), 0.1, 0.01)


@pytest.mark.parametrize("read_noise", [0.0, 1.0, 3.0])
def test_an_empty_field_comes_out_empty(backend, read_noise):
    result = solve(film(StillSpecimen([]), read_noise=read_noise, black_level=15), backend)
    assert np.count_nonzero(result.image.tiles) < 100
    assert result.quality.warnings == ()


def test_a_faint_speck_survives_beside_bright_worms():
    at_um = (900.0, -2100.0)
    speck = blob(at_um, peak=3, sigma_px=3)
    specimen = make_specimen("worms", SMALL, seed=3, brightness=6).among(StillSpecimen([speck]))
    found = light_near(solve(film(specimen)).image, at_um)
    assert found == pytest.approx(speck.pixels.sum(), rel=0.4)


def test_debris_is_kept_with_the_worms():
    specimen = WORMS.among(debris(SMALL, 40))
    assert_true_to(specimen, solve(film(specimen)), 0.1, 0.01)


def test_worms_across_the_edge_of_the_hull():
    y_um, x_um = SMALL.hull_um / 2 / SMALL.magnification
    paths_um = [
        [(y_um, 300), (2 * y_um, 900)],
        [(-y_um, -1500), (-2 * y_um, -1400)],
        [(-500, x_um), (0, 2 * x_um)],
        [(1400, -x_um), (1000, -2 * x_um)],
    ]
    specimen = Animals([Worm(path_um=path) for path in paths_um])
    assert_true_to(specimen, solve(film(specimen)))


def test_saturated_pixels_are_lower_bounds(backend):
    """The bright zero order saturates, so only the other copies know the brightness."""
    instrument = SMALL.replace(doe=SMALL.doe.replace(weights=(1.0,) * 14 + (3.5,)))
    at_um = (-1620.0, -1620.0)
    assert copies_seen(instrument, at_um) > 1
    spot = blob(at_um, peak=200, sigma_px=5)
    frame = film(StillSpecimen([spot]), instrument)
    assert (frame.pixels == 255).sum() > 100
    result = solve(frame, backend, instrument)
    assert result.image.tiles.max() == pytest.approx(200, rel=0.07)
    assert_true_to(StillSpecimen([spot]), result, 0.05, 0.01)


@pytest.mark.parametrize(("bits", "offset"), [(8, 3), (12, 200)])
def test_heavy_saturation_is_named_and_handled_alike_under_a_ceiling_below_full_scale(bits, offset):
    gain = 2 ** (bits - 8)
    frame = film(WORMS, exposure_ms=150, bits=bits, gain=gain, black_level=10 * gain + offset)
    full, lowered = solve(frame), solve(Frame(frame.pixels - offset))
    (warning,) = lowered.quality.warnings
    assert "saturated" in warning
    assert nrmse(lowered.image, full.image, fit_gain=False) < 0.005


def test_hot_pixels_are_unknown(backend):
    pixels = worms_frame().pixels.copy()
    rng = np.random.default_rng(0)
    pixels.flat[rng.integers(pixels.size, size=500)] = rng.integers(100, 256, 500)
    assert_true_to(WORMS, solve(Frame(pixels), backend), 0.08, 0.003)
    believed = solve(Frame(pixels), backend, ignore_hot_pixels=False)
    assert scores(believed, WORMS)[0] > 0.1


@pytest.mark.parametrize("flagged", [True, False])
def test_a_dead_sensor_leaves_no_ghosts_and_is_named(backend, flagged):
    missing = np.array([[False, True], [False, False]])
    paths_um = [[(-500, 0), (400, 0)], [(0, 900), (0, 1800)]]
    specimen = Animals([Worm(path_um=path, length_um=400) for path in paths_um])
    midlines_um = specimen.midlines(0.0)
    assert (sensor_at(SMALL, sample_to_sensor(SMALL, midlines_um)) == 1).any()
    assert copies_seen(SMALL, midlines_um, missing).min() > 0
    pixels = film(specimen).pixels.copy()
    pixels[missing] = (
        np.random.default_rng(0).integers(256, size=pixels.shape[2:]) if flagged else 0
    )
    result = solve(Frame(pixels, missing=missing if flagged else None), backend)
    assert_true_to(specimen, result, 0.12, 0.01)
    (warning,) = result.quality.warnings
    assert "Sensor (0, 1) delivers no image" in warning
    assert "blind" in warning


def test_a_frame_with_no_sensor_at_all_is_empty(backend):
    result = solve(replace(worms_frame(), missing=np.ones((2, 2), bool)), backend)
    assert len(result.image.tiles) == 0
    assert "100.0% of the field blind" in result.quality.warnings[0]


def test_coverage_map_shows_what_a_dead_sensor_blinds():
    grid, whole = coverage_map(SMALL)
    _, without = coverage_map(SMALL, np.array([[True, False], [False, False]]))
    inside = (np.abs(grid.to_um(np.moveaxis(np.indices(grid.shape), 0, -1))) < 1400).all(axis=-1)
    assert whole[inside].min() >= 1
    blinded = np.argwhere((whole > 0) & (without == 0))
    assert len(blinded) > 0.1 * whole.size
    assert (grid.to_um(blinded) < 500).all()


def test_a_background_removes_what_is_static(backend):
    static = pillars(SMALL)
    reconstructor = Reconstructor(SMALL, backend=backend)
    clean = film(static, read_noise=0, counts_per_electron=0, gain=64, bits=16, black_level=0)
    reconstructor.background = clean.pixels / np.float32(64) + 4
    assert_true_to(WORMS, reconstructor.reconstruct(film(WORMS.among(static))), 0.1, 0.01)


def test_a_specimen_too_dense_is_called_so():
    (warning,) = solve(film(make_specimen("worms", SMALL, count=120))).quality.warnings
    assert "too dense" in warning


def test_a_misfit_is_stated_with_what_to_check():
    wrong = SMALL.replace(doe=SMALL.doe.replace(affine=((1, 0), (0, 1))))
    quality = solve(worms_frame(), instrument=wrong).quality
    (warning,) = quality.warnings
    assert f"{quality.unexplained_light:.0%} of the light is unexplained" in warning
    assert quality.unexplained_light > 0.1


def test_the_priors_are_the_users_to_set():
    def roughness(result):
        return np.abs(np.diff(result.image.tiles)).sum()

    default = solve(worms_frame())
    assert roughness(solve(worms_frame(), tv=0)) > 1.2 * roughness(default)
    assert roughness(solve(worms_frame(), tv=10)) < 0.9 * roughness(default)
    assert (solve(worms_frame(), l1=0).image.tiles > 0).sum() > 1.2 * (
        default.image.tiles > 0
    ).sum()
    assert solve(worms_frame(), non_negative=False, l1=0.1, tv=0).image.tiles.min() < -0.5


@pytest.mark.parametrize("gap_s", [1 / 120, 0.25, 5])
def test_a_warm_start_leaves_no_trails(backend, gap_s):
    reconstructor = Reconstructor(SMALL, backend=backend)
    reconstructor.reconstruct(worms_frame())
    frame = film(WORMS, t_s=gap_s)
    assert_true_to(WORMS, reconstructor.preview(frame), 0.25, 0.02)
    assert_true_to(WORMS, reconstructor.refine(frame), 0.08, 0.003)


def test_a_warm_start_finds_a_small_newcomer_and_forgets_it_again():
    at_um = (900.0, -2100.0)
    newcomer = blob(at_um, peak=10, sigma_px=3)
    reconstructor = Reconstructor(SMALL)
    reconstructor.reconstruct(worms_frame())
    image = reconstructor.reconstruct(film(WORMS.among(StillSpecimen([newcomer])))).image
    assert light_near(image, at_um) == pytest.approx(newcomer.pixels.sum(), rel=0.2)
    assert light_near(reconstructor.reconstruct(worms_frame()).image, at_um) == 0


@pytest.mark.parametrize("name", ["worms", "swimmers"])
def test_detail_that_is_carried_from_frame_to_frame_is_almost_as_true_as_a_lone_frames(name):
    specimen = make_specimen(name, SMALL, seed=3)
    imager, video = Imager(SMALL, specimen), Reconstructor(SMALL)
    for number in range(24):
        frame = imager.frame(number, number / 120)
        result = video.reconstruct(frame)
    assert scores(result, specimen)[0] <= 1.1 * scores(solve(frame), specimen)[0]


@pytest.mark.parametrize(("band_nm", "fps"), [(0, 60), (8, 120)])
def test_no_stripes_or_stale_detail_build_up_in_a_video_of_bright_animals(band_nm, fps):
    instrument = misaligned(load_instrument("fluorescence").with_array(2, 2))
    instrument = instrument.replace(spectrum=Spectrum(centre_nm=515, width_nm=band_nm))
    specimen = make_specimen("pharynges", instrument, seed=3, brightness=4)
    imager = Imager(instrument, specimen, ImagingSettings(bits=12))
    video = Reconstructor(instrument)
    results = [video.reconstruct(imager.frame(n, n / fps)) for n in range(round(0.3 * fps))]
    assert not any(result.quality.warnings for result in results)
    assert scores(results[-1], specimen)[0] <= 1.25 * scores(results[0], specimen)[0]


def test_the_detail_of_what_has_just_vanished_from_an_animal_goes_with_it():
    at_um = tuple(WORMS.midlines(0.0)[0, 32])
    video = Reconstructor(SMALL)
    spotted = video.reconstruct(
        film(WORMS.among(StillSpecimen([blob(at_um, peak=40, sigma_px=3)])))
    )
    frame = film(WORMS, t_s=1 / 120)
    first, then, true = (
        each.image.crop(*each.image.grid.to_pixels(at_um).astype(int) - 5, 10, 10).mean()
        for each in (spotted, video.reconstruct(frame), solve(frame))
    )
    assert abs(then - true) < 0.1 * (first - true)


def test_a_piece_that_one_copy_sees_goes_to_the_animal_that_it_continues():
    """In the last of these frames it would fit as well beside another worm."""
    instrument = load_instrument().with_array(3, 3)
    specimen = make_specimen("worms", instrument, seed=4, count=20)
    imager, video = Imager(instrument, specimen, seed=4), Reconstructor(instrument)
    for number in (22, 24, 26, 28, 30):
        frame = imager.frame(number, number / 10)
        result = video.reconstruct(frame)
    for each in (result, solve(frame, "cpu", instrument)):
        assert_true_to(specimen, each, 0.07, 0.002)


def test_an_animal_is_followed_between_two_looks_at_the_whole_field(backend):
    y_um, x_um = WORMS.truth(0.0).loc[0, ["y_um", "x_um"]]
    region, follower = Bounds.around(y_um, x_um, 400), Reconstructor(SMALL, backend=backend)
    follower.reconstruct_region(worms_frame(), region)
    frame = film(WORMS, t_s=0.04)
    part, whole = follower.reconstruct_region(frame, region).image, solve(frame).image
    top, left = whole.grid.to_pixels(region[:2]).astype(int)
    found, expected = (image.crop(top, left, 252, 252) for image in (part, whole))
    assert np.linalg.norm(found - expected) < 0.04 * np.linalg.norm(expected)


def test_a_followed_worm_keeps_its_head_as_it_leaves_the_tiles_that_it_lit():
    follower, fastest = Reconstructor(SMALL), WORMS.truth(0.0)["speed_um_s"].idxmax()
    for t_s in np.arange(12) / 20:
        frame, head_um = (
            film(WORMS, t_s=t_s),
            WORMS.truth(t_s).loc[fastest, ["head_y_um", "head_x_um"]],
        )
        part = follower.reconstruct_region(frame, Bounds.around(*head_um, 1500)).image
    whole = solve(frame).image
    assert light_near(part, head_um) == pytest.approx(light_near(whole, head_um), rel=0.05)


CROWD = make_specimen("worms", SMALL, seed=3, count=14)


def round_animal(specimen, animal, t_s=0.0, side_um=1500):
    return Bounds.around(*specimen.truth(t_s).loc[animal, ["y_um", "x_um"]], side_um)


def difference(part, whole, region):
    top, left, bottom, right = whole.grid.to_pixels(np.reshape(region, (2, 2))).astype(int).ravel()
    found, expected = (image.crop(top, left, bottom - top, right - left) for image in (part, whole))
    return np.linalg.norm(found - expected) / np.linalg.norm(expected)


@pytest.mark.parametrize("solve_region", [Reconstructor.refine, Reconstructor.reconstruct_region])
def test_the_light_of_animals_beyond_a_region_neither_spoils_it_nor_blames_the_calibration(
    solve_region,
):
    frame, reconstructor = film(CROWD), Reconstructor(SMALL)
    whole = reconstructor.reconstruct(frame).image
    for animal in range(len(CROWD.animals)):
        reconstructor.reset()
        part = solve_region(reconstructor, frame, region := round_animal(CROWD, animal))
        assert not part.quality.warnings
        assert difference(part.image, whole, region) < 0.05


def test_no_data_are_left_out_that_see_the_tiles_which_a_followed_animal_may_enter_next():
    previewer = Reconstructor(SMALL, backend="cpu")
    previewer.preview(film(CROWD))
    overview = previewer.overview()
    level = Level(overview.coarse.level.backend, SMALL, 1)
    model, lit = fine_model(level), overview.coarse.tiles_lit(level)
    for animal in range(len(CROWD.animals)):
        region = round_animal(CROWD, animal, side_um=600)
        followed = FollowedRegion(model, level, SolverSettings(), overview, region)
        ahead = Footprint(model, level.with_room(TileSet(level.backend, level.within(lit, region))))
        assert followed.fine.sensed.chosen[ahead.sensed.chosen].all()


def test_an_animal_is_followed_by_the_late_overviews_of_a_preview(backend):
    """The follower is given no background, and must never look at the whole field."""
    previewer, follower = (Reconstructor(SMALL, backend=backend) for _ in range(2))
    previewer.background = Imager(SMALL, pillars(SMALL)).light() + np.float32(4)
    assert previewer.overview() is None
    frames = [film(CROWD.among(pillars(SMALL)), t_s=n / 10) for n in range(9)]
    fastest, overviews = CROWD.truth(0.0)["speed_um_s"].idxmax(), []
    for frame in frames[:-2:2]:
        previewer.preview(frame)
        overviews += [previewer.overview()] * 2
    whole = previewer.reconstruct(frames[-1]).image
    for frame, overview in zip(frames[1:], overviews, strict=True):
        region = round_animal(CROWD, fastest, frame.t_s)
        part = follower.reconstruct_region(frame, region, overview)
        assert not part.quality.warnings
    assert difference(part.image, whole, region) < 0.08
    follower.background = previewer.background  # the live one changes every few seconds
    stalled = follower.reconstruct_region(replace(frame, t_s=1.3), region, overviews[-1])
    assert difference(stalled.image, whole, region) < 0.08
    assert follower.overview() is None


def test_a_followed_region_takes_a_new_background_at_once():
    follower, frame = Reconstructor(SMALL), worms_frame()
    assert follower.reconstruct_region(frame, region := round_animal(WORMS, 0)).image.tiles.any()
    follower.background = frame.pixels.astype(np.float32)
    assert not follower.reconstruct_region(replace(frame, t_s=0.01), region).image.tiles.any()


@pytest.mark.parametrize(
    ("instrument", "t_s"), [(SMALL, -5.0), (load_instrument().with_array(2, 2), 0.0)]
)
def test_an_overview_of_long_ago_or_of_other_optics_is_not_used(instrument, t_s):
    other, region = Reconstructor(instrument), round_animal(WORMS, 0)
    other.preview(film(make_specimen("beads", instrument), instrument, t_s=0.0))
    overview = other.overview()._replace(t_s=t_s)
    part = Reconstructor(SMALL).reconstruct_region(worms_frame(), region, overview).image
    assert difference(part, solve(worms_frame()).image, region) < 0.04


def test_previews_of_quick_animals_leave_no_light_on_wrong_copies():
    """Between two of these previews a pharynx moves by more than its width."""
    instrument = load_instrument("fluorescence").with_array(3, 3)
    specimen, live = make_specimen("pharynges", instrument, seed=0), Reconstructor(instrument)
    imager = Imager(instrument, specimen)
    previews = [live.preview(imager.frame(number, number / 5)) for number in range(11)]
    assert max(scores(preview, specimen)[1] for preview in previews) < 0.02


def test_a_prior_that_erases_the_specimen_is_blamed_before_the_calibration():
    (warning,) = solve(film(make_specimen("beads", SMALL)), l1=30).quality.warnings
    assert "lower --l1" in warning


def test_a_region_is_refined_like_the_whole(backend):
    y_um, x_um = WORMS.truth(0.0).loc[0, ["y_um", "x_um"]]
    reconstructor, frame = Reconstructor(SMALL, backend=backend), worms_frame()
    assert reconstructor.preview(frame).image.grid == field_grid(SMALL).coarser(8)
    part = reconstructor.refine(frame, (y_um - 200, x_um - 200, y_um + 200, x_um + 200)).image
    whole = reconstructor.refine(frame).image
    assert len(part.tiles) < len(whole.tiles) / 4
    top, left = whole.grid.to_pixels((y_um - 200, x_um - 200)).astype(int)
    expected = whole.crop(top, left, 252, 252)
    assert np.linalg.norm(part.crop(top, left, 252, 252) - expected) < 0.02 * np.linalg.norm(
        expected
    )
    assert len(reconstructor.refine(frame, (1e6, 1e6, 2e6, 2e6)).image.tiles) == 0


@pytest.mark.parametrize("instrument", [SMALL.with_binning(2), SMALL.with_array(1, 3)])
def test_other_binnings_and_grids(instrument):
    specimen = Animals([Worm(path_um=[(0, 0), (100, 900)])])
    assert_true_to(specimen, solve(film(specimen, instrument), instrument=instrument))


def test_the_published_method_recovers_a_worm_less_truly():
    specimen = make_specimen("worms", TINY, count=1)
    frame = film(specimen, TINY)
    published = scores(solve(frame, instrument=TINY, solver="paper"), specimen)[0]
    assert scores(solve(frame, instrument=TINY), specimen)[0] < published < 0.6


@pytest.mark.parametrize(
    ("pixels", "cause"),
    [(np.zeros((2, 2, 8, 8), np.uint8), "shaped"), (np.zeros(TINY.frame_shape), "float64")],
)
def test_a_frame_that_does_not_fit_is_refused(pixels, cause):
    with pytest.raises(GaplessError, match=cause):
        Reconstructor(TINY).preview(Frame(pixels))
