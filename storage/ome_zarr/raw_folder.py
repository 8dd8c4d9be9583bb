"""The folder of a recording that is being written. Every step here is safe to try again."""

import contextlib
import logging
import shutil
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from gapless.files import retried, sync_folder, write_at, writing_lock
from gapless.optics import Instrument
from gapless.storage.ome_zarr import metadata as ome
from gapless.storage.ome_zarr.journal import JOURNAL_NAME, JournalWriter
from gapless.storage.ome_zarr.layouts import AXES, Layout

_log = logging.getLogger(__name__)


class RawFolder:
    """Commits frames, from one thread. A shard is flushed, and only then is its line added.

    Attributes:
        committed: The frames that are wholly on disk.
        bytes_written: Their size there.
    """

    def __init__(
        self,
        path: Path,
        layout: Layout,
        instrument: Instrument,
        header: Mapping[str, Any],
        overwrite: bool,
    ) -> None:
        self.path, self.committed, self.bytes_written = path, 0, 0
        self._layout, self._instrument, self._header = layout, instrument, header
        self._locks = contextlib.ExitStack()
        self._create(path, overwrite)
        self._journal = JournalWriter(path)
        self._array = layout.frames
        self._shared: dict[str, Any] = {}
        self._length_is_stale = False
        self._destination: Path | None = None
        self._left_behind: list[tuple[Path, int]] = []

    def prepare_move(self, path: Path) -> None:
        """From any thread: make the folder in which the next step will go on."""
        self._create(path, overwrite=False)
        self._destination = path

    def add_line(self, values: dict[str, Any]) -> None:
        self._move_if_asked()
        self._journal.add(values)

    def commit(self, parts: list[bytes], line: dict[str, Any]) -> None:
        self._move_if_asked()
        # Until it is whole the shard lies beyond the array's end, where no reader looks.
        shard, size = self._array.shard_path(self.committed), sum(map(len, parts))
        try:
            retried(lambda: write_at(shard, 0, parts, durable=True))
            sync_folder(self._array.folder)
            self._shared |= self._layout.store_shared(self.path)
            if not self._length_is_stale:
                self._write_length(self.committed + 1)
        except OSError:
            with contextlib.suppress(OSError):
                shard.unlink()  # which leaves room to list the frames that are lost
            raise
        self._journal.add({"index": self.committed, "bytes": size} | line | self._shared)
        self._shared = {}
        self.committed += 1
        self.bytes_written += size

    def correct_frame_rate(self, rate_fps: float) -> None:
        """For other programs, which take the time axis from the description."""
        with contextlib.suppress(OSError):
            self._describe(self.path, self._instrument.replace(frame_rate_fps=rate_fps))

    def gather(self) -> None:
        """Fetch the frames that were committed before a move, and bring the length up to date."""
        first = 0
        for folder, end in self._left_behind:
            self._fetch(folder, range(first, end))
            first = end
        with contextlib.suppress(OSError):
            if self._length_is_stale:
                ome.write_array(self._array, self.committed)

    def unlock(self) -> None:
        self._locks.close()

    def _create(self, path: Path, overwrite: bool) -> None:
        with ome.new_folder(path, ome.RECORDING, overwrite) as folder:
            self._describe(folder, self._instrument)
            for array in {self._layout.image, self._layout.frames}:
                ome.write_array(array.within(folder), 0)
            self._layout.prepare(folder)
            (folder / JOURNAL_NAME).touch()
        self._locks.enter_context(writing_lock(path, within=True))

    def _describe(self, folder: Path, instrument: Instrument) -> None:
        pixel_um = instrument.pixel_um * self._layout.image_binning
        scales = [{"scale": (1 / instrument.frame_rate_fps, 1.0, pixel_um, pixel_um)}]
        header = {**self._header, "format_version": self._layout.version}
        ome.write_group(folder, ome.RECORDING, instrument, AXES, scales, header)

    def _move_if_asked(self) -> None:
        if (path := self._destination) is None or path == self.path:
            return
        self._shared |= self._layout.store_shared(path, again=True)
        ome.write_array(self._array.within(path), self.committed)
        self._journal.move_to(path)
        self._left_behind.append((self.path, self.committed))
        self.path, self._array = path, self._array.within(path)

    def _fetch(self, folder: Path, indices: range) -> None:
        old, failed = self._array.within(folder), 0
        for index in indices:
            try:
                shutil.copyfile(old.shard_path(index), self._array.shard_path(index))
            except OSError:
                failed += 1
        if failed:
            _log.warning(
                "%d frames could not be fetched from the first disk, and count as lost until you "
                "copy the files named c.* from %s into %s",
                *(failed, old.folder, self._array.folder),
            )
        else:
            _log.info("The whole recording is in %s; %s can be deleted.", self.path, folder)

    def _write_length(self, frames: int) -> None:
        """For other programs. On Windows one that holds the file must not end the recording."""
        try:
            ome.write_array(self._array, frames)
        except PermissionError:
            self._length_is_stale = True
            _log.warning(
                "Another program holds %s; close it before the recording ends, or only gapless "
                "will find the later frames",
                self._array.folder / "zarr.json",
            )
