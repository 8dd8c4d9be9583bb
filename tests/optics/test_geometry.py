import numpy as np
import pytest

from gapless.optics import (
    Grid,
    Instrument,
    Lens,
    copies_seen,
    field_grid,
    sample_to_sensor,
    sensor_origins_um,
    sensor_to_sample,
)
from gapless.optics.geometry import sensor_at
from support.instruments import misaligned

FULL = misaligned(Instrument())


def _points(half_um, count):
    return np.random.default_rng(0).uniform(-1, 1, (count, 2)) * half_um


def _edge_pixels_um(instrument):
    corners = np.array([(0, 0), (0, 1), (1, 0), (1, 1)]) * (np.array(instrument.sensor_shape) - 1)
    return sensor_origins_um(instrument)[:, :, None] + corners * instrument.pixel_um


def test_a_sensor_pixel_sees_what_the_equations_say():
    def gain(lens, v):
        radius = np.linalg.norm(v / 40000 - lens.centre)
        return 1 + sum(a * radius ** (2 * k) for k, a in enumerate(lens.radial, 1))

    r = np.array([21000.0, -13000.0])
    for spot, seen_um in zip(FULL.doe.spots_um, sensor_to_sample(FULL, r), strict=True):
        q = r * gain(FULL.tube_lens, r) + np.array(FULL.doe.affine) @ spot
        assert seen_um == pytest.approx(q * gain(FULL.objective, q) / FULL.magnification)


@pytest.mark.parametrize(
    "radial", [(-3e-3, 1e-4), (0.07,), (-0.07,), (0, 0, 0, 0, 0.024), (0, 0, 0, 0, -0.01)]
)
def test_the_two_directions_undo_each_other_at_any_allowed_distortion(radial):
    instrument = Instrument(tube_lens=Lens(radial=radial), objective=Lens(radial=radial))
    points_um = _edge_pixels_um(instrument).reshape(-1, 2)
    back_um = sample_to_sensor(instrument, sensor_to_sample(instrument, points_um))
    spots = np.arange(len(instrument.doe.spots_um))
    assert np.abs(back_um[:, spots, spots] - points_um[:, None]).max() < 0.05


def test_sensors_are_centred_on_the_axis_and_numbered_by_rows():
    edges_um = _edge_pixels_um(FULL)
    assert edges_um[0, 0, 0] == pytest.approx(-edges_um[-1, -1, -1])
    assert (sensor_at(FULL, edges_um) == np.arange(48).reshape(8, 6, 1)).all()
    assert (sensor_at(FULL, edges_um[:, :, 0] - (FULL.pixel_um, 0)) == -1).all()
    assert (sensor_at(FULL, edges_um[:, :, -1] + (0, FULL.pixel_um)) == -1).all()


def test_every_point_within_the_hull_reaches_one_to_six_pixels():
    preset = Instrument()
    copies = copies_seen(preset, _points(preset.hull_um / 2 / preset.magnification, 20_000))
    assert (copies.min(), copies.max()) == (1, 6)


def test_missing_sensors_see_nothing():
    points_um, missing = _points(9000, 2000), np.arange(48).reshape(8, 6) % 3 == 0
    parts = copies_seen(FULL, points_um, missing), copies_seen(FULL, points_um, ~missing)
    assert (sum(parts) == copies_seen(FULL, points_um)).all()
    assert all(part.any() for part in parts)


@pytest.mark.parametrize("instrument", [Instrument(), FULL, FULL.with_array(1, 3).with_binning(1)])
def test_the_field_holds_all_that_the_sensors_see_and_little_more(instrument):
    grid = field_grid(instrument)
    pixels = grid.to_pixels(sensor_to_sample(instrument, _edge_pixels_um(instrument))).reshape(
        -1, 2
    )
    spare = np.array([pixels.min(axis=0) + 0.5, np.array(grid.shape) - 0.5 - pixels.max(axis=0)])
    assert spare.min() >= 0
    assert spare.max() < 0.002 * max(grid.shape)


def test_a_coarser_pixel_lies_at_the_middle_of_its_block():
    grid = Grid((17, 8), (-3.0, 5.0), 2.0)
    coarse = grid.coarser(4)
    assert coarse.shape == (5, 2)
    assert coarse.to_um((1, 1)) == pytest.approx(grid.to_um((5.5, 5.5)))
    assert coarse.to_pixels(coarse.to_um((2.5, -1))) == pytest.approx((2.5, -1))
