"""Measuring the filter's band: a first guess, a fit, and whether that predicts held-out data."""

import logging

import numpy as np

from gapless.optics import Instrument, Spectrum
from gapless.optics.psf import blur_reach_um
from gapless.optics.spectrum import PUBLISHED_FILTERS
from gapless.recon.backends import ChosenBackend
from gapless.recon.calibration.band import (
    OUTLINE,
    STREAK,
    THOROUGH,
    Band,
    BandFit,
    Effort,
    streak_um_nm,
)
from gapless.recon.calibration.images import FINE, MEDIUM, WIDEST_BLUR_PX, Pyramid
from gapless.recon.calibration.microscope import LitFrame, Microscope
from gapless.recon.calibration.selection import is_clear
from gapless.recon.solver.copies import whole_copies
from gapless.recon.trust import DENSE_SHARE

# Starting guesses: the streak's length in medium pixels, and the defocus over the streak.
_GUESSED_STREAKS_PX, _GUESSED_DEFOCUS = (1.5, 4.0, 9.0), (0.0, 1.2)
_CLEARLY_BETTER = 0.97  # a wide band must leave less than this share of what its rivals leave
_WORTH_IT = 0.99  # and a narrow one, whose blur is slight beside the noise
# The blur's reach in the finest pixels.
_INVISIBLE_PX = 0.375  # resampling alone mimics two thirds of this
_NARROW_PX = 3.0  # up to here only the band's width shows

logger = logging.getLogger(__name__)


class BandChoice:
    """The band of some frames, for one guess of the other optics after another."""

    def __init__(self, pyramid: Pyramid, backend: ChosenBackend) -> None:
        self._pyramid, self._backend = pyramid, backend
        images = pyramid.at(MEDIUM)
        # Where the solver cannot separate the copies, any blur helps to explain what it has missed.
        self._frames = images.brightest_frames() if images.lit_share <= DENSE_SHARE else []

    def is_wide(self, instrument: Instrument) -> bool:
        return self._reach_px(instrument) > _NARROW_PX

    def factor(self, instrument: Instrument) -> int:
        """The finest level on which the instrument's blur is not too wide to work with."""
        excess = max(self._reach_px(instrument) / WIDEST_BLUR_PX, 1)
        factor = self._pyramid.factor(FINE) * 2 ** int(np.ceil(np.log2(excess)))
        return int(min(factor, self._pyramid.factor(MEDIUM)))

    def guess(self, instrument: Instrument) -> Instrument:
        """With the band, of a few, that fits best. The one given has a head start."""
        if not self._frames:
            return instrument
        published, factor = PUBLISHED_FILTERS[instrument.mode], self._pyramid.factor(MEDIUM)
        stated = instrument.spectrum or Spectrum(centre_nm=published.centre_nm)
        plain = Spectrum(centre_nm=stated.centre_nm)
        rate = streak_um_nm(instrument, plain)
        widths_nm = [length * factor * instrument.pixel_um / rate for length in _GUESSED_STREAKS_PX]
        spectra = [stated, plain] + [
            plain.replace(width_nm=min(width_nm, 100), defocus_um_nm=defocus * rate)
            for width_nm in (*widths_nm, stated.width_nm or published.width_nm)
            for defocus in _GUESSED_DEFOCUS
        ]
        fit = BandFit(self._on_level(instrument, instrument, factor))
        misfits = np.array([fit.misfits(Band.of(instrument, each)).sum() for each in spectra])
        misfits[:2] *= _CLEARLY_BETTER**2, _CLEARLY_BETTER
        logger.debug("Guesses of the band leave %s.", misfits.round())
        return instrument.replace(spectrum=spectra[misfits.argmin()])

    def fit(self, instrument: Instrument, effort: Effort, given: Spectrum | None) -> Instrument:
        """With the best band near its own, or the `given` one if that predicts no worse."""
        if not self._frames:
            return instrument
        plain = Spectrum(centre_nm=PUBLISHED_FILTERS[instrument.mode].centre_nm)
        factor = self._pyramid.factor(MEDIUM) if effort is OUTLINE else self.factor(instrument)
        start = Band.of(instrument, instrument.spectrum or plain)
        fit = BandFit(self._on_level(instrument, start.widened().instrument, factor))
        band = fit.fit(start, effort if self.is_wide(instrument) else STREAK)
        found, after = band.instrument, fit.misfits(band, THOROUGH)[fit.held_out]
        visible = self._reach_px(found) > _INVISIBLE_PX
        # Any blur helps to explain a lens's flare, but only a band's lies along the spots.
        rivals = fit.rivals(band, given or plain, THOROUGH)[: 1 + visible]
        logger.debug(
            "%s leaves %.4g of %s.", found.spectrum, after.sum(), np.dot(rivals, fit.held_out)
        )
        before = min((each[fit.held_out] for each in rivals), key=np.sum)
        gains = np.log((before + after.mean() + 1e-30) / (after + after.mean() + 1e-30))
        enough = _CLEARLY_BETTER if self.is_wide(found) else _WORTH_IT
        if not (is_clear(gains) and after.sum() < enough * before.sum()):
            return instrument.replace(spectrum=given)
        if visible:
            return found
        return instrument.replace(spectrum=given and Spectrum(centre_nm=given.centre_nm))

    def _reach_px(self, instrument: Instrument) -> float:
        return blur_reach_um(instrument) / (instrument.pixel_um * self._pyramid.factor(FINE))

    def _on_level(self, instrument: Instrument, widest: Instrument, factor: int) -> list[LitFrame]:
        microscope = Microscope(instrument, self._backend)
        copies = whole_copies(microscope.level(factor), widest)
        return list(microscope.lit_frames(self._pyramid, factor, copies, self._frames))
