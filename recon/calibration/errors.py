"""The ways in which frames can fail to give a calibration."""

from gapless.errors import GaplessError

MORE_SPECIMEN = "use frames with more of the specimen in focus, spread over the field"


class CalibrationRefusedError(GaplessError):
    """The frames do not determine the optics."""


class WiringError(GaplessError):
    """The array's images are not arranged as the instrument says, so no calibration can fit."""
