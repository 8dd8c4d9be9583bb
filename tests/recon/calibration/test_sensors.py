"""Sensors out of place, their gains and the vignetting."""

import functools

import numpy as np
import pytest

from gapless.drivers.simulation import Imager, make_specimen
from gapless.optics import Spectrum, Vignetting, load_instrument
from gapless.optics.geometry import sensor_gains, sensor_poses, to_built, with_sensors
from gapless.recon.calibration import WiringError, calibrate_frames
from gapless.recon.calibration.fit import fit_geometry
from gapless.recon.calibration.matching import Matches
from gapless.recon.calibration.photometry import fit_photometry
from gapless.recon.calibration.spots import misplacement_px, sample_copies
from support.batch import knocked

DESIGN = load_instrument().with_array(3, 3)
IDEAL = knocked(DESIGN, 1, 1.01)
SHADED = Vignetting(centre=(0.03, -0.05), radial=(-2.0, -8.0))


def mounted(instrument, shift_um=100, turn_deg=0.3, gain=0.05):
    rng = np.random.default_rng(2)
    errors = rng.normal(size=(len(sensor_gains(instrument)), 4))
    errors -= errors.mean(axis=0)
    poses = errors[:, :3] * (shift_um, shift_um, np.deg2rad(turn_deg))
    return with_sensors(instrument, poses, np.exp(gain * errors[:, 3]))


def ratios(instrument, matches):
    ends_um = np.stack([matches.from_um, matches.to_um], axis=1)
    light = instrument.vignetting.transmission(to_built(instrument, matches.sensors, ends_um))
    light *= sensor_gains(instrument)[matches.sensors]
    light *= np.array(instrument.doe.weights)[matches.pairs]
    return light[:, 1] / light[:, 0]


def measured(true):
    """Matches with 0.1 pixel and 2% of noise, of which one in ten is false."""
    sensors, from_um, to_um, pairs = sample_copies(true, 12_000)
    count, rng = len(pairs), np.random.default_rng(0)
    wrong = 1 + 30 * (rng.random(count) < 0.1)
    to_um += rng.normal(0, 0.1 * true.pixel_um, (count, 2)) * wrong[:, None]
    rows, information = np.arange(count), np.tile(np.eye(2), (count, 1, 1))
    similarity, brightness = np.full(count, 0.95), rng.lognormal(0, 0.02 * wrong)
    matches = Matches(
        rows, 0 * rows, pairs, sensors, from_um, to_um, similarity, information, brightness
    )
    brightness *= ratios(true, matches)
    return matches


def fitted(matches, given=DESIGN):
    fit = fit_geometry(given, given, matches, (100, 30, 10, 3, 1, 0.3, 0.3))
    return fit, fit_photometry(given, fit.instrument, matches)


def test_noisy_matches_leave_an_ideal_array_exactly_ideal():
    fit, photometry = fitted(measured(IDEAL))
    assert photometry.instrument.placements == ()
    assert photometry.instrument.vignetting == Vignetting()
    assert (fit.unplaced, photometry.undetermined) == ((), ())


@pytest.mark.parametrize("shift_um", [2, 100])
def test_matches_give_the_poses_gains_and_vignetting_and_touch_nothing_else(shift_um):
    true = mounted(IDEAL, shift_um, 0.003 * shift_um).replace(vignetting=SHADED)
    matches, given = measured(true), DESIGN.replace(spectrum=Spectrum(width_nm=3))
    fit, photometry = fitted(matches, given)
    found = photometry.instrument
    assert misplacement_px(found, true) < min(0.06, 3 * fit.uncertainty_px)
    assert sensor_poses(found).mean(axis=0) == pytest.approx(0, abs=1e-4)
    assert np.log(sensor_gains(found)).mean() == pytest.approx(0, abs=1e-3)
    assert np.std(ratios(found, matches) / ratios(true, matches)) < 0.01
    assert found.vignetting.centre == pytest.approx(SHADED.centre, abs=0.015)
    assert found.spectrum == given.spectrum


def test_a_sensor_that_no_match_reaches_stays_as_given():
    matches = measured(mounted(IDEAL))
    fit, photometry = fitted(matches[(matches.sensors != 2).all(axis=1)])
    assert fit.unplaced == (2,)
    assert (0, 2) not in [(each.row, each.column) for each in photometry.instrument.placements]
    assert len(photometry.instrument.placements) == 8
    assert fit.uncertainty_px < 0.1


def test_saturated_copies_leave_the_brightness_as_given_and_say_so():
    matches = measured(IDEAL)
    matches.brightness[:] = np.nan
    photometry = fit_photometry(DESIGN, DESIGN, matches)
    assert photometry.instrument == DESIGN
    assert "stay as given" in photometry.undetermined[0]


PAIR = DESIGN.with_array(1, 2)
FAR_APART = with_sensors(
    knocked(PAIR, 1, 1.01),
    np.array([(250, 250, np.deg2rad(0.75)), (-250, -250, np.deg2rad(-0.75))]),
    np.array([1.1, 1 / 1.1]),
)


@functools.cache
def worms():
    specimen = make_specimen("worms", FAR_APART, count=10)
    return np.stack([Imager(FAR_APART, specimen).frame(n, 3.0 * n).pixels for n in range(4)])


def test_worms_place_two_sensors_that_are_as_far_out_as_can_be():
    found = calibrate_frames(PAIR, worms(), whole_field=False)
    assert misplacement_px(found.instrument, FAR_APART) < 0.15
    assert sensor_gains(found.instrument) == pytest.approx(sensor_gains(FAR_APART), rel=0.03)
    assert found.figures()["sensor_shift_max_um"] == pytest.approx(250 * np.sqrt(2), abs=2)
    assert found.warnings == ()


def test_mirrored_images_are_named_although_the_sensors_are_out_of_place():
    with pytest.raises(WiringError, match="every sensor's image is mirrored left to right;"):
        calibrate_frames(PAIR, worms()[..., ::-1])
