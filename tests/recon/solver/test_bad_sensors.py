"""A bad sensor spoils only itself, and only the frames in which it is bad."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from gapless.app.pipelines.lazy import as_recording, reconstruct_lazily
from gapless.app.pipelines.reconstruct import reconstruct
from gapless.drivers.simulation import Imager, ImagingSettings, make_specimen, pillars
from gapless.optics.geometry import with_sensors
from gapless.recon import Reconstructor
from gapless.recon.background import RunningBackground, estimate_background
from gapless.recon.stalling import mark_stalled
from gapless.storage import Frame
from support.batch import CRAWLERS, SLOW, film, knocked
from support.instruments import SMALL
from support.scoring import nrmse

NINE = SMALL.with_array(3, 3).with_binning(8)
WORMS = make_specimen("worms", NINE, seed=1, count=12)
MIDDLE = np.arange(9).reshape(3, 3) == 4
CHIP = pillars(SLOW, spacing_um=130, diameter_um=80, brightness=14)
ON_CHIP = CRAWLERS.among(CHIP)


@cache
def good_frame():
    return Imager(NINE, WORMS).frame()


def covered(images):
    return np.random.default_rng(0).normal(5, 1, images.shape)


def amplified(images):
    return 4.0 * images


def overexposed(images):
    return Imager(NINE, WORMS, ImagingSettings(exposure_ms=20)).frame().pixels[MIDDLE]


def noisy(images):
    return np.random.default_rng(0).normal(images + 20, 4)


def frozen(images):
    return np.broadcast_to(images[0], images.shape)


def spoilt(pixels, where, fault):
    pixels = pixels.copy()
    pixels[where] = fault(pixels[where]).clip(0, 255)
    return pixels


@pytest.mark.parametrize(
    ("fault", "words", "missing"),
    [
        (covered, "is dark where there should be light", MIDDLE),
        (amplified, "is 4 times as bright", None),
        (overexposed, "is 4 times as bright", None),
        (noisy, "is 4 times as noisy", MIDDLE),
    ],
)
def test_a_bad_sensor_is_named_and_left_out_or_corrected_in_that_frame_alone(fault, words, missing):
    good, video = good_frame(), Reconstructor(NINE)
    expected = Reconstructor(NINE).reconstruct(replace(good, missing=missing))
    result = video.reconstruct(Frame(spoilt(good.pixels, MIDDLE, fault)))
    (warning,) = result.quality.warnings
    assert f"Sensor (1, 1) {words}" in warning
    assert nrmse(result.image, expected.image, fit_gain=False) < 0.05
    assert video.reconstruct(good).quality.warnings == ()


def test_previews_leave_a_covered_sensor_out_until_it_is_lit_again(backend):
    live, good = Reconstructor(NINE, backend=backend), good_frame()
    pixels = spoilt(spoilt(good.pixels, MIDDLE, covered), (0, 1), amplified)
    for t_s in (0.0, 0.1):
        live.preview(Frame(pixels, t_s=t_s))
        assert {n: fault.kind for n, fault in live.faults.items()} == {1: "bright", 4: "covered"}
    live.preview(Imager(NINE, WORMS).frame(1, 0.2))
    assert not live.faults


@pytest.mark.parametrize("turn_deg", [1, 168])
def test_sensors_with_no_animal_over_them_are_not_blamed_for_wrong_optics(turn_deg):
    true = knocked(NINE, turn_deg, 1.01)
    frame, solver = Imager(true, make_specimen("worms", true, count=3)).frame(), Reconstructor(NINE)
    assert (frame.pixels.max(axis=(2, 3)) < 12).sum() > 2
    assert solver.reconstruct(frame).quality.unexplained_light > 0.01
    assert not solver.faults


def test_a_gain_that_the_instrument_states_is_no_fault():
    known = with_sensors(NINE, gains=np.where(MIDDLE, 4.0, 1.0).ravel())
    result = Reconstructor(known).reconstruct(Frame(spoilt(good_frame().pixels, MIDDLE, amplified)))
    assert result.quality.warnings == ()
    assert nrmse(result.image, Reconstructor(NINE).reconstruct(good_frame()).image) < 0.03


@pytest.mark.parametrize("frames", [":", "3:", "1::2"])
def test_a_frozen_sensor_is_left_out_of_the_same_frames_wherever_a_run_begins(frames, tmp_path):
    pixels = spoilt(film(CRAWLERS, 6), np.s_[2:5, 0, 1], frozen)
    images = reconstruct(pixels, tmp_path / "a", instrument=SLOW, frames=frames, background="none")
    for index, number in enumerate(images.numbers):
        warnings = "".join(images.quality(index).warnings)
        assert ("Sensor (0, 1) is frozen" in warnings) == (number in (3, 4))


def test_a_frozen_sensor_is_left_out_of_a_frame_that_is_solved_alone():
    pixels = spoilt(film(CRAWLERS, 6), np.s_[:, 0, 1], frozen)
    found = reconstruct_lazily(pixels, instrument=SLOW, background="none")[5]
    without = Frame(pixels[5], missing=np.arange(6).reshape(2, 3) == 1)
    assert np.array_equal(found, Reconstructor(SLOW).reconstruct(without).image.dense())


@pytest.mark.parametrize("fixed_pattern", [0, 1])
def test_sensors_without_noise_or_animals_have_not_stalled(fixed_pattern):
    quiet = ImagingSettings(read_noise=0, counts_per_electron=0, fixed_pattern=fixed_pattern)
    frames = [Imager(SLOW, CRAWLERS, quiet).frame(number, number / 2) for number in range(2)]
    repeats = (frames[0].pixels == frames[1].pixels).all(axis=(2, 3))
    assert 0 < repeats.sum() < repeats.size
    assert [frame.missing for frame in mark_stalled(frames)] == [None, None]


def error_on_the_bad_sensor(counts):
    return (counts - Imager(SLOW, CHIP).light())[0, 1].std()


@pytest.mark.parametrize("fault", [covered, amplified, frozen, np.zeros_like])
def test_the_background_is_taken_from_the_frames_in_which_a_sensor_was_sound(fault):
    pixels, solver = spoilt(film(ON_CHIP, 32), np.s_[14:, 0, 1], fault), Reconstructor(SLOW)
    solver.background = estimate_background(as_recording(pixels, SLOW))
    assert error_on_the_bad_sensor(solver.background) < 0.6
    solver.note(Frame(pixels[19], 19))
    solver.reconstruct(Frame(pixels[20], 20))
    assert [(sensor, each.corrected) for sensor, each in solver.faults.items()] == [(1, False)]


@pytest.mark.parametrize("fault", [covered, np.zeros_like])
def test_the_running_background_outlasts_a_sensors_fault(fault):
    running = RunningBackground(SLOW)
    for number, pixels in enumerate(spoilt(film(ON_CHIP, 32), np.s_[22:27, 0, 1], fault)):
        running.update(Frame(pixels, number, number / 2))
    assert error_on_the_bad_sensor(running.counts) < 0.6
