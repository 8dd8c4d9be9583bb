"""A frame shows one moment, whatever the shutter."""

import functools

import numpy as np
import pytest

import gapless
from gapless.drivers.simulation import Imager, make_specimen, pillars
from gapless.optics import Camera, load_instrument, save_instrument
from gapless.optics.geometry import row_delays_s
from gapless.recon import Reconstructor, SteadyFrames
from support.scoring import scores

GLOBAL = load_instrument().with_array(2, 2).with_binning(8)


@functools.cache
def film(name, readout_s, fps=120, frames=3, on_chip=False):
    true, specimen = GLOBAL.with_readout(readout_s), make_specimen(name, GLOBAL, seed=2)
    imager = Imager(true, specimen.among(pillars(GLOBAL)) if on_chip else specimen)
    pixels = np.stack([imager.frame(number, number / fps).pixels for number in range(frames)])
    return gapless.as_recording(pixels, true.replace(frame_rate_fps=fps)), specimen


@pytest.mark.parametrize(
    ("readout_s", "fps", "index", "on_chip"),
    [(0.008, 120, 1, False), (-0.008, 120, 0, False), (0.008, 60, 2, False), (0.008, 120, 1, True)],
)
def test_swimmers_come_out_at_one_moment(readout_s, fps, index, on_chip):
    recording, specimen = film("swimmers", readout_s, fps, on_chip=on_chip)
    solver = Reconstructor(GLOBAL, backend="cpu")
    if on_chip:
        solver.background = Imager(GLOBAL, pillars(GLOBAL)).light() + np.float32(4)
    steady, raw = (
        scores(solver.reconstruct(frames.read(index)), specimen)
        for frames in (SteadyFrames(recording, solver.background), recording)
    )
    assert steady[0] < 0.7 * raw[0]
    assert steady[1] < raw[1] / 3


@pytest.mark.parametrize(("name", "fps"), [("worms", 120), ("worms", 30), ("swimmers", 10)])
def test_frames_are_left_alone_if_animals_are_slow_or_the_neighbours_too_far(name, fps):
    recording, _ = film(name, 0.008, fps)
    frames = SteadyFrames(recording)
    assert frames.read(1) is frames.raw(1)


@pytest.mark.parametrize("readout_s", [0.0, 0.005])
def test_calibration_measures_the_readout_and_invents_none(readout_s):
    recording, _ = film("swimmers", readout_s, frames=4)
    found = gapless.calibrate(recording.array, instrument=GLOBAL, whole_field=False)
    assert found.instrument.readout_s == pytest.approx(readout_s, rel=0.15)
    assert ("readout_ms" in found.figures()) == bool(readout_s)


def test_the_command_and_lazy_arrays_undo_the_shutter_alike(tmp_path):
    recording, specimen = film("swimmers", 0.008)
    stored = gapless.reconstruct(recording, tmp_path / "field").read(1)
    assert scores(stored, specimen)[0] < 0.1
    lazy, dense = gapless.reconstruct_lazily(recording)[1], stored.image.dense()
    assert np.linalg.norm(lazy - dense) < 0.06 * np.linalg.norm(dense)


def test_the_readout_is_stored_and_shortens_with_the_rows(tmp_path):
    save_instrument(GLOBAL.with_readout(-0.004), tmp_path / "scope.toml")
    stored = load_instrument(tmp_path / "scope.toml")
    assert stored.readout_s == pytest.approx(-0.004, rel=1e-3)
    assert stored.with_binning(4).readout_s == pytest.approx(-0.008, rel=1e-3)
    assert GLOBAL.with_calibration(stored).rolling_shutter == stored.rolling_shutter


def test_a_camera_that_is_set_upright_is_read_the_other_way():
    cameras = [Camera(label="A", row=0, column=1, flip_y=True)]
    delays_s = row_delays_s(GLOBAL.with_readout(0.008).replace(cameras=cameras))
    assert delays_s[0, :, 0] == pytest.approx([-0.004, 0.004], rel=0.01)
