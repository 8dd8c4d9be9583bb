"""The steps of processing on arrays that are read and solved only where they are looked at."""

import threading
import weakref
from contextlib import ExitStack
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from gapless.app.batch.runs import WarningsOnce, note_frame_before
from gapless.app.batch.sources import ArrayRecording, FrameArray, Source, open_source
from gapless.optics import Instrument, InstrumentLike, field_grid, load_instrument
from gapless.progress import Progress, no_progress
from gapless.recon import Reconstructor, SolverSettings, SteadyFrames
from gapless.recon.background import estimate_background
from gapless.recon.background.estimate import BackgroundMethod
from gapless.storage import LazyArray, Recording, TiledImage
from gapless.storage.lazy import Window


def as_recording(array: FrameArray, instrument: InstrumentLike = "darkfield") -> Recording:
    """Counts shaped (t, row, column, y, x), or one frame, as a recording. Nothing is read yet.

    Args:
        array: NumPy, Dask, Zarr or HDF5. It gives the grid and the binning.
        instrument: It gives the frame rate and the optics.
    """
    return ArrayRecording(array, load_instrument(instrument))


def reconstruct_lazily(
    source: Source,
    *,
    instrument: InstrumentLike | None = None,
    calibration: str | Path | Instrument | None = None,
    background: BackgroundMethod = "auto",
    settings: SolverSettings | None = None,
    backend: str = "auto",
    progress: Progress = no_progress,
) -> LazyArray:
    """The field as a lazy (t, y, x) array on `field_grid`, whose frames are solved when read.

    Only the background is worked out at once. Nothing is stored: for whole videos use
    `reconstruct`.

    Args:
        source: A recording or its path, or an array shaped (t, row, column, y, x).
        instrument: By default the recording's own, else ``darkfield``.
        calibration: A file from `calibrate`, the authors' ``.mat``, or a calibrated instrument.
        background: As for `reconstruct`.
        settings: The solver's settings.
        backend: ``"auto"``, ``"cpu"`` or ``"cuda"``.
        progress: Told of the background's frames.
    """
    with ExitStack() as stack:
        recording = stack.enter_context(open_source(source, instrument, calibration))
        solver = Reconstructor(recording.instrument, settings or SolverSettings(), backend)
        solver.background = estimate_background(recording, background, progress)
        read = _SolvedWindows(recording, solver)
        weakref.finalize(read, stack.pop_all().close)
    return LazyArray(read, (len(recording), *field_grid(recording.instrument).shape), np.float32)


class _SolvedWindows:
    """Keeps the last frame, of which Dask and viewers ask for one window after another."""

    def __init__(self, recording: Recording, solver: Reconstructor) -> None:
        self._frames, self._solver = SteadyFrames(recording, solver.background), solver
        self._lock, self._warnings = threading.Lock(), WarningsOnce()
        self._last: tuple[int, TiledImage] | None = None

    def __call__(self, index: int, window: Window) -> NDArray[np.float32]:
        with self._lock:
            if self._last is None or self._last[0] != index:
                self._solver.reset()  # so that values do not depend on the order of reading
                note_frame_before(index, self._frames, self._solver)
                solved = self._solver.reconstruct(self._frames.read(index))
                self._warnings.show(solved.number, solved.quality.warnings)
                self._last = index, solved.image
            image = self._last[1]
        rows, columns = window
        return image.crop(
            rows.start, columns.start, rows.stop - rows.start, columns.stop - columns.start
        )
