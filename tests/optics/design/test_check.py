import numpy as np
import pytest

from gapless.errors import GaplessError
from gapless.optics import Array, Instrument, Sensor, copies_seen
from gapless.optics.design import check_design
from support.spots import GRID_3X3, PLUS, rastered, with_spots

PRESET = Instrument()
# Sensors of 1200 × 1600 µm, so that every edge lies on a raster of 100 µm.
ROUND = Instrument(
    array=Array(pitch_um=(2900, 3300)), sensor=Sensor(height_px=1200, width_px=1600, pixel_um=1)
)


def test_the_preset_is_pan_visible_and_unambiguous_as_a_raster_confirms():
    check = check_design(PRESET)
    assert (check.pan_visible, check.ambiguous, check.problems) == (True, False, ())
    assert check.autocorrelation_peak == pytest.approx(1 / 15)
    shares, ambiguous_share = rastered(PRESET, 100)
    assert (shares[0], ambiguous_share) == (0, 0)

    line_um = np.arange(400) * 9000 / 400 + 0.37
    points_um = np.stack(np.meshgrid(line_um, line_um), axis=-1) / PRESET.magnification
    copies = copies_seen(PRESET, points_um).ravel()
    assert check.visible_spots == pytest.approx(np.bincount(copies) / len(copies), abs=0.004)


@pytest.mark.parametrize("seed", range(12))
def test_random_patterns_get_the_rasters_verdict(seed):
    rng = np.random.default_rng(seed)
    places = np.argwhere(np.ones((7, 7)))[rng.permutation(49)[: rng.integers(2, 20)]] - 3
    instrument = with_spots(places * (400, 300), ROUND)
    check, (shares, ambiguous_share) = check_design(instrument), rastered(instrument, 100)
    assert check.visible_spots == pytest.approx(shares, abs=1e-9)
    assert (check.pan_visible, check.ambiguous) == (shares[0] == 0, ambiguous_share > 0)
    assert ambiguous_share - 1e-9 <= check.ambiguous_share <= 1.3 * ambiguous_share


def test_the_plus_fails_for_being_blind():
    check = check_design(with_spots(PLUS))
    assert not check.pan_visible
    assert check.visible_spots[0] > 0.2
    assert check.problems[0].startswith("not pan-visible")
    assert (check.scale_robustness, check.scale_range) == (0, None)


def test_the_three_by_three_grid_is_pan_visible_but_fails_for_ambiguity():
    check = check_design(with_spots(GRID_3X3))
    assert (check.pan_visible, check.ambiguous) == (True, True)
    assert [problem.split(":")[0] for problem in check.problems] == ["ambiguous"]
    assert check.autocorrelation_peak == pytest.approx(6 / 9)
    assert check.triple_correlation > 0.99


def test_turning_the_element_hides_no_ambiguity():
    instrument = with_spots(GRID_3X3)
    turned = instrument.doe.replace(affine=((1.01, 0.003), (-0.003, 1.01)))
    assert check_design(instrument.replace(doe=turned)).ambiguous


def test_the_scale_range_ends_where_a_screen_fails():
    check = check_design(PRESET)
    low, high = check.scale_range
    assert check.scale_robustness == pytest.approx(high / low)
    for scale, passes in ((low - 0.002, False), (low, True), (high, True), (high + 0.002, False)):
        assert (not check_design(with_spots(PRESET.doe.offsets_um * scale)).problems) == passes


def test_the_presets_figures_are_the_published_ones():
    check = check_design("darkfield")
    assert (round(check.megapixels), round(check.throughput_gp_s, 1)) == (210, 25.2)
    assert 5.4 < check.field_gain < 5.5
    assert check.gap_um == (5550.4, 4494.4)
    assert check.spectral_blur_um == pytest.approx(np.hypot(3500, 3000) * 2 / 515)
    assert check_design(PRESET.with_binning(1)).frame_rate_fps == pytest.approx(10, abs=0.01)
    corner = check_design(with_spots([(5550.4 / 2, 4494.4 / 2), (0, 0)]))
    assert corner.sharp_bandwidth_nm == pytest.approx(1.3, abs=0.04)


def test_one_spot_on_a_gapless_array_is_perfect():
    check = check_design(with_spots([(0, 0)], ROUND.replace(array=Array(pitch_um=(1200, 1600)))))
    assert (check.problems, check.visible_spots) == ((), pytest.approx((0, 1)))
    assert (check.triple_correlation, check.sharp_bandwidth_nm) == (0, None)


@pytest.mark.parametrize("bandwidth_nm", [-1, 600, float("nan")])
def test_an_impossible_filter_is_refused(bandwidth_nm):
    with pytest.raises(GaplessError, match="bandwidth"):
        check_design(bandwidth_nm=bandwidth_nm)
