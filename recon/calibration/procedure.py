"""The steps of a calibration in order."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gapless.errors import GaplessError
from gapless.optics import Instrument
from gapless.progress import Progress, no_progress
from gapless.recon.backends import ChosenBackend
from gapless.recon.calibration.band import EVERYTHING, OUTLINE
from gapless.recon.calibration.band_choice import BandChoice
from gapless.recon.calibration.errors import MORE_SPECIMEN, CalibrationRefusedError
from gapless.recon.calibration.images import MEDIUM, ROUGH, Flags, Floats, Pyramid
from gapless.recon.calibration.mounting import Mounting, find_mounting
from gapless.recon.calibration.prediction import check_fit
from gapless.recon.calibration.readout import measure_readout, shows_shutter
from gapless.recon.calibration.refinement import Refinement, Step
from gapless.recon.calibration.result import Calibration, describe
from gapless.recon.shutter import Flow
from gapless.sampling import spread_indices
from gapless.storage import Frame

_MOST_FRAMES, _MOST_IMAGES = 24, 384
_SHUTTER_ROUNDS = 3
_STAGE, _STEPS = "Calibrating", 4
_NO_MOUNTING = (
    "calibration found no better mounting of this DOE, so check the instrument's spots, pitch and "
    "pixel size, and that no stray light reaches the sensors"
)

Frames = NDArray[Any] | Frame | Sequence[Frame]


def frames_wanted(instrument: Instrument) -> int:
    """How many frames are worth using: more on a small array, which sees fewer copies."""
    sensors = instrument.array.rows * instrument.array.columns
    return min(max(_MOST_IMAGES // sensors, 1), _MOST_FRAMES)


def calibrate_frames(
    instrument: Instrument,
    frames: Frames,
    background: Floats | None = None,
    progress: Progress = no_progress,
    *,
    whole_field: bool = True,
    neighbours: Sequence[Frame] = (),
    backend: str = "auto",
) -> Calibration:
    """Measure how the DOE and the sensors are mounted and wired, and what the lenses do.

    The objective's distortion is not in such data and stays as given.

    Args:
        instrument: Where to start. What does not predict held-out data better stays as it is here.
        frames: Frames, or counts shaped (t, row, column, y, x) or (row, column, y, x), such as a
            sum or maximum of frames.
        background: The static counts to subtract, shaped (row, column, y, x).
        progress: Is told of each step.
        whole_field: If false, accept a calibration that holds only where this specimen lies.
        neighbours: For each frame, the one just before or after it. With them a rolling shutter is
            measured and undone, if animals move fast enough to show it.
        backend: Where to reconstruct, as for `Reconstructor`. The fits run on the CPU.

    Raises:
        CalibrationRefusedError: If the frames cannot determine the optics. It is a `MisfitError`
            if they hold light that no mounting of this instrument explains.
    """
    if len(set(instrument.doe.spots_um)) < 2:
        raise CalibrationRefusedError(
            "a single spot makes no copies to match, and needs no calibration"
        )
    frames = _as_frames(frames, instrument)
    few = spread_indices(len(neighbours), max(frames_wanted(instrument) // 2, 2))
    quick = bool(few) and shows_shutter(instrument, frames, neighbours, background)
    flows = [Flow(frames[index], [neighbours[index]], background) for index in few if quick]
    chosen, start = ChosenBackend(backend), instrument

    def calibrated() -> Calibration:
        steady = [flow.at_one_moment(start) for flow in flows if start.rolling_shutter]
        step, guessed, share = _fitted(start, steady or frames, background, progress, chosen)
        return describe(instrument, step, guessed, share, whole_field)

    # The readout is judged through the optics, and the optics on frames that show one moment.
    for _ in range(_SHUTTER_ROUNDS if flows else 0):
        result = None
        with suppress(CalibrationRefusedError):
            result = calibrated()
        readout_s = measure_readout(
            result.instrument if result else start, flows, background, chosen.name
        )
        if readout_s is None:
            return result or calibrated()
        start = instrument.with_readout(readout_s)
    return calibrated()


def _fitted(
    instrument: Instrument,
    frames: Sequence[Frame],
    background: Floats | None,
    progress: Progress,
    backend: ChosenBackend,
) -> tuple[Step, Flags, float]:
    """The last step, the places whose images were guessed, and the share that is predicted."""
    pyramid = Pyramid(instrument, frames, background, progress)
    if not pyramid.at(MEDIUM).lit.any():
        raise CalibrationRefusedError(
            f"the field is empty, so it cannot be calibrated; {MORE_SPECIMEN}"
        )
    progress(_STAGE, 0, _STEPS)
    mounting = find_mounting(instrument, pyramid, backend)
    if mounting.instrument.wiring != instrument.wiring:
        del pyramid
        pyramid = Pyramid(mounting.instrument, frames, background, progress)
    telling = pyramid.at(MEDIUM).brightest()
    try:
        step = _refine(instrument, mounting, pyramid, backend, progress)
    except CalibrationRefusedError:
        check_fit(instrument, telling, backend, _NO_MOUNTING)
        raise
    share = check_fit(step.instrument, telling, backend, _NO_MOUNTING)
    progress(_STAGE, _STEPS, _STEPS)
    return step, mounting.guessed, share


def check_optics(
    instrument: Instrument,
    frames: Frames,
    background: Floats | None,
    progress: Progress,
    backend: str = "auto",
) -> None:
    """Raise `MisfitError` if a reconstruction with this instrument would be a field of ghosts."""
    if len(set(instrument.doe.spots_um)) > 1:
        pyramid = Pyramid(instrument, _as_frames(frames, instrument), background, progress)
        remedy = "calibrate on this recording, or check that they are this microscope's"
        check_fit(instrument, pyramid.at(MEDIUM).brightest(), ChosenBackend(backend), remedy)


def _refine(
    given: Instrument,
    mounting: Mounting,
    pyramid: Pyramid,
    backend: ChosenBackend,
    progress: Progress,
) -> Step:
    """From coarse to fine. The band is fitted by turns with the rest, as each biases the other."""
    start, band = mounting.instrument, BandChoice(pyramid, backend)
    base = given.replace(wiring=start.wiring, doe=start.doe)
    refinement = Refinement(base, mounting.changed, pyramid, backend)
    progress(_STAGE, 1, _STEPS)
    instrument = band.guess(refinement.settle(start, pyramid.factor(ROUGH), capturing=True))
    progress(_STAGE, 2, _STEPS)
    if band.is_wide(instrument):
        instrument = band.fit(instrument, OUTLINE, given.spectrum)
    instrument = refinement.settle(instrument, pyramid.factor(MEDIUM), capturing=True)
    progress(_STAGE, 3, _STEPS)
    for _ in range(1 + band.is_wide(instrument)):
        instrument = band.fit(instrument, EVERYTHING, given.spectrum)
        instrument = refinement.settle(instrument, band.factor(instrument))
    return refinement.conclude()


def _as_frames(frames: Frames, instrument: Instrument) -> Sequence[Frame]:
    if isinstance(frames, np.ndarray):
        frames = [Frame(each, n) for n, each in enumerate(frames if frames.ndim == 5 else [frames])]
    frames = [frames] if isinstance(frames, Frame) else frames
    if not len(frames):
        raise GaplessError(f"there are no frames; give some shaped {instrument.frame_shape}")
    return frames
