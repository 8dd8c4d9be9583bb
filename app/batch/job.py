"""A reconstruction to be made: starting its store, or checking that an old one is the same job."""

import json
import logging
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from gapless.app.batch.sources import fingerprint, slice_text
from gapless.errors import GaplessError
from gapless.optics import Instrument
from gapless.progress import Progress
from gapless.recon import SolverSettings
from gapless.recon.background import load_background, save_background
from gapless.recon.background.estimate import (
    BackgroundEstimate,
    BackgroundMethod,
    find_background,
    method_name,
)
from gapless.storage import Reconstruction, ReconstructionWriter, Recording
from gapless.warning import Warnings

_REMEDY = "repeat the first run's input and options, or start again with --overwrite"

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
    calibration: Mapping[str, Any] = field(default_factory=dict)
    """Where the optics come from (`origin`, perhaps `path`), and their `metrics` if known."""

    @property
    def background_path(self) -> Path:
        """Where the background waits, for workers and for a resumed run, until the job is done."""
        return self.out / ".background.npz"

    def stored_background(self, writer: ReconstructionWriter) -> NDArray[np.float32] | None:
        if not writer.settings["background_found"]["subtracted"]:
            return None
        return load_background(self.background_path, self.instrument)

    def continuing(self, begun: Reconstruction, frames: Recording, any_background: bool) -> Self:
        """The job that `begun` was started as, unless this one contradicts it.

        Only what was stored is compared, since an earlier version knew fewer settings.
        """
        if begun.source.get("fingerprint") != fingerprint(frames):
            other = begun.source.get("path") or "an array"
            raise GaplessError(
                f"cannot resume {self.out}: it was begun from another recording ({other}); "
                f"{_REMEDY}"
            )
        stored = {**begun.settings, "instrument": begun.instrument.model_dump(exclude_unset=True)}
        if any_background:
            del stored["background"]
        then = dict(_flattened(stored))
        for name, now in _flattened(self._choices() | {"instrument": self.instrument.model_dump()}):
            if then.get(name, now) != now:
                raise GaplessError(
                    f"cannot resume {self.out}: {name} was {then[name]:.60} and is now {now:.60}; "
                    f"{_REMEDY}"
                )
        return replace(
            self,
            instrument=begun.instrument,
            calibration=begun.source.get("calibration", self.calibration),
        )

    def create(
        self,
        frames: Recording,
        overwrite: bool,
        warnings: Warnings,
        background: BackgroundEstimate | None,
        progress: Progress,
    ) -> ReconstructionWriter:
        """Start the store with the `warnings` so far. The background is found if it is None."""
        background = background or find_background(frames, self.background, progress)
        background = background.without_animals(self.instrument)
        background.announce()
        found = {
            "subtracted": background.counts is not None,
            "note": background.note,
            "doubtful": background.doubtful,
        }
        source = {
            "path": self.source and str(self.source),
            "fingerprint": fingerprint(frames),
            "lossy": frames.lossy,
            "settings": frames.settings,
            "calibration": dict(self.calibration),
        }
        writer = ReconstructionWriter.create(
            self.out,
            self.instrument,
            frames.numbers[self.indices],
            frames.times_s[self.indices],
            settings=self._choices() | {"background_found": found},
            source=source,
            lost=frames.lost,
            overwrite=overwrite,
            warnings=warnings,
            record=frames.record,
        )
        if background.counts is not None:
            save_background(background.counts, self.background_path, self.instrument)
        return writer

    def reopen(self, frames: Recording, progress: Progress) -> ReconstructionWriter:
        """Open the store that `continuing` accepted, and find its background again if need be."""
        writer = ReconstructionWriter.reopen(self.out)
        written = writer.written()
        logger.info("Resuming: %d of %d frames are done.", int(written.sum()), len(written))
        if written.all() or self._has_background(writer):
            return writer
        if method_name(self.background) != writer.settings["background"]:
            raise GaplessError(
                f"cannot resume {self.out}: its copy of the background that was given is gone; "
                "give the same --background again"
            )
        found = find_background(frames, self.background, progress)
        counts = found.without_animals(self.instrument).counts
        if counts is None:  # an earlier version judged these frames otherwise
            raise GaplessError(
                f"cannot resume {self.out}: its background is gone; start again with --overwrite"
            )
        self.background_path.unlink(missing_ok=True)
        save_background(counts, self.background_path, self.instrument)
        return writer

    def _has_background(self, writer: ReconstructionWriter) -> bool:
        """A kill while it was being saved leaves none, and a power cut may leave a part."""
        try:
            self.stored_background(writer)
        except GaplessError:
            return False
        return True

    def _choices(self) -> dict[str, Any]:
        """What decides the result. The back end and the cluster do not."""
        return {
            "frames": slice_text(self.indices),
            "background": method_name(self.background),
            "solver": self.settings.model_dump(mode="json"),
        }


def is_empty_folder(path: Path) -> bool:
    return path.is_dir() and not any(path.iterdir())


def _flattened(table: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, str]]:
    """Nested settings as dotted names, with their values as JSON."""
    for name, value in table.items():
        if isinstance(value, Mapping):
            yield from _flattened(value, f"{prefix}{name}.")
        else:
            yield prefix + name, json.dumps(value)
