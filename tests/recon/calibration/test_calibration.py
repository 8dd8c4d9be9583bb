import functools

import numpy as np
import pytest

from gapless import GaplessError
from gapless.drivers.simulation import Imager, ImagingSettings, make_specimen
from gapless.optics import Doe, Lens, load_instrument
from gapless.recon.calibration import CalibrationRefusedError, WiringError, calibrate_frames
from gapless.recon.calibration.spots import misplacement_px
from gapless.storage import Frame
from support.batch import knocked

DESIGN = load_instrument().with_array(2, 2)
TRUE = knocked(DESIGN, 1.5, 0.98)


def snapshot(true, name, imaging=ImagingSettings(), **options):  # noqa: B008 (frozen)
    return Imager(true, make_specimen(name, true, **options), imaging).frame().pixels


@functools.cache
def beads():
    return snapshot(TRUE, "beads", count=100)


@pytest.mark.parametrize(
    ("preset", "grid", "name", "options", "turn_deg", "scale"),
    [
        ("darkfield", (2, 2), "worms", {}, 3, 1.04),
        ("fluorescence", (2, 1), "pharynges", {"count": 16}, -3, 1.04),
        ("darkfield", (1, 1), "beads", {}, 3, 0.96),
    ],
)
def test_any_specimen_gives_the_geometry_over_the_whole_range(
    preset, grid, name, options, turn_deg, scale
):
    design = load_instrument(preset).with_array(*grid)
    true = knocked(design, turn_deg, scale)
    found = calibrate_frames(design, snapshot(true, name, **options))
    assert misplacement_px(found.instrument, true) < min(0.15, 4 * found.uncertainty_px)
    assert found.rotation_deg == pytest.approx(turn_deg, abs=0.02)
    assert found.residual_after_px < min(0.8, found.residual_before_px / 3)


def test_a_specimen_too_dense_for_small_patches_gives_the_geometry_and_says_what_it_cannot():
    layers = [snapshot(TRUE, "mask", seed=seed).astype(np.uint16) for seed in range(4)]
    found = calibrate_frames(DESIGN, sum(layers))
    assert misplacement_px(found.instrument, TRUE) < 0.3
    assert found.instrument.doe.weights == DESIGN.doe.weights
    assert "too dense" in found.warnings[0]


def test_the_weights_are_measured_and_the_objective_is_kept_despite_faulty_pixels():
    objective = Lens(centre=(0.1, 0), radial=(2e-3,))
    true, imaging = TRUE.replace(objective=objective), ImagingSettings(hot_pixels=500)
    frame = Frame(
        snapshot(true, "beads", imaging, count=100),
        missing=np.array([[False, False], [False, True]]),
    )
    found = calibrate_frames(DESIGN.replace(objective=objective), frame)
    assert found.instrument.objective == objective
    assert found.instrument.doe.weights[-1] == pytest.approx(true.doe.weights[-1], rel=0.05)
    assert np.std(np.divide(found.instrument.doe.weights, true.doe.weights)) < 0.025
    assert misplacement_px(found.instrument, true) < 0.15
    assert found.warnings == ()


def test_superposed_frames_at_another_binning_calibrate():
    design = load_instrument().with_array(1, 1).with_binning(2)
    true = knocked(design, -3, 0.96)
    total = sum(snapshot(true, "beads", count=15, seed=seed).astype(np.float32) for seed in (1, 2))
    assert misplacement_px(calibrate_frames(design, total).instrument, true) < 0.2


def test_an_empty_field_is_refused():
    with pytest.raises(CalibrationRefusedError, match="empty"):
        calibrate_frames(DESIGN, snapshot(TRUE, "empty"))


def test_light_that_is_not_copies_of_these_spots_is_refused():
    design = DESIGN.with_array(1, 1)
    with pytest.raises(CalibrationRefusedError, match="no copies match"):
        calibrate_frames(design, snapshot(knocked(design, 20, 0.8), "beads"))


def test_a_specimen_in_one_corner_calibrates_only_that_corner():
    design = load_instrument().with_array(3, 3)
    frame = Frame(
        snapshot(knocked(design, 1, 1.01), "worms"), missing=np.arange(9).reshape(3, 3) != 4
    )
    with pytest.raises(CalibrationRefusedError, match="away from the specimen"):
        calibrate_frames(design, frame)
    assert "away from" in calibrate_frames(design, frame, whole_field=False).undetermined[0]


@pytest.mark.parametrize(
    ("key", "words"),
    [
        (np.s_[:, :, ::-1, ::-1], "every sensor's image is turned by 180°;"),
        (np.s_[::-1], "the array's rows are in reverse order;"),
    ],
)
def test_a_fault_of_the_whole_array_is_named(key, words):
    with pytest.raises(WiringError, match=words):
        calibrate_frames(DESIGN, beads()[key])


def test_a_repeating_pattern_is_not_taken_for_a_fault_of_the_array():
    true = knocked(DESIGN, 2, 1.02)
    found = calibrate_frames(DESIGN, snapshot(true, "mask"))
    assert misplacement_px(found.instrument, true) < 0.2


def test_one_flipped_sensor_is_named_and_the_rest_calibrate():
    pixels = beads().copy()
    pixels[0, 1] = beads()[0, 1, ::-1]
    found = calibrate_frames(DESIGN, pixels)
    assert "sensor (0, 1) is mirrored top to bottom" in found.warnings[0]
    assert misplacement_px(found.instrument, TRUE) < 0.3


@pytest.mark.parametrize(
    ("instrument", "pixels", "words"),
    [
        (DESIGN, np.zeros((2, 2, 8, 8)), "shaped"),
        (DESIGN, [], "shaped"),
        (DESIGN, np.broadcast_to(np.nan, DESIGN.frame_shape), "NaN"),
        (DESIGN.replace(doe=Doe(spots_um=[(0, 0)], weights=[1])), [], "single spot"),
    ],
)
def test_what_cannot_be_calibrated_is_refused(instrument, pixels, words):
    with pytest.raises(GaplessError, match=words):
        calibrate_frames(instrument, pixels)
