import numpy as np
import pytest

from gapless.optics.characterization.focus import find_focus, sag_um, sharpness, without_tilt

Z_UM = np.arange(-60.0, 61, 4)


def _peak(centre_um, sigma_um=10):
    return np.exp(-(((Z_UM - centre_um) / sigma_um) ** 2) / 2)


def test_sharpness_is_the_mean_square_gradient_and_knows_the_noises_part():
    assert sharpness(np.add.outer(3 * np.arange(40.0), 4 * np.arange(50.0)))[0] == 25
    pixels = np.random.default_rng(0).normal(0, 2, (200, 200))
    pixels[50:80, 50:80] += 100
    total, noise = sharpness(pixels)
    assert noise == pytest.approx(4 * 2**2, rel=0.04)
    assert total - noise == pytest.approx(120 * 100**2 / 199**2, rel=0.04)


def test_focus_and_depth_are_found_between_the_planes():
    focus = find_focus(Z_UM, _peak(7.3))
    assert (focus.best_um, focus.astigmatism_um) == pytest.approx((7.3, 0), abs=0.2)
    assert focus.depth_um == pytest.approx(23.55, rel=0.01)


def test_with_astigmatism_best_focus_is_the_dip_between_the_peaks():
    focus = find_focus(Z_UM, _peak(-11) + 0.8 * _peak(21))
    assert (focus.best_um, focus.astigmatism_um) == pytest.approx((6, 31.5), abs=0.7)
    assert focus.depth_um > 50


def test_a_small_side_peak_is_no_second_focus():
    assert find_focus(Z_UM, _peak(0) + 0.2 * _peak(45, 4)).best_um == pytest.approx(0, abs=0.1)


def test_what_the_stack_does_not_reach_is_not_invented():
    assert np.isnan(find_focus(Z_UM, _peak(70)).best_um)
    assert np.isnan(find_focus(Z_UM[:1], np.ones(1)).best_um)
    near_the_end = find_focus(Z_UM, _peak(51))
    assert near_the_end.best_um == pytest.approx(51, abs=0.3)
    assert np.isnan(near_the_end.depth_um)


def test_curvature_is_told_from_tilt_unless_the_points_cannot():
    points_um = (np.argwhere(np.ones((4, 3))) - (1.5, 1)) * 3000
    focus_um = 12 + points_um @ (0.002, -0.001) + 30 * (points_um**2).sum(axis=1) / 6000**2
    flattened_um, slope = without_tilt(points_um, focus_um)
    assert slope == pytest.approx((0.002, -0.001))
    assert flattened_um == pytest.approx(flattened_um[::-1])
    focus_um[:2] = np.nan
    assert sag_um(points_um, focus_um, 6000) == pytest.approx(30)
    square = [3, 4, 6, 7]
    assert np.isnan(sag_um(points_um[square], focus_um[square], 6000))
