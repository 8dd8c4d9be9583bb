import numpy as np
import pytest
from PIL import Image

from gapless import GaplessError
from gapless.drivers.simulation import Imager, ImagingSettings, make_specimen
from gapless.optics import Doe, Lens, copies_seen, load_instrument
from gapless.recon.calibration import CalibrationRefusedError, MisfitError, calibrate_frames
from gapless.recon.calibration.places import blind_share, blind_warning
from gapless.storage import Frame
from support.batch import knocked
from support.calibration import misplacement_px

DESIGN = load_instrument().with_array(2, 2)
TRUE = knocked(DESIGN, 1.5, 0.98)


def snapshot(true, name, imaging=ImagingSettings(), **options):  # noqa: B008 (frozen)
    return Imager(true, make_specimen(name, true, **options), imaging).frame().pixels


@pytest.mark.parametrize(
    ("preset", "grid", "name", "options", "turn_deg", "scale"),
    [
        ("darkfield", (2, 2), "worms", {}, -168, 1.1),
        ("fluorescence", (2, 1), "pharynges", {"count": 16}, 93, 1.04),
        ("darkfield", (1, 1), "beads", {}, 40, 0.9),
        ("darkfield", (1, 2), "mask", {}, 3, 0.96),
    ],
)
def test_any_specimen_gives_the_geometry_over_the_whole_range(
    preset, grid, name, options, turn_deg, scale
):
    design = load_instrument(preset).with_array(*grid)
    true = knocked(design, turn_deg, scale)
    found = calibrate_frames(design, snapshot(true, name, **options))
    assert misplacement_px(found.instrument, true) < 0.2
    assert found.rotation_deg == pytest.approx(turn_deg, abs=0.02)
    assert found.residual_after_px < min(0.8, found.residual_before_px / 3)


def test_a_ruling_gives_a_mirrored_doe_and_moves_no_sensor(tmp_path):
    lines = np.zeros((2400, 2400), np.uint8)
    for row, period in (500, 60), (1100, 100), (1900, 160):
        lines[row : row + 6, 200:2200] = lines[200:2200, row : row + 6] = 255
        lines[row - 40 : row + 40, np.arange(2400) % period < 6] = 255
    Image.fromarray(lines).rotate(17).save(tmp_path / "ruling.png")
    true = DESIGN.replace(doe=DESIGN.doe.replace(affine=((0.99, 0.01), (0.01, -0.99))))
    found = calibrate_frames(DESIGN, snapshot(true, tmp_path / "ruling.png"), whole_field=False)
    assert found.mirrored
    assert misplacement_px(found.instrument, true) < 0.2


@pytest.mark.parametrize("seed", range(3))
def test_ideal_optics_stay_exactly_as_given(seed):
    imager = Imager(DESIGN, make_specimen("worms", DESIGN, seed=seed))
    found = calibrate_frames(DESIGN, [imager.frame(n, n) for n in range(2)], whole_field=False)
    assert (found.instrument, found.measured, found.warnings) == (DESIGN, (), ())
    assert "sensor_gain_spread_percent" not in found.figures()


def test_a_doe_that_leaves_part_of_the_field_blind_is_told_which_way_to_turn():
    design = load_instrument()
    assert blind_warning(design) is None
    assert blind_warning(knocked(design, 180, 1)) is None
    for turn_deg, way in (25, " clockwise"), (-25, " anticlockwise"):
        turned = knocked(design, turn_deg, 1)
        inside_um = np.random.default_rng(1).uniform(-0.5, 0.5, (20_000, 2)) * design.hull_um
        blind = np.mean(copies_seen(turned, inside_um / design.magnification) == 0)
        assert blind_share(turned) == pytest.approx(blind, abs=0.01)
        assert way in blind_warning(turned)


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
    assert misplacement_px(found.instrument, true) < 0.25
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
    with pytest.raises(MisfitError, match="do not explain the light"):
        calibrate_frames(design, snapshot(knocked(design, 20, 0.7), "beads"))


def test_a_specimen_in_one_corner_calibrates_only_that_corner():
    design = load_instrument().with_array(3, 3)
    frame = Frame(
        snapshot(knocked(design, 1, 1.01), "worms"), missing=np.arange(9).reshape(3, 3) != 4
    )
    assert "away from the specimen" in calibrate_frames(design, frame).warnings[0]
    assert "away from" in calibrate_frames(design, frame, whole_field=False).undetermined[0]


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
