"""Finding the DOE and the tube lens from the specimen's own images."""

from gapless.recon.calibration.errors import CalibrationRefusedError, WiringError
from gapless.recon.calibration.procedure import calibrate_frames, frames_wanted
from gapless.recon.calibration.result import Calibration

__all__ = [
    "Calibration",
    "CalibrationRefusedError",
    "WiringError",
    "calibrate_frames",
    "frames_wanted",
]
