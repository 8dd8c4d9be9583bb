"""Finding how the microscope is built from the specimen's own images."""

from gapless.recon.calibration.errors import CalibrationRefusedError, MisfitError
from gapless.recon.calibration.procedure import calibrate_frames, frames_wanted
from gapless.recon.calibration.result import Calibration

__all__ = [
    "Calibration",
    "CalibrationRefusedError",
    "MisfitError",
    "calibrate_frames",
    "frames_wanted",
]
