"""Telling the user how far a reconstruction can be trusted."""

from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from gapless.optics import Grid, Instrument, copies_seen, field_grid
from gapless.optics.wiring import Wiring

DENSE_SHARE = 0.7  # beyond this, simulated specimens lose a quarter of their signal to error
_SATURATED_SHARE = 0.2
MISFIT_COARSE, MISFIT_FINE = 0.01, 0.06
"""The unexplained light beyond which the optics cannot be as described, for the two solves."""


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


def warnings_for(
    instrument: Instrument,
    missing: NDArray[np.bool_],
    *,
    lit_data_share: float,
    saturated_share: float,
    misfit: float | None,
    strong_priors: bool,
) -> tuple[str, ...]:
    """What is wrong with a frame, and what to do. `misfit` is given only if it is too large."""
    warnings = []
    if missing.any():
        delivered = np.sort(Wiring.of(instrument).sources[missing.ravel()])
        warnings.append(_missing_sensors(instrument, tuple(delivered.tolist())))
    if saturated_share > _SATURATED_SHARE:
        warnings.append(
            f"{min(saturated_share, 1):.0%} of the light is at or beside saturated pixels, so "
            "brightness is underestimated; lower the exposure or the gain."
        )
    if lit_data_share > DENSE_SHARE:
        warnings.append(
            f"The specimen is too dense to separate: it lights {lit_data_share:.0%} of the "
            "sensors, so expect ghosts and gaps; thin the sample, or subtract what is static."
        )
    elif misfit is not None and strong_priors:
        warnings.append(
            f"{misfit:.0%} of the light is unexplained; lower --l1 and --tv, and if that does not "
            "help, check the calibration."
        )
    elif misfit is not None:
        warnings.append(
            f"The calibration does not fit: {misfit:.0%} of the light is unexplained; "
            "calibrate on this recording (gapless calibrate), or check the instrument chosen."
        )
    return tuple(warnings)


@lru_cache(maxsize=64)
def _missing_sensors(instrument: Instrument, sensors: tuple[int, ...]) -> str:
    missing = np.zeros(instrument.frame_shape[:2], bool)
    missing.flat[list(sensors)] = True
    factor = max(field_grid(instrument).shape) // 128 + 1
    seen = coverage_map(instrument, None, factor)[1] > 0
    blind = seen & (coverage_map(instrument, missing, factor)[1] == 0)
    places = [str(divmod(sensor, instrument.array.columns)) for sensor in sensors[:6]]
    names = ", ".join(places) + (" and more" if len(sensors) > 6 else "")
    return (
        f"No image from sensor {names}, which leaves "
        f"{blind.sum() / seen.sum():.1%} of the field blind; check it, unless it is switched off."
    )
