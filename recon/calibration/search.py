"""The element's rough rotation and scale, from the autocorrelation of the whole array's picture.

It peaks at every difference of two spots, whatever the specimen is.
"""

import numpy as np
from scipy import fft, ndimage

from gapless.optics import Instrument
from gapless.recon.calibration import spots
from gapless.recon.calibration.pictures import Floats, Pictures

# Twice what a mount should be off by, since the start may be off the other way.
MAX_TURN_DEG = 7.0
MAX_SCALE = 0.09


def overview(coarse: Pictures, noise: float) -> Pictures:
    """Binned until distortion hardly blurs the peaks, and with bright objects toned down."""
    halved = coarse.halved()
    return halved.with_values(np.arcsinh(halved.values / np.float32(4 * noise)))


def mosaic(pictures: Pictures, frame: int, margin: int = 0) -> Floats:
    """One frame's sensors at their places, to the nearest pixel, with zeros between and around."""
    origins_um = pictures.origins_um
    corners = np.rint((origins_um - origins_um[0]) / pictures.pixel_um).astype(int) + margin
    height, width = pictures.values.shape[2:]
    whole = np.zeros(corners[-1] + (height + margin, width + margin), np.float32)
    for (top, left), picture in zip(corners, pictures.values[frame], strict=True):
        whole[top : top + height, left : left + width] = picture
    return whole


def search_element(pictures: Pictures) -> tuple[Instrument, float]:
    """The instrument with its element turned and scaled to fit best, and the fit's score."""
    instrument = pictures.instrument
    affine, pairs = np.array(instrument.doe.affine), spots.usable_pairs(instrument.doe)
    steps_um = spots.differences_um(instrument.doe, pairs[pairs[:, 0] < pairs[:, 1]]) @ affine.T
    steps = (steps_um[:, 0] + 1j * steps_um[:, 1]) / pictures.pixel_um
    longest = float(np.abs(steps).max())
    correlation = _autocorrelation(pictures, int(longest * (1 + MAX_SCALE)) + 2)

    turns, scales = (
        np.linspace(-limit, limit, 2 * int(limit * longest * 1.5) + 1)
        for limit in (np.deg2rad(MAX_TURN_DEG), MAX_SCALE)
    )
    changes = ((1 + scales[:, None]) * np.exp(1j * turns)).ravel()
    lags = changes[:, None] * steps
    values = ndimage.map_coordinates(correlation, [lags.real, lags.imag], order=1, mode="grid-wrap")
    scores = values.sum(axis=1)
    best = changes[scores.argmax()]
    affine = np.array([[best.real, -best.imag], [best.imag, best.real]]) @ affine
    doe = instrument.doe.replace(affine=affine.tolist())
    return instrument.replace(doe=doe), float(scores.max())


def _autocorrelation(pictures: Pictures, reach: int) -> Floats:
    """Summed over frames: as if they were superposed, but with no clutter between them."""
    power = np.float32(0)
    for frame in range(len(pictures.values)):
        whole = mosaic(pictures, frame)
        shape = [fft.next_fast_len(max(length, reach) + reach, True) for length in whole.shape]
        power = power + np.abs(fft.rfft2(whole, shape)) ** 2
    return np.asarray(fft.irfft2(power, shape))
