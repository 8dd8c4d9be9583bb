import functools

import numpy as np
import pytest
from scipy import ndimage

from gapless.recon.background.motion import STILL, BackgroundFollower, Motion, registered

SHAPE = (2, 2, 200, 220)
PATTERN = np.random.default_rng(0).normal(0, 0.4, SHAPE) + np.random.default_rng(1).normal(
    5, 0.4, (2, 2, 1, 220)
)
PATTERN.reshape(-1)[::1777] += 120


def rims(motion=STILL, walls=False):
    """Overlapping bright rims, drawn exactly at any drift."""
    y, x = np.indices(SHAPE[2:]) - np.array(motion[1:])[:, None, None]
    light = np.zeros(SHAPE)
    for sensor, rng in zip(np.ndindex(2, 2), np.random.default_rng(2).spawn(4), strict=True):
        for centre_y, centre_x in rng.uniform(0, 210, (16, 2)):
            off_rim = x - centre_x if walls else np.hypot(y - centre_y, x - centre_x) - 60
            light[sensor] += 12 * np.exp(-(off_rim**2) / 6)
    return motion.lamp * light


def noisy(light, seed=0):
    rng = np.random.default_rng([seed, 7])
    noise = rng.normal(0, 1, SHAPE) + rng.normal(0, 0.3, (*SHAPE[:3], 1))
    return np.clip(light + PATTERN + noise + 0.5, 0, 255).astype(np.uint8)


@functools.cache
def follower():
    return BackgroundFollower(np.float32(rims() + PATTERN))


@pytest.mark.parametrize(
    "motion", [STILL, Motion(1.02, 0.3, -0.5), Motion(0.9, -1.6, 2.2), Motion(0.6, 4.4, -3.8)]
)
def test_the_lamp_and_the_drift_are_measured_past_animals_and_the_sensors_pattern(motion):
    light = rims(motion)
    texture = ndimage.gaussian_filter(np.random.default_rng(3).uniform(0, 80, light.shape), 1.5)
    light[:, :, 60:120] += texture[:, :, 60:120]
    measured = follower().measure(noisy(light) + np.uint8(3))
    assert measured.lamp == pytest.approx(motion.lamp, abs=0.006)
    assert measured[1:] == pytest.approx(motion[1:], abs=0.025)


def test_sensors_that_delivered_nothing_are_left_out():
    missing = np.array([[True, True], [True, False]])
    pixels = noisy(rims(Motion(1, 1, -1))) * ~missing[..., None, None]
    assert follower().measure(pixels, missing) == pytest.approx((1, 1, -1), abs=0.04)
    assert follower().measure(pixels, np.ones((2, 2), bool)) == STILL


def test_straight_walls_show_the_drift_across_them():
    walls = BackgroundFollower(rims(walls=True) + PATTERN)
    measured = walls.measure(noisy(rims(Motion(1, 0, 1.4), walls=True)))
    assert (measured.lamp, measured.drift_x_px) == pytest.approx((1, 1.4), abs=0.03)
    assert abs(measured.drift_y_px) < 1


@pytest.mark.parametrize("counts", [PATTERN, np.zeros(SHAPE), noisy(0, 1)])
def test_a_background_without_structure_is_taken_as_it_stands(counts):
    assert BackgroundFollower(counts).measure(noisy(rims())) == (1, 0, 0)


def test_sensors_too_small_for_a_patch_are_taken_as_they_stand():
    pixels = noisy(rims())[..., :16, :16]
    assert BackgroundFollower(pixels).measure(pixels) == STILL


def test_a_chip_that_has_moved_out_of_reach_is_not_located():
    assert follower().locate(noisy(rims(Motion(1, 25, -14)))) is None


def test_registering_undoes_the_motion_and_leaves_hot_pixels_in_place():
    motion, hot = Motion(1.1, 1.4, -0.7), np.zeros(SHAPE[2:])
    hot[50, 60] = hot[121, 33] = 150
    error = registered(rims(motion)[0, 0] + 5 + hot, motion) - (rims()[0, 0] + 5 + hot)
    assert error[3:-3, 3:-3].std() < 0.15
    assert np.abs(error[3:-3, 3:-3]).max() < 4
