"""The depth of field that Fourier optics predicts for a target, without simulating a picture."""

import numpy as np
from scipy import fft, optimize


def expected_depth_um(target, instrument, imaging):
    """The FWHM in z of Σ_f |target · pixel · blur(z)|² · |difference of neighbouring pixels|²."""
    pixel_um = instrument.pixel_um / instrument.magnification
    size = 2 * max(target.pixels.shape)
    frequencies = fft.fftfreq(size, target.grid.pixel_um)
    kept = np.abs(frequencies) < 1.5 / pixel_um
    power = np.abs(fft.fft2(target.pixels, (size, size))[np.ix_(kept, kept)]) ** 2
    cycles = frequencies[kept] * pixel_um

    def sharpness(defocus_um):
        blur_px = np.hypot(imaging.spot_um, imaging.defocus_slope * defocus_um) / pixel_um
        passed = np.sinc(cycles) ** 2 * np.exp(-((2 * np.pi * blur_px * cycles) ** 2))
        differenced = passed * np.sin(np.pi * cycles) ** 2
        return differenced @ power @ passed + passed @ power @ differenced

    return 2 * optimize.brentq(lambda z_um: sharpness(z_um) - sharpness(0) / 2, 0, 1e4)
