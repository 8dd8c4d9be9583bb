"""The tracks of one video, what was measured on them, and the corrections made to them."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from gapless.errors import GaplessError
from gapless.optics import Instrument
from gapless.tracking.features.summary import summarise_population
from gapless.tracking.observations import Tracks
from gapless.tracking.results import folder as files
from gapless.tracking.results.automatic import Automatic
from gapless.tracking.results.edits import Action, Edit, edited, track_of
from gapless.tracking.results.exports import write_exports
from gapless.tracking.results.tables import Tables
from gapless.tracking.settings import TrackingSettings


class Results:
    """An automatic result and a list of edits; every table follows from the two.

    They come from `track_reconstruction` or `load_results`. A `frame` is always the source's
    frame number. Once the results have a folder, each edit is stored there as it is made, and
    `save` brings the CSV and WCON files up to date. An impossible edit raises `GaplessError`
    and changes nothing.
    """

    def __init__(self, automatic: Automatic) -> None:
        self._automatic = automatic
        self._edits: list[Edit] = []
        self._undone: list[Edit] = []
        self._history = [automatic.tracks]
        self._tables = Tables(automatic, automatic.tracks, None)
        self._folder: Path | None = None
        self._fingerprint = ""

    @property
    def tracks(self) -> pd.DataFrame:
        """A row for each animal in each frame, by frame: position, state and measurements."""
        return self._tables.tracks

    @property
    def midlines(self) -> NDArray[np.float32]:
        """(y, x) in µm of 25 points from head to tail for each row of `tracks`; NaN if unknown."""
        return self._tables.midlines

    @property
    def traces(self) -> pd.DataFrame:
        """`frame`, `t_s`, `particle`, `fluorescence` (counts × µm²) and `dff` of pharynges."""
        return self._tables.traces

    @property
    def pumps(self) -> pd.DataFrame:
        """`particle`, `t_s`, `frame` and `dff` of each calcium peak."""
        return self._tables.pumps

    @property
    def summary(self) -> pd.DataFrame:
        """A row for each animal."""
        return self._tables.summary

    @property
    def population(self) -> dict[str, float]:
        """The number of animals, and means and standard deviations over them."""
        return summarise_population(self.summary)

    @property
    def doubtful_joins(self) -> pd.DataFrame:
        """The moments at which a name may have passed to another animal."""
        return self._tables.doubtful_joins

    @property
    def edits(self) -> tuple[Edit, ...]:
        """The corrections in force, oldest first."""
        return tuple(self._edits)

    @property
    def settings(self) -> TrackingSettings:
        return self._automatic.settings

    @property
    def instrument(self) -> Instrument:
        return self._automatic.instrument

    @property
    def reconstruction_path(self) -> Path | None:
        return self._automatic.reconstruction_path

    @property
    def numbers(self) -> NDArray[np.int64]:
        """The source's number of each frame that was tracked."""
        return self._automatic.numbers

    @property
    def times_s(self) -> NDArray[np.float64]:
        return self._automatic.times_s

    @property
    def notice(self) -> str | None:
        """Why no animal was found, if none was."""
        return self._automatic.notice

    @property
    def folder(self) -> Path | None:
        """Where the results were loaded from or last saved."""
        return self._folder

    def join(self, particle: int, other: int) -> None:
        """Make `other` a part of `particle`, whose rows win where the two overlap."""
        self._apply(Edit(action="join", particle=particle, other=other))

    def split(self, particle: int, frame: int) -> int:
        """Give a track a new number from `frame` on, and return that number."""
        unused = 1 + max((max(tracks, default=0) for tracks in self._history), default=0)
        self._apply(Edit(action="split", particle=particle, frame=frame, other=unused))
        return unused

    def swap(self, particle: int, other: int, frame: int) -> None:
        """Exchange two animals' names from `frame` on."""
        self._apply(Edit(action="swap", particle=particle, other=other, frame=frame))

    def delete(self, particle: int, first: int | None = None, last: int | None = None) -> None:
        """Remove a track, or its frames from `first` to `last`; a hole is interpolated."""
        self._apply_to_span("delete", particle, first, last)

    def flip(self, particle: int, first: int | None = None, last: int | None = None) -> None:
        """Exchange head and tail in a track, or in its frames from `first` to `last`."""
        self._apply_to_span("flip", particle, first, last)

    def move(self, particle: int, frame: int, y_um: float, x_um: float) -> None:
        """Set an animal's position in one frame, which may lie beyond the track's ends."""
        self._apply(Edit(action="move", particle=particle, frame=frame, y_um=y_um, x_um=x_um))

    def add_pump(self, particle: int, t_s: float) -> None:
        """Mark a pump whose calcium peaks at `t_s`."""
        if not self.settings.calcium:
            raise GaplessError("these results have no calcium traces; track with preset pharynx")
        self._apply(Edit(action="add_pump", particle=particle, t_s=t_s))

    def remove_pump(self, particle: int, t_s: float) -> None:
        """Remove the pump nearest to `t_s`, within 0.1 s."""
        self._apply(Edit(action="remove_pump", particle=particle, t_s=t_s))

    def undo(self) -> Edit | None:
        """Take back the latest edit and return it, or None if there is none."""
        if not self._edits:
            return None
        edit = self._edits[-1]
        self._commit(self._edits[:-1], self._history[:-1])
        self._undone.append(edit)
        return edit

    def redo(self) -> Edit | None:
        """Make the edit last undone again and return it, or None if there is none."""
        if not self._undone:
            return None
        *rest, edit = self._undone
        self._apply(edit)
        self._undone = rest
        return edit

    def save(self, folder: str | Path | None = None, *, overwrite: bool = False) -> None:
        """Write everything to a folder, or bring the results' own folder up to date.

        `overwrite` lets these results replace others in `folder`; no other file is touched.
        """
        target = self._folder if folder is None else Path(folder).resolve()
        if target is None:
            raise GaplessError("these results have no folder yet; give save() one")
        if target != self._folder or not files.is_results(target):
            files.create(target, self._automatic, self._edits, overwrite=overwrite)
            self._attach(target)
        self._check_still_ours(target)
        write_exports(target, self._automatic, self._tables)

    def _attach(self, folder: Path) -> None:
        self._folder, self._fingerprint = folder, files.fingerprint(folder)

    def _check_still_ours(self, folder: Path) -> None:
        if files.fingerprint(folder) != self._fingerprint:
            raise GaplessError(f"{folder} was changed from elsewhere; open the results again")

    def _apply_to_span(
        self, action: Action, particle: int, first: int | None, last: int | None
    ) -> None:
        frames = track_of(self._history[-1], particle)["frame"]
        first, last = frames[0] if first is None else first, frames[-1] if last is None else last
        self._apply(Edit(action=action, particle=particle, frame=first, last=last))

    def _apply(self, edit: Edit) -> None:
        tracks = edited(self._history[-1], edit, self.numbers, self.times_s)
        self._commit([*self._edits, edit], [*self._history, tracks])
        self._undone = []

    def _commit(self, edits: Sequence[Edit], history: list[Tracks]) -> None:
        if self._folder:
            self._check_still_ours(self._folder)
            files.write_edits(self._folder, edits)
            self._attach(self._folder)
        self._edits, self._history = list(edits), history
        self._tables = Tables(self._automatic, history[-1], self._tables)


def load_results(folder: str | Path) -> Results:
    """Open a folder that `gapless track` or `Results.save` wrote, with its edits."""
    path = Path(folder).resolve()
    results = Results(files.read_automatic(path))
    for number, edit in enumerate(files.read_edits(path), 1):
        try:
            results._apply(edit)
        except GaplessError as error:
            raise GaplessError(f"{path / files.EDITS}, edit {number} ({edit}): {error}") from None
    results._attach(path)
    return results
