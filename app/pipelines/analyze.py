"""From a recording to tracks and a report: the one pipeline of the command and the window."""

import logging
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from pathlib import Path

from gapless.app import report as reports
from gapless.app.batch.sources import Source, source_path
from gapless.app.pipelines import calibrate as calibrating
from gapless.app.pipelines.reconstruct import (
    AUTO,
    OpticsOrigin,
    Request,
    check_modes,
    describe_optics,
    undone_if_refused,
    waiting_options,
)
from gapless.app.pipelines.tracking_plan import (
    PLAN,
    RECONSTRUCTION,
    TrackingChoice,
    TrackingPlan,
    claiming,
    stored_plan,
)
from gapless.errors import GaplessError
from gapless.optics import Instrument, InstrumentLike
from gapless.options import options_for
from gapless.progress import Progress, no_progress
from gapless.recon import SolverSettings
from gapless.recon.background.estimate import BackgroundMethod, find_background, parse_method
from gapless.recon.calibration import CalibrationRefusedError, MisfitError
from gapless.storage import Reconstruction, Recording, kind_of, open_reconstruction
from gapless.tracking import Region, Results, TrackingSettings, load_regions
from gapless.tracking.features.regions import with_distinct_names
from gapless.tracking.results.folder import check_writable
from gapless.warning import Warnings, WarningText, announce

__all__ = ["CALIBRATION", "RECONSTRUCTION", "REPORT", "Analysis", "analyze"]

CALIBRATION, REPORT = "calibration.toml", reports.NAME

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Analysis:
    """What `analyze` left in its folder.

    Args:
        reconstruction: The images.
        results: The tracks. Saving corrections to them also brings the report up to date. For a
            specimen without animals their tables are empty, and their `notice` says why.
        report: The HTML page.
    """

    reconstruction: Reconstruction
    results: Results
    report: Path


@options_for("settings", SolverSettings)
def analyze(
    source: Source,
    folder: str | Path,
    *,
    instrument: InstrumentLike | None = None,
    calibration: str | Path | Instrument | None = None,
    calibrate: bool | None = None,
    frames: str | slice | None = None,
    background: BackgroundMethod = AUTO,
    settings: SolverSettings | None = None,
    tracking: TrackingChoice = None,
    backend: str = "auto",
    scheduler: str | None = None,
    resume: bool = False,
    overwrite: bool = False,
    progress: Progress = no_progress,
    regions: str | Path | Iterable[Region] | None = None,
    regardless: bool = False,
    preset: str | None = None,
) -> Analysis:
    """Calibrate, reconstruct and track, and write the results and ``report.html`` to `folder`.

    If the optics do not explain the light, it raises `GaplessError` before it writes anything. If
    there is too little light to tell, the instrument is used as it is, with a warning that the
    report repeats.

    Args:
        source: A recording or its path, or an array shaped (t, row, column, y, x). The path of
            a reconstruction is only tracked and reported on.
        folder: Where to write. Other files in it are left alone.
        instrument: By default the recording's own, else ``darkfield``.
        calibration: One to use in place of calibrating.
        calibrate: If false, use the instrument as it is. By default the optics are measured.
        frames: A slice, or ``"A:B:STEP"``.
        background: As for `reconstruct`.
        settings: The solver's settings. Or give them one by one, as in ``l1=2``.
        tracking: A preset's name, whole settings, or changes to the preset for the instrument.
        backend: ``"auto"``, ``"cpu"`` or ``"cuda"``.
        scheduler: The address of a Dask scheduler that shares out the reconstruction.
        resume: Carry on with what `folder` holds, keeping its corrections and the settings that
            are not given again.
        overwrite: Replace an earlier analysis.
        progress: Told of each stage and step. An exception from it stops the run, and `resume`
            carries on.
        regions: Regions of the plate, or a file of them. By default the folder keeps its own.
        regardless: Go on with a warning if the optics do not explain the light.
        preset: The animals, which `tracking` may then change.
    """
    check_modes(resume, overwrite)
    if regions is not None:
        regions = load_regions(regions) if isinstance(regions, str | Path) else regions
        regions = with_distinct_names(regions)
    if preset is not None:
        if isinstance(tracking, str | TrackingSettings):
            raise GaplessError("preset and tracking both give whole settings; leave one out")
        tracking = TrackingSettings.preset(preset).replace(**tracking or {})
    folder, path = Path(folder).resolve(), source_path(source)
    request = Request(
        source, folder / RECONSTRUCTION, instrument, calibration, frames, background, settings,
        backend, scheduler, resume, overwrite,
    )  # fmt: skip
    with claiming(folder):
        if not (earlier := stored_plan(folder) if resume else {}):
            waiting_options(request.out).unlink(missing_ok=True)
        run = {
            "source": path,
            "calibrate": earlier.get("calibrate", True) if calibrate is None else calibrate,
            "regardless": regardless or earlier.get("regardless", False),
        }

        def plan_for(instrument: Instrument) -> TrackingPlan:
            return TrackingPlan.make(folder, instrument, tracking, regions, resume, run)

        if path is not None and kind_of(path) == "reconstruction":
            options = (instrument, calibration, frames, settings, scheduler)
            if background is not AUTO or any(option is not None for option in options):
                raise GaplessError(
                    f"{path} is reconstructed already, so only tracking can be chosen; leave the "
                    "other options out, or give the raw recording"
                )
            images = open_reconstruction(path)
            _check_folder(folder, (REPORT,), resume or overwrite)
            plan = plan_for(images.instrument)
            plan.check_place(path, images)
            if not plan.is_fulfilled(images):
                plan.store()
        else:
            _check_folder(folder, (RECONSTRUCTION, REPORT), resume or overwrite)
            plan, images = _reconstruct(request, plan_for, progress)
        results = plan.track(images, progress)
        if not (folder / REPORT).exists():
            reports.write_report(results, images, progress)
        (folder / PLAN).unlink(missing_ok=True)
    results.on_save.append(reports.refresh_report)
    return Analysis(images, results, folder / REPORT)


def _reconstruct(
    request: Request, plan_for: Callable[[Instrument], TrackingPlan], progress: Progress
) -> tuple[TrackingPlan, Reconstruction]:
    with request.claimed() as request, request.open_source() as recording:
        plan, folder = plan_for(recording.instrument), request.out.parent
        is_new = request.begun is None
        plan.check_place(request.out, request.begun)
        calibrate, regardless = plan.run["calibrate"], plan.run["regardless"]
        measure = calibrate and request.calibration is None and is_new
        if measure and (folder / CALIBRATION).exists():
            may_go = request.resume or request.overwrite
            calibrating.check_output(folder / CALIBRATION, may_go, (request.instrument,))
        with undone_if_refused(folder / PLAN), undone_if_refused(waiting_options(request.out)):
            if not plan.is_fulfilled(request.begun):
                plan.store()
            request.store_options()
            if is_new:
                found = find_background(recording, request.background, progress)
                request = replace(request, found=found)
            if measure:
                optics = _measure(request, recording, regardless, progress)
            else:
                optics = _known_optics(request, recording, calibrate)
                misfit = _check_optics(request, recording, regardless, progress)
                optics = optics._replace(warnings=optics.warnings + misfit)
            job = request.job(recording, optics)
        if is_new:
            (folder / REPORT).unlink(missing_ok=True)  # it tells of images that now go
        return plan, request.run(job, recording, optics, progress)


def _check_folder(folder: Path, outputs: tuple[str, ...], may_hold_ours: bool) -> None:
    """Refuse now what would be refused after hours."""
    for name in outputs:
        if (folder / name).exists() and not may_hold_ours:
            raise GaplessError(
                f"{folder / name} exists; choose another folder, or use --resume or --overwrite"
            )
    reports.check_replaceable(folder)
    check_writable(folder, overwrite=may_hold_ours)


def _known_optics(request: Request, recording: Recording, calibrate: bool) -> OpticsOrigin:
    """Give the recording the optics to solve with, and say where they come from."""
    if request.calibration is not None:
        return describe_optics(recording, request.calibration)
    if (begun := request.begun) is None:
        return OpticsOrigin({"origin": "instrument"})
    if calibrate:  # not again: frames that were solved with different optics would not line up
        recording.instrument = recording.instrument.with_calibration(begun.instrument)
    elif begun.source.get("calibration", {}).get("origin") == "measured":
        raise GaplessError(
            f"cannot resume {request.out}: it was begun with a calibration; leave out "
            "--no-calibrate, or start again with --overwrite"
        )
    # An earlier version stored neither the origin nor the warnings with the reconstruction.
    if "calibration" not in begun.source and (path := begun.path.with_name(CALIBRATION)).exists():
        return describe_optics(recording, path)
    return OpticsOrigin({})


def _check_optics(
    request: Request, recording: Recording, regardless: bool, progress: Progress
) -> Warnings:
    if request.found is None:  # the run that is being resumed has passed this
        return ()
    try:
        calibrating.check(
            recording, request.frames, request.found, progress, _backend_here(request)
        )
    except MisfitError as error:
        _stop_unless(regardless, error)
        text = f"Expect ghosts, and do not trust the tracks: {error}."
        return announce([WarningText("misfit", text)])
    return ()


def _backend_here(request: Request) -> str:
    """A cluster's workers may have GPUs although this machine has none."""
    return request.backend.replace("cuda", "auto") if request.scheduler else request.backend


def _stop_unless(regardless: bool, error: CalibrationRefusedError) -> None:
    if isinstance(error, MisfitError) and not regardless:
        raise MisfitError(f"{error}. To go on all the same, use --regardless") from None


def _measure(
    request: Request, recording: Recording, regardless: bool, progress: Progress
) -> OpticsOrigin:
    """Calibrate if the data allow it, and leave the calibration in the folder."""
    path, method = request.out.with_name(CALIBRATION), parse_method(request.background)
    try:
        result = calibrating.calibrate(
            recording,
            frames=request.frames,
            background=method,
            whole_field=False,
            progress=progress,
            found=request.found,
            backend=_backend_here(request),
        )
    except CalibrationRefusedError as error:
        _stop_unless(regardless, error)
        path.unlink(missing_ok=True)  # an earlier analysis's, which is being replaced
        text = (
            "Not calibrated: the instrument is used as given, and if it does not fit, objects "
            f"will be doubled or missing. The cause: {error}."
        )
        return OpticsOrigin({"origin": "refused"}, announce([WarningText("not_calibrated", text)]))
    calibrating.save(result, path, recording, request.frames, method)
    recording.instrument, metrics = result.instrument, result.figures()
    warnings = announce(WarningText.of(text, "calibration") for text in metrics.pop("warnings"))
    for notice in metrics.get("undetermined", ()):
        logger.info("%s", notice)
    return OpticsOrigin({"origin": "measured", "metrics": metrics}, warnings)
