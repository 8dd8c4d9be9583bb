"""A calibration with its figures, and whether those are good enough to return it."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from gapless.optics import Instrument
from gapless.optics.geometry import sensor_gains, sensor_poses
from gapless.recon.calibration.errors import MORE_SPECIMEN, CalibrationRefusedError
from gapless.recon.calibration.fit import Fit, misfit_px, residual_px
from gapless.recon.calibration.matching import Matches

_DOUBTFUL = 0.2  # in pixels as they are matched; beyond it, the solver's copies visibly disagree
_REFUSED = 1.0


@dataclass(frozen=True)
class Calibration:
    """The optics as measured, and how well. Lengths in pixels are in the frames' own."""

    instrument: Instrument
    residual_before_px: float
    """The RMS distance between matched copies under the instrument that was given."""
    residual_after_px: float
    """The same under `instrument`. It includes the noise of each match."""
    uncertainty_px: float
    """How far `instrument` is expected to misplace a copy, as an RMS over the array."""
    matches: int
    warnings: tuple[str, ...] = ()
    undetermined: tuple[str, ...] = ()
    """What the data could not determine, and so stays as it was given, in sentences."""
    unplaced: tuple[int, ...] = ()
    """The sensors, numbered row by row, that no object ties to the largest group."""

    @property
    def rotation_deg(self) -> float:
        """The DOE's rotation, from y towards x."""
        (yy, yx), (xy, xx) = self.instrument.doe.affine
        return float(np.degrees(np.arctan2(xy - yx, yy + xx)))

    @property
    def scale(self) -> float:
        """The spots' distances over those of the design."""
        return float(np.sqrt(abs(np.linalg.det(self.instrument.doe.affine))))

    def figures(self) -> dict[str, Any]:
        """What a report shows."""
        return {
            "rotation_deg": round(self.rotation_deg, 4),
            "scale": round(self.scale, 5),
            **self._as_built(),
            "residual_before_px": round(self.residual_before_px, 3),
            "residual_after_px": round(self.residual_after_px, 3),
            "uncertainty_px": round(self.uncertainty_px, 3),
            "matches": self.matches,
            "undetermined": list(self.undetermined),
            "warnings": list(self.warnings),
        }

    def _as_built(self) -> dict[str, float]:
        instrument = self.instrument
        poses, corners = sensor_poses(instrument), np.array([(-1, -1), (-1, 1), (1, -1), (1, 1)])
        shifts_um = np.hypot(poses[:, 0], poses[:, 1])
        passed = instrument.vignetting.transmission(corners * instrument.hull_um / 2)
        metrics = {
            "sensor_shift_rms_um": round(float(np.sqrt(np.mean(shifts_um**2))), 1),
            "sensor_shift_max_um": round(float(shifts_um.max()), 1),
            "sensor_rotation_max_deg": round(float(np.degrees(np.abs(poses[:, 2]).max())), 3),
            "sensor_gain_spread_percent": round(100 * float(sensor_gains(instrument).std()), 1),
            "corner_light_percent": round(100 * float(passed.min()), 1),
        }
        if band := instrument.spectrum:
            metrics["band_centre_nm"] = round(band.centre_nm, 1)
            metrics["band_width_nm"] = round(band.width_nm, 2)
            metrics["defocus_um_per_nm"] = round(band.defocus_um_nm, 2)
        return metrics


def judge(
    given: Instrument, fit: Fit, matches: Matches, factor: int, whole_field: bool
) -> Calibration:
    """Add the warnings that a fit deserves, and refuse one that is little better than a guess."""
    misfit, warnings, notices = misfit_px(fit.instrument, matches), [], []
    uncertain = (
        "away from the specimen, the data place the copies only to within "
        f"{fit.uncertainty_px:.2g} pixels"
    )
    if whole_field and not fit.uncertainty_px <= _REFUSED * factor:
        raise CalibrationRefusedError(f"{uncertain}; {MORE_SPECIMEN}")
    if whole_field and fit.uncertainty_px > _DOUBTFUL * factor:
        warnings.append(f"{uncertain}; {MORE_SPECIMEN}.")
    elif fit.uncertainty_px > _DOUBTFUL * factor:
        notices.append(f"This calibration is for this recording alone: {uncertain}.")
    misplaced = (
        f"the best optics still misplace copies by {misfit:.2g} pixels; check doe.spots_um, and "
        "avoid a periodic specimen"
    )
    if not misfit <= _REFUSED * factor:
        raise CalibrationRefusedError(misplaced)
    if misfit > _DOUBTFUL * factor:
        warnings.append(f"{misplaced}.")
    before, after = residual_px(given, matches), residual_px(fit.instrument, matches)
    if fit.unplaced:
        notices.append(_unplaced(given, fit))
    return Calibration(
        fit.instrument,
        before,
        after,
        fit.uncertainty_px,
        len(matches),
        tuple(warnings),
        tuple(notices),
        fit.unplaced,
    )


def _unplaced(given: Instrument, fit: Fit) -> str:
    """No warning is due: these frames show nothing on those sensors that the others see."""
    count = given.array.rows * given.array.columns
    tied = sorted(set(range(count)) - set(fit.unplaced))
    which = "The sensors share no object with each other"
    if len(tied) >= len(fit.unplaced):
        which = f"No object links sensor {name_sensors(given, fit.unplaced)} to the others"
    elif tied:
        which = f"Only the sensors {name_sensors(given, tied)} are all linked by shared objects"
    return (
        f"{which} in these frames, so the unlinked sensors' shifts and gains stay as given. That "
        "matters only for an object that two of them see, as one in another recording may be."
    )


def name_sensors(instrument: Instrument, sensors: Iterable[int]) -> str:
    return ", ".join(str(divmod(int(sensor), instrument.array.columns)) for sensor in sensors)
