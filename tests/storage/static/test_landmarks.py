import functools

import numpy as np
import pytest
from scipy import ndimage

from gapless.storage.static.landmarks import Landmarks
from gapless.storage.static.posing import in_pose, undone, without_hot_pixels

STILL = (1, 0, 0)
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
    return motion[0] * light


def noisy(light, seed=0):
    rng = np.random.default_rng([seed, 7])
    noise = rng.normal(0, 1, SHAPE) + rng.normal(0, 0.3, (*SHAPE[:3], 1))
    return np.clip(light + PATTERN + noise + 0.5, 0, 255).astype(np.uint8)


@functools.cache
def landmarks():
    return Landmarks.of(rims() + PATTERN)


@pytest.mark.parametrize("motion", [STILL, (1.02, 0.3, -0.5), (0.9, -1.6, 2.2), (0.6, 4.4, -3.8)])
def test_the_pose_is_measured_past_animals_and_the_sensors_pattern(motion):
    light = rims(motion)
    texture = ndimage.gaussian_filter(np.random.default_rng(3).uniform(0, 80, light.shape), 1.5)
    light[:, :, 60:120] += texture[:, :, 60:120]
    found = landmarks().locate(noisy(light) + np.uint8(3), 1.0)
    assert found.shown.all()
    assert not landmarks().contradicted(found, None)
    offset, lamp, *shift_px = found.poses.mean(axis=0)
    assert lamp == pytest.approx(motion[0], abs=0.008)
    assert shift_px == pytest.approx(motion[1:], abs=0.025)
    assert offset == pytest.approx(3 + 5 * (1 - motion[0]), abs=0.1)


def test_each_sensor_has_its_own_pose():
    light = rims((1, 1, -1))
    light[0, 0], light[0, 1] = rims((1, -1, -1))[0, 0], 0
    found = landmarks().locate(noisy(light), 1.0)
    assert found.fits.all()
    assert found.shown.tolist() == [True, False, True, True]
    assert found.poses[[0, 3], 2] == pytest.approx([-1, 1], abs=0.04)


def test_straight_walls_show_the_drift_across_them():
    walls = Landmarks.of(rims(walls=True) + PATTERN)
    _, lamp, y, x = walls.locate(noisy(rims((1, 0, 1.4), walls=True)), 1.0).poses.mean(axis=0)
    assert (lamp, x) == pytest.approx((1, 1.4), abs=0.03)
    assert abs(y) < 1


@pytest.mark.parametrize("counts", [PATTERN, np.zeros(SHAPE), noisy(0, 1)])
def test_a_background_without_structure_is_taken_as_it_stands(counts):
    plain = Landmarks.of(counts)
    found = plain.locate(noisy(rims()), 1.0)
    assert (found.poses[:, 1:] == STILL).all()
    assert not plain.contradicted(plain.locate(noisy(0), 1.0), None)


def test_the_smallest_sensors_are_no_obstacle():
    pixels = noisy(rims())[..., :16, :17]
    poses = Landmarks.of(pixels).locate(pixels, 1.0).poses
    np.testing.assert_allclose(poses, [(0, *STILL)] * 4, atol=0.01)


def test_a_chip_that_has_moved_out_of_reach_contradicts_the_background():
    found = landmarks().locate(noisy(rims((1, 25, -14))), 1.0)
    assert landmarks().contradicted(found, None)
    assert not landmarks().contradicted(found, np.ones((2, 2), bool))


def test_a_pose_is_undone_without_smearing_hot_pixels():
    pose, image = np.float32([2, 1.1, 1.4, -0.7]), rims((1.1, 1.4, -0.7))[0, 0] + 2
    image[50, 60] = image[121, 33] = 250
    error = in_pose(without_hot_pixels(image, 2.0, 1.0), undone(pose)) - rims()[0, 0]
    assert error[3:-3, 3:-3].std() < 0.15
    assert np.abs(error[3:-3, 3:-3]).max() < 4
