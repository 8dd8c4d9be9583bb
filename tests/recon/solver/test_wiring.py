"""Miswired sensors give the very images that rightly wired ones do."""

import numpy as np
import pytest

from gapless.app.pipelines.lazy import as_recording
from gapless.drivers.simulation import Imager
from gapless.optics import Bounds
from gapless.optics.geometry import with_sensors
from gapless.recon import Reconstructor, SolverSettings, coverage_map
from gapless.storage import Frame
from support.batch import CHIP, ON_CHIP
from support.instruments import TINY, as_delivered, miswired

PLAIN = with_sensors(TINY, gains=np.linspace(0.8, 1.3, 6))
FIRST, SECOND = (np.arange(6).reshape(2, 3) == number for number in (0, 1))
REGION = Bounds.around(0, 0, 600)


def prefetched(solver, frame):
    solver.preview(Frame(frame.pixels))
    solver.prefetch(frame)
    return solver.reconstruct(frame)


def followed(solver, frame):
    solver.reconstruct_region(frame, REGION)
    return solver.reconstruct_region(Frame(frame.pixels, 1, 0.01, frame.missing), REGION)


@pytest.mark.parametrize(
    ("name", "solve"),
    [
        ("sparse", Reconstructor.preview),
        ("sparse", prefetched),
        ("sparse", followed),
        ("paper", Reconstructor.reconstruct),
    ],
)
def test_frames_their_missing_sensors_and_the_background_are_arranged(name, solve):
    pixels, static = Imager(PLAIN, ON_CHIP).frame().pixels, Imager(PLAIN, CHIP).light() + 4
    plain, wired = (Reconstructor(i, SolverSettings(solver=name)) for i in (PLAIN, miswired(PLAIN)))
    plain.background, wired.background = static, as_delivered(static)
    expected = solve(plain, Frame(pixels, missing=FIRST))
    found = solve(wired, Frame(as_delivered(pixels), missing=SECOND))
    assert expected.image.tiles.any()
    assert np.array_equal(found.image.dense(), expected.image.dense())
    assert "Sensor (0, 1)" in found.quality.warnings[0]


def test_a_missing_sensor_blinds_its_true_place():
    assert np.array_equal(coverage_map(miswired(TINY), SECOND)[1], coverage_map(TINY, FIRST)[1])


@pytest.mark.parametrize("grid", [(1, 2), (3, 3)])
def test_wiring_and_placements_are_not_applied_to_a_recording_of_another_grid(grid, caplog):
    frames = np.zeros((1, *grid, *TINY.sensor_shape), np.uint8)
    assert as_recording(frames, miswired(PLAIN)).instrument == TINY.with_array(*grid)
    assert "wiring, places and gains are not used" in caplog.text
