"""Alternating between the reconstruction and the optics, once matched patches have come near."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from gapless.optics import Instrument, Spectrum
from gapless.optics.psf import blur_reach_um
from gapless.optics.spectrum import PUBLISHED_FILTERS
from gapless.progress import Progress
from gapless.recon.backends.cpu import CpuBackend
from gapless.recon.backends.interface import COARSE
from gapless.recon.calibration.alignment import LEAST_MATCHES
from gapless.recon.calibration.fit import TOLERANCES_PX, Fit, distances_px, fit_geometry
from gapless.recon.calibration.matching import Matches
from gapless.recon.calibration.photometry import fit_photometry
from gapless.recon.calibration.refinement.band import (
    EVERYTHING,
    OUTLINE,
    STREAK,
    Band,
    BandFit,
    Effort,
    streak_um_nm,
)
from gapless.recon.calibration.refinement.rematching import Solution, rematch
from gapless.recon.calibration.refinement.scenes import LeastSquares, Microscope, Scene, predict
from gapless.recon.sampling import spread_indices
from gapless.recon.settings import SolverSettings
from gapless.recon.solver.copies import exact_copies, fine_model
from gapless.recon.solver.fine import FineSolve
from gapless.recon.solver.footprint import Footprint
from gapless.recon.solver.measurement import DeviceBackground
from gapless.recon.trust import DENSE_SHARE
from gapless.storage import Frame

_STAGE = "Measuring the blur"
_IMAGES = 36  # of single sensors: enough for the band's few parameters
# Starting guesses: the streak's length in coarse pixels, and the defocus over the streak.
_GUESSED_STREAKS_PX, _GUESSED_DEFOCUS = (1.5, 4.0, 9.0), (0.0, 1.2)
_CLEARLY_BETTER = 0.97  # a guess must leave less than this share of what no blur leaves
# The blur's reach in full-resolution pixels.
_INVISIBLE_PX = 0.75  # resampling alone mimics two thirds of this
_NARROW_PX = 6.0  # up to here only the band's width shows, and matched patches are not biased
_REACH_OF_LEVEL_PX = {2: 24.0, 4: 60.0, COARSE: np.inf}
_STEPS = 4
_NO_SHAPE = (
    "The band is too narrow to show its shape or the objective's axial colour, which stay as given."
)
_TOO_DENSE = "The specimen is too dense to measure the band's blur, which stays as given."


@dataclass(frozen=True)
class Refinement:
    """A fit with its spectrum, the matches that it rests on, and what stays as it was given."""

    fit: Fit
    matches: Matches
    undetermined: tuple[str, ...]
    coarseness: int = 0
    """If the matches, geometry and photometry were measured anew: on pixels this much larger."""


def refine(
    given: Instrument,
    fit: Fit,
    matches: Matches,
    frames: Sequence[Frame],
    background: NDArray[np.float32] | None,
    progress: Progress,
) -> Refinement:
    """Measure the spectrum and, if its blur is wide enough to bias `matches`, all else again."""
    progress(_STAGE, 0, _STEPS)
    static = None if background is None else DeviceBackground(CpuBackend(), background, True)
    wanted = -(-_IMAGES // (given.array.rows * given.array.columns))
    few = [frames[index] for index in spread_indices(len(frames), wanted)]
    microscope = Microscope(fit.instrument, static, few)
    result = Refinement(fit, matches, (_TOO_DENSE,))
    if all(coarse.lit_data_share <= DENSE_SHARE for _, coarse in microscope.solved):
        band = _fitted(microscope, _first_guess(microscope), OUTLINE)
        result = _narrow(fit, matches, band)
        if _reach_px(band.instrument) > _NARROW_PX:
            progress(_STAGE, 1, _STEPS)
            band = _fitted(Microscope(band.instrument, static, few), band, EVERYTHING)
            progress(_STAGE, 2, _STEPS)
            blurred = Refinement(replace(fit, instrument=band.instrument), matches, ())
            result = _rematched(given, blurred, frames, static)
            progress(_STAGE, 3, _STEPS)
            instrument = result.fit.instrument
            band = _fitted(
                Microscope(instrument, static, few), band.rebased(instrument), EVERYTHING
            )
            result = replace(result, fit=replace(result.fit, instrument=band.instrument))
    progress(_STAGE, _STEPS, _STEPS)
    return result


def _reach_px(instrument: Instrument) -> float:
    return blur_reach_um(instrument) / instrument.pixel_um


def _first_guess(microscope: Microscope) -> Band:
    """The band, of a few, that fits the coarse data best. The one given has a head start."""
    instrument = microscope.instrument
    published = PUBLISHED_FILTERS[instrument.mode]
    stated = instrument.spectrum or Spectrum(centre_nm=published.centre_nm)
    plain = Spectrum(centre_nm=stated.centre_nm)
    rate = streak_um_nm(instrument, plain)
    widths_nm = [length * COARSE * instrument.pixel_um / rate for length in _GUESSED_STREAKS_PX]
    guesses = [
        plain.replace(width_nm=min(width_nm, 100), defocus_um_nm=defocus * rate)
        for width_nm in (*widths_nm, stated.width_nm or published.width_nm)
        for defocus in _GUESSED_DEFOCUS
    ]
    fit = BandFit(microscope.scenes(COARSE, instrument))
    bands = [Band.of(instrument, spectrum) for spectrum in (stated, plain, *guesses)]
    misfits = np.array([fit.misfit(band) for band in bands])
    misfits[0] *= _CLEARLY_BETTER**2
    misfits[1] *= _CLEARLY_BETTER
    return bands[int(misfits.argmin())]


def _fitted(microscope: Microscope, start: Band, effort: Effort) -> Band:
    reach_px = _reach_px(start.instrument)
    factor = next(factor for factor, most in _REACH_OF_LEVEL_PX.items() if reach_px <= most)
    scenes = microscope.scenes(factor, start.widened().instrument)
    return BandFit(scenes).fit(start, STREAK if reach_px <= _NARROW_PX else effort)


def _narrow(fit: Fit, matches: Matches, band: Band) -> Refinement:
    spectrum = band.instrument.spectrum
    assert spectrum is not None
    visible = _reach_px(band.instrument) > _INVISIBLE_PX
    spectrum = spectrum if visible else Spectrum(centre_nm=spectrum.centre_nm)
    fit = replace(fit, instrument=fit.instrument.replace(spectrum=spectrum))
    return Refinement(fit, matches, (_NO_SHAPE,) if visible else ())


def _rematched(
    given: Instrument, earlier: Refinement, frames: Sequence[Frame], static: DeviceBackground | None
) -> Refinement:
    """Places show best in the fine solve's cores, and brightness in the coarse whole copies."""
    instrument = earlier.fit.instrument
    microscope = Microscope(instrument, static, ())
    full, whole = microscope.level(1), exact_copies(microscope.level(COARSE), instrument)
    model, placed, weighed = fine_model(full), [], []
    for number, frame in enumerate(frames):
        measurement, coarse = microscope.solve(frame)
        scene = Scene(microscope, measurement.sensors, coarse, COARSE, whole)
        left = LeastSquares(scene, whole).solve(scene.light, scene.estimate, 16)
        parts = (scene.tiles, scene.estimate, scene.sensed, scene.weight, left)
        weighed.append(rematch(Solution(scene.level, whole, *parts), number))

        footprint = Footprint(model, coarse.tiles_lit(model.level))
        fine = FineSolve(footprint, full, measurement, coarse, SolverSettings())
        fine.finish()
        left = fine.data.light - predict(fine.tiles, fine.sensed, model.copies, fine.estimate)
        parts = (fine.tiles, fine.estimate, fine.sensed, np.maximum(fine.data.weight, 0), left)
        placed.append(rematch(Solution(model.level, model.copies, *parts), number))
    matches = Matches.joined(placed)
    if len(matches) < LEAST_MATCHES:
        return earlier
    tolerances_px = [2 * model.level.factor * limit for limit in TOLERANCES_PX]
    fit = fit_geometry(given, instrument, matches, tolerances_px)
    photometry = fit_photometry(given, fit.instrument, Matches.joined(weighed))
    distances = distances_px(fit.instrument, matches)
    matches = matches[distances <= max(4 * np.median(distances), 0.5)]
    fit = replace(fit, instrument=photometry.instrument)
    return Refinement(fit, matches, photometry.undetermined, model.level.factor)
