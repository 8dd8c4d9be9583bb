"""Small videos and knocked instruments for background, calibration and batch runs."""

import functools

import numpy as np

from gapless.app.pipelines.lazy import as_recording
from gapless.drivers.simulation import Animals, Imager, Worm, pillars
from gapless.optics import Lens
from gapless.storage import Frame, RecordingWriter
from support.instruments import TINY

SLOW = TINY.replace(frame_rate_fps=2)
SMALL_WORM = {"length_um": 110, "width_um": 16, "speed_um_s": 30, "brightness": 15}
CRAWLERS = Animals(
    [
        Worm(path_um=[(-120, -250), (-60, 250)], **SMALL_WORM),
        Worm(path_um=[(140, 230), (90, -250)], **SMALL_WORM),
    ]
)
CHIP = pillars(TINY, spacing_um=260, diameter_um=50)


@functools.cache
def film(specimen, frames=24, instrument=SLOW):
    """Counts shaped (t, row, column, y, x). Copy them before changing them."""
    imager = Imager(instrument, specimen)
    times_s = np.arange(frames) / instrument.frame_rate_fps
    return np.stack([imager.frame(n, t_s).pixels for n, t_s in enumerate(times_s)])


ON_CHIP = CRAWLERS.among(CHIP)


def video(specimen, frames=24, instrument=SLOW):
    return as_recording(film(specimen, frames, instrument), instrument)


def store(path, pixels, instrument=SLOW):
    with RecordingWriter(path, instrument, pixels.dtype) as writer:
        for number, frame in enumerate(pixels):
            writer.append(Frame(frame, number, number / instrument.frame_rate_fps))
    return path


def knocked(instrument, turn_deg, scale, seed=0):
    """With a turned and rescaled element, other weights, and a distorting tube lens."""
    rng, turn = np.random.default_rng(seed), np.deg2rad(turn_deg)
    affine = scale * np.array([[np.cos(turn), -np.sin(turn)], [np.sin(turn), np.cos(turn)]])
    weights = np.array(instrument.doe.weights)
    weights[:-1] *= np.exp(0.05 * np.sin(2 * np.pi * np.arange(14) / 7))
    weights[-1] *= 1.3
    return instrument.replace(
        doe=instrument.doe.replace(affine=affine.tolist(), weights=weights.tolist()),
        tube_lens=Lens(
            centre=rng.uniform(-0.3, 0.3, 2).tolist(), radial=(rng.choice([-5e-3, 5e-3]), 2e-4)
        ),
    )
