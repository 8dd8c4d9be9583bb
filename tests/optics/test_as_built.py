import tomllib
from pathlib import Path

import numpy as np
import pytest

from gapless.errors import GaplessError
from gapless.optics import (
    CameraProperties,
    Instrument,
    Placement,
    Spectrum,
    Vignetting,
    field_grid,
    load_instrument,
    save_instrument,
    sensor_to_sample,
)
from gapless.optics import geometry as geo
from gapless.optics.wiring import Wiring
from gapless.recon.baseline.operator import ShiftVariantOperator
from support.instruments import TINY

EXAMPLE = Path(__file__).parent / "examples" / "instrument-v2.toml"
MOVED = Instrument(
    placements=[Placement(row=0, column=0, shift_um=(-250, 100), rotation_deg=0.75, gain=0.9)]
)


def test_the_stored_example_of_version_2_opens_and_is_written_back_alike(tmp_path):
    instrument = load_instrument(EXAMPLE)
    assert instrument.placements == (
        Placement(row=0, column=1, shift_um=(-21.5, 8), rotation_deg=0.12, gain=1.04),
    )
    assert instrument.vignetting == Vignetting(centre=(0.01, 0), radial=(-0.4, 0.05))
    assert instrument.spectrum == Spectrum(
        centre_nm=530, width_nm=55, shape=(1, 0.5, 0.25), focus_nm=512, defocus_um_nm=8
    )
    assert instrument.camera_properties.frame_rate_enable == "Rate Control"
    save_instrument(instrument, tmp_path / "a.toml")
    written, stored = (tomllib.loads(p.read_text("utf-8")) for p in (tmp_path / "a.toml", EXAMPLE))
    assert written | {"gapless_version": ""} == stored | {"gapless_version": ""}


def test_the_stored_example_of_version_3_opens_and_is_written_back_alike(tmp_path):
    example = EXAMPLE.with_name("instrument-v3.toml")
    instrument = load_instrument(example)
    assert [each.blur_um for each in instrument.placements] == [0, 5.5]
    assert instrument.shading.loss == (0.08, 0.15)
    images = np.arange(8).reshape(1, 2, 2, 2)
    arranged = Wiring.of(instrument).arrange(images)
    assert arranged.tolist() == [[[[5, 4], [7, 6]], [[0, 1], [2, 3]]]]
    save_instrument(instrument, tmp_path / "a.toml")
    written, stored = (tomllib.loads(p.read_text("utf-8")) for p in (tmp_path / "a.toml", example))
    assert written | {"gapless_version": ""} == stored | {"gapless_version": ""}


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"placements": MOVED.placements},
        {"vignetting": Vignetting(radial=(-0.3,))},
        {"spectrum": Spectrum()},
        {"camera_properties": CameraProperties(gain="Gain (dB)")},
    ],
    ids=lambda changes: next(iter(changes), "none"),
)
def test_version_2_is_written_only_for_what_version_1_cannot_hold(tmp_path, changes):
    save_instrument(Instrument(**changes), tmp_path / "a.toml")
    table = tomllib.loads((tmp_path / "a.toml").read_text("utf-8"))
    old = tomllib.loads(EXAMPLE.with_name("instrument-v1.toml").read_text("utf-8"))
    assert table["format_version"] == 1 + len(changes)
    assert table.keys() - old.keys() == changes.keys()
    assert load_instrument(tmp_path / "a.toml") == Instrument(**changes)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("[[placements]]\nrow = 8\ncolumn = 0", "count from 0"),
        ("[[placements]]\nrow = 1\ncolumn = 0\n" * 2, "twice"),
        ("[[placements]]\nrow = 1\ncolumn = 0\nrotation_deg = 90", "rotation_deg"),
        ("[[placements]]\nrow = 1\ncolumn = 0\ngain = true", "must be a number"),
        ("[vignetting]\nradial = [-2]", "dark"),
        ("[spectrum]\nshape = [0, 0]", "no light"),
        ("[spectrum]\ncentre_nm = 0.53", "centre_nm"),
        ("[spectrum]\nfocus_nm = 900", "outside the band"),
        ("[spectrum]\nwidht_nm = 20", "width_nm"),
        ("width_nm = 20", r"under \[spectrum\]"),
    ],
)
def test_an_impossible_microscope_is_refused(tmp_path, text, words):
    (tmp_path / "a.toml").write_text(text, "utf-8")
    with pytest.raises(GaplessError, match=words):
        load_instrument(tmp_path / "a.toml")


def test_a_sensor_turns_about_its_centre_from_y_towards_x():
    centre_um, turn = geo.drawn_centres_um(MOVED)[0], np.deg2rad(0.75)
    drawn_um = np.add(centre_um, [(0, 0), (1000, 0)])
    built_um = geo.to_built(MOVED, 0, drawn_um)
    assert built_um[0] - centre_um == pytest.approx([-250, 100])
    assert built_um[1] - built_um[0] == pytest.approx([1000 * np.cos(turn), 1000 * np.sin(turn)])
    assert geo.to_drawn(MOVED, 0, built_um) == pytest.approx(drawn_um)
    assert geo.to_built(MOVED, 1, drawn_um) == pytest.approx(drawn_um)


def test_a_moved_sensor_takes_its_area_and_the_field_with_it():
    half_um, centre_um = MOVED.sensor_size_um / 2, geo.drawn_centres_um(MOVED)[0]
    points_um = np.add(centre_um, [(-half_um[0] - 200, 0), (half_um[0] - 200, 0)])
    assert geo.sensor_at(Instrument(), points_um).tolist() == [-1, 0]
    assert geo.sensor_at(MOVED, points_um).tolist() == [0, -1]
    grid, corner_um = field_grid(MOVED), geo.to_built(MOVED, 0, centre_um - half_um)
    assert grid.to_pixels(sensor_to_sample(MOVED, corner_um)).min() >= -0.5


def test_poses_and_gains_read_back_and_sensors_as_drawn_are_not_listed():
    poses, gains = geo.sensor_poses(MOVED), geo.sensor_gains(MOVED)
    assert gains.tolist() == [0.9] + [1] * 47
    (placement,) = geo.with_sensors(Instrument(), poses, gains).placements
    assert (*placement.shift_um, placement.rotation_deg) == pytest.approx((-250, 100, 0.75))


def test_placements_belong_to_their_array(caplog):
    assert MOVED.with_binning(2).placements == MOVED.with_array(8, 6).placements == MOVED.placements
    assert Instrument().with_calibration(MOVED).placements == MOVED.placements
    assert not MOVED.with_array(2, 2).placements
    assert not Instrument().with_array(2, 2).with_calibration(MOVED).placements
    assert "not used" in caplog.text


def test_a_bands_lines_follow_its_shape_from_the_wavelength_in_focus():
    detunings_nm, shares = Spectrum(centre_nm=530, width_nm=40, shape=(1, 0), focus_nm=520).lines(2)
    assert detunings_nm.tolist() == [0, 20]
    assert shares == pytest.approx([0.75, 0.25])


def test_the_papers_operator_looks_where_a_moved_sensor_lies():
    def seen_um(instrument):
        operator = ShiftVariantOperator(instrument)
        y_um = operator.grid.to_um(np.moveaxis(np.indices(operator.field_shape), 0, -1))[..., 0]
        frame = operator.forward(y_um.astype(np.float32), np.zeros(operator.frame_shape, "f4"))
        frame /= sum(instrument.doe.weights)
        return frame.mean(axis=(2, 3)) * instrument.magnification

    moved = TINY.replace(placements=[Placement(row=1, column=2, shift_um=(-30, 0))])
    assert (seen_um(moved) - seen_um(TINY)).ravel() == pytest.approx([0] * 5 + [-30], abs=2)
