"""The ways in which frames can fail to give a calibration."""

from gapless.errors import GaplessError

MORE_SPECIMEN = "use frames with more of the specimen in focus, spread over the field"


class CalibrationRefusedError(GaplessError):
    """The frames do not determine the optics."""


class MisfitError(CalibrationRefusedError):
    """The optics do not explain the light, so a reconstruction would be a field of ghosts."""
