"""A few metrics for each animal, and for the population."""

from itertools import chain
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from gapless.tracking.curves import norm
from gapless.tracking.features.calcium import resolves_pumps, uncounted_ripple
from gapless.tracking.features.measured import Measured
from gapless.tracking.settings import TrackingSettings
from gapless.tracking.timeline import row_times_s

_PAUSE = 2.0  # usual intervals between pumps
_TURN_MARGIN_S = 1.0  # a turn shows only with this much of the track on either side
_SAME_EVENT_S = 1.0  # a reversal or turn on both sides of a shorter gap is counted once

_FIRST_COLUMNS = (
    "first_frame", "last_frame", "duration_s", "seen_share", "coiled_share", "length_um",
    "width_um", "curvature_per_mm", "speed_um_s", "signed_speed_um_s", "distance_um",
    "displacement_um", "reversing_share", "reversals", "turns", "brightness",
)  # fmt: skip
_PUMP_COLUMNS = ("pumps", "pump_rate_hz", "bout_rate_hz", "pauses", "ripple_hz")
_SHARES = ("forward_share", "backward_share", "paused_share")
_WAVE_COLUMNS = ("bend_frequency_hz", "amplitude_um", "wavelength_um")
_RATES = {"reversals_per_min": "reversal_watch_s", "turns_per_min": "turn_watch_s"}


def summary_columns(settings: TrackingSettings) -> list[str]:
    pumps = _PUMP_COLUMNS if settings.calcium else ()
    return [*_FIRST_COLUMNS, *pumps, *_SHARES, *_WAVE_COLUMNS, *chain(*_RATES.items())]


def summarise(animal: Measured, step_s: float, settings: TrackingSettings) -> tuple[float, ...]:
    """The values of `summary_columns`."""
    track = animal.track
    known = track["motion"] != "unknown"
    motion = track["motion"][known]
    return (
        track["frame"][0],
        track["frame"][-1],
        animal.steps_s.sum(),
        np.mean(track["state"] == "seen"),
        track["coiled"].mean(),
        of_known(np.median, track["length_um"]),
        of_known(np.median, track["width_um"]),
        of_known(np.mean, track["curvature_per_mm"]),
        of_known(np.mean, track["speed_um_s"]),
        of_known(np.mean, track["signed_speed_um_s"]),
        np.nan_to_num(track["speed_um_s"]) @ row_times_s(animal.steps_s),
        float(norm(animal.on_plate_um[-1] - animal.on_plate_um[0])),
        of_known(np.mean, track["reversing"][known]),
        _count_events(animal, "reversing"),
        _count_events(animal, "turning"),
        of_known(np.median, track["brightness"]),
        *(_pumping(animal, step_s, settings) if settings.calcium else ()),
        *(of_known(np.mean, motion == name.removesuffix("_share")) for name in _SHARES),
        *(of_known(np.median, track[name]) for name in _WAVE_COLUMNS),
        *_rate(animal, "reversing", known),
        *_rate(animal, "turning", _shows_turns(animal, known, settings)),
    )


def _rate(animal: Measured, column: str, watched: NDArray[np.bool_]) -> tuple[float, float]:
    """The spells that were seen to begin, for each minute in which one could be; and that time."""
    flags = animal.track[column]
    steps_s = animal.steps_s[1:] * (watched[1:] & watched[:-1])
    starts, watch_s = (flags[1:] & ~flags[:-1] & (steps_s > 0)).sum(), float(steps_s.sum())
    return 60 * starts / watch_s if watch_s else np.nan, watch_s


def _shows_turns(
    animal: Measured, known: NDArray[np.bool_], settings: TrackingSettings
) -> NDArray[np.bool_]:
    """A coil has no known direction, and yet is a turn, so only the ends of a stretch count out."""
    times_s, shows = animal.track["t_s"], np.zeros(len(known), bool)
    margin_s = _TURN_MARGIN_S * (2 if settings.calcium else 1)
    for rows in np.split(np.arange(len(known)), np.flatnonzero(animal.steps_s == 0)):
        if len(known_s := times_s[rows][known[rows]]):
            within_s = np.minimum(times_s[rows] - known_s[0], known_s[-1] - times_s[rows])
            shows[rows] = within_s > margin_s
    return shows


def _count_events(animal: Measured, column: str) -> int:
    flags, times_s = animal.track[column], animal.track["t_s"]
    unbroken = (animal.steps_s[1:] > 0) | (np.diff(times_s) < _SAME_EVENT_S)
    return int(flags.sum() - (flags[1:] & flags[:-1] & unbroken).sum())


def _pumping(animal: Measured, step_s: float, settings: TrackingSettings) -> tuple[float, ...]:
    pumping = np.isfinite(animal.pumps_s)
    pumps_s, measured_s = animal.pumps_s[pumping], animal.trace_steps_s.sum()
    stretch = np.cumsum(np.isfinite(animal.light) & (animal.trace_steps_s == 0))
    intervals_s = np.diff(pumps_s)[np.diff(stretch[pumping]) == 0]
    usual_s, resolved = of_known(np.median, intervals_s), resolves_pumps(step_s, settings)
    ripple = uncounted_ripple(animal.track["t_s"], animal.dff, pumps_s, step_s, settings)
    return (
        len(pumps_s),
        len(pumps_s) / measured_s if resolved and measured_s > 0 else np.nan,
        1 / usual_s if resolved and usual_s > 0 else np.nan,
        int((intervals_s > _PAUSE * usual_s).sum()),
        ripple.rate_hz if ripple else np.nan,
    )


def summarise_population(summary: pd.DataFrame) -> dict[str, float]:
    """Means and standard deviations over animals, and events for each minute watched."""

    def spread(*names: str) -> dict[str, float]:
        return {
            f"{prefix}_{name}": float(summary[name].agg(statistic))
            for name in names
            if name in summary
            for prefix, statistic in (("mean", "mean"), ("sd", "std"))
        }

    metrics: dict[str, float] = {"animals": len(summary)}
    metrics |= spread("length_um", "width_um", "curvature_per_mm", "speed_um_s", "pump_rate_hz")
    for rate, watch in _RATES.items():
        watch_s = float(summary[watch].sum())
        metrics[rate] = float((summary[rate] * summary[watch]).sum()) / (watch_s or np.nan)
    return metrics | spread(*_SHARES, *_WAVE_COLUMNS)


def of_known(statistic: Any, values: NDArray[Any]) -> float:
    known = values[np.isfinite(values)]
    return float(statistic(known)) if len(known) else np.nan
