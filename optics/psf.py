"""The blur that the band gives each copy, and that of a soft sensor, on a grid of pixels.

    K_i = Σ_λ P(λ) · disc(defocus · |λ − λ₀|), centred on offset_i · (λ − λ₀) / λ₀

A sensor-plane point p then sees Σ_u K_i(u) · Object(p + offset_i + u), so the image of a point is
K_i turned by 180°.
"""

import math

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import fft, special

from gapless.optics.instrument import Instrument
from gapless.optics.spectrum import Spectrum

_Floats = NDArray[np.float64]

GAUSSIAN_REACH = 3.0
"""The standard deviations beyond which a Gaussian blur is cut off."""

_LINE_STEP_PX = 0.4  # slices of the band that lie this close merge into one streak
_FEWEST_LINES = 12
_RESOLVED_PX = 0.6  # sampling a narrower Gaussian would lose some of its variance


def blur_reach_um(instrument: Instrument) -> float:
    """How far from a copy's place its blur can reach, along y or x."""
    band = instrument.spectrum or Spectrum()
    farthest_nm = abs(band.centre_nm - band.reference_nm) + band.width_nm / 2
    streak_um_nm = np.abs(instrument.doe.offsets_um).max() / band.reference_nm
    return float(farthest_nm * (streak_um_nm + band.defocus_um_nm))


def spline_taps(shifts_px: _Floats) -> _Floats:
    """The weights of the pixels −1, 0 and 1 for a shift within ±½: a quadratic B-spline.

    Linear interpolation would blur each copy differently, by where its shift falls between pixels.
    This spline blurs every copy by the same 1/4 px².
    """
    t = shifts_px
    return np.stack([(0.5 - t) ** 2 / 2, 0.75 - t**2, (0.5 + t) ** 2 / 2], axis=-1)


def gaussian_taps(sigma_px: float, reach_px: int) -> _Floats:
    """The weights of the pixels from −`reach_px` to `reach_px` for a Gaussian blur."""
    if sigma_px < _RESOLVED_PX:
        return np.pad([sigma_px**2 / 2, 1 - sigma_px**2, sigma_px**2 / 2], reach_px - 1)
    taps = np.exp(-0.5 * (np.arange(-reach_px, reach_px + 1) / sigma_px) ** 2)
    return np.asarray(taps / taps.sum())


def copy_kernels(
    instrument: Instrument, pixel_um: float, shifts_px: ArrayLike = 0.0
) -> NDArray[np.float32]:
    """Each copy's blur through `spline_taps`, shaped (spots, n, n) with u = 0 in the middle.

    Args:
        instrument: Its spots and its spectrum are used. Each kernel sums to 1.
        pixel_um: The kernels' pixel, in the image plane.
        shifts_px: For each spot, a (y, x) of up to half a pixel by which to move its kernel.
    """
    band, offsets_px = instrument.spectrum or Spectrum(), instrument.doe.offsets_um / pixel_um
    half = math.ceil(blur_reach_um(instrument) / pixel_um) + 2
    side = fft.next_fast_len(2 * half + 1, real=True)
    streaks_px_nm, radius_px_nm = offsets_px / band.reference_nm, band.defocus_um_nm / pixel_um
    fastest_px_nm = max(np.linalg.norm(streaks_px_nm, axis=1).max(), radius_px_nm)
    count = max(math.ceil(band.width_nm * fastest_px_nm / _LINE_STEP_PX), _FEWEST_LINES)
    detunings_nm, shares = band.lines(count)

    fy, fx = fft.fftfreq(side), fft.rfftfreq(side)
    radii = np.abs(detunings_nm)[:, None, None] * radius_px_nm
    phases = (2 * np.pi * radii * np.hypot(fy[:, None], fx) + 1e-6).astype(np.float32)
    discs = 2 * special.j1(phases) / phases * shares[:, None, None].astype(np.float32)
    discs = np.ascontiguousarray(discs.swapaxes(0, 1))
    kernels = np.empty((len(offsets_px), 2 * half + 1, 2 * half + 1), np.float32)
    for spot, shift_px in enumerate(np.broadcast_to(shifts_px, offsets_px.shape)):
        y, x = (detunings_nm[:, None] * streaks_px_nm[spot] + shift_px + half).T
        spectrum = _shifted(y, fy).T[:, None] @ (discs * _shifted(x, fx))
        kernels[spot] = fft.irfft2(spectrum[:, 0], (side, side))[: 2 * half + 1, : 2 * half + 1]
    return kernels


def _shifted(places_px: _Floats, frequencies: _Floats) -> NDArray[np.complex64]:
    """The spectrum of the spline at each place, shaped (places, frequencies)."""
    nearest = np.rint(places_px)
    waves = np.exp(-2j * np.pi * np.outer([-1, 0, 1], frequencies))
    whole = np.exp(-2j * np.pi * np.outer(nearest, frequencies))
    return np.asarray(spline_taps(places_px - nearest) @ waves * whole, np.complex64)
