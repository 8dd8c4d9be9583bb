import numpy as np
import pytest

from gapless.optics import Spectrum, load_instrument
from gapless.optics.psf import copy_kernels


def test_each_kernel_has_the_mean_and_the_spread_of_its_streak_and_its_discs():
    band = Spectrum(centre_nm=530, width_nm=12, focus_nm=527, defocus_um_nm=6)
    instrument, pixel_um = load_instrument().replace(spectrum=band), 4.4
    kernels = copy_kernels(instrument, pixel_um, shifts_px=(0.3, -0.2))
    places = np.indices(kernels.shape[1:]) - kernels.shape[1] // 2
    streaks = instrument.doe.offsets_um / 527 / pixel_um
    means = np.einsum("kyx,ayx->ka", kernels, places)
    spreads = np.einsum("kyx,ayx->ka", kernels, places**2) - means**2
    discs = (6 / pixel_um) ** 2 * (3**2 + 12**2 / 12) / 4
    assert kernels.sum(axis=(1, 2)) == pytest.approx(1, abs=1e-3)
    assert means == pytest.approx(3 * streaks + (0.3, -0.2), abs=0.02)
    assert spreads == pytest.approx(streaks**2 * 12**2 / 12 + discs + 1 / 4, rel=0.03)
