"""Finding the diffractive element and the tube lens from the specimen's own pictures."""

from gapless.recon.calibration.procedure import calibrate_frames, frames_wanted
from gapless.recon.calibration.result import Calibration
from gapless.recon.calibration.wiring import WiringError

__all__ = ["Calibration", "WiringError", "calibrate_frames", "frames_wanted"]
