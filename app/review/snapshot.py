"""Tracking's results as they stand between two edits, arranged for looking up."""

import copy
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from gapless.app.viewing.marks import TRAIL_SEGMENTS, Marks
from gapless.sampling import usual_step_s
from gapless.tracking import Results

STATES = ("seen", "forward", "paused", "turning", "backward", "not seen")
"""What an animal is doing, or else how well it is seen; from the usual to the notable."""

_GAP_STEPS = 1.5
_MOST_KYMOGRAPH_STEPS = 20_000


class Check(NamedTuple):
    """A stretch in which the tracker was unsure, for a person to look at."""

    frame: int
    particle: int
    other: int | None
    """The second animal of a possible ID switch."""
    last_frame: int | None
    """Where an uncertain head ends; None for a possible ID switch."""
    t_s: float
    y_um: float
    x_um: float
    reason: str

    @property
    def order(self) -> tuple[int, int, int, str]:
        return self.frame, self.particle, -1 if self.other is None else self.other, self.reason


class ResultsSnapshot:
    """A snapshot, so that the window can read it while the next edit is being worked out."""

    def __init__(self, results: Results) -> None:
        self.tracks = results.tracks
        self.summary = results.summary
        self.checks = _checks(results)
        self.regions, self.region_times = results.regions, results.region_times
        self.edits = tuple(map(str, results.edits))
        self.calcium = results.settings.calcium
        self.body_um = results.settings.length_um
        self._traces, self.pumps = results.traces, results.pumps
        self._numbers, self._times_s = results.numbers, results.times_s
        self._step_s = usual_step_s(self._times_s) or 1.0
        self._midlines_um = results.midlines
        self.particles = self.summary["particle"].to_numpy(np.int64)
        self.states = self._states()
        """(animal, frame): a place in `STATES`, or -1 outside the animal's track."""
        self.touching = self._by_frame(self.tracks["state"] == "contact") > 0
        places = self.tracks[["frame", "particle", "y_um", "x_um"]].reset_index(drop=True)
        self._places = places.sort_values("frame", kind="stable")
        self._frames = self._places["frame"].to_numpy()
        self.results = copy.copy(results)
        """For reading only. An edit replaces the parts of the original, and changes none."""

    def marks(self, index: int, trail_s: float) -> Marks:
        """The animals in a frame, with trails, at a cost that does not grow with the video."""
        first = np.searchsorted(self._times_s, self._times_s[index] - trail_s)
        indices = np.unique(np.linspace(min(first, index), index, TRAIL_SEGMENTS + 1).astype(int))
        starts = np.searchsorted(self._frames, self._numbers[indices], "left")
        stops = np.searchsorted(self._frames, self._numbers[indices], "right")
        rows = np.concatenate([np.arange(*span) for span in zip(starts, stops, strict=True)])
        now = self._places.iloc[starts[-1] : stops[-1]]
        marks = Marks.from_tables(now, self._places.iloc[rows])
        own = pd.Series(now.index, now["particle"]).loc[marks.particles].to_numpy()
        return replace(marks, midlines_um=self._midlines_um[own])

    def track(self, particle: int) -> pd.DataFrame:
        return self.tracks[self.tracks["particle"] == particle]

    def trace(self, particle: int | None, *, calcium: bool = False) -> pd.DataFrame:
        """`t_s` and `value`: ΔF/F with `calcium`, else µm/s. What was not seen is a gap."""
        table, column = (self._traces, "dff") if calcium else (self.tracks, "speed_um_s")
        values = table[table["particle"] == particle].set_index("frame")[column]
        known = values.reindex(self._numbers).to_numpy(np.float64)
        breaks = 1 + np.flatnonzero(np.diff(self._times_s) > _GAP_STEPS * self._step_s)
        times_s = np.insert(self._times_s, breaks, self._times_s[breaks])
        return pd.DataFrame({"t_s": times_s, "value": np.insert(known, breaks, np.nan)})

    def kymograph(self, particle: int | None) -> tuple[NDArray[np.float64], float, float]:
        """Curvature in 1/mm as (time, head to tail) in even steps, with its first and last time.

        What was not seen is NaN.
        """
        first_s, last_s = self._times_s[[0, -1]].tolist()
        if particle is None or len(self._times_s) < 2 or self.track(particle).empty:
            return np.full((1, 1), np.nan), first_s, last_s
        curvature = self.results.curvature(particle)
        steps = min(round((last_s - first_s) / self._step_s), _MOST_KYMOGRAPH_STEPS)
        times_s, step_s = np.linspace(first_s, last_s, steps + 1, retstep=True)
        even = curvature.reindex(times_s, method="nearest", tolerance=0.75 * step_s)
        return even.to_numpy(np.float64), first_s - step_s / 2, last_s + step_s / 2

    def pump_times_s(self, particle: int | None) -> list[float]:
        return list(self.pumps.loc[self.pumps["particle"] == particle, "t_s"])

    def _states(self) -> NDArray[np.int8]:
        tracks = self.tracks
        flags = {
            "not seen": tracks["state"] == "interpolated",
            "seen": (tracks["motion"] == "unknown") | self.calcium,
            "turning": tracks["turning"].eq(True),
        } | {name: tracks["motion"] == name for name in ("forward", "backward", "paused")}
        found = [each.to_numpy(bool) for each in flags.values()]
        return self._by_frame(np.select(found, [*map(STATES.index, flags)]))

    def _by_frame(self, codes: ArrayLike) -> NDArray[np.int8]:
        table = np.full((len(self.particles), len(self._numbers)), -1, np.int8)
        rows = pd.Index(self.particles).get_indexer(self.tracks["particle"])
        table[rows, np.searchsorted(self._numbers, self.tracks["frame"])] = codes
        return table


def _checks(results: Results) -> list[Check]:
    switches = [
        Check(
            row.frame,
            row.particle,
            row.other if row.other >= 0 else None,
            None,
            row.t_s,
            row.y_um,
            row.x_um,
            f"Possible ID switch: {row.reason}",
        )
        for row in results.doubtful_joins.itertuples()
    ]
    heads = [
        Check(
            row.first_frame,
            row.particle,
            None,
            row.last_frame,
            row.t_s,
            row.y_um,
            row.x_um,
            f"Uncertain head in frames {row.first_frame} to {row.last_frame}",
        )
        for row in results.uncertain_heads.itertuples()
    ]
    return sorted(switches + heads, key=lambda check: check.order)
