"""The steps of a calibration in order."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gapless.errors import GaplessError
from gapless.optics import Instrument
from gapless.progress import Progress, no_progress
from gapless.recon.calibration import spots, wiring
from gapless.recon.calibration.alignment import LEAST_MATCHES, align
from gapless.recon.calibration.errors import MORE_SPECIMEN, CalibrationRefusedError
from gapless.recon.calibration.fit import TOLERANCES_PX, Fit, distances_px, fit_geometry
from gapless.recon.calibration.images import Evidence, Floats, prepare
from gapless.recon.calibration.matching import Matches, match_finely, shared_out
from gapless.recon.calibration.photometry import fit_photometry
from gapless.recon.calibration.plans import dense_plan, is_dense, sparse_plan
from gapless.recon.calibration.refinement.procedure import refine
from gapless.recon.calibration.result import Calibration, judge
from gapless.recon.calibration.search import overview, search_doe
from gapless.storage import Frame

_MOST_FRAMES = 24
_MOST_IMAGES = 768
_FINE_MATCHES_PER_SENSOR = 100
_FEWEST_FINE_MATCHES = 1500
_STAGE = "Calibrating"
_STEPS = 3
_TOO_DENSE = (
    "the specimen is too dense to measure the spots' weights, the sensors' gains or the "
    "vignetting, which stay as given; calibrate on a sparser one for those."
)


def frames_wanted(instrument: Instrument) -> int:
    """How many frames are worth using: more on a small array, which sees fewer copies."""
    sensors = instrument.array.rows * instrument.array.columns
    return min(max(_MOST_IMAGES // sensors, 1), _MOST_FRAMES)


def calibrate_frames(
    instrument: Instrument,
    frames: NDArray[Any] | Frame | Sequence[Frame],
    background: Floats | None = None,
    progress: Progress = no_progress,
    *,
    whole_field: bool = True,
) -> Calibration:
    """Measure the DOE, the tube lens's distortion and vignetting, and each sensor's pose and gain.

    The objective's distortion is not in such data and stays as given.

    Args:
        instrument: Where to start. What the frames do not determine stays as it is here.
        frames: Frames, or counts shaped (t, row, column, y, x) or (row, column, y, x), such as a
            sum or maximum of frames. A sequence is read a few times, one frame at a time.
        background: The static counts to subtract, shaped (row, column, y, x).
        progress: Is told of each step.
        whole_field: If false, accept a calibration that holds only where this specimen lies.

    Raises:
        CalibrationRefusedError: If the frames cannot determine the optics.
        WiringError: If all sensors are flipped or out of order.
    """
    if not len(spots.usable_pairs(instrument.doe)):
        raise CalibrationRefusedError(
            "a single spot makes no copies to match, and needs no calibration"
        )
    evidence = prepare(instrument, _as_frames(frames, instrument), background, progress)
    progress(_STAGE, 0, _STEPS)
    plan = sparse_plan(evidence.coarse, evidence.noise)
    if not len(plan.frames):
        raise CalibrationRefusedError(
            f"the field is empty, so it cannot be calibrated; {MORE_SPECIMEN}"
        )
    small = overview(evidence.coarse, evidence.noise)
    start, score = search_doe(small)
    mirrored = wiring.looks_mirrored(small, score)
    progress(_STAGE, 1, _STEPS)
    alignment = align(plan, start)
    progress(_STAGE, 2, _STEPS)
    try_dense = alignment is None and not mirrored and is_dense(evidence)
    undetermined: tuple[str, ...] = ()
    factor = evidence.fine_factor
    if try_dense and (dense := _from_large_patches(evidence, start)):
        (fit, matches), warnings = dense, [_TOO_DENSE]
    else:
        alignment, matches, warnings = wiring.check_wiring(evidence, alignment, mirrored)
        fit, matches = _from_small_patches(evidence, alignment.instrument, matches)
        photometry = fit_photometry(instrument, fit.instrument, matches)
        fit = dataclasses.replace(fit, instrument=photometry.instrument)
        progress(_STAGE, _STEPS, _STEPS)
        refined = refine(instrument, fit, matches, evidence.frames, background, progress)
        fit, matches, factor = refined.fit, refined.matches, max(factor, refined.coarseness)
        undetermined = (
            *(() if refined.coarseness else photometry.undetermined),
            *refined.undetermined,
        )
    calibration = judge(instrument, fit, matches, factor, whole_field)
    progress(_STAGE, _STEPS, _STEPS)
    return dataclasses.replace(
        calibration,
        warnings=(*warnings, *calibration.warnings),
        undetermined=(*calibration.undetermined, *undetermined),
    )


def _as_frames(
    frames: NDArray[Any] | Frame | Sequence[Frame], instrument: Instrument
) -> Sequence[Frame]:
    if isinstance(frames, np.ndarray):
        frames = [Frame(pixels) for pixels in (frames if frames.ndim == 5 else [frames])]
    frames = [frames] if isinstance(frames, Frame) else frames
    if not len(frames):
        raise GaplessError(f"there are no frames; give some shaped {instrument.frame_shape}")
    return frames


def _from_small_patches(
    evidence: Evidence, start: Instrument, coarse: Matches
) -> tuple[Fit, Matches]:
    given = evidence.coarse.instrument
    most = max(_FINE_MATCHES_PER_SENSOR * evidence.coarse.values.shape[1], _FEWEST_FINE_MATCHES)
    coarse = coarse[shared_out(coarse.sensors, coarse.pairs, coarse.similarity, most)]
    # Sharp specimens are placed best at full resolution, and smooth or dim ones at half.
    fits = [
        _refit(given, start, matches, evidence.fine_factor << halvings)
        for halvings, matches in enumerate(match_finely(evidence, start, coarse))
        if len(matches) >= LEAST_MATCHES
    ]
    if not fits:
        raise CalibrationRefusedError(f"too few pairs of copies match; {MORE_SPECIMEN}")
    return min(fits, key=lambda entry: (len(entry[0].unplaced), entry[0].uncertainty_px))


def _from_large_patches(evidence: Evidence, start: Instrument) -> tuple[Fit, Matches] | None:
    given, plan = evidence.coarse.instrument, dense_plan(evidence.fine(0))
    alignment = align(plan, start)
    if alignment is None or not alignment.is_consistent():
        return None
    return _refit(given, alignment.instrument, alignment.matches, plan.images.factor)


def _refit(
    given: Instrument, start: Instrument, matches: Matches, factor: int
) -> tuple[Fit, Matches]:
    fit = fit_geometry(given, start, matches, [limit * factor for limit in TOLERANCES_PX])
    distances = distances_px(fit.instrument, matches)
    return fit, matches[distances <= max(4 * np.median(distances), 0.5 * factor)]
