import numpy as np
import pytest
from scipy import ndimage, stats

from gapless.drivers.simulation import (
    Imager,
    ImagingSettings,
    Sprite,
    StillSpecimen,
    make_specimen,
    truth_image,
)
from gapless.errors import GaplessError
from gapless.optics import Doe, Grid, Instrument, sensor_origins_um, sensor_to_sample
from support.instruments import SMALL, TINY

ONE_COPY = Instrument(doe=Doe(spots_um=[(0, 0)], weights=[1])).with_array(1, 1)


def _pixel_centres_um(instrument, step=1):
    offsets = np.moveaxis(np.indices(instrument.sensor_shape), 0, -1)[::step, ::step]
    return sensor_origins_um(instrument)[:, :, None, None] + offsets * instrument.pixel_um


def _evaluated(sprites, points_um):
    total = np.zeros(points_um.shape[:-1])
    for sprite in sprites:
        where = np.moveaxis(sprite.grid.to_pixels(points_um), -1, 0)
        total += ndimage.map_coordinates(sprite.pixels, where, order=1, mode="grid-constant")
    return total


def _dot(at_um=(0, 0), sigma_um=3.0):
    line = np.arange(-30, 31) * 0.5 / sigma_um
    pixels = 100 * np.exp(-(line[:, None] ** 2 + line**2) / 2)
    return StillSpecimen([Sprite.centred(pixels.astype(np.float32), at_um, 0.5)])


def _moments_um(instrument, specimen, **changes):
    """The sum, the centroid and the variances of the light, at the sample's scale."""
    light = Imager(instrument, specimen, ImagingSettings(**changes)).light()
    points_um, counts = _pixel_centres_um(instrument)[light != 0], light[light != 0]
    points_um /= instrument.magnification
    mean_um = np.average(points_um, axis=0, weights=counts)
    variance = np.average((points_um - mean_um) ** 2, axis=0, weights=counts)
    return counts.sum(), mean_um, variance


@pytest.mark.parametrize(
    ("instrument", "step"),
    [(TINY, 1), (TINY.with_binning(1), 5), (TINY.with_binning(3).with_array(1, 2), 1), (SMALL, 13)],
)
def test_the_light_is_the_forward_model_evaluated_plainly(instrument, step):
    rng = np.random.default_rng(0)
    size = 900 if instrument is SMALL else 200
    texture = ndimage.gaussian_filter(rng.random((size, size + 30)), 2) > 0.5
    pixels = ndimage.gaussian_filter(texture * np.float32(20), 1)
    sprites = [Sprite.centred(pixels, at_um, 1.584) for at_um in ((-40, 90), (133, -201))]
    seen_um = sensor_to_sample(instrument, _pixel_centres_um(instrument, step))
    expected = _evaluated(sprites, seen_um) @ instrument.doe.weights
    light = Imager(instrument, StillSpecimen(sprites)).light()[..., ::step, ::step]
    assert expected.max() > 20
    assert np.abs(light - expected).max() < 0.2


def test_the_truth_is_the_specimen_at_the_grids_pixels():
    worms, grid = make_specimen("worms", TINY, count=3), Grid((300, 333), (-240, -250), 1.584)
    points_um = grid.to_um(np.moveaxis(np.indices(grid.shape), 0, -1))
    expected = _evaluated(worms.sprites(2.0), points_um)
    assert expected.max() > 5
    assert np.abs(truth_image(worms, 2.0, grid).dense() - expected).max() < 1e-3


def test_a_coarse_truth_is_the_mean_of_the_fine_one():
    worms, grid = make_specimen("worms", SMALL, count=1), Grid((3200, 3200), (-2500, -2500), 1.584)
    expected = truth_image(worms, 0, grid).binned(8).dense()
    error = truth_image(worms, 0, grid.coarser(8)).dense() - expected
    assert np.linalg.norm(error) < 0.07 * np.linalg.norm(expected)
    assert abs(error.sum()) < 0.005 * expected.sum()


def test_dark_noise_is_gaussian_out_to_its_tails():
    settings = ImagingSettings(black_level=100, read_noise=5, gain=2)
    pixels = Imager(SMALL, StillSpecimen(), settings).frame().pixels
    assert (pixels.mean(), pixels.std()) == pytest.approx((100, 10), abs=0.02)
    expected = pixels.size * 2 * stats.norm.sf(3.95)
    assert (np.abs(pixels - 100.0) >= 40).sum() == pytest.approx(expected, rel=0.2)


def test_lit_pixels_have_shot_noise_too():
    flat = StillSpecimen([Sprite.centred(np.full((900, 1100), 100, np.float32), (0, 0), 1.584)])
    pixels = Imager(ONE_COPY, flat).frame().pixels
    assert pixels.mean() == pytest.approx(104, abs=0.02)
    assert pixels.var() == pytest.approx(1 + 100 * 0.05 + 1 / 12, rel=0.02)


def test_a_frame_depends_only_on_seed_number_and_time():
    worms = make_specimen("worms", TINY)
    imager = Imager(TINY, worms)
    first, other = imager.frame(3, 1.0).pixels, imager.frame(4, 1.0).pixels
    assert (first == Imager(TINY, worms).frame(3, 1.0).pixels).all()
    assert (first != other).mean() > 0.5
    assert (first != Imager(TINY, worms, seed=1).frame(3, 1.0).pixels).mean() > 0.5


@pytest.mark.parametrize(("bits", "dtype"), [(8, np.uint8), (12, np.uint16)])
def test_long_exposures_saturate(bits, dtype):
    imager = Imager(ONE_COPY, _dot(), ImagingSettings(exposure_ms=500, bits=bits))
    frame = imager.frame().pixels
    assert frame.dtype == dtype
    assert set(frame[imager.light() > 1.2 * 2**bits]) == {2**bits - 1}


def test_exposure_gain_and_illumination_scale_the_light():
    total = _moments_um(ONE_COPY, _dot())[0]
    scaled = _moments_um(ONE_COPY, _dot(), exposure_ms=10, gain=3, illumination=0.25)[0]
    assert scaled == pytest.approx(1.5 * total)
    assert not Imager(ONE_COPY, _dot(), ImagingSettings(illumination=0)).light().any()


def test_hot_pixels_are_the_same_in_every_frame():
    imager = Imager(TINY, StillSpecimen(), ImagingSettings(hot_pixels=7))
    for pixels in imager.frame(0).pixels, imager.frame(1).pixels, imager.dark(2):
        assert np.flatnonzero(pixels > 20).tolist() == sorted(imager.hot_pixels)


@pytest.mark.parametrize("focus_um", [15, -60, 300])
def test_defocus_blurs_without_moving_or_losing_light(focus_um):
    total, centre_um, variance = _moments_um(ONE_COPY, _dot((31.3, -7.7)))
    blurred = _moments_um(ONE_COPY, _dot((31.3, -7.7)), focus_um=focus_um)
    assert blurred[0] == pytest.approx(total, rel=0.005)
    assert blurred[1] == pytest.approx(centre_um, abs=0.05)
    assert blurred[2] - variance == pytest.approx((0.1 * focus_um) ** 2, rel=0.04)


def test_curvature_tilt_and_astigmatism_move_the_focus():
    at_um = ONE_COPY.hull_um / 2 / ONE_COPY.magnification / 2  # halfway to the corner
    optics = {"field_curvature_um": 200, "astigmatism_um": 160, "tilt": (0.01, 0)}
    sharp = _moments_um(ONE_COPY, _dot(at_um))[2]
    seen = _moments_um(ONE_COPY, _dot(at_um), focus_um=50 + 20 + 0.01 * at_um[0], **optics)[2]
    assert seen - sharp == pytest.approx((0, (0.1 * 40) ** 2), abs=0.8)


def test_vignetting_grows_with_the_square_of_the_radius():
    at_um = ONE_COPY.hull_um / 2 / ONE_COPY.magnification * 0.8
    total, dimmed = (_moments_um(ONE_COPY, _dot(at_um), vignetting=v)[0] for v in (0, 0.5))
    assert dimmed / total == pytest.approx(1 - 0.5 * 0.8**2, rel=1e-3)


def test_bandwidth_smears_a_copy_along_its_shift():
    instrument = ONE_COPY.replace(doe=Doe(spots_um=[(0, 4000)], weights=[1]))
    dot = _dot((0, 4000 / instrument.magnification))
    total, _, variance = _moments_um(instrument, dot)
    smeared = _moments_um(instrument, dot, bandwidth_nm=10)
    length_um = 4000 * 10 / 515 / instrument.magnification
    assert smeared[0] == pytest.approx(total, rel=0.005)
    assert smeared[2] - variance == pytest.approx((0, length_um**2 / 12), abs=1)


def test_chromatic_focus_leaves_a_sharp_peak_on_heavy_tails():
    instrument = ONE_COPY.replace(doe=Doe(spots_um=[(0, 4000)], weights=[1]))
    dot = _dot((0, 4000 / instrument.magnification))

    def profile(**changes):
        imager = Imager(instrument, dot, ImagingSettings(bandwidth_nm=55, **changes))
        light = imager.light()[0, 0]
        return light[len(light) // 2] / light.max()

    even, peaked = profile(), profile(chromatic_focus_um_nm=20)
    assert (peaked > 0.5).sum() < (even > 0.5).sum() / 5
    assert (peaked > 0.02).sum() > 5 * (peaked > 0.5).sum()


def test_a_picture_of_integers_loses_no_light_in_a_blur():
    sprite = Sprite(Grid((4, 4), (0, 0), 1.584), np.full((4, 4), 3, np.uint8))
    assert _moments_um(ONE_COPY, StillSpecimen([sprite]), spot_um=2)[0] == pytest.approx(
        48, rel=0.01
    )
    with pytest.raises(GaplessError, match="grey values"):
        Sprite.centred(np.ones((4, 4, 3)), (0, 0), 1)
