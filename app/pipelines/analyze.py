"""From a recording to tracks and a report, in one go."""

import logging
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from gapless.app.batch.sources import Source, open_source, select_frames, source_path
from gapless.app.pipelines import calibrate as calibrating
from gapless.app.pipelines.reconstruct import check_request, reconstruct
from gapless.app.pipelines.track import track
from gapless.app.report import is_report, write_report
from gapless.errors import GaplessError
from gapless.files import explaining_write_failure
from gapless.optics import Instrument, InstrumentLike
from gapless.progress import Progress, no_progress
from gapless.recon import SolverSettings
from gapless.recon.background.estimate import BackgroundMethod, parse_method
from gapless.recon.calibration import CalibrationRefusedError, WiringError
from gapless.storage import Reconstruction, Recording
from gapless.tracking import Results, TrackingSettings, is_results, load_results
from gapless.tracking.results.folder import check_writable

CALIBRATION, RECONSTRUCTION, REPORT = "calibration.toml", "reconstruction.ome.zarr", "report.html"

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Analysis:
    """What `analyze` left in its folder."""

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
    background: BackgroundMethod = "auto",
    settings: SolverSettings | None = None,
    tracking: TrackingSettings | Mapping[str, Any] | None = None,
    backend: str = "auto",
    scheduler: str | None = None,
    resume: bool = False,
    overwrite: bool = False,
    progress: Progress = no_progress,
) -> Analysis:
    """Calibrate, reconstruct and track, and write the results and ``report.html`` to `folder`.

    If the data cannot determine a calibration, the instrument is used as it is, with a warning
    that the report repeats. The other arguments are those of `reconstruct`.

    Args:
        calibration: One to use in place of calibrating.
        calibrate: If false, use the instrument as it is.
        tracking: Whole settings, or changes to the preset for the instrument.
    """
    folder, method = Path(folder).resolve(), parse_method(background)
    out, report, measured = folder / RECONSTRUCTION, folder / REPORT, folder / CALIBRATION
    check_request(source_path(source), out, backend, scheduler, resume, overwrite)
    resuming = resume and out.exists()
    _check_folder(folder, resuming or overwrite)
    with open_source(source, instrument, calibration) as recording:
        select_frames(frames, len(recording))
        any_tracks_will_do = tracking is None
        if not isinstance(tracking, TrackingSettings):
            tracking = TrackingSettings.for_instrument(recording.instrument).replace(
                **tracking or {}
            )
        optics: Instrument | Path | None = None
        figures: dict[str, Any] = {"optics": "as given", "warnings": []}
        if calibrate and calibration is None:
            if measured.exists() and not resuming:
                calibrating.check_output(measured, resume or overwrite, (instrument,))
            optics, figures = _calibrate(recording, measured, frames, method, resuming, progress)
        for warning in figures["warnings"]:
            logger.warning("%s", warning)
        if not resuming:
            report.unlink(missing_ok=True)  # it is written last, and so marks a finished analysis
        reconstruction = reconstruct(
            recording,
            out,
            calibration=optics,
            frames=frames,
            background=method,
            settings=settings,
            backend=backend,
            scheduler=scheduler,
            resume=resume,
            overwrite=overwrite,
            progress=progress,
        )
    # A finished analysis keeps the user's corrections, and tracks made again with other settings.
    results = load_results(folder) if report.exists() and is_results(folder) else None
    if results is None or not (any_tracks_will_do or results.settings == tracking):
        results = track(out, folder, settings=tracking, overwrite=True, progress=progress)
    warnings = figures.pop("warnings")
    write_report(report, reconstruction, results, figures, warnings, progress)
    return Analysis(reconstruction, results, report)


def _check_folder(folder: Path, may_hold_ours: bool) -> None:
    """Refuse now what would be refused after hours."""
    for name in (RECONSTRUCTION, REPORT):
        if (folder / name).exists() and not may_hold_ours:
            raise GaplessError(
                f"{folder / name} exists; choose another folder, or use --resume or --overwrite"
            )
    if (folder / REPORT).exists() and not is_report(folder / REPORT):
        raise GaplessError(f"{folder / REPORT} is not ours, so it stays; choose another folder")
    check_writable(folder, overwrite=may_hold_ours)


def _calibrate(
    recording: Recording,
    path: Path,
    frames: str | slice | None,
    method: BackgroundMethod,
    resuming: bool,
    progress: Progress,
) -> tuple[Instrument | Path | None, dict[str, Any]]:
    """The calibration if the data give one, which is also left at `path`, and its figures."""
    if resuming and path.exists():
        return path, {"optics": "measured"} | calibrating.read_figures(path)
    try:
        result = calibrating.calibrate(
            recording, frames=frames, background=method, whole_field=False, progress=progress
        )
    except WiringError as error:
        raise WiringError(f"{error}, or go on regardless with --no-calibrate") from None
    except CalibrationRefusedError as error:
        path.unlink(missing_ok=True)  # an earlier analysis's, which is being replaced
        warning = (
            "Not calibrated: the instrument is used as given, and if it does not fit, objects "
            f"will be doubled or missing. The cause: {error}."
        )
        return None, {"optics": "as given, since calibration failed", "warnings": [warning]}
    if not resuming:  # else it is not yet known to belong to what is in the folder
        with explaining_write_failure(path):
            path.parent.mkdir(parents=True, exist_ok=True)
        calibrating.save(result, path, recording, frames, method)
    return result.instrument, {"optics": "measured"} | result.figures()
