import math

import numpy as np
import pytest
from scipy import ndimage

from gapless.optics import Instrument, Spectrum
from gapless.optics.characterization.beads import measure_beads, shift_px, width_through_band_px


def beads(sigma_px, count=150, peak=30, shift=(0, 0), seed=0):
    """On a black level, with noise in each pixel and each row."""
    points, rng = np.zeros((400, 500)), np.random.default_rng(seed)
    points.flat[rng.choice(points.size, count)] = peak * 2 * np.pi * sigma_px**2
    light = ndimage.shift(ndimage.gaussian_filter(points, sigma_px), shift)
    noise = np.random.default_rng([seed, round(100 * shift[1] ** 2)])
    light += noise.normal(4, 1, light.shape) + noise.normal(0, 0.3, (400, 1))
    return light.round().clip(0).astype(np.uint8)


@pytest.mark.parametrize(("sigma_px", "count", "peak"), [(1.2, 150, 30), (1.2, 30, 90), (3, 80, 9)])
def test_the_width_does_not_depend_on_the_number_or_the_brightness(sigma_px, count, peak):
    width_px = measure_beads(beads(sigma_px, count, peak)).width_px
    assert width_px == pytest.approx(2.355 * sigma_px, rel=0.07)


def test_noise_and_a_blank_image_have_no_width():
    assert math.isnan(measure_beads(beads(1, count=0)).width_px)
    assert math.isnan(measure_beads(np.zeros((50, 50), np.uint8)).width_px)


def test_a_wide_band_is_allowed_wider_beads():
    banded = Instrument(spectrum=Spectrum(centre_nm=530, width_nm=55))
    assert width_through_band_px(Instrument(), 5) == pytest.approx(5.1, abs=0.2)
    assert width_through_band_px(banded, 5) > 1.05 * width_through_band_px(Instrument(), 5)


def test_a_shift_is_found_in_any_direction_but_not_between_other_beads():
    assert shift_px(beads(1.2), beads(1.2, shift=(-30.3, 40.4)), 45) == pytest.approx(50.5, abs=0.1)
    assert math.isnan(shift_px(beads(1.2), beads(1.2, seed=1), 45))
