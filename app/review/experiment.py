"""Whatever was opened for review: a raw recording, a reconstruction, or results."""

import logging
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from gapless import wording
from gapless.app.pipelines.analyze import RECONSTRUCTION
from gapless.app.report import content
from gapless.errors import GaplessError
from gapless.optics import Instrument, InstrumentLike
from gapless.storage import (
    Reconstruction,
    Record,
    Recording,
    kind_of,
    open_reconstruction,
    open_recording,
)
from gapless.tracking import Footage, Results, is_results, load_results
from gapless.tracking.results.images import Images

_IN_RESULTS = (".csv", ".json", ".wcon", ".html")
_LONGEST_PLAYED_GAP_S = 1.0

_log = logging.getLogger(__name__)


class Span(NamedTuple):
    """An event on the timeline. Only a stimulus lasts."""

    kind: str
    text: str
    t_s: float
    end_s: float
    first: int
    last: int
    """The indices of its first and last frames."""


@dataclass(frozen=True, eq=False)
class Experiment:
    """The stages of one run that are at hand. Images are read only when they are looked at."""

    path: Path
    instrument: Instrument
    numbers: NDArray[np.int64]
    times_s: NDArray[np.float64]
    record: Record
    recording: Recording | None = None
    images: Images | None = None
    results: Results | None = None
    warnings: tuple[str, ...] = ()
    """Those of every stage that made the results."""

    def __len__(self) -> int:
        return len(self.numbers)

    @property
    def from_array(self) -> bool:
        """False for the results of an ordinary video."""
        return not (self.results and self.results.from_footage)

    @cached_property
    def playing_s(self) -> NDArray[np.float64]:
        """When each frame is played: as acquired, but without long waits between bursts."""
        steps_s = np.diff(self.times_s, prepend=self.times_s[0])
        return np.cumsum(np.minimum(steps_s, _LONGEST_PLAYED_GAP_S))

    @cached_property
    def spans(self) -> tuple[Span, ...]:
        """The record's events, in order."""
        ends = {id(onset): end for onset, end in self.record.stimuli()}
        spans = []
        for event in (each for each in self.record.events if not each.ends):
            end = ends.get(id(event), event)
            end_s = end.t_s if end else max(event.t_s, float(self.times_s[-1]))
            frames = (event.frame, end.frame if end else self.numbers[-1] + 1)
            first, after = np.searchsorted(self.numbers, frames).tolist()
            first = min(first, len(self) - 1)
            shown = event.kind == "change" and event.value is not None
            text = (
                f"{wording.heading(event.name)} {wording.text(event.value)}"
                if shown
                else event.name
            )
            spans.append(Span(event.kind, text, event.t_s, end_s, first, max(first, after - 1)))
        return tuple(spans)

    def indices(self, numbers: ArrayLike) -> list[int]:
        """Where some frames lie among these."""
        return list(np.searchsorted(self.numbers, np.asarray(numbers)).tolist())

    def index_at(self, t_s: float) -> int:
        """The frame nearest in time."""
        return int(np.abs(self.times_s - t_s).argmin())

    def need_images(self) -> Images:
        if self.images is not None:
            return self.images
        if self.results:
            raise GaplessError("this needs the results' images; find them with Locate…")
        raise GaplessError("this needs the whole run reconstructed; press Analyse first")

    def describe(self) -> str:
        kind = "raw recording" if self.recording is not None else "reconstruction"
        frames, seconds = wording.counted(len(self), "frame"), np.ptp(self.times_s)
        text = f"{'results' if self.results else kind}, {frames}, {wording.number(seconds, 3)} s"
        source = self.images if self.recording is None else self.recording
        if source is not None and source.lost:
            text += f", {sum(lost.count for lost in source.lost)} lost"
        return f"{self.path.name}\n{text}"

    def close(self) -> None:
        if self.recording is not None:
            self.recording.close()
        if isinstance(self.images, Footage):
            self.images.__exit__()


def open_experiment(
    path: str | Path,
    instrument: InstrumentLike | None = None,
    calibration: str | Path | None = None,
) -> Experiment:
    """Open by content. `instrument` and `calibration` apply to a raw recording."""
    path = Path(path).resolve()
    if path.is_file() and path.suffix in _IN_RESULTS and is_results(path.parent):
        path = path.parent
    if is_results(path):
        return _from_results(path)
    if kind_of(path / RECONSTRUCTION) == "reconstruction":
        path /= RECONSTRUCTION
    source: Recording | Reconstruction
    if kind_of(path) == "reconstruction":
        source = open_reconstruction(path)
        stage: dict[str, Any] = {"images": source}
    else:
        source = open_recording(path, instrument, calibration)
        stage = {"recording": source}
    found = Experiment(
        path, source.instrument, source.numbers, source.times_s, source.record, **stage
    )
    if not len(found):
        found.close()
        raise GaplessError(f"{path} holds no frames; choose another recording")
    return found


def _from_results(folder: Path) -> Experiment:
    results = load_results(folder)
    if not len(results.numbers):
        raise GaplessError(f"{folder} holds no frames; choose other results")
    try:
        images = results.open_images()
    except GaplessError as error:
        _log.warning("The tracks are shown without their images, since %s.", error)
        images = None
    return Experiment(
        folder,
        results.instrument,
        results.numbers,
        results.times_s,
        results.record,
        images=images,
        results=results,
        warnings=tuple(content.warnings(results, images)),
    )
