"""From a recording to a stored reconstruction."""

import itertools
import logging
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np

from gapless.app.batch import runs
from gapless.app.batch.job import Job, is_empty_folder
from gapless.app.batch.sources import Source, open_source, select_frames, source_path
from gapless.app.pipelines.calibrate import read_figures, read_notes
from gapless.errors import GaplessError
from gapless.files import explaining_damage, hidden_beside, replace_file, writing_lock
from gapless.optics import Instrument, InstrumentLike, load_instrument
from gapless.options import options_for
from gapless.progress import Progress, no_progress
from gapless.recon import Reconstructor, SolverSettings
from gapless.recon.backends import check_backend_name, worker_backends
from gapless.recon.background.estimate import BackgroundEstimate, BackgroundMethod, parse_method
from gapless.records import read_json, to_json
from gapless.storage import Reconstruction, Recording, kind_of, open_reconstruction
from gapless.storage.ome_zarr import metadata as ome
from gapless.storage.ome_zarr.raw import ACQUISITION
from gapless.warning import Warnings, WarningText, announce
from gapless.wording import counted

_STAGE = "Reconstructing"

logger = logging.getLogger(__name__)


class _Default(str):
    """Tells an argument that was left out from the same word given on purpose."""


AUTO = _Default("auto")


@options_for("settings", SolverSettings)
def reconstruct(
    source: Source,
    out: str | Path,
    *,
    instrument: InstrumentLike | None = None,
    calibration: str | Path | Instrument | None = None,
    frames: str | slice | None = None,
    background: BackgroundMethod = AUTO,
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
        out: The folder to write.
        instrument: By default the recording's own, else ``darkfield``.
        calibration: A file from `calibrate`, the authors' ``.mat``, or a calibrated instrument.
        frames: A slice, or ``"A:B:STEP"``. The background still comes from the whole recording.
        background: ``"auto"``, ``"none"``, a percentile over time, a saved background, or
            what `estimate_background` returned.
        settings: The solver's settings. Or give them one by one, as in ``l1=2``.
        backend: ``"auto"``, ``"cpu"`` or ``"cuda"``; on a cluster, each worker's own.
        scheduler: The address of a Dask scheduler whose workers see `source` and `out`.
        resume: Carry on with an `out` that was begun from the same input. Arguments that are
            left out stay as they were then, and those that are given must agree.
        overwrite: Replace an earlier reconstruction.
        progress: Told of each stage and frame. An exception from it stops the run.
    """
    request = Request(
        source, Path(out).resolve(), instrument, calibration, frames, background, settings,
        backend, scheduler, resume, overwrite,
    )  # fmt: skip
    with request.claimed() as request, request.open_source() as recording:
        optics = describe_optics(recording, request.calibration)
        job = request.job(recording, optics)
        with undone_if_refused(waiting_options(request.out)):
            request.store_options()
            return request.run(job, recording, optics, progress)


class OpticsOrigin(NamedTuple):
    """Where the optics come from, as `Job.calibration` keeps it, and what is wrong with them."""

    described: dict[str, Any]
    warnings: Warnings = ()


@dataclass(frozen=True)
class Request:
    """The arguments of `reconstruct`, which `analyze` shares."""

    source: Source
    out: Path
    instrument: InstrumentLike | None
    calibration: str | Path | Instrument | None
    frames: str | slice | None
    background: BackgroundMethod
    settings: SolverSettings | None
    backend: str
    scheduler: str | None
    resume: bool
    overwrite: bool
    begun: Reconstruction | None = None
    """The output that is being resumed."""
    found: BackgroundEstimate | None = None
    """What `background` gives, if calibration has needed it already."""

    @contextmanager
    def claimed(self) -> Iterator[Self]:
        """Keep other runs off the output, and fill in the options that a resumed run keeps."""
        self._check()
        with writing_lock(self.out):
            request = self
            if self.resume and waiting_options(self.out).exists():
                request = self._restarting()
            elif self.resume and self.out.exists() and not is_empty_folder(self.out):
                request = self._resuming(open_reconstruction(self.out))
            if request.begun is None:
                if self.out.exists() and not request.overwrite and not is_empty_folder(self.out):
                    raise GaplessError(
                        f"{self.out} exists; choose another name, or use --resume or --overwrite"
                    )
                ome.check_replaceable(self.out, ome.RECONSTRUCTION, request.overwrite)
            yield request

    def _check(self) -> None:
        path, out = source_path(self.source), self.out
        check_modes(self.resume, self.overwrite)
        check_backend_name(self.backend)
        parse_method(self.background)
        if self.scheduler is not None and not self.scheduler.strip():  # Dask would start its own
            raise GaplessError(
                "the scheduler's address is empty; give one, or leave the option out"
            )
        if path is None and self.scheduler is not None:
            raise GaplessError("workers read the recording themselves; give a file, not an array")
        if path is not None and path.is_relative_to(out):
            raise GaplessError(
                f"{out} is the input, or holds it; choose another name for the output"
            )
        if path is not None and out.is_relative_to(path) and kind_of(path):
            raise GaplessError(f"{out} lies within the input; choose a name outside it")

    def store_options(self) -> None:
        """Finding the background and calibrating take minutes, in which the output holds none."""
        if self.begun is not None:
            return
        background, frames = parse_method(self.background), self.frames
        if isinstance(frames, slice):
            ends = (frames.start, frames.stop, frames.step)
            frames = ":".join("" if end is None else str(end) for end in ends)
        options = {
            "instrument": self.instrument and load_instrument(self.instrument),
            "calibration": _absolute(self.calibration),
            "frames": frames,
            "background": None if isinstance(background, np.ndarray) else _absolute(background),
            "settings": self.settings,
            "overwrite": self.overwrite,
        }
        with suppress(OSError):  # beside a disk's own folder, we may not be allowed to write
            replace_file(waiting_options(self.out), [to_json(options)])

    def _restarting(self) -> Self:
        with explaining_damage(waiting_options(self.out)):
            kept = dict(read_json(waiting_options(self.out)))
            kinds = {
                "instrument": Instrument,
                "calibration": Instrument,
                "settings": SolverSettings,
            }
            for name, kind in kinds.items():
                if (given := getattr(self, name)) is not None:
                    kept[name] = given
                elif isinstance(kept[name], dict):
                    kept[name] = kind(**kept[name])
            kept["frames"] = self.frames or kept["frames"]
            if self.background is not AUTO:
                del kept["background"]
            elif kept["background"] is None:
                raise GaplessError(
                    f"cannot resume {self.out}: it was given a background; give that again"
                )
            return replace(self, **kept)

    @contextmanager
    def open_source(self) -> Iterator[Recording]:
        """The recording, all of whose warnings the user has been told of."""
        with open_source(self.source, self.instrument, self.calibration) as recording:
            select_frames(self.frames, len(recording))
            announce(warning for warning in recording.warnings if warning.kind == ACQUISITION)
            recording.warnings += announce(_if_unfinished(recording))
            yield recording

    def job(self, recording: Recording, optics: OpticsOrigin) -> Job:
        """The work, unless it contradicts what is resumed."""
        indices = select_frames(self.frames, len(recording))
        job = Job(
            source_path(self.source), self.out, recording.instrument, indices,
            parse_method(self.background), self.settings or SolverSettings(), self.backend,
            optics.described,
        )  # fmt: skip
        if self.begun is not None:
            job = job.continuing(self.begun, recording, any_background=self.background is AUTO)
        return job

    def run(
        self, job: Job, recording: Recording, optics: OpticsOrigin, progress: Progress
    ) -> Reconstruction:
        """Solve the frames that the output lacks."""
        indices, warnings = job.indices, recording.warnings + optics.warnings
        with ExitStack() as stack:
            # Whatever can refuse comes first, so that it costs no wait and leaves no store behind.
            if self.begun is not None and self.begun.complete:
                pass
            elif self.scheduler is None:
                paper = job.settings.solver == "paper"  # which runs on the CPU alone
                names = [self.backend] if paper else worker_backends(self.backend)
                solvers = [Reconstructor(job.instrument, job.settings, name) for name in names]
            else:
                from gapless.app.batch import cluster  # Dask takes a second to import

                client = stack.enter_context(cluster.connect(self.scheduler))
            writer = stack.enter_context(
                job.create(recording, self.overwrite, warnings, self.found, progress)
                if self.begun is None
                else job.reopen(recording, progress)
            )
            waiting_options(self.out).unlink(missing_ok=True)
            pending = np.flatnonzero(~writer.written()).tolist()
            done, shown = itertools.count(len(indices) - len(pending)), runs.WarningsOnce()

            def after_frame(number: int, found: Warnings) -> None:
                shown.show(number, found)
                progress(_STAGE, min(next(done), len(indices)), len(indices))

            try:
                progress(_STAGE, next(done), len(indices))
                if pending and self.scheduler is None:
                    counts = job.stored_background(writer)
                    for solver in solvers:
                        solver.background = counts
                    runs.solve_shares(job, pending, recording, solvers, writer, after_frame)
                elif pending:
                    cluster.solve(client, job, pending, after_frame)
            except KeyboardInterrupt:
                stored = int(writer.written().sum())
                logger.info(
                    "Stopped with %d of %d frames; --resume carries on.", stored, len(indices)
                )
                raise
            writer.add_warnings(warnings)
            job.background_path.unlink(missing_ok=True)
        return open_reconstruction(self.out)

    def _resuming(self, begun: Reconstruction) -> Self:
        stored = begun.settings
        if not {"frames", "background", "solver"} <= stored.keys():
            raise GaplessError(
                f"cannot resume {self.out}: 'gapless reconstruct' did not begin it; "
                "choose another name"
            )
        kept: dict[str, Any] = {}
        if self.instrument is None and not isinstance(self.source, Recording):
            kept["instrument"] = begun.instrument
        if self.frames is None:
            kept["frames"] = stored["frames"]
        if self.settings is None:
            kept["settings"] = SolverSettings(**stored["solver"])
        # Counts that were given are known only by their checksum, and wait in the output.
        if self.background is AUTO and not str(stored["background"]).startswith("given"):
            kept["background"] = stored["background"]
        return replace(self, begun=begun, **kept)


def _if_unfinished(recording: Recording) -> Iterator[WarningText]:
    frames = counted(len(recording), "frame")
    if recording.being_written:
        text = f"The recording was still being written, so only its first {frames} are used."
        yield WarningText("incomplete", text)
    elif not recording.complete:
        yield WarningText("incomplete", f"The recording is not complete: it holds {frames}.")


def waiting_options(out: Path) -> Path:
    """Where a run's options wait until its output is begun."""
    return hidden_beside(out, ".options")


@contextmanager
def undone_if_refused(path: Path) -> Iterator[None]:
    """A run that is refused leaves a file that it changed as it was, unless it has removed it."""
    before = path.read_bytes() if path.exists() else None
    try:
        yield
    except GaplessError:
        if before is None:
            path.unlink(missing_ok=True)
        elif path.exists():
            replace_file(path, [before])
        raise


def _absolute(option: Any) -> Any:
    is_file = isinstance(option, str | Path) and option not in ("auto", "none")
    return Path(option).resolve() if is_file else option


def check_modes(resume: bool, overwrite: bool) -> None:
    if resume and overwrite:
        raise GaplessError("--resume keeps the output and --overwrite replaces it; choose one")


def _measured_on(calibration: Path) -> Path | None:
    """The recording that a calibration file says it was made from."""
    source = read_notes(calibration).get("source")
    return Path(source) if isinstance(source, str) else None


def describe_optics(
    recording: Recording, calibration: str | Path | Instrument | None
) -> OpticsOrigin:
    """Of a calibration that was given. The warnings in its file are repeated."""
    if not isinstance(calibration, str | Path):
        return OpticsOrigin({"origin": "instrument" if calibration is None else "given"})
    path = Path(calibration).resolve()
    metrics, source = read_figures(path), _measured_on(path)
    warnings = (WarningText("calibration", f"{path.name}: {w}") for w in metrics.pop("warnings"))
    origin = "measured" if source and source == source_path(recording) else "given"
    described = {"origin": origin, "path": str(path), "metrics": metrics}
    return OpticsOrigin(described, announce(warnings))
