"""What an image of beads says of focus and scale, from its correlations.

White noise adds only to a correlation at no shift, so that one is never used.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import fft, ndimage

from gapless.optics.instrument import Instrument
from gapless.optics.psf import copy_kernels

_NEAR_PX, _FAR_PX, _UNRELATED_PX = 1, 3, 16
_FWHM = math.sqrt(8 * math.log(2))
_SIGNIFICANT = 6.0  # standard deviations of what noise alone gives
_MOST_ERROR = 1.6  # the factor by which an expected shift may be wrong
_MATCHED = 0.3  # of the images' own correlation; another copy of the beads reaches a tenth


class Beads(NamedTuple):
    sharpness: float
    """Fine detail, in counts². Compare it only between images of the same beads."""
    width_px: float
    """The full width at half maximum, however many or bright they are. NaN if none shows."""


def measure_beads(pixels: NDArray[Any]) -> Beads:
    """A Gaussian spot correlates with itself as C(k) = exp(−k² / 4σ²)."""
    light = pixels.astype(np.float32)
    light -= light.mean(axis=1, keepdims=True)  # the black level, and each row's own offset
    flat, row = light.ravel(), light.shape[1]

    def correlation(lag: int) -> float:
        return float(flat[lag:] @ flat[:-lag] + flat[lag * row :] @ flat[: -lag * row]) / 2

    unrelated = correlation(min(_UNRELATED_PX, len(light) - 1))
    near, far = correlation(_NEAR_PX) - unrelated, correlation(_FAR_PX) - unrelated
    chance = float(flat @ flat) / math.sqrt(flat.size)
    width_px = math.nan
    if near - far > _SIGNIFICANT * chance and near > 0:
        ratio = near / max(far, chance)
        width_px = _FWHM * math.sqrt((_FAR_PX**2 - _NEAR_PX**2) / (4 * math.log(max(ratio, 1.01))))
    return Beads((near - far) / flat.size, width_px)


def width_through_band_px(instrument: Instrument, width_px: float) -> float:
    """What `measure_beads` would give for spots this wide, once the band has drawn them out."""
    margin = _UNRELATED_PX + math.ceil(3 * width_px)
    copies = np.pad(copy_kernels(instrument, instrument.pixel_um), ((0,), (margin,), (margin,)))
    image = np.concatenate(copies * np.array(instrument.doe.weights)[:, None, None])
    image = np.pad(ndimage.gaussian_filter(image, width_px / _FWHM), ((0, 0), (0, 20 * margin)))
    return measure_beads(image).width_px


def shift_px(before: NDArray[Any], after: NDArray[Any], expected_px: float) -> float:
    """How far the beads have moved, in any direction. NaN if the images do not match."""
    spectra = []
    for pixels in (before, after):
        light = ndimage.gaussian_filter(pixels.astype(np.float32), 1)
        spectra.append(fft.rfft2(light - ndimage.uniform_filter(light, 2 * _UNRELATED_PX + 1)))
    own, cross = (
        fft.fftshift(fft.irfft2(each * spectra[0].conj(), before.shape)) for each in spectra
    )
    lags_px = np.moveaxis(np.indices(cross.shape), 0, -1) - np.array(cross.shape) // 2
    lengths_px = np.linalg.norm(lags_px, axis=-1)
    plausible = (lengths_px > expected_px / _MOST_ERROR) & (lengths_px < expected_px * _MOST_ERROR)
    y, x = np.unravel_index(np.where(plausible, cross, -np.inf).argmax(), cross.shape)
    if not cross[y, x] > _MATCHED * own.max():
        return math.nan
    lines = cross[y - 1 : y + 2, x], cross[y, x - 1 : x + 2]
    within = [(low - high) / (2 * (low - 2 * peak + high)) for low, peak, high in lines]
    return float(np.linalg.norm(lags_px[y, x] + within))
