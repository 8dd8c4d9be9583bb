import numpy as np
import pytest
from scipy import ndimage

from gapless.optics.characterization.resolution import Element, finest_element

PIXEL_UM = 1.0
ELEMENTS = [Element(group, element) for group in (5, 6, 7) for element in range(1, 7)]


def _target(elements, blur_um=0.5, turn_degrees=0.0):
    """The elements in a shuffled grid, which is no real target's layout."""
    fine = np.zeros((2640, 2640), np.float32)
    for element, place in zip(elements, np.random.default_rng(0).permutation(18), strict=False):
        bar = element.period_um / 2 / PIXEL_UM * 4
        top, left = place // 3 * 440 + 12, place % 3 * 870 + 30
        for start in 0, 2, 4:
            across = np.arange(round(start * bar), round((start + 1) * bar))
            fine[top + across, left : left + round(5 * bar)] = 1
            fine[top : top + round(5 * bar), left + round(7 * bar) + across] = 1
    pixels = np.pad(fine.reshape(660, 4, 660, 4).mean(axis=(1, 3)), 30)
    pixels = ndimage.gaussian_filter(ndimage.rotate(pixels, turn_degrees, order=1), blur_um)
    noise = np.random.default_rng(1).normal(5, 1, pixels.shape)
    return (100 * pixels + noise).astype(np.float32)


@pytest.mark.parametrize(("count", "turn_degrees"), [(8, 0), (15, 0), (18, 2)])
def test_the_finest_element_present_is_found_and_no_finer(count, turn_degrees):
    pixels = _target(ELEMENTS[:count], turn_degrees=turn_degrees)
    assert finest_element(pixels, PIXEL_UM, 1, first_group=6) == ELEMENTS[count - 1]


@pytest.mark.parametrize("blur_um", [2, 3, 4])
def test_blur_sets_the_resolution_where_contrast_falls_to_a_tenth(blur_um):
    # A square wave's fundamental has the contrast 4/π · exp(−2π²σ² / period²).
    period_um = np.pi * blur_um * np.sqrt(2 / np.log(4 / np.pi / 0.1))
    finest = finest_element(_target(ELEMENTS, blur_um), PIXEL_UM, 1, first_group=5)
    assert period_um <= finest.period_um <= 1.27 * period_um


def test_noise_and_plain_shapes_are_no_bars():
    pixels = _target([])
    assert finest_element(pixels, PIXEL_UM, 1, 6) is None
    pixels[100:140, 100:140] += 100
    assert finest_element(pixels, PIXEL_UM, 1, 6) is None
    assert Element(8, 4).period_um == pytest.approx(2.76, abs=0.005)
