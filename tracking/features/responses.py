"""What the animals did before and after the stimuli and marks of a recording."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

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
from gapless.wording import spelt_alike, text

_RESPONSE_COLUMNS = [
    "event", "onset_s", "particle", "speed_before_um_s", "speed_after_um_s", "reversed_before",
    "reversed", "latency_s", "pump_rate_before_hz", "pump_rate_after_hz", "why_empty",
]  # fmt: skip
_CURVE_COLUMNS = [
    "event", "t_s", "animals", "speed_um_s", "signed_speed_um_s", "backward_share", "pump_rate_hz",
]  # fmt: skip
_SMEAR_S = 0.25  # speeds are averaged over twice this, so a change shows this much early
_BINS_BEFORE, _WINDOWS_AFTER = 8, 3
_ALONE = ("seen", "edited")
_WATCHED = 0.75  # of the time in which a response may come
_LONGEST_STEP_S = 1.05 * _SMEAR_S  # frames further apart would set a latency's error
_LONGER, _JITTER_S = 1.25, 0.05  # a stimulus that lasts this much longer is another


class _Reversal(NamedTuple):
    """Whether one began, and how soon; NaN where that cannot be said."""

    began: float = np.nan
    latency_s: float = np.nan
    why_empty: str | None = None


def onsets(record: Record) -> list[Event]:
    """The events to which a response is measured."""
    return [event for event in record.events if event.kind != "change" and not event.ends]


def event_names(records: Sequence[Record]) -> list[list[str]]:
    """A name for each of each record's `onsets`, which only like events share.

    Where events of one name differ in their value or their duration, the names say so.
    """
    rows = []
    for place, record in enumerate(records):
        lasting_s = {id(on): off.t_s - on.t_s for on, off in record.stimuli() if off}
        for event in onsets(record):
            value = "" if event.value is None else text(event.value, 6)
            rows.append((place, event.name, value, lasting_s.get(id(event), np.nan)))
    events = pd.DataFrame(rows, columns=["place", "name", "value", "lasting_s"])
    names = pd.Series(spelt_alike(events["name"].tolist()), dtype=object)
    for name, alike in events.groupby(names.copy()):
        if alike["value"].nunique() > 1:
            names[alike.index] = [f"{name} {value}".strip() for value in alike["value"]]
    for name, alike in events.dropna().groupby(names.copy()):
        sorted_s = alike["lasting_s"].sort_values()
        kinds = (sorted_s > _LONGER * sorted_s.shift() + _JITTER_S).cumsum()
        if kinds.any():
            usual_s = sorted_s.groupby(kinds).transform("median")
            names[usual_s.index] = [f"{name} for {float(f'{s:.2g}'):g} s" for s in usual_s]
    return [names[events["place"] == place].tolist() for place in range(len(records))]


def responses(
    animals: Mapping[int, Measured], record: Record, step_s: float, settings: TrackingSettings
) -> pd.DataFrame:
    """A row for each event and each animal that was followed round it."""
    window_s, resolved, rows = settings.response_s, resolves_pumps(step_s, settings), []
    for event, name in zip(onsets(record), event_names([record])[0], strict=True):
        edges_s = event.t_s + np.array([-window_s, 0, window_s])
        for particle, animal in animals.items():
            start, middle, stop = np.searchsorted(animal.track["t_s"], edges_s)
            if start == stop:
                continue
            sides = animal[start:middle], animal[middle:stop]
            before, after = (_first_reversal(animal, t_s, window_s, step_s) for t_s in edges_s[:2])
            rows.append(
                (
                    name,
                    event.t_s,
                    particle,
                    *(of_known(np.mean, side.track["speed_um_s"]) for side in sides),
                    before.began,
                    after.began,
                    after.latency_s,
                    *(side.pump_rate_hz(window_s / 3) if resolved else np.nan for side in sides),
                    after.why_empty,
                )
            )
    return pd.DataFrame(rows, columns=_RESPONSE_COLUMNS)


def _first_reversal(animal: Measured, from_s: float, window_s: float, step_s: float) -> _Reversal:
    """Who is judged must not depend on the answer, or a chance would read high."""
    start, stop = np.searchsorted(animal.track["t_s"], from_s - _SMEAR_S + np.array([0, window_s]))
    follows_row = start < stop and animal.steps_s[start] > 0
    seen = animal[start - follows_row : stop]
    steps_s, times_s, reversing = seen.steps_s[1:], seen.track["t_s"], seen.track["reversing"]
    least_s = _WATCHED * window_s
    if start == stop or steps_s.sum() < least_s or times_s[0] > from_s + step_s:
        return _Reversal(why_empty="not filmed or followed for long enough")
    if reversing[0]:
        return _Reversal(why_empty="going backwards already")
    known, alone = seen.track["motion"] != "unknown", np.isin(seen.track["state"], _ALONE)
    first = int(reversing.argmax()) if reversing.any() else len(reversing)
    # A coil after a reversal is a part of the response, and no lapse in watching.
    watched = known | (alone & (np.arange(len(known)) > first))
    if not known[0] or steps_s @ watched[1:] < least_s:
        return _Reversal(why_empty="its direction was not known for long enough")
    if not reversing.any():
        return _Reversal(0.0)
    if step_s > _LONGEST_STEP_S:
        return _Reversal(1.0, why_empty=f"a latency needs {1 / _SMEAR_S:g} fps")
    if not ((known & alone)[: first + 1].all() and steps_s[:first].all()):
        return _Reversal(1.0, why_empty="touching, coiled or hidden before it reversed")
    return _Reversal(1.0, max(times_s[first] - from_s, 0.0))


def response_curves(
    animals: Mapping[int, Measured], record: Record, step_s: float, settings: TrackingSettings
) -> pd.DataFrame:
    """Means over all animals and all like events, in bins of time from the onset."""
    bin_s = max(settings.response_s / _BINS_BEFORE, step_s)
    before = int(np.ceil(settings.response_s / bin_s))
    edges_s = bin_s * np.arange(-before, _WINDOWS_AFTER * before + 1)
    rows = []
    named = list(zip(onsets(record), event_names([record])[0], strict=True))
    for name in sorted({name for _, name in named}):
        places = np.add.outer([event.t_s for event, own in named if own == name], edges_s)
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
    sums = [
        *(np.nan_to_num(values) * weights_s),
        np.isfinite(animal.pumps_s) & (animal.trace_steps_s > 0),
    ]
    times_s = [*(np.isfinite(values) * weights_s), animal.trace_steps_s]
    running = np.cumsum(np.pad([sums, times_s], ((0, 0), (0, 0), (1, 0))), axis=-1)
    return np.asarray(np.diff(running[..., edges], axis=-1).sum(axis=-2))
