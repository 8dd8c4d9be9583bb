"""Whether a microscope is good: its focus, resolution, coverage and calibration."""

from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gapless.app.characterization.sweep import FocusSweep, usual_pixel_um
from gapless.optics import Instrument
from gapless.optics.characterization.beads import width_through_band_px
from gapless.optics.wiring import Wiring
from gapless.recon.calibration import Calibration
from gapless.recon.calibration.places import blind_share, blind_warning

_WIDEST_BEAD_PX = 5.0  # a bead of up to 3 pixels, through optics that blur by up to 4
_MOST_NAMED = 6
_CALIBRATION = "Calibration"


class Criterion(NamedTuple):
    """One part of a verdict, in sentences. `passed` is None if it could not be measured."""

    name: str
    passed: bool | None
    finding: str

    @property
    def outcome(self) -> str:
        """In a word or two."""
        return {True: "passed", False: "failed", None: "not measured"}[self.passed]


@dataclass(frozen=True)
class Verdict:
    """What `check` found."""

    date: datetime
    criteria: tuple[Criterion, ...]
    moved: tuple[str, ...]
    """What has moved since `compared_with`, in sentences."""
    compared_with: Path | None
    """The last check's calibration that passed, or else the one that was in use."""
    calibration: Path
    """The optics as they are now, for `--calibration`."""
    report: Path

    @property
    def passed(self) -> bool:
        """Whether nothing that could be measured has failed."""
        return all(each.passed is not False for each in self.criteria)

    @property
    def calibration_passed(self) -> bool:
        """Whether `calibration` is fit to be used, and for later checks to be compared with."""
        return any(each.passed for each in self.criteria if each.name == _CALIBRATION)

    @property
    def headline(self) -> str:
        """The verdict in one sentence."""
        failed, open_ = (
            [c.name.lower() for c in self.criteria if c.passed is p] for p in (False, None)
        )
        if failed:
            return f"The microscope fails on {' and '.join(failed)}."
        buts = [f"{name} was not measured" for name in open_]
        buts += ["something has moved"] if self.moved else []
        return "The microscope passes" + (f", but {' and '.join(buts)}." if buts else ".")


def judge(
    found: Calibration, sweep: FocusSweep | None, width_um: NDArray[np.float64]
) -> tuple[Criterion, ...]:
    """The sweep and the beads' widths are in the sensors' true places."""
    instrument = found.instrument
    return (
        _focus(instrument, sweep),
        _resolution(instrument, width_um),
        _coverage(instrument),
        _calibration(found),
    )


def widest_bead_um(instrument: Instrument) -> float:
    """The widest that a bead may appear in a microscope that is good."""
    pixel_um = instrument.pixel_um / instrument.magnification
    widest_px = _WIDEST_BEAD_PX * usual_pixel_um(instrument) / pixel_um
    return pixel_um * width_through_band_px(instrument, widest_px)


def sensor_names(instrument: Instrument, places: NDArray[np.bool_]) -> str:
    """Of the sensors at some true places."""
    sources = sorted(Wiring.of(instrument).sources[places.ravel()].tolist())
    names = ", ".join(map(instrument.sensor_name, sources[:_MOST_NAMED]))
    more = f" and {len(sources) - _MOST_NAMED} more" * (len(sources) > _MOST_NAMED)
    return f"sensor{'s' * (len(sources) > 1)} {names}{more}"


def _focus(instrument: Instrument, sweep: FocusSweep | None) -> Criterion:
    if sweep is None:
        return Criterion("Focus", None, "There is no focus stage to sweep.")
    if (unknown := np.isnan(sweep.depth_um)).any():
        finding = (
            f"The sweep did not pass through the focus of {sensor_names(instrument, unknown)}. "
            "Check that beads lie there, and level the specimen or widen the range."
        )
        return Criterion("Focus", False, " ".join([finding, *sweep.advice(instrument)]))
    spread_um, depth_um = np.ptp(sweep.best_um), np.median(sweep.depth_um)
    finding = (
        f"The sensors' best foci lie within {spread_um:.0f} µm, and the depth of field is "
        f"{depth_um:.0f} µm."
    )
    return Criterion(
        "Focus", bool(spread_um <= depth_um), " ".join([finding, *sweep.advice(instrument)])
    )


def _resolution(instrument: Instrument, width_um: NDArray[np.float64]) -> Criterion:
    if (dark := np.isnan(width_um)).any():
        finding = f"No sharp beads show on {sensor_names(instrument, dark)}."
        return Criterion(
            "Resolution", False, f"{finding} Check the focus, the cable and the light."
        )
    limit_um = widest_bead_um(instrument)
    finding = (
        f"Beads are at most {width_um.max():.1f} µm wide, and up to {limit_um:.1f} µm is good."
    )
    if (soft := width_um > limit_um).any():
        finding += f" They are too wide on {sensor_names(instrument, soft)}."
    return Criterion("Resolution", not soft.any(), finding)


def _coverage(instrument: Instrument) -> Criterion:
    warning = blind_warning(instrument)
    finding = (
        f"The DOE lies at {instrument.doe.rotation_deg:.2f}°, and {blind_share(instrument):.1%} of "
        "the field is blind."
    )
    return Criterion("Coverage", warning is None, warning or finding)


def _calibration(found: Calibration) -> Criterion:
    finding = (
        f"It places the copies to within {found.uncertainty_px:.2f} pixels, and predicts "
        f"{found.predicted_share:.0%} of the light."
    )
    unplaced = np.isin(np.arange(np.prod(found.instrument.frame_shape[:2])), found.unplaced)
    if lone := unplaced.any() and unplaced.size > 1:
        finding += f" No bead links {sensor_names(found.instrument, unplaced)} to the others."
    if lone or found.doubtful:
        finding += " Use more beads, spread over the whole field."
    return Criterion(_CALIBRATION, not (lone or found.doubtful), finding)
