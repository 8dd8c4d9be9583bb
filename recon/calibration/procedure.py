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
from gapless.recon.calibration.dense import dense_plan, is_dense
from gapless.recon.calibration.errors import MORE_SPECIMEN, CalibrationRefusedError
from gapless.recon.calibration.fit import Fit, distances_px, fit_geometry
from gapless.recon.calibration.matching import Matches, match_finely, sparse_plan
from gapless.recon.calibration.pictures import Evidence, Floats, prepare
from gapless.recon.calibration.result import Calibration, judge
from gapless.recon.calibration.search import overview, search_element
from gapless.recon.calibration.weights import fit_weights
from gapless.storage import Frame

_MOST_FRAMES = 8
_MOST_PICTURES = 200
_MOST_FINE_MATCHES = 2000
_FINE_TOLERANCES = (1, 0.5, 0.3, 0.3)  # in the pixels that are matched
_STAGE = "Calibrating"
_STEPS = 3
_TOO_DENSE = (
    "the specimen is too dense to measure the spots' weights, which stay as given, or to check "
    "each sensor's place; calibrate on a sparser one for those."
)


def frames_wanted(instrument: Instrument) -> int:
    """How many frames are worth using: more on a small array, which sees fewer copies."""
    sensors = instrument.array.rows * instrument.array.columns
    return min(max(_MOST_PICTURES // sensors, 1), _MOST_FRAMES)


def calibrate_frames(
    instrument: Instrument,
    frames: NDArray[Any] | Frame | Sequence[Frame],
    background: Floats | None = None,
    progress: Progress = no_progress,
    *,
    whole_field: bool = True,
) -> Calibration:
    """Measure the element's affine and weights, and the tube lens's distortion.

    `frames` may be counts shaped (row, column, y, x), such as a sum or maximum of frames, or
    (t, row, column, y, x). The objective's distortion is not in such data and stays as given.
    Raises `GaplessError` if they cannot determine the answer over the whole field, or, without
    `whole_field`, at least where this specimen lies.
    """
    if not len(spots.usable_pairs(instrument.doe)):
        raise CalibrationRefusedError(
            "a single spot makes no copies to match, and needs no calibration"
        )
    progress(_STAGE, 0, _STEPS)
    evidence = prepare(instrument, _as_frames(frames, instrument), background)
    plan = sparse_plan(evidence.coarse, evidence.noise)
    if not len(plan.frames):
        raise CalibrationRefusedError(
            f"the field is empty, so it cannot be calibrated; {MORE_SPECIMEN}"
        )
    progress(_STAGE, 1, _STEPS)
    small = overview(evidence.coarse, evidence.noise)
    start, score = search_element(small)
    mirrored = wiring.looks_mirrored(small, score)
    alignment = align(plan, start)
    progress(_STAGE, 2, _STEPS)
    try_dense = alignment is None and not mirrored and is_dense(evidence)
    if try_dense and (dense := _from_large_patches(evidence, start)):
        (fit, matches), warnings = dense, [_TOO_DENSE]
    else:
        alignment, matches, warnings = wiring.check_wiring(evidence, alignment, mirrored)
        fit, matches = _from_small_patches(evidence, alignment.instrument, matches)
    calibration = judge(instrument, fit, matches, evidence.fine.factor, whole_field)
    progress(_STAGE, _STEPS, _STEPS)
    return dataclasses.replace(calibration, warnings=(*warnings, *calibration.warnings))


def _as_frames(
    frames: NDArray[Any] | Frame | Sequence[Frame], instrument: Instrument
) -> Sequence[Frame]:
    if isinstance(frames, np.ndarray):
        frames = [Frame(pixels) for pixels in (frames if frames.ndim == 5 else [frames])]
    frames = [frames] if isinstance(frames, Frame) else frames
    shapes = {frame.pixels.shape for frame in frames}
    if shapes != {instrument.frame_shape}:
        raise GaplessError(
            f"the frames are shaped {sorted(shapes)}, not {instrument.frame_shape}; "
            "give the instrument that recorded them"
        )
    if any(f.pixels.dtype.kind == "f" and not np.isfinite(f.pixels).all() for f in frames):
        raise GaplessError("the frames hold NaN or infinity; replace them with the black level")
    return frames


def _from_small_patches(
    evidence: Evidence, start: Instrument, coarse: Matches
) -> tuple[Fit, Matches]:
    given, fine = evidence.fine.instrument, evidence.fine
    coarse = coarse[np.argsort(-coarse.similarity, kind="stable")[:_MOST_FINE_MATCHES]]
    # Sharp specimens are placed best at full resolution, and smooth or dim ones at half.
    fits = []
    for pictures in [fine, fine.halved()] if fine.factor < evidence.coarse.factor else [fine]:
        zoom = evidence.coarse.factor // pictures.factor
        matches = match_finely(pictures, start, coarse, zoom)
        if len(matches) >= LEAST_MATCHES:
            fits.append(_refit(given, start, matches, pictures.factor))
    if not fits:
        raise CalibrationRefusedError(f"too few pairs of copies match; {MORE_SPECIMEN}")
    fit, matches = min(fits, key=lambda entry: entry[0].uncertainty_px)
    weighted = fit_weights(fit.instrument, matches, evidence.saturated)
    return dataclasses.replace(fit, instrument=weighted), matches


def _from_large_patches(evidence: Evidence, start: Instrument) -> tuple[Fit, Matches] | None:
    given, plan = evidence.fine.instrument, dense_plan(evidence.fine)
    alignment = align(plan, start)
    if alignment is None or not alignment.is_consistent():
        return None
    matches = alignment.tried[alignment.agrees]
    return _refit(given, alignment.instrument, matches, plan.pictures.factor)


def _refit(
    given: Instrument, start: Instrument, matches: Matches, factor: int
) -> tuple[Fit, Matches]:
    fit = fit_geometry(given, start, matches, [limit * factor for limit in _FINE_TOLERANCES])
    distances = distances_px(fit.instrument, matches)
    return fit, matches[distances <= max(4 * np.median(distances), 0.5 * factor)]
