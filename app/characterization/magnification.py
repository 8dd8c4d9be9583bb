"""Measuring the magnification, which calibration cannot see."""

import math

import numpy as np

from gapless.drivers import SensorArray
from gapless.errors import GaplessError
from gapless.optics.characterization.beads import shift_px
from gapless.progress import Progress

_MOVE_SHARE = 0.15  # of a sensor's shorter side, so that most beads stay on it
_MOST_SENSORS = 9


def magnification_by_stage(array: SensorArray, progress: Progress) -> float:
    """From how far the image moves with the XY stage, which then goes back."""
    if (start_um := array.stage_um) is None:
        raise GaplessError("there is no XY stage to move; use a known length")
    instrument, (y_um, x_um) = array.instrument, start_um
    step_um = _MOVE_SHARE * instrument.sensor_size_um.min() / instrument.magnification
    places_um, frames = [], []
    try:
        array.move_stage(y_um, x_um - step_um)  # so that both places are reached from one side
        for done, offset_um in enumerate((-step_um / 2, step_um / 2)):
            progress("Moving the stage", done, 2)
            places_um.append(array.move_stage(y_um, x_um + offset_um))
            frames.append(array.snap())
    finally:
        array.move_stage(y_um, x_um)
    if (moved_um := math.dist(*places_um)) < step_um / 2:
        raise GaplessError("the XY stage hardly moved; bring it away from the end of its travel")
    expected_px = moved_um * instrument.magnification / instrument.pixel_um
    before, after = (each.pixels.reshape(-1, *instrument.sensor_shape) for each in frames)
    sensors = frames[0].present_sensors()
    sensors = sensors[:: math.ceil(len(sensors) / _MOST_SENSORS)]
    shifts_px = np.array([shift_px(before[n], after[n], expected_px) for n in sensors])
    if np.isnan(shifts_px).mean() > 0.5:
        raise GaplessError(
            "the images before and after the move do not match; put beads in focus, and check "
            "that the instrument's magnification is roughly right"
        )
    return float(np.nanmedian(shifts_px) * instrument.pixel_um / moved_um)
