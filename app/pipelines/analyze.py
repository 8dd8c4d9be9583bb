"""From a recording to tracks and a report: the one pipeline of the command and the window."""

import logging
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from gapless.app import report as reports
from gapless.app.batch.sources import Source, source_path
from gapless.app.pipelines import calibrate as calibrating
from gapless.app.pipelines.reconstruct import AUTO, Request, check_modes, describe_optics
from gapless.errors import GaplessError
from gapless.files import explaining_damage, explaining_write_failure, replace_file
from gapless.optics import Instrument, InstrumentLike
from gapless.progress import Progress, no_progress
from gapless.recon import SolverSettings
from gapless.recon.background.estimate import BackgroundMethod, find_background, parse_method
from gapless.recon.calibration import CalibrationRefusedError, MisfitError
from gapless.records import read_json, to_json
from gapless.storage import Reconstruction, Recording, kind_of, open_reconstruction
from gapless.tracking import (
    Region,
    Results,
    TrackingSettings,
    is_results,
    load_regions,
    load_results,
    track_reconstruction,
)
from gapless.tracking.features.regions import with_distinct_names
from gapless.tracking.results.folder import check_writable, fingerprint, read_regions
from gapless.wording import counted

CALIBRATION, RECONSTRUCTION, REPORT = "calibration.toml", "reconstruction.ome.zarr", reports.NAME
_PLAN = ".tracking.json"

TrackingChoice = TrackingSettings | Mapping[str, Any] | str | None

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


def analyze(
    source: Source,
    folder: str | Path,
    *,
    instrument: InstrumentLike | None = None,
    calibration: str | Path | Instrument | None = None,
    calibrate: bool = True,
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
        calibrate: If false, use the instrument as it is.
        frames: A slice, or ``"A:B:STEP"``.
        background: As for `reconstruct`.
        settings: The solver's settings.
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
    """
    check_modes(resume, overwrite)
    if regions is not None:
        regions = load_regions(regions) if isinstance(regions, str | Path) else regions
        regions = with_distinct_names(regions)
    folder, path = Path(folder).resolve(), source_path(source)
    if path is not None and kind_of(path) == "reconstruction":
        options = (instrument, calibration, frames, settings, scheduler)
        if background is not AUTO or any(option is not None for option in options):
            raise GaplessError(
                f"{path} is reconstructed already, so only tracking can be chosen; leave the "
                "other options out, or give the raw recording"
            )
        images = open_reconstruction(path)
        _check_folder(folder, (REPORT,), resume or overwrite)
        plan = _plan_tracking(folder, images.instrument, tracking, regions, resume)
        plan.check_place(path, images)
        plan.store()
    else:
        request = Request(
            source, folder / RECONSTRUCTION, instrument, calibration, frames, background,
            settings, backend, scheduler, resume, overwrite,
        ).checked()  # fmt: skip
        _check_folder(folder, (RECONSTRUCTION, REPORT), resume or overwrite)
        with request.open_source() as (recording, warnings):
            plan = _plan_tracking(folder, recording.instrument, tracking, regions, resume)
            plan.check_place(request.out, request.begun)
            measure = calibrate and calibration is None and request.begun is None
            if measure and (folder / CALIBRATION).exists():
                calibrating.check_output(folder / CALIBRATION, resume or overwrite, (instrument,))
            if request.begun is None:
                request = replace(request, found=find_background(recording, background, progress))
            if measure:
                optics = _measure(request, recording, regardless, progress)
            else:
                optics = _known_optics(request, recording, calibrate)
                _check_optics(request, recording, regardless, progress)
            plan.store()
            if request.begun is None:
                (folder / REPORT).unlink(missing_ok=True)  # it tells of images that now go
            images = request.run(recording, optics, warnings, progress)
    results = plan.track(images, progress)
    try:
        report = reports.write_report(results, images, progress)
    except BaseException:
        if results is not plan.earlier:
            (folder / REPORT).unlink(missing_ok=True)  # it tells of the tracks that were replaced
        raise
    results.on_save.append(reports.refresh_report)
    return Analysis(images, results, report)


def _check_folder(folder: Path, outputs: tuple[str, ...], may_hold_ours: bool) -> None:
    """Refuse now what would be refused after hours."""
    for name in outputs:
        if (folder / name).exists() and not may_hold_ours:
            raise GaplessError(
                f"{folder / name} exists; choose another folder, or use --resume or --overwrite"
            )
    reports.check_replaceable(folder)
    check_writable(folder, overwrite=may_hold_ours)


@dataclass(frozen=True)
class _TrackingPlan:
    """What to do once the images are there. It waits in the folder for a resumed run."""

    folder: Path
    settings: TrackingSettings
    regions: tuple[Region, ...]
    earlier: Results | None
    """Results in the folder, which stay if they are what tracking would give."""

    def check_place(self, path: Path, images: Reconstruction | None) -> None:
        """Resuming may renew the tracks of the images at `path`, but never replace others."""
        if self.earlier is None or self.earlier.reconstruction_path == path:
            return
        if images is None or not _are_of(self.earlier, images):
            raise GaplessError(
                f"{self.folder} holds the results of {self.earlier.reconstruction_path}; "
                "choose another folder, or replace them with --overwrite"
            )

    def store(self) -> None:
        with explaining_write_failure(self.folder):
            self.folder.mkdir(parents=True, exist_ok=True)
            plan = {
                "settings": self.settings,
                "regions": self.regions,
                "replace": self.earlier is None,
                "results": fingerprint(self.folder),
            }
            replace_file(self.folder / _PLAN, [to_json(plan)])

    def track(self, images: Reconstruction, progress: Progress) -> Results:
        results = self.earlier
        if results is not None and (difference := self._difference(results, images)):
            _check_uncorrected(results, difference)
            logger.info("Tracking again, since %s.", difference)
            results = None
        if results is None:
            results = track_reconstruction(images, self.settings, progress)
        else:
            results.locate(images.path)
            logger.info("The tracks are kept, with %s.", counted(len(results.edits), "correction"))
        results.set_regions(self.regions)
        results.save(self.folder, overwrite=True)
        (self.folder / _PLAN).unlink(missing_ok=True)
        return results

    def _difference(self, results: Results, images: Reconstruction) -> str | None:
        if results.settings != self.settings:
            return "the tracking settings have changed"
        if not _are_of(results, images):
            return "the tracks are those of other images"
        if len(results.numbers) != images.written().sum():
            return "the tracks cover other frames than the reconstruction"
        return None


def _are_of(results: Results, images: Reconstruction) -> bool:
    try:
        results.check_images(images)
    except GaplessError:
        return False
    return True


def _plan_tracking(
    folder: Path,
    instrument: Instrument,
    choice: TrackingChoice,
    regions: tuple[Region, ...] | None,
    resume: bool,
) -> _TrackingPlan:
    settings, earlier = TrackingSettings.for_instrument(instrument), None
    if resume:
        plan = _stored_plan(folder)
        if is_results(folder) and not plan.get("replace"):
            earlier = load_results(folder)
            settings = earlier.settings
        if plan:
            settings = TrackingSettings(**plan["settings"])
            regions = tuple(Region(**r) for r in plan["regions"]) if regions is None else regions
    if isinstance(choice, str):
        choice = TrackingSettings.preset(choice)
    settings = choice if isinstance(choice, TrackingSettings) else settings.replace(**choice or {})
    if earlier is not None and earlier.settings != settings:
        _check_uncorrected(earlier, "the tracking settings have changed")
    regions = read_regions(folder) if regions is None else regions
    return _TrackingPlan(folder, settings, regions, earlier)


def _stored_plan(folder: Path) -> dict[str, Any]:
    """An interrupted run's plan, unless the folder has been tracked or corrected since."""
    if not (folder / _PLAN).exists():
        return {}
    with explaining_damage(folder / _PLAN):
        plan = dict(read_json(folder / _PLAN))
        return plan if plan["results"] == fingerprint(folder) else {}


def _check_uncorrected(results: Results, difference: str) -> None:
    if results.edits:
        raise GaplessError(
            f"{difference}, but tracking again would lose the "
            f"{counted(len(results.edits), 'correction')} in {results.folder}; "
            "choose another folder, which may take this one's reconstruction as its input"
        )


def _known_optics(request: Request, recording: Recording, calibrate: bool) -> dict[str, Any]:
    """Give the recording the optics to solve with, and say where they come from."""
    if request.calibration is not None:
        return describe_optics(recording, request.calibration)
    if (begun := request.begun) is None:
        return {"origin": "instrument"}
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
    return {}


def _check_optics(
    request: Request, recording: Recording, regardless: bool, progress: Progress
) -> None:
    if request.found is None:  # the run that is being resumed has passed this
        return
    try:
        calibrating.check(recording, request.frames, request.found, progress)
    except MisfitError as error:
        _stop_unless(regardless, error)
        logger.warning("Expect ghosts, and do not trust the tracks: %s.", error)


def _stop_unless(regardless: bool, error: CalibrationRefusedError) -> None:
    if isinstance(error, MisfitError) and not regardless:
        raise MisfitError(f"{error}. To go on all the same, use --regardless") from None


def _measure(
    request: Request, recording: Recording, regardless: bool, progress: Progress
) -> dict[str, Any]:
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
        )
    except CalibrationRefusedError as error:
        _stop_unless(regardless, error)
        path.unlink(missing_ok=True)  # an earlier analysis's, which is being replaced
        logger.warning(
            "Not calibrated: the instrument is used as given, and if it does not fit, objects "
            "will be doubled or missing. The cause: %s.",
            error,
        )
        return {"origin": "refused"}
    with explaining_write_failure(path):
        path.parent.mkdir(parents=True, exist_ok=True)
    calibrating.save(result, path, recording, request.frames, method)
    recording.instrument, metrics = result.instrument, result.figures()
    for warning in metrics.pop("warnings"):
        logger.warning("%s", warning)
    for notice in metrics.get("undetermined", ()):
        logger.info("%s", notice)
    return {"origin": "measured", "metrics": metrics}
