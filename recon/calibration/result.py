"""A calibration with its figures, and what to tell the user about it."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from gapless.optics import Instrument
from gapless.optics.geometry import sensor_blurs_um, sensor_gains, sensor_poses
from gapless.optics.wiring import Wiring
from gapless.recon.calibration.errors import MORE_SPECIMEN, CalibrationRefusedError
from gapless.recon.calibration.images import Flags
from gapless.recon.calibration.pairs import CHANNELS
from gapless.recon.calibration.parameters import Parameters
from gapless.recon.calibration.places import blind_share, blind_warning, sample_pairs
from gapless.recon.calibration.refinement import Step
from gapless.recon.solver.noise import FAR_MORE
from gapless.warning import WarningText

_DOUBTFUL = 0.1  # in the finest pixels used; beyond it, the solver's copies visibly disagree
_REFUSED = 0.5
_BEADS = "beads over the whole field, or a longer video with more animals, would show"


@dataclass(frozen=True)
class Calibration:
    """The optics as measured, and how well. Lengths in pixels are in the frames' own."""

    instrument: Instrument
    residual_before_px: float
    """The RMS distance between two copies of one object under the optics that were given."""
    residual_after_px: float
    """The same under `instrument`. It includes the noise of each pair."""
    uncertainty_px: float
    """How far `instrument` is expected to misplace a copy, as an RMS over the array."""
    matches: int
    """The pairs of copies that were compared."""
    warnings: tuple[str, ...] = ()
    undetermined: tuple[str, ...] = ()
    """What the data could not determine, and so stays as it was given, in sentences."""
    unplaced: tuple[int, ...] = ()
    """The sensors' places, numbered row by row, that no object ties to the largest group."""
    measured: tuple[str, ...] = ()
    """What has left its given value, because that predicts held-out data better."""
    predicted_share: float = np.nan
    """How much of the light in hidden pixels `instrument` predicts from the other pixels."""
    doubtful: bool = False
    """Whether `uncertainty_px` is so large that the copies visibly disagree."""

    @property
    def mirrored(self) -> bool:
        """Whether the DOE lies face down against its design."""
        return self.instrument.doe.mirrored

    @property
    def rotation_deg(self) -> float:
        """The DOE's rotation, from y towards x. A mirrored one has its x reversed first."""
        return self.instrument.doe.rotation_deg

    @property
    def scale(self) -> float:
        """The spots' distances over those of the design."""
        return self.instrument.doe.scale

    def figures(self) -> dict[str, Any]:
        """What a report shows. What was not measured is left out."""
        return {
            "measured": list(self.measured),
            "rotation_deg": round(self.rotation_deg, 4),
            "mirrored": self.mirrored,
            "scale": round(self.scale, 5),
            "blind_percent": round(100 * blind_share(self.instrument), 1),
            **self._as_built(),
            "predicted_light_percent": round(100 * self.predicted_share, 1),
            "residual_before_px": round(self.residual_before_px, 3),
            "residual_after_px": round(self.residual_after_px, 3),
            "uncertainty_px": round(self.uncertainty_px, 3),
            "matches": self.matches,
            "unplaced": list(self.unplaced),
            "undetermined": list(self.undetermined),
            "warnings": list(self.warnings),
        }

    def _as_built(self) -> dict[str, float]:
        instrument, band = self.instrument, self.instrument.spectrum
        poses, corners = sensor_poses(instrument), np.array([(-1, -1), (-1, 1), (1, -1), (1, 1)])
        shifts_um = np.hypot(poses[:, 0], poses[:, 1])
        passed = instrument.vignetting.transmission(corners * instrument.hull_um / 2)
        metrics = [
            ("wiring", "rewired_sensors", len(instrument.wiring), 0),
            ("shifts", "sensor_shift_rms_um", np.sqrt(np.mean(shifts_um**2)), 1),
            ("shifts", "sensor_shift_max_um", shifts_um.max(), 1),
            ("rotations", "sensor_rotation_max_deg", np.degrees(np.abs(poses[:, 2]).max()), 3),
            ("gains", "sensor_gain_spread_percent", 100 * sensor_gains(instrument).std(), 1),
            ("blurs", "sensor_blur_max_um", sensor_blurs_um(instrument).max(), 1),
            ("vignetting", "corner_light_percent", 100 * passed.min(), 1),
            ("shading", "sensor_corner_light_percent", 100 * (1 - sum(instrument.shading.loss)), 1),
            ("rolling shutter", "readout_ms", 1e3 * instrument.readout_s, 2),
        ]
        if band:
            metrics += [
                ("band", "band_centre_nm", band.centre_nm, 1),
                ("band", "band_width_nm", band.width_nm, 2),
                ("axial colour", "defocus_um_per_nm", band.defocus_um_nm, 2),
            ]
        return {
            name: round(float(value), digits or None)
            for group, name, value, digits in metrics
            if group in self.measured
        }


def describe(
    given: Instrument, step: Step, guessed: Flags, predicted_share: float, whole_field: bool
) -> Calibration:
    """Add the warnings that a result deserves, and refuse one that is little more than a guess."""
    instrument, uncertainty_px = step.instrument, _uncertainty_px(step)
    warnings, notices = _of_sensors(given, instrument, guessed), []
    warnings += filter(None, [blind_warning(instrument)])
    uncertain = (
        f"away from the specimen, the data place the copies only to within {uncertainty_px:.2g} "
        "pixels"
    )
    if whole_field and not uncertainty_px <= _REFUSED * step.factor:
        raise CalibrationRefusedError(f"{uncertain}; {MORE_SPECIMEN}")
    doubtful = bool(uncertainty_px > _DOUBTFUL * step.factor)
    if whole_field and doubtful:
        warnings.append(f"{uncertain}; {MORE_SPECIMEN}.")
    elif doubtful:
        notices.append(f"This calibration is for this recording alone: {uncertain}.")
    unplaced = np.flatnonzero(~step.tied).tolist()
    if unplaced:
        notices.append(_unplaced(instrument, step.tied))
    changes = _changes(given, instrument)
    if same := [name for name, changed in changes.items() if not changed]:
        notices.append(
            f"These stay as given, since nothing else predicts the data better: {', '.join(same)}."
        )
    return Calibration(
        instrument,
        _residual_px(step, given),
        _residual_px(step, instrument),
        uncertainty_px,
        len(step.pairs),
        tuple(WarningText("calibration", text) for text in warnings),
        tuple(notices),
        tuple(unplaced),
        tuple(name for name, changed in changes.items() if changed),
        predicted_share,
        doubtful,
    )


def _changes(given: Instrument, found: Instrument) -> dict[str, bool]:
    parameters = Parameters(given)
    changed = ~np.isclose(parameters.read(found), parameters.read(given), rtol=1e-12, atol=0)
    defocus = [each.spectrum.defocus_um_nm if each.spectrum else 0 for each in (given, found)]
    return {
        "wiring": found.wiring != given.wiring,
        **{name: bool(changed[parameters[name]].any()) for name in parameters.groups},
        "band": found.spectrum != given.spectrum,
        "rolling shutter": found.rolling_shutter != given.rolling_shutter,
        "axial colour": not np.isclose(defocus[0], defocus[1], rtol=0.01),
    }


def _residual_px(step: Step, instrument: Instrument) -> float:
    """Each pair counts as far as it was measured, so sliding along an edge counts for little."""
    whitening, trust = step.pairs.whitening, step.regression.trust
    errors = np.linalg.solve(whitening, step.pairs.measured[..., None])[:, :2, 0]
    errors -= step.moves(step.start, instrument)[:, :2]
    information = np.linalg.inv(np.linalg.inv(whitening.mT @ whitening)[:, :2, :2])
    squares = np.einsum("n,ni,nij,nj", trust, errors, information, errors)
    total = np.einsum("n,nii", trust, information) / 2
    return float(np.sqrt(squares / total) / instrument.pixel_um)


def _uncertainty_px(step: Step) -> float:
    """Carry the covariance to pairs all over the array, without the untied sensors' own poses."""
    spots, sensors, drawn_um = sample_pairs(step.instrument, 4000)
    parameters, tied = Parameters(step.instrument), step.tied[sensors].all(axis=1)
    effects = parameters.effects(step.instrument, spots, sensors, drawn_um).toarray()
    effects = effects.reshape(len(spots), CHANNELS, -1)[:, :2]
    effects[~tied, :, parameters["shifts"][0] :] = 0
    effects = effects[tied | (sensors[:, 0] == sensors[:, 1])]
    variance = np.sum(effects @ step.covariance * effects) / max(len(effects), 1)
    return float(np.sqrt(variance) / step.instrument.pixel_um)


def _of_sensors(given: Instrument, found: Instrument, guessed: Flags) -> list[str]:
    warnings, gains, wiring = [], sensor_gains(found), Wiring.of(found)
    if found.wiring != given.wiring and found.wiring:
        which = f"sensor {_names(found, wiring.changed)}"
        if 2 * len(wiring.changed) > len(gains):
            which = f"{len(wiring.changed)} of the {len(gains)} sensors"
        warnings.append(
            f"The images of {which} arrive exchanged or flipped. The calibration puts them right, "
            "so use it for every recording of this array."
        )
    if guessed.any():
        warnings.append(
            f"The sensors are out of order, and this specimen does not show where sensor "
            f"{_names(found, np.flatnonzero(guessed))} belongs; {_BEADS} it."
        )
    for place, ratio in enumerate(gains / np.median(gains)):
        if not 1 / FAR_MORE < ratio < FAR_MORE:
            warnings.append(
                f"Sensor {_names(found, [place])} gives {ratio:.2g} times the others' counts, "
                "which the calibration corrects; check its gain and its exposure."
            )
    return warnings


def _unplaced(instrument: Instrument, tied: Flags) -> str:
    """No warning is due: these frames show nothing on those sensors that the others see."""
    which = "The sensors share no object with each other"
    if 2 * tied.sum() >= len(tied):
        which = f"No object links sensor {_names(instrument, np.flatnonzero(~tied))} to the others"
    elif tied.any():
        which = f"Only the sensors {_names(instrument, np.flatnonzero(tied))} are all linked"
    return (
        f"{which} in these frames, so the order, shifts, gains and blurs of the unlinked ones are "
        f"not measured; {_BEADS} them."
    )


def _names(instrument: Instrument, places: Iterable[int]) -> str:
    """By where their images arrive, as in all messages."""
    sources = sorted(Wiring.of(instrument).sources[list(places)].tolist())
    return ", ".join(map(instrument.sensor_name, sources))
