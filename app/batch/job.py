"""A reconstruction to be made: starting its store, or checking that an old one is the same job."""

import json
import logging
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gapless.app.batch.sources import fingerprint, slice_text
from gapless.errors import GaplessError
from gapless.optics import Instrument
from gapless.progress import Progress
from gapless.recon import SolverSettings
from gapless.recon.background import load_background, save_background
from gapless.recon.background.estimate import BackgroundMethod, find_background, method_name
from gapless.storage import ReconstructionWriter, Recording
from gapless.storage.ome_zarr import metadata as ome

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Job:
    """All that a process needs to solve any frame of a reconstruction."""

    source: Path | None
    out: Path
    instrument: Instrument
    indices: range
    """The source's index of each frame of the output."""
    background: BackgroundMethod
    settings: SolverSettings
    backend: str

    @property
    def background_path(self) -> Path:
        """Where the background waits, for workers and for a resumed run, until the job is done."""
        return self.out / ".background.npz"

    def stored_background(self, writer: ReconstructionWriter) -> NDArray[np.float32] | None:
        if not writer.settings["background_found"]["subtracted"]:
            return None
        return load_background(self.background_path, self.instrument)

    def open(
        self, frames: Recording, resume: bool, overwrite: bool, progress: Progress
    ) -> ReconstructionWriter:
        """Create the store, or reopen one begun from the same input with the same settings."""
        if self.out.exists() and not _is_empty_folder(self.out):
            if resume:
                return self._reopen(frames, progress)
            if not overwrite:
                raise GaplessError(
                    f"{self.out} exists; choose another name, or use --resume or --overwrite"
                )
        return self._create(frames, overwrite, progress)

    def _create(
        self, frames: Recording, overwrite: bool, progress: Progress
    ) -> ReconstructionWriter:
        ome.check_replaceable(self.out, ome.RECONSTRUCTION, overwrite)  # before the long wait
        background = find_background(frames, self.background, progress)
        background.announce()
        found = {
            "subtracted": background.counts is not None,
            "note": background.note,
            "doubtful": background.doubtful,
        }
        writer = ReconstructionWriter.create(
            self.out,
            self.instrument,
            frames.numbers[self.indices],
            frames.times_s[self.indices],
            settings=self._choices() | {"background_found": found},
            source={"path": self.source and str(self.source), "fingerprint": fingerprint(frames)},
            lost=frames.lost,
            record=frames.record,
            overwrite=overwrite,
        )
        if background.counts is not None:
            save_background(background.counts, self.background_path, self.instrument)
        return writer

    def _reopen(self, frames: Recording, progress: Progress) -> ReconstructionWriter:
        writer = ReconstructionWriter.reopen(self.out)
        if difference := self._difference(frames, writer):
            raise GaplessError(
                f"cannot resume {self.out}: {difference}; repeat the first run's input and "
                "options, or start again with --overwrite"
            )
        written = writer.written()
        logger.info("Resuming: %d of %d frames are done.", int(written.sum()), len(written))
        needs_background = writer.settings["background_found"]["subtracted"] and not written.all()
        if needs_background and not self._has_background(writer):
            self.background_path.unlink(missing_ok=True)
            counts = find_background(frames, self.background, progress).counts
            assert counts is not None, "the same frames gave a background before"
            save_background(counts, self.background_path, self.instrument)
        return writer

    def _has_background(self, writer: ReconstructionWriter) -> bool:
        """A kill while it was being saved leaves none, and a power cut may leave a part."""
        try:
            self.stored_background(writer)
        except GaplessError:
            return False
        return True

    def _difference(self, frames: Recording, writer: ReconstructionWriter) -> str | None:
        if writer.source.get("fingerprint") != fingerprint(frames):
            return (
                f"it was begun from another recording ({writer.source.get('path') or 'an array'})"
            )
        then = dict(flattened({**writer.settings, "instrument": writer.instrument.model_dump()}))
        for name, now in flattened(self._choices() | {"instrument": self.instrument.model_dump()}):
            if then.get(name) != now:
                return f"{name} was {then.get(name)!s:.60} and is now {now:.60}"
        return None

    def _choices(self) -> dict[str, Any]:
        """What decides the result. The back end and the cluster do not."""
        return {
            "frames": slice_text(self.indices),
            "background": method_name(self.background),
            "solver": self.settings.model_dump(mode="json"),
        }


def _is_empty_folder(path: Path) -> bool:
    return path.is_dir() and not any(path.iterdir())


def flattened(table: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, str]]:
    """Nested settings as dotted names, with their values as JSON."""
    for name, value in table.items():
        if isinstance(value, Mapping):
            yield from flattened(value, f"{prefix}{name}.")
        else:
            yield prefix + name, json.dumps(value)
