"""The DOE's rough rotation and scale, from the autocorrelations of the sensors' images.

They peak at every difference of two spots, whatever the specimen is and wherever the sensors lie.
"""

import numpy as np
from scipy import fft, ndimage

from gapless.optics import Instrument
from gapless.recon.calibration import spots
from gapless.recon.calibration.images import Floats, Images

# Twice what a mount should be off by, since the start may be off the other way.
MAX_TURN_DEG = 7.0
MAX_SCALE = 0.09


def overview(coarse: Images, noise: float) -> Images:
    """Binned until distortion hardly blurs the peaks, and with bright objects toned down."""
    halved = coarse.halved()
    return halved.with_values(np.arcsinh(halved.values / np.float32(4 * noise)))


def search_doe(images: Images) -> tuple[Instrument, float]:
    """The instrument with its DOE turned and scaled to fit best, and the fit's score."""
    instrument = images.instrument
    affine, pairs = np.array(instrument.doe.affine), spots.usable_pairs(instrument.doe)
    steps_um = spots.differences_um(instrument.doe, pairs[pairs[:, 0] < pairs[:, 1]]) @ affine.T
    steps = (steps_um[:, 0] + 1j * steps_um[:, 1]) / images.pixel_um
    longest = min(float(np.abs(steps).max()), float(np.hypot(*images.shape)))
    correlation = _autocorrelation(images)

    turns, scales = (
        np.linspace(-limit, limit, 2 * int(limit * longest * 1.5) + 1)
        for limit in (np.deg2rad(MAX_TURN_DEG), MAX_SCALE)
    )
    changes = ((1 + scales[:, None]) * np.exp(1j * turns)).ravel()
    lags = changes[:, None] * steps
    places = np.array([lags.real, lags.imag]) + (np.array(correlation.shape) // 2)[:, None, None]
    values = ndimage.map_coordinates(correlation, places, order=1)
    scores = values.sum(axis=1)
    best = changes[scores.argmax()]
    affine = np.array([[best.real, -best.imag], [best.imag, best.real]]) @ affine
    doe = instrument.doe.replace(affine=affine.tolist())
    return instrument.replace(doe=doe), float(scores.max())


def _autocorrelation(images: Images) -> Floats:
    """Summed over frames and sensors, with no shift at its centre."""
    shape = [fft.next_fast_len(int(2 * length), True) for length in images.shape]
    power = sum((np.abs(fft.rfft2(frame, shape)) ** 2).sum(axis=0) for frame in images.values)
    return np.asarray(fft.fftshift(fft.irfft2(power, shape)))
