import numpy as np
import pytest
from pydantic import ValidationError

from gapless.errors import GaplessError
from gapless.optics import Array, Doe, Instrument, Lens, Sensor, load_instrument
from support.instruments import SMALL


def test_the_presets_are_the_published_instrument():
    darkfield, fluorescence = load_instrument("darkfield"), load_instrument("fluorescence")
    assert darkfield.frame_shape == (8, 6, 784, 1024)
    assert darkfield.with_binning(1).frame_shape == (8, 6, 3136, 4096)
    assert darkfield.hull_um == pytest.approx((66449.6, 49505.6))
    assert np.ptp(darkfield.doe.offsets_um, axis=0).tolist() == [6800, 6000]
    assert fluorescence.frame_shape[:2] == (6, 6)
    assert (darkfield.doe.weights[-1], fluorescence.doe.weights[-1]) == (18 / 11, 3.5)


def test_an_instrument_is_frozen_and_can_key_a_cache():
    with pytest.raises(ValidationError):
        SMALL.magnification = 2
    assert {SMALL: 1}[SMALL.replace()] == 1


def test_the_affine_acts_on_columns_of_y_and_x():
    doe = Doe(spots_um=[(100, 0)], weights=[1], affine=((1, 0.2), (0.1, 1)))
    assert doe.offsets_um.tolist() == [[100, 10]]


def test_a_calibration_brings_the_optics_and_leaves_the_array():
    calibrated = Instrument().with_calibration(SMALL)
    assert calibrated.frame_shape[:2] == (8, 6)
    assert (calibrated.doe, calibrated.tube_lens) == (SMALL.doe, SMALL.tube_lens)
    assert calibrated.objective == SMALL.objective


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Instrument(mode="brightfield"), "'darkfield' or 'fluorescence'"),
        (lambda: Instrument(array=Array(pitch_um=(9000, 4000))), "overlap"),
        (lambda: Instrument(objective=Lens(radial=(1e300, -1e300))), "objective.radial"),
        (lambda: Instrument(tube_lens=Lens(radial=(0, 0, 0, 0, -0.024))), "folds"),
        (lambda: Instrument().with_binning(0), "at least 1 and at most 16"),
        (lambda: Instrument().with_array(65, 1), "at most 64"),
        (lambda: Sensor(pixel_size=2), "did you mean 'pixel_um'"),
        (lambda: Doe(spots_um=[], weights=[]), "at least 1"),
        (lambda: Doe(spots_um=[(0, 0)], weights=[0]), "weights"),
        (lambda: Doe(affine=((1, 1), (1, 1))), "between 0.5 and 2"),
        (lambda: Lens(radial=[0] * 6), "at most 5"),
    ],
)
def test_impossible_instruments_are_refused(make, message):
    with pytest.raises(GaplessError, match=message):
        make()
