"""The tracks of one video, what was measured on them, and the corrections made to them."""

import dataclasses
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

from gapless.errors import GaplessError
from gapless.files import explaining_write_failure
from gapless.optics import field_grid
from gapless.tracking.features.regions import Region, check_regions, with_distinct_names
from gapless.tracking.observations import Tracks
from gapless.tracking.results import folder as files
from gapless.tracking.results import images as sources
from gapless.tracking.results.automatic import Automatic
from gapless.tracking.results.edits import Action, Edit, edited, track_of
from gapless.tracking.results.exports import write_exports
from gapless.tracking.results.readings import Readings
from gapless.tracking.results.tables import Tables


class Results(Readings):
    """An automatic result and a list of edits; every table follows from the two.

    They come from `track_reconstruction` or `load_results`. A `frame` is always the source's
    frame number. Once the results have a folder, each edit is stored there as it is made, and
    `save` brings the CSV and WCON files up to date. An impossible edit raises `GaplessError`
    and changes nothing.

    Args:
        automatic: What the tracker found.

    Attributes:
        on_save: Each is called with the results after every `save` that succeeds.
    """

    def __init__(self, automatic: Automatic) -> None:
        self._automatic = automatic
        self._edits: list[Edit] = []
        self._undone: list[Edit] = []
        self._tracks = automatic.tracks
        self._tables = Tables(automatic, automatic.tracks, (), None)
        self._folder: Path | None = None
        self._attempted: Path | None = None
        self._fingerprint = ""
        self.on_save: list[Callable[[Results], object]] = []

    @property
    def edits(self) -> tuple[Edit, ...]:
        """The corrections in force, oldest first."""
        return tuple(self._edits)

    @property
    def folder(self) -> Path | None:
        """Where the results were loaded from or last saved."""
        return self._folder

    @property
    def exports_are_stale(self) -> bool:
        """Whether the folder's CSV and WCON files lag behind the edits or regions."""
        if self._folder is None:
            return False
        try:
            return (self._folder / files.SAVED).read_bytes() != self._fingerprint.encode()
        except OSError:  # format 1 does not say
            return bool(self._edits)

    def open_images(self, path: str | Path | None = None) -> sources.Images:
        """The reconstruction or video that was tracked. If it is gone or replaced, that raises.

        Args:
            path: Where it is now, if it has been moved. Only `locate` remembers that.
        """
        where = self.reconstruction_path if path is None else Path(path)
        return sources.open_images(self._automatic, where)

    def check_images(self, images: sources.Images) -> None:
        """Raise `GaplessError` unless some images are the ones that were tracked.

        Args:
            images: An open reconstruction or video.
        """
        sources.check_images(self._automatic, images)

    def locate(self, path: str | Path) -> sources.Images:
        """Open the images where they have been moved to, and remember that place.

        Args:
            path: The reconstruction or video. Another plate's is refused.
        """
        images = sources.open_images(self._automatic, Path(path).resolve())
        moved = dataclasses.replace(self._automatic, reconstruction_path=Path(path).resolve())
        stale = self.exports_are_stale
        self._store(lambda folder: files.write_header(folder, moved))
        self._automatic = moved
        if not stale:
            self._mark_saved()
        return images

    def set_regions(self, regions: Iterable[Region]) -> None:
        """Replace the regions. They are stored at once, but are no edit to be undone.

        Args:
            regions: Each with a name of its own. They may overlap.
        """
        chosen = with_distinct_names(regions)
        field = None if self.from_footage else field_grid(self.instrument)
        check_regions((region for region in chosen if region not in self.regions), field)
        self._store(lambda folder: files.write_regions(folder, chosen))
        self._tables = Tables(self._automatic, self._tracks, chosen, self._tables)

    def join(self, particle: int, other: int) -> None:
        """Make two tracks one.

        Args:
            particle: The track ID that stays. Its rows win where the two overlap.
            other: The track that becomes a part of it.
        """
        self._apply(Edit(action="join", particle=particle, other=other))

    def split(self, particle: int, frame: int) -> int:
        """Give the end of a track a new ID, and return that.

        Args:
            particle: The track's ID.
            frame: The first frame of the new track.
        """
        unused = 1 + max([0, *self._automatic.tracks, *(edit.other or 0 for edit in self._edits)])
        self._apply(Edit(action="split", particle=particle, frame=frame, other=unused))
        return unused

    def swap(self, particle: int, other: int, frame: int) -> None:
        """Exchange two animals' IDs.

        Args:
            particle: One track ID.
            other: The other.
            frame: The first frame in which they are exchanged.
        """
        self._apply(Edit(action="swap", particle=particle, other=other, frame=frame))

    def delete(self, particle: int, first: int | None = None, last: int | None = None) -> None:
        """Remove a track, or some of its frames; a hole is interpolated.

        Args:
            particle: The track's ID.
            first: The first frame to remove; by default the track's first.
            last: The last; by default the track's last.
        """
        self._apply_to_span("delete", particle, first, last)

    def flip(self, particle: int, first: int | None = None, last: int | None = None) -> None:
        """Exchange head and tail in a track, or in some of its frames.

        Args:
            particle: The track's ID.
            first: The first frame to change; by default the track's first.
            last: The last; by default the track's last.
        """
        self._apply_to_span("flip", particle, first, last)

    def move(self, particle: int, frame: int, y_um: float, x_um: float) -> None:
        """Set an animal's position in one frame.

        Args:
            particle: Its track ID.
            frame: It may lie beyond the track's ends.
            y_um: The new position's y.
            x_um: Its x.
        """
        self._apply(Edit(action="move", particle=particle, frame=frame, y_um=y_um, x_um=x_um))

    def add_pump(self, particle: int, t_s: float) -> None:
        """Mark a pump.

        Args:
            particle: The animal's track ID.
            t_s: When its calcium peaks.
        """
        if not self.settings.calcium:
            raise GaplessError("these results have no calcium traces; track with preset pharynx")
        self._apply(Edit(action="add_pump", particle=particle, t_s=t_s))

    def remove_pump(self, particle: int, t_s: float) -> None:
        """Remove a pump.

        Args:
            particle: The animal's track ID.
            t_s: The pump nearest to this time goes, if it lies within 0.1 s.
        """
        self._apply(Edit(action="remove_pump", particle=particle, t_s=t_s))

    def undo(self) -> Edit | None:
        """Take back the latest edit and return it, or None if there is none."""
        if not self._edits:
            return None
        *earlier, edit = self._edits
        # The tracks concerned are made again, since a copy for each edit would fill the memory.
        concerned, needed = {edit.particle, edit.other} - {None}, []
        sources_of = set(concerned)
        for each in reversed(earlier):
            if sources_of & (pair := {each.particle, each.other} - {None}):
                sources_of |= pair
                needed.append(each)
        before = self._automatic.tracks
        for each in reversed(needed):
            before = edited(before, each, self.numbers, self.times_s)
        tracks = {p: rows for p, rows in self._tracks.items() if p not in concerned}
        tracks |= {p: rows for p, rows in before.items() if p in concerned}
        self._commit(earlier, dict(sorted(tracks.items())))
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
        """Write everything to a folder. If that fails, nothing is lost, and it can be called again.

        Args:
            folder: By default the results' own, which is brought up to date.
            overwrite: Let these results replace others in `folder`; no other file is touched.
        """
        target = self._folder if folder is None else Path(folder).resolve()
        if target is None:
            raise GaplessError("these results have no folder yet; give save() one")
        if target != self._folder or not files.is_results(target):
            # A folder that an attempt of ours left without its header is ours to finish.
            ours = target == self._attempted and not files.is_results(target)
            files.check_writable(target, overwrite=overwrite or ours)
            self._attempted = target
            files.create(target, self._automatic, self._edits, self.regions, overwrite=True)
            self._attach(target)
        self._store(lambda folder: write_exports(folder, self._automatic, self._tables))
        self._mark_saved()
        for action in self.on_save:
            action(self)

    def _mark_saved(self) -> None:
        if self._folder:
            with explaining_write_failure(self._folder / files.SAVED):
                (self._folder / files.SAVED).write_bytes(self._fingerprint.encode())

    def _attach(self, folder: Path) -> None:
        self._folder, self._fingerprint = folder, files.fingerprint(folder)

    def _store(self, write: Callable[[Path], None]) -> None:
        """Write to the results' folder, if they have one and it still holds them."""
        if folder := self._folder:
            if files.fingerprint(folder) != self._fingerprint:
                raise GaplessError(f"{folder} was changed from elsewhere; open the results again")
            write(folder)
            self._attach(folder)

    def _apply_to_span(
        self, action: Action, particle: int, first: int | None, last: int | None
    ) -> None:
        frames = track_of(self._tracks, particle)["frame"]
        first, last = frames[0] if first is None else first, frames[-1] if last is None else last
        self._apply(Edit(action=action, particle=particle, frame=first, last=last))

    def _apply(self, edit: Edit) -> None:
        self._commit([*self._edits, edit], edited(self._tracks, edit, self.numbers, self.times_s))
        self._undone = []

    def _commit(self, edits: Sequence[Edit], tracks: Tracks) -> None:
        self._store(lambda folder: files.write_edits(folder, edits))
        self._edits, self._tracks = list(edits), tracks
        self._tables = Tables(self._automatic, tracks, self.regions, self._tables)


def load_results(folder: str | Path) -> Results:
    """Open results, with their edits and regions.

    Args:
        folder: One that `gapless track`, `gapless analyze` or `Results.save` wrote.
    """
    path = Path(folder).resolve()
    results = Results(files.read_automatic(path))
    for number, edit in enumerate(files.read_edits(path), 1):
        try:
            results._apply(edit)
        except GaplessError as error:
            raise GaplessError(f"{path / files.EDITS}, edit {number} ({edit}): {error}") from None
    # Not by set_regions, which refuses some that earlier releases stored.
    results._tables = Tables(results._automatic, results._tracks, files.read_regions(path), None)
    results._attach(path)
    return results
