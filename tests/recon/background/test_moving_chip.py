import functools

import numpy as np
import pytest

from gapless.app.pipelines.lazy import as_recording
from gapless.drivers.simulation import Imager, ImagingSettings, pillars
from gapless.drivers.simulation.specimens.specimen import sample_pixel_um
from gapless.optics.wiring import Wiring
from gapless.recon.background import RunningBackground
from gapless.recon.background.estimate import find_background
from gapless.storage import Frame
from gapless.storage.static.landmarks import Landmarks
from gapless.storage.static.posing import in_pose
from support.batch import CRAWLERS, SLOW
from support.instruments import as_delivered, miswired

PIXEL_UM = sample_pixel_um(SLOW)
CHIP = pillars(SLOW, spacing_um=130, diameter_um=80, brightness=14)
INNER = np.s_[..., 6:-6, 6:-6]


def imager(specimen, drift_px):
    settings = ImagingSettings(
        flicker=0.02,
        shake_um=0.3 * PIXEL_UM,
        drift_um=(drift_px * PIXEL_UM, -0.5 * drift_px * PIXEL_UM),
        drift_time_s=20,
        hot_pixels=12,
    )
    return Imager(SLOW, specimen, settings)


@functools.cache
def video(drift_px, frames=24, animals=True):
    camera = imager(CRAWLERS.among(CHIP) if animals else CHIP, drift_px)
    return np.stack([camera.frame(number, number / 2).pixels for number in range(frames)])


def left_over(counts, drift_px, t_s):
    """What the background leaves of the chip alone, without noise."""
    light = imager(CHIP, drift_px).light(t_s) + 4
    poses = Landmarks.of(counts).locate(light, 1.0).poses
    moved = [*map(in_pose, counts.reshape(-1, *SLOW.sensor_shape), poses)]
    error = np.reshape(moved, light.shape) - light
    error.reshape(-1)[imager(CHIP, 0).hot_pixels] = 0
    return error[INNER]


def test_the_background_of_a_drifting_chip_is_sharp():
    background = find_background(as_recording(video(10), SLOW))
    assert "hold the chip" not in background.note
    assert "follows it" in background.note
    assert left_over(background.counts, 10, 11.5).std() < 0.6


def test_hot_pixels_leave_no_trail_while_the_chip_drifts():
    counts = find_background(as_recording(video(10), SLOW)).counts
    assert np.abs(left_over(counts, 10, 11.5)).max() < 12


def test_pillars_that_move_are_not_taken_for_animals():
    background = find_background(as_recording(video(10, animals=False), SLOW))
    assert background.note.startswith("Nothing moves")


def test_a_chip_that_moves_out_of_reach_is_named_as_the_cause():
    background = find_background(as_recording(video(70), SLOW))
    assert background.doubtful
    assert "hold the chip" in background.note


@pytest.mark.parametrize("method", ["auto", 30])
def test_the_background_of_miswired_sensors_is_the_same_as_they_deliver_it(method):
    plain = find_background(as_recording(video(10), SLOW), method)
    wired = find_background(as_recording(as_delivered(video(10)), miswired(SLOW)), method)
    assert np.abs(wired.counts - as_delivered(plain.counts))[INNER].mean() < 0.15


def test_the_running_background_needs_no_wiring_and_stays_as_the_sensors_deliver_it():
    running = watched(as_delivered(video(10)[:21]))
    assert left_over(Wiring.of(miswired(SLOW)).arrange(running.counts), 10, 10).std() < 0.8


def watched(frames, running=None):
    running = running or RunningBackground(SLOW)
    for number, pixels in enumerate(frames):
        running.update(Frame(pixels, number, number / 2))
    return running


def test_the_running_background_keeps_up_with_a_chip_that_drifts_far():
    assert left_over(watched(video(14, 51)).counts, 14, 25).std() < 0.8


def test_the_running_background_starts_afresh_when_the_chip_jumps():
    jumped = np.roll(video(10), (25, 31), axis=(3, 4))
    assert watched(video(10)[:21]).counts is not None
    assert watched([*video(10)[:21], *jumped[:4]]).status == "learning"
    learnt = watched([*video(10)[:21], *jumped[:10], *jumped[:21]]).counts
    assert Landmarks.of(learnt).locate(jumped[20], 1.0).shown.all()
