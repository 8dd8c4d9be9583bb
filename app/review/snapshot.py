"""Tracking's results as they stand between two edits, arranged for looking up."""

from dataclasses import replace

import numpy as np
import pandas as pd

from gapless.app.viewing.marks import TRAIL_SEGMENTS, Marks
from gapless.tracking import Results

_HEAD = ["head_y_um", "head_x_um"]


class ResultsSnapshot:
    """A snapshot, so that the window can read it while the next edit is being worked out."""

    def __init__(self, results: Results) -> None:
        self.tracks = results.tracks
        self.summary = results.summary
        self.doubtful_joins = results.doubtful_joins
        self.edits = tuple(map(str, results.edits))
        self.calcium = results.settings.calcium
        self.body_um = results.settings.length_um
        self._traces, self._pumps = results.traces, results.pumps
        self._numbers, self._times_s = results.numbers, results.times_s
        places = self.tracks[["frame", "particle", "y_um", "x_um", *_HEAD]]
        self._places = places.sort_values("frame", kind="stable")
        self._frames = self._places["frame"].to_numpy()

    def marks(self, index: int, trail_s: float, chosen: int | None = None) -> Marks:
        """The animals in a frame, with trails, at a cost that does not grow with the video."""
        first = np.searchsorted(self._times_s, self._times_s[index] - trail_s)
        indices = np.unique(np.linspace(min(first, index), index, TRAIL_SEGMENTS + 1).astype(int))
        starts = np.searchsorted(self._frames, self._numbers[indices], "left")
        stops = np.searchsorted(self._frames, self._numbers[indices], "right")
        rows = np.concatenate([np.arange(*span) for span in zip(starts, stops, strict=True)])
        now = self._places.iloc[starts[-1] : stops[-1]]
        heads_um = now.loc[now["particle"] == chosen, _HEAD].dropna().to_numpy().tolist()
        marks = Marks.from_tables(now, self._places.iloc[rows])
        return replace(marks, head_um=tuple(heads_um[0])) if heads_um else marks

    def track(self, particle: int) -> pd.DataFrame:
        return self.tracks[self.tracks["particle"] == particle]

    def trace(self, particle: int | None) -> pd.DataFrame:
        """`t_s` and `value`: ΔF/F for a pharynx, else µm/s. A gap in the track is a gap here."""
        table, column = (self._traces, "dff") if self.calcium else (self.tracks, "speed_um_s")
        values = table[table["particle"] == particle].set_index("frame")[column]
        return pd.DataFrame(
            {"t_s": self._times_s, "value": values.reindex(self._numbers).to_numpy(np.float64)}
        )

    def pump_times_s(self, particle: int | None) -> list[float]:
        return list(self._pumps.loc[self._pumps["particle"] == particle, "t_s"])
