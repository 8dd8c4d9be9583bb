"""The sensors' wiring, places, gains, shading and blur, and the vignetting."""

import functools

import numpy as np
import pytest

from gapless.drivers.simulation import Imager, make_specimen
from gapless.optics import Shading, Vignetting, load_instrument
from gapless.optics.geometry import sensor_blurs_um, sensor_gains, sensor_poses, with_sensors
from gapless.optics.wiring import Wiring
from gapless.recon.calibration import calibrate_frames
from gapless.recon.calibration.jigsaw import neighbours, solve_jigsaw
from support.batch import knocked
from support.calibration import misplacement_px

DESIGN = load_instrument().with_array(2, 3)
TRUE = knocked(DESIGN, 1, 1.01)
UPRIGHT, IN_ORDER = np.zeros((6, 2), bool), np.arange(6)


@functools.cache
def beads(true=TRUE):
    return Imager(true, make_specimen("beads", true, count=400, brightness=2)).frame().pixels


@pytest.mark.parametrize(
    "wiring",
    [
        Wiring(np.array([5, 1, 2, 3, 4, 0]), UPRIGHT),
        Wiring(IN_ORDER, np.array([(0, 0), (1, 0), (0, 0), (0, 0), (1, 1), (0, 0)], bool)),
        Wiring(IN_ORDER, ~UPRIGHT),
        Wiring(IN_ORDER.reshape(3, 2).T.ravel(), UPRIGHT),
        Wiring(np.array([3, 4, 5, 0, 1, 2]), UPRIGHT),
        Wiring(np.array([4, 2, 5, 1, 0, 3]), np.array([(0, 1), (1, 0), (1, 1)] * 2, bool)),
    ],
    ids=["exchanged", "two flipped", "all turned", "by column", "rows reversed", "any"],
)
def test_any_wiring_is_found(wiring):
    found = calibrate_frames(DESIGN, wiring.inverse().arrange(beads()))
    assert found.instrument.wiring == wiring.on(DESIGN).wiring
    assert misplacement_px(found.instrument, TRUE) < 0.1
    assert "exchanged or flipped" in found.warnings[0]


def test_a_wiring_that_is_given_and_partly_right_is_completed():
    true = Wiring(np.array([1, 0, 2, 3, 4, 5]), np.arange(12).reshape(6, 2) == 1)
    given = Wiring(true.sources, UPRIGHT).on(DESIGN)
    found = calibrate_frames(given, true.inverse().arrange(beads()))
    assert found.instrument.wiring == true.on(DESIGN).wiring


@pytest.mark.parametrize("seed", range(5))
def test_any_order_is_assembled_from_most_of_its_seams_among_false_ones(seed):
    rng, shape = np.random.default_rng(seed), (5, 4)
    sources, (axis, first, second) = rng.permutation(20), neighbours(shape)
    evidence = rng.random((2, 20, 20)) * (rng.random((2, 20, 20)) < 0.1)
    evidence[axis, sources[first], sources[second]] = rng.permutation([0.0] + [2.0] * 30)
    layout = solve_jigsaw(evidence, shape)
    assert layout.sources.ravel().tolist() == sources.tolist()
    assert not layout.doubtful.any()


def test_false_seams_do_not_overrule_weak_ones_in_the_given_order():
    evidence, (axis, first, second) = (
        np.random.default_rng(0).random((2, 20, 20)) ** 60,
        neighbours((5, 4)),
    )
    evidence[axis, first, second] = 0.2
    assert solve_jigsaw(evidence, (5, 4)).sources.ravel().tolist() == list(range(20))


def test_gains_vignetting_shading_and_blurs_are_told_apart():
    gains, blurs_um = np.exp([0.05, -0.1, 0.1, 0, -0.08, 0.03]), np.array([0, 0, 6.0, 0, 4, 0])
    true = with_sensors(TRUE, gains=gains, blurs_um=blurs_um).replace(
        vignetting=Vignetting(radial=(-3.0,)), shading=Shading(loss=(0.1, 0.2))
    )
    found = calibrate_frames(DESIGN, beads(true)).instrument
    assert sensor_gains(found) == pytest.approx(gains, abs=0.06)
    assert found.vignetting.transmission(true.hull_um / 2) == pytest.approx(0.69, abs=0.06)
    assert found.shading.loss == pytest.approx(true.shading.loss, abs=0.03)
    assert sensor_blurs_um(found) == pytest.approx(blurs_um, abs=1.5)


@functools.cache
def worms():
    imager = Imager(TRUE, make_specimen("worms", TRUE, count=12))
    return np.stack([imager.frame(n, 3.0 * n).pixels for n in range(3)])


@pytest.mark.parametrize("fault", ["frozen", "covered", "bright"])
def test_a_bad_sensor_does_not_spoil_the_others_calibration(fault):
    pixels = worms().copy()
    pixels[:, 0, 1] = {
        "frozen": pixels[0, 0, 1],
        "covered": np.random.default_rng(0).normal(4.5, 1, pixels[:, 0, 1].shape).clip(0),
        "bright": (4 * pixels[:, 0, 1].astype(int)).clip(0, 255),
    }[fault]
    found = calibrate_frames(DESIGN, pixels, whole_field=False)
    assert misplacement_px(found.instrument, TRUE, unplaced=[1]) < 0.15
    assert found.instrument.wiring == ()
    assert np.delete(sensor_gains(found.instrument), 1) == pytest.approx(1, abs=0.04)


def test_worms_place_two_sensors_that_are_as_far_out_as_can_be():
    pair = DESIGN.with_array(1, 2)
    poses = np.array([(250, 250, np.deg2rad(0.75)), (-250, -250, np.deg2rad(-0.75))])
    true = with_sensors(knocked(pair, 1, 1.01), poses, np.array([1.1, 1 / 1.1]))
    imager = Imager(true, make_specimen("worms", true, count=10))
    found = calibrate_frames(pair, [imager.frame(n, 3.0 * n) for n in range(4)], whole_field=False)
    assert misplacement_px(found.instrument, true) < 0.15
    assert sensor_gains(found.instrument) == pytest.approx(sensor_gains(true), rel=0.03)
    assert sensor_poses(found.instrument)[:, 2] == pytest.approx(poses[:, 2], abs=2e-4)
    assert found.warnings == ()
