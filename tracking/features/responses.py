"""What the animals did before and after the stimuli and marks of a recording."""

from collections.abc import Mapping
from itertools import groupby

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from gapless.storage import Event, Record
from gapless.tracking.curves import Floats
from gapless.tracking.features.calcium import resolves_pumps
from gapless.tracking.features.measured import Measured
from gapless.tracking.features.summary import of_known
from gapless.tracking.settings import TrackingSettings
from gapless.tracking.timeline import row_times_s

_RESPONSE_COLUMNS = [
    "event", "onset_s", "particle", "speed_before_um_s", "speed_after_um_s", "reversed_before",
    "reversed", "latency_s", "pump_rate_before_hz", "pump_rate_after_hz",
]  # fmt: skip
_CURVE_COLUMNS = [
    "event", "t_s", "animals", "speed_um_s", "signed_speed_um_s", "backward_share", "pump_rate_hz",
]  # fmt: skip
_SMEAR_S = 0.25  # speeds are averaged over twice this, so a change shows this much early
_BINS_BEFORE, _WINDOWS_AFTER = 8, 3


def onsets(record: Record) -> list[Event]:
    """The events to which a response is measured."""
    return [event for event in record.events if event.kind != "change" and not event.ends]


def responses(
    animals: Mapping[int, Measured], record: Record, step_s: float, settings: TrackingSettings
) -> pd.DataFrame:
    """A row for each event and each animal that was followed round it."""
    window_s, resolved, rows = settings.response_s, resolves_pumps(step_s, settings), []
    for event in onsets(record):
        edges_s = event.t_s + np.array([-window_s, 0, window_s])
        for particle, animal in animals.items():
            start, middle, stop = np.searchsorted(animal.track["t_s"], edges_s)
            if start == stop:
                continue
            sides = animal[start:middle], animal[middle:stop]
            before, after = (_first_reversal_s(animal, t_s, window_s) for t_s in edges_s[:2])
            rows.append(
                (
                    event.name,
                    event.t_s,
                    particle,
                    *(of_known(np.mean, side.track["speed_um_s"]) for side in sides),
                    *(np.nan if np.isnan(s) else float(np.isfinite(s)) for s in (before, after)),
                    after if np.isfinite(after) else np.nan,
                    *(_pump_rate_hz(side, window_s) if resolved else np.nan for side in sides),
                )
            )
    return pd.DataFrame(rows, columns=_RESPONSE_COLUMNS)


def _first_reversal_s(animal: Measured, from_s: float, window_s: float) -> float:
    """How soon it began to reverse; infinite if it did not, and NaN if that cannot be said."""
    times_s = animal.track["t_s"]
    start, stop = np.searchsorted(times_s, from_s - _SMEAR_S + np.array([0, window_s]))
    seen = animal[max(start - 1, 0) : stop]
    reversing = seen.track["reversing"]
    if start == stop or reversing[0]:  # one that is going backwards already cannot begin to
        return np.nan
    if reversing.any():
        first = reversing.argmax()
        return max(seen.track["t_s"][first] - from_s, 0.0) if seen.steps_s[first] else np.nan
    watched_s = seen.steps_s[1:] @ (seen.track["motion"][1:] != "unknown")
    return np.inf if watched_s >= 0.75 * window_s else np.nan


def _pump_rate_hz(part: Measured, window_s: float) -> float:
    measured_s = part.trace_steps_s.sum()
    return np.isfinite(part.pumps_s).sum() / measured_s if measured_s >= window_s / 3 else np.nan


def response_curves(
    animals: Mapping[int, Measured], record: Record, step_s: float, settings: TrackingSettings
) -> pd.DataFrame:
    """Means over all animals and all events of one name, in bins of time from the onset."""
    bin_s = max(settings.response_s / _BINS_BEFORE, step_s)
    before = int(np.ceil(settings.response_s / bin_s))
    edges_s = bin_s * np.arange(-before, _WINDOWS_AFTER * before + 1)
    rows = []
    for name, events in groupby(sorted(onsets(record), key=lambda e: e.name), lambda e: e.name):
        places = np.add.outer([event.t_s for event in events], edges_s)
        sums = np.zeros((len(animals), 2, 4, len(edges_s) - 1))
        for own, animal in zip(sums, animals.values(), strict=True):
            own += _sums_between(animal, np.searchsorted(animal.track["t_s"], places - 1e-9))
        totals, times_s = sums.sum(axis=0)
        means = totals / np.where(times_s > 0, times_s, np.nan)
        if not resolves_pumps(step_s, settings):
            means[-1] = np.nan
        counts = (sums[:, 1, 0] > 0).sum(axis=0)
        bins = zip(edges_s[:-1] + bin_s / 2, counts, *means, strict=True)
        rows += [(name, *values) for values in bins if values[1]]
    return pd.DataFrame(rows, columns=_CURVE_COLUMNS)


def _sums_between(animal: Measured, edges: NDArray[np.intp]) -> Floats:
    """Each curve's sum over time, and the time for which it was known, in each bin of rows."""
    track, weights_s = animal.track, row_times_s(animal.steps_s)
    backward = np.where(track["motion"] == "unknown", np.nan, track["motion"] == "backward")
    values = np.array([track["speed_um_s"], track["signed_speed_um_s"], backward])
    sums = [*(np.nan_to_num(values) * weights_s), np.isfinite(animal.pumps_s)]
    times_s = [*(np.isfinite(values) * weights_s), animal.trace_steps_s]
    running = np.cumsum(np.pad([sums, times_s], ((0, 0), (0, 0), (1, 0))), axis=-1)
    return np.asarray(np.diff(running[..., edges], axis=-1).sum(axis=-2))
