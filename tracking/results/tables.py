"""The tables that follow from a set of tracks."""

from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from gapless.tracking.curves import norm
from gapless.tracking.features import summary
from gapless.tracking.features.behaviour import Columns, measure, trusted_midlines
from gapless.tracking.features.calcium import delta_f_over_f
from gapless.tracking.linking.identity import Doubt
from gapless.tracking.observations import Rows, Tracks, blank_rows, with_gaps_filled
from gapless.tracking.results.automatic import Automatic
from gapless.tracking.settings import TrackingSettings

_THREADS = 2  # a track's arrays are small, so more threads would mostly wait for the GIL


@dataclass(frozen=True, eq=False)
class _Measured:
    source: Rows
    track: Columns
    midlines: NDArray[np.float32]
    trace: Columns
    pumps: Columns


def _measured(source: Rows, rows: Rows, settings: TrackingSettings) -> _Measured:
    lit = rows if settings.calcium else rows[:0]
    dff = delta_f_over_f(lit["t_s"], lit["light"])
    pumping = np.isfinite(lit["pump_t_s"])
    return _Measured(
        source,
        measure(rows, settings),
        trusted_midlines(rows),
        {"frame": lit["frame"], "t_s": lit["t_s"], "fluorescence": lit["light"], "dff": dff},
        {"t_s": lit["pump_t_s"][pumping], "frame": lit["frame"][pumping], "dff": dff[pumping]},
    )


class Tables:
    """Each table is made when first asked for, and only changed tracks are measured again."""

    def __init__(self, automatic: Automatic, tracks: Tracks, earlier: "Tables | None") -> None:
        self._automatic, self._tracks = automatic, tracks
        self._known: dict[int, _Measured] = earlier._known if earlier else {}

    @cached_property
    def _animals(self) -> dict[int, _Measured]:
        """Particle -1 has no rows, and gives even empty tables their columns and types."""
        tracks = {-1: blank_rows(0)} | self._tracks
        with ThreadPoolExecutor(_THREADS) as pool:
            self._known = dict(zip(tracks, pool.map(self._animal, tracks.items()), strict=True))
        return self._known

    def _animal(self, track: tuple[int, Rows]) -> _Measured:
        (particle, rows), video = track, self._automatic
        known = self._known.get(particle)
        if known is not None and known.source is rows:
            return known
        filled = with_gaps_filled(rows, video.numbers, video.times_s) if len(rows) else rows
        return _measured(rows, filled, video.settings)

    @cached_property
    def _order(self) -> NDArray[np.intp]:
        frames = np.concatenate([animal.track["frame"] for animal in self._animals.values()])
        return np.argsort(frames, kind="stable")

    def _stacked(self, parts: Iterable[Columns], particle_at: int) -> pd.DataFrame:
        tables = list(parts)
        table = pd.DataFrame(
            {name: np.concatenate([t[name] for t in tables]) for name in tables[0]}
        )
        particles = np.repeat(list(self._animals), [len(part["t_s"]) for part in tables])
        table.insert(particle_at, "particle", particles)
        return table

    @cached_property
    def tracks(self) -> pd.DataFrame:
        table = self._stacked((animal.track for animal in self._animals.values()), 2)
        return table.take(self._order).reset_index(drop=True)

    @cached_property
    def midlines(self) -> NDArray[np.float32]:
        return np.concatenate([animal.midlines for animal in self._animals.values()])[self._order]

    @cached_property
    def traces(self) -> pd.DataFrame:
        return self._stacked((animal.trace for animal in self._animals.values()), 2)

    @cached_property
    def pumps(self) -> pd.DataFrame:
        return self._stacked((animal.pumps for animal in self._animals.values()), 0)

    @cached_property
    def summary(self) -> pd.DataFrame:
        calcium = self._automatic.settings.calcium
        rows = []
        for particle in self._tracks:
            animal = self._animals[particle]
            pumping = summary.summarise_pumps(animal.pumps["t_s"], np.ptp(animal.track["t_s"]))
            rows.append((particle, *summary.summarise(animal.track), *(pumping if calcium else ())))
        names = ["particle", *summary.SUMMARY_COLUMNS, *(summary.PUMP_COLUMNS if calcium else ())]
        return pd.DataFrame(rows, columns=names, dtype=None if rows else float)

    @cached_property
    def doubtful_joins(self) -> pd.DataFrame:
        renamed = [
            doubt._replace(
                particle=self._name_now(doubt.particle, doubt.frame),
                other=self._name_now(doubt.other, doubt.frame),
            )
            for doubt in self._automatic.doubts
        ]
        rows = [doubt for doubt in renamed if doubt.particle >= 0]
        return pd.DataFrame(rows, columns=list(Doubt._fields))

    def _name_now(self, particle: int, frame: int) -> int:
        """What edits have made of the animal that an automatic track held just before a frame."""
        rows = self._automatic.tracks.get(particle)
        if rows is None:
            return -1
        if self._tracks.get(particle) is rows:
            return particle
        row = rows[max(int(np.searchsorted(rows["frame"], frame)) - 1, 0)]
        for name, now in self._tracks.items():
            there = now[now["frame"] == row["frame"]]
            if len(there) and not norm(there["centre_um"][0] - row["centre_um"]):
                return name
        return particle if particle in self._tracks else -1
