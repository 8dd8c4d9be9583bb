"""From a recording to a stored reconstruction."""

import itertools
import logging
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from gapless.app.batch.job import Job
from gapless.app.batch.runs import WarningsOnce, solve_shares
from gapless.app.batch.sources import Source, open_source, select_frames, source_path
from gapless.errors import GaplessError
from gapless.optics import Instrument, InstrumentLike
from gapless.progress import Progress, no_progress
from gapless.recon import Reconstructor, SolverSettings
from gapless.recon.backends import check_backend_name, worker_backends
from gapless.recon.background.estimate import BackgroundMethod, parse_method
from gapless.storage import Reconstruction, kind_of, open_reconstruction

_STAGE = "Reconstructing"

logger = logging.getLogger(__name__)


def reconstruct(
    source: Source,
    out: str | Path,
    *,
    instrument: InstrumentLike | None = None,
    calibration: str | Path | Instrument | None = None,
    frames: str | slice | None = None,
    background: BackgroundMethod = "auto",
    settings: SolverSettings | None = None,
    backend: str = "auto",
    scheduler: str | None = None,
    resume: bool = False,
    overwrite: bool = False,
    progress: Progress = no_progress,
) -> Reconstruction:
    """Reconstruct a video into the OME-Zarr `out`, a frame at a time, and open the result.

    Args:
        source: A recording or its path, or an array shaped (t, row, column, y, x).
        instrument: By default the recording's own, else ``darkfield``.
        calibration: A file from `calibrate`, the authors' ``.mat``, or a calibrated instrument.
        frames: A slice, or ``"A:B:STEP"``. The background still comes from the whole recording.
        background: ``"auto"``, ``"none"``, a percentile over time, a saved background, or
            what `estimate_background` returned.
        backend: ``"auto"``, ``"cpu"`` or ``"cuda"``; on a cluster, each worker's own.
        scheduler: The address of a Dask scheduler whose workers see `source` and `out`.
        resume: Carry on with an `out` that was begun with the same input and settings.
    """
    path, out = source_path(source), Path(out).resolve()
    check_request(path, out, backend, scheduler, resume, overwrite)
    method, settings = parse_method(background), settings or SolverSettings()
    with ExitStack() as stack:
        video = stack.enter_context(open_source(source, instrument, calibration))
        indices = select_frames(frames, len(video))
        job = Job(path, out, video.instrument, indices, method, settings, backend)
        # Whatever can refuse comes first, so that it costs no wait and leaves no store behind.
        if scheduler is None:
            # The paper solver runs on the CPU alone.
            names = [backend] if settings.solver == "paper" else worker_backends(backend)
            solvers = [Reconstructor(job.instrument, settings, name) for name in names]
        else:
            from gapless.app.batch import cluster  # Dask takes a second to import

            client = stack.enter_context(cluster.connect(scheduler))
        writer = stack.enter_context(job.open(video, resume, overwrite, progress))
        pending = np.flatnonzero(~writer.written()).tolist()
        done, warnings = itertools.count(len(indices) - len(pending)), WarningsOnce()

        def after_frame(number: int, found: tuple[str, ...]) -> None:
            warnings.show(number, found)
            progress(_STAGE, min(next(done), len(indices)), len(indices))

        try:
            progress(_STAGE, next(done), len(indices))
            if pending and scheduler is None:
                counts = job.stored_background(writer)
                for solver in solvers:
                    solver.background = counts
                solve_shares(job, pending, video, solvers, writer, after_frame)
            elif pending:
                cluster.solve(client, job, pending, after_frame)
        except KeyboardInterrupt:
            stored = int(writer.written().sum())
            logger.info("Stopped with %d of %d frames; --resume carries on.", stored, len(indices))
            raise
        job.background_path.unlink(missing_ok=True)
    return open_reconstruction(out)


def check_request(
    path: Path | None, out: Path, backend: str, scheduler: str | None, resume: bool, overwrite: bool
) -> None:
    """Refuse options that cannot go together."""
    if resume and overwrite:
        raise GaplessError("--resume keeps the output and --overwrite replaces it; choose one")
    check_backend_name(backend)
    if scheduler is not None and not scheduler.strip():  # Dask would start a cluster of its own
        raise GaplessError("the scheduler's address is empty; give one, or leave the option out")
    if path is None and scheduler is not None:
        raise GaplessError("workers read the recording themselves; give a file, not an array")
    if path is not None and path.is_relative_to(out):
        raise GaplessError(f"{out} is the input, or holds it; choose another name for the output")
    if path is not None and out.is_relative_to(path) and kind_of(path):
        raise GaplessError(f"{out} lies within the input; choose a name outside it")
