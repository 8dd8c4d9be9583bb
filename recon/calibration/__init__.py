"""Finding how the microscope is built from the specimen's own images."""

from gapless.recon.calibration.errors import CalibrationRefusedError, MisfitError
from gapless.recon.calibration.procedure import calibrate_frames
from gapless.recon.calibration.procedure import frames_wanted as frames_wanted
from gapless.recon.calibration.result import Calibration

# The public names. Those imported `as` themselves serve only gapless's other packages.
__all__ = [
    "Calibration",
    "CalibrationRefusedError",
    "MisfitError",
    "calibrate_frames",
]
