"""The tables that follow from a set of tracks."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from gapless.tracking.evidence import LeftOut
from gapless.tracking.features import responses
from gapless.tracking.features.behaviour import MOTIONS, Columns
from gapless.tracking.features.heads import UncertainHead
from gapless.tracking.features.measured import Measured
from gapless.tracking.features.regions import Region, region_times
from gapless.tracking.features.summary import summarise, summary_columns
from gapless.tracking.linking.identity import PossibleSwitch
from gapless.tracking.observations import STATES, Rows, Tracks, blank_rows, row_at, with_gaps_filled
from gapless.tracking.results.automatic import Automatic
from gapless.tracking.results.edits import track_of
from gapless.tracking.spool import spooled, spooled_stream

_WORDS, _PIECE_ROWS = np.sort([*STATES, *MOTIONS]), 1 << 14
_THREADS = 2  # a track's arrays are small, so more threads would mostly wait for the GIL


class _Track:
    """What has been worked out about one track, which lasts until an edit replaces its rows."""

    def __init__(self, rows: Rows, video: Automatic) -> None:
        self.source, self._video = rows, video
        rows = with_gaps_filled(rows, video.numbers, video.times_s) if len(rows) else rows
        places = np.searchsorted(video.numbers, rows["frame"])
        drift_um = np.zeros((len(rows), 2)) if video.drift_um is None else video.drift_um[places]
        self.measured = Measured.of(
            rows, video.bursts[places], drift_um, video.step_s, video.settings
        )

    @cached_property
    def summary(self) -> tuple[float, ...]:
        return summarise(self.measured, self._video.step_s, self._video.settings)


class Tables:
    """Each table is made when first asked for, and only changed tracks are measured again."""

    def __init__(
        self,
        automatic: Automatic,
        tracks: Tracks,
        regions: tuple[Region, ...],
        earlier: "Tables | None",
    ) -> None:
        self._automatic, self._tracks, self.regions = automatic, tracks, regions
        self._known: dict[int, _Track] = earlier._known if earlier else {}

    @cached_property
    def _all(self) -> dict[int, _Track]:
        """Particle -1 has no rows, and gives even empty tables their columns and types."""
        tracks = {-1: blank_rows(0)} | self._tracks
        with ThreadPoolExecutor(_THREADS) as pool:
            self._known = dict(zip(tracks, pool.map(self._track, tracks.items()), strict=True))
        return self._known

    def _track(self, track: tuple[int, Rows]) -> _Track:
        particle, rows = track
        known = self._known.get(particle)
        return known if known and known.source is rows else _Track(rows, self._automatic)

    @cached_property
    def _animals(self) -> dict[int, Measured]:
        return {particle: self._all[particle].measured for particle in self._tracks}

    def animal(self, particle: int) -> Measured:
        track_of(self._tracks, particle)
        return self._animals[particle]

    @cached_property
    def _order(self) -> NDArray[np.intp]:
        frames = np.concatenate([each.measured.track["frame"] for each in self._all.values()])
        return np.argsort(frames, kind="stable")

    def _stacked(
        self,
        columns: Callable[[Measured], Columns],
        particle_at: int,
        order: NDArray[np.intp] | slice = np.s_[:],
    ) -> pd.DataFrame:
        """Built a column at a time, since a long video's table may not fit in memory."""
        parts, table = [columns(each.measured) for each in self._all.values()], dict[str, Any]()
        for place, name in enumerate(parts[0]):
            if place == particle_at:
                counts = [len(part["t_s"]) for part in parts]
                table["particle"] = spooled(np.repeat(list(self._all), counts)[order])
            if parts[0][name].dtype.kind == "U":  # so that all rows share a few words
                codes = [np.searchsorted(_WORDS, part[name]).astype(np.int8) for part in parts]
                table[name] = pd.Series(_WORDS).array.take(np.concatenate(codes)[order])
            else:
                table[name] = spooled(np.concatenate([part[name] for part in parts])[order])
        return pd.DataFrame(table, copy=False)

    @cached_property
    def tracks(self) -> pd.DataFrame:
        return self._stacked(lambda animal: animal.track, 2, self._order)

    @cached_property
    def midlines(self) -> NDArray[np.float32]:
        lines = spooled(*(each.measured.midlines for each in self._all.values()))
        pieces = np.array_split(self._order, 1 + len(lines) // _PIECE_ROWS)
        return spooled_stream((lines[rows] for rows in pieces), lines, len(lines))

    @cached_property
    def traces(self) -> pd.DataFrame:
        def trace(animal: Measured) -> Columns:
            lit = animal if self._automatic.settings.calcium else animal[:0]
            times = {name: lit.track[name] for name in ("frame", "t_s")}
            return times | {"fluorescence": lit.light, "dff": lit.dff}

        return self._stacked(trace, 2)

    @cached_property
    def pumps(self) -> pd.DataFrame:
        def pumps(animal: Measured) -> Columns:
            columns = {"t_s": animal.pumps_s, "frame": animal.track["frame"], "dff": animal.dff}
            return {name: column[np.isfinite(animal.pumps_s)] for name, column in columns.items()}

        return self._stacked(pumps, 0)

    @cached_property
    def summary(self) -> pd.DataFrame:
        rows = [(particle, *self._all[particle].summary) for particle in self._tracks]
        names = ["particle", *summary_columns(self._automatic.settings)]
        return pd.DataFrame(rows, columns=names, dtype=None if rows else float)

    @cached_property
    def bursts(self) -> pd.DataFrame:
        video, rows = self._automatic, []
        for particle, animal in self._animals.items():
            bursts, starts = np.unique(animal.track["burst"], return_index=True)
            for burst, ends in zip(bursts, pairwise([*starts, None]), strict=True):
                part = animal[slice(*ends)]
                start_s = part.track["t_s"][0]
                rows.append(
                    (burst, start_s, particle, *summarise(part, video.step_s, video.settings))
                )
        names = ["burst", "start_s", "particle", *summary_columns(video.settings)]
        return pd.DataFrame(sorted(rows, key=lambda row: row[0]), columns=names)

    @cached_property
    def responses(self) -> pd.DataFrame:
        video = self._automatic
        return responses.responses(self._animals, video.record, video.step_s, video.settings)

    @cached_property
    def response_curves(self) -> pd.DataFrame:
        video = self._automatic
        return responses.response_curves(self._animals, video.record, video.step_s, video.settings)

    @cached_property
    def region_times(self) -> pd.DataFrame:
        return region_times(self._animals, self.regions, self._automatic.settings.width_um)

    @cached_property
    def left_out(self) -> pd.DataFrame:
        return pd.DataFrame(self._automatic.left_out, columns=list(LeftOut._fields))

    @cached_property
    def doubtful_joins(self) -> pd.DataFrame:
        renamed = [
            switch._replace(
                particle=self._id_now(switch.particle, switch.frame),
                other=self._id_now(switch.other, switch.frame),
            )
            for switch in self._automatic.switches
        ]
        rows = [switch for switch in renamed if switch.particle >= 0]
        return pd.DataFrame(rows, columns=list(PossibleSwitch._fields))

    @cached_property
    def uncertain_heads(self) -> pd.DataFrame:
        listed = []
        for stretch in self._automatic.uncertain_heads:
            middle = (stretch.first_frame + stretch.last_frame) // 2
            particle, then, now = self._row_now(stretch.particle, middle + 1)
            if (
                then is not None
                and now is not None
                and (then["midline_um"] == now["midline_um"]).all()
            ):
                listed.append(stretch._replace(particle=particle))
        return pd.DataFrame(listed, columns=list(UncertainHead._fields))

    def _id_now(self, particle: int, frame: int) -> int:
        if particle in self._tracks and self._tracks[particle] is self._automatic.tracks.get(
            particle
        ):
            return particle
        return self._row_now(particle, frame)[0]

    def _row_now(self, particle: int, frame: int) -> tuple[int, np.void | None, np.void | None]:
        """An automatic track's last row before a frame: its ID now, the row, and what it is now."""
        rows = self._automatic.tracks.get(particle)
        if rows is None:
            return -1, None, None
        then = rows[max(row_at(rows, frame) - 1, 0)]
        for name in (particle, *self._tracks) if particle in self._tracks else self._tracks:
            rows = self._tracks[name]
            now = rows[min(row_at(rows, then["frame"]), len(rows) - 1)]
            if now["frame"] == then["frame"] and (now["centre_um"] == then["centre_um"]).all():
                return name, then, now
        return particle if particle in self._tracks else -1, then, None
