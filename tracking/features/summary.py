"""A few figures for each animal, and for the population."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from gapless.tracking.curves import Floats
from gapless.tracking.features.behaviour import Columns
from gapless.tracking.observations import runs

_PAUSE = 2.0  # usual intervals between pumps

SUMMARY_COLUMNS = (
    "first_frame", "last_frame", "duration_s", "seen_share", "coiled_share", "length_um",
    "width_um", "curvature_per_mm", "speed_um_s", "signed_speed_um_s", "distance_um",
    "displacement_um", "reversing_share", "reversals", "turns", "brightness",
)  # fmt: skip
PUMP_COLUMNS = ("pumps", "pump_rate_hz", "bout_rate_hz", "pauses")


def summarise(track: Columns) -> tuple[float, ...]:
    """The values of SUMMARY_COLUMNS."""
    times_s = track["t_s"]
    return (
        track["frame"][0],
        track["frame"][-1],
        times_s[-1] - times_s[0],
        np.mean(track["state"] == "seen"),
        track["coiled"].mean(),
        _of_known(np.median, track["length_um"]),
        _of_known(np.median, track["width_um"]),
        _of_known(np.mean, track["curvature_per_mm"]),
        _of_known(np.mean, track["speed_um_s"]),
        _of_known(np.mean, track["signed_speed_um_s"]),
        np.trapezoid(np.nan_to_num(track["speed_um_s"]), times_s),
        np.hypot(*(track[name][-1] - track[name][0] for name in ("y_um", "x_um"))),
        track["reversing"].mean(),
        len(runs(track["reversing"])),
        len(runs(track["turning"])),
        _of_known(np.median, track["brightness"]),
    )


def summarise_pumps(pumps_s: Floats, duration_s: float) -> tuple[float, ...]:
    """The values of PUMP_COLUMNS."""
    intervals_s = np.diff(pumps_s)
    usual_s = _of_known(np.median, intervals_s)
    return (
        len(pumps_s),
        len(pumps_s) / duration_s if duration_s > 0 else np.nan,
        1 / usual_s if usual_s > 0 else np.nan,
        int((intervals_s > _PAUSE * usual_s).sum()),
    )


def summarise_population(summary: pd.DataFrame) -> dict[str, float]:
    """Means and standard deviations over animals, and events for each minute of track."""
    figures: dict[str, float] = {"animals": len(summary)}
    for name in ("length_um", "width_um", "curvature_per_mm", "speed_um_s", "pump_rate_hz"):
        if name in summary:
            figures[f"mean_{name}"] = float(summary[name].mean())
            figures[f"sd_{name}"] = float(summary[name].std())
    minutes = float(summary["duration_s"].sum()) / 60
    for name in ("reversals", "turns"):
        figures[f"{name}_per_min"] = float(summary[name].sum()) / minutes if minutes else np.nan
    return figures


def _of_known(statistic: Any, values: NDArray[Any]) -> float:
    known = values[np.isfinite(values)]
    return float(statistic(known)) if len(known) else np.nan
