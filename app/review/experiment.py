"""Whatever was opened for review: a raw recording, a reconstruction, or results."""

import logging
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from gapless.errors import GaplessError
from gapless.optics import Instrument, InstrumentLike
from gapless.storage import (
    Reconstruction,
    Recording,
    kind_of,
    open_reconstruction,
    open_recording,
)
from gapless.tracking import Results, is_results, load_results

RECONSTRUCTION_NAME = "reconstruction.ome.zarr"

_log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Experiment:
    """The stages of one run that are at hand. Images are read only when they are looked at."""

    path: Path
    instrument: Instrument
    numbers: NDArray[np.int64]
    times_s: NDArray[np.float64]
    recording: Recording | None = None
    reconstruction: Reconstruction | None = None
    results: Results | None = None

    def __len__(self) -> int:
        return len(self.numbers)

    def index_at(self, t_s: float) -> int:
        """The frame nearest in time."""
        return int(np.abs(self.times_s - t_s).argmin())

    def describe(self) -> str:
        kind = "raw recording" if self.recording is not None else "reconstruction"
        frames = "1 frame" if len(self) == 1 else f"{len(self)} frames"
        text = f"{'results' if self.results else kind}, {frames}, {np.ptp(self.times_s):.3g} s"
        source = self.reconstruction if self.recording is None else self.recording
        if source is not None and source.lost:
            text += f", {sum(lost.count for lost in source.lost)} lost"
        return f"{self.path.name}: {text}"

    def close(self) -> None:
        if self.recording is not None:
            self.recording.close()


def open_experiment(
    path: str | Path,
    instrument: InstrumentLike | None = None,
    calibration: str | Path | None = None,
) -> Experiment:
    """Open by content. `instrument` and `calibration` apply to a raw recording."""
    path = Path(path).resolve()
    if path.is_file() and path.suffix in (".csv", ".json", ".wcon") and is_results(path.parent):
        path = path.parent
    if is_results(path):
        return _from_results(path)
    if kind_of(path / RECONSTRUCTION_NAME) == "reconstruction":
        path /= RECONSTRUCTION_NAME
    if kind_of(path) == "reconstruction":
        video = open_reconstruction(path)
        found = Experiment(path, video.instrument, video.numbers, video.times_s, None, video)
    else:
        raw = open_recording(path, instrument, calibration)
        found = Experiment(path, raw.instrument, raw.numbers, raw.times_s, raw)
    if not len(found):
        found.close()
        raise GaplessError(f"{path} holds no frames; choose another recording")
    return found


def _from_results(folder: Path) -> Experiment:
    results = load_results(folder)
    if not len(results.numbers):
        raise GaplessError(f"{folder} holds no frames; choose other results")
    video: Reconstruction | None
    try:
        if results.reconstruction_path is None:
            raise GaplessError(f"{folder} names no reconstruction")
        video = open_reconstruction(results.reconstruction_path)
        if not np.array_equal(video.numbers, results.numbers):
            raise GaplessError(f"{video.path} now holds other frames")
    except GaplessError as error:
        _log.warning("The tracks are shown without their images: %s", error)
        video = None
    return Experiment(
        folder, results.instrument, results.numbers, results.times_s, None, video, results
    )
