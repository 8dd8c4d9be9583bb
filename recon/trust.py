"""Telling the user how far a reconstruction can be trusted."""

from collections import defaultdict
from collections.abc import Mapping
from functools import lru_cache
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gapless.optics import Grid, Instrument, copies_seen, field_grid
from gapless.optics.wiring import Wiring
from gapless.warning import Warnings, WarningText

DENSE_SHARE = 0.7  # beyond this, simulated specimens lose a quarter of their signal to error
_SATURATED_SHARE = 0.2
MISFIT_COARSE, MISFIT_FINE = 0.01, 0.1
"""The unexplained light that earns a warning, in the two solves. Real optics leave 8% of detail."""
_MOST_NAMED = 6
_WORDS = {
    "missing": ("delivers no image", "check its cable, unless it is switched off"),
    "frozen": ("is frozen: it repeats its last image exactly", "restart its camera"),
    "covered": ("is dark where there should be light", "check that nothing covers it"),
    "bright": ("is {:.0f} times as bright as the others", "check its gain and its exposure"),
    "noisy": ("is {:.0f} times as noisy as the others", "check its gain"),
}


class Fault(NamedTuple):
    """What is wrong with one sensor in one frame. Unless that is `corrected`, it is left out."""

    kind: Literal["missing", "frozen", "covered", "bright", "noisy"]
    factor: float = 1.0
    """How many times too bright or too noisy it is."""
    corrected: bool = False

    @property
    def symptom(self) -> str:
        return _WORDS[self.kind][0].format(self.factor)

    @property
    def remedy(self) -> str:
        return _WORDS[self.kind][1]


def coverage_map(
    instrument: Instrument, missing: NDArray[np.bool_] | None = None, factor: int = 32
) -> tuple[Grid, NDArray[np.uint8]]:
    """How many copies see each point of the field, at `factor` times its pixel size.

    Points with 0 are blind, and those with 1 are the noisiest and the most open to ghosts.
    `missing` (row, column) marks sensors that deliver nothing, as a frame's does.
    """
    missing = None if missing is None else Wiring.of(instrument).arrange(missing)
    grid = field_grid(instrument).coarser(factor)
    pixels = np.moveaxis(np.indices(grid.shape), 0, -1)
    bands = np.array_split(pixels, max(pixels.size // 50_000, 1))
    return grid, np.concatenate([copies_seen(instrument, grid.to_um(b), missing) for b in bands])


def light_warnings(
    *, lit_data_share: float, saturated_share: float, misfit: float | None, strong_priors: bool
) -> Warnings:
    """What is wrong with a frame's light, and what to do. `misfit` is given only if too large."""
    warnings = {}
    if saturated_share > _SATURATED_SHARE:
        warnings["saturated"] = (
            f"{min(saturated_share, 1):.0%} of the light is at or beside saturated pixels, so "
            "brightness is underestimated; lower the exposure or the gain."
        )
    if lit_data_share > DENSE_SHARE:
        warnings["dense"] = (
            f"The specimen is too dense to separate: it lights {lit_data_share:.0%} of the "
            "sensors, so expect ghosts and gaps; thin the sample, or subtract what is static."
        )
    if misfit is not None and not warnings:  # either of those leaves a misfit of its own
        # One frame cannot tell these causes apart, so none is named as the cause.
        first = "lower --l1 and --tv, and then " if strong_priors else ""
        warnings["unexplained_light"] = (
            f"{misfit:.0%} of the light is unexplained, so expect ghosts; {first}check that the "
            "background is this specimen's, that no stray light came or went, and that the optics "
            "have not moved since they were measured (gapless calibrate)."
        )
    return tuple(WarningText(kind, text) for kind, text in warnings.items())


def sensor_warnings(instrument: Instrument, faults: Mapping[int, Fault]) -> Warnings:
    """A sentence for each kind of fault. Sensors are numbered row by row, as delivered."""
    alike = defaultdict(list)
    for sensor, fault in sorted(faults.items()):
        alike[fault._replace(factor=round(fault.factor))].append(sensor)
    warnings = []
    for fault, sensors in alike.items():
        places = [instrument.sensor_name(sensor) for sensor in sensors[:_MOST_NAMED]]
        names = ", ".join(places) + (" and more" if len(sensors) > _MOST_NAMED else "")
        if fault.corrected:
            outcome = "That is corrected"
        else:
            blind = _blind_share(instrument, tuple(sensors))
            outcome = f"It is left out, which leaves {blind:.1%} of the field blind"
        text = f"Sensor {names} {fault.symptom}. {outcome}; {fault.remedy}."
        warnings.append(WarningText(f"{fault.kind}_sensor", text))
    return tuple(warnings)


@lru_cache(maxsize=64)
def _blind_share(instrument: Instrument, sensors: tuple[int, ...]) -> float:
    missing = np.zeros(instrument.frame_shape[:2], bool)
    missing.flat[list(sensors)] = True
    factor = max(field_grid(instrument).shape) // 128 + 1
    seen = coverage_map(instrument, None, factor)[1] > 0
    return float((seen & (coverage_map(instrument, missing, factor)[1] == 0)).sum() / seen.sum())
