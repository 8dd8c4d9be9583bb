"""``gapless analyze``."""

from pathlib import Path
from typing import Annotated, Any

import typer

from gapless.app.cli import batch_options as batch
from gapless.app.cli.console import notices, progress_bars, results
from gapless.app.cli.options import (
    BackendOption,
    CalibrationOption,
    InstrumentOption,
    OverwriteOption,
)
from gapless.wording import counted

_SourceArgument = Annotated[
    Path,
    typer.Argument(metavar="IN", help="A recording, a folder of them, or a reconstruction."),
]
_CalibrateOption = Annotated[
    bool | None,
    typer.Option(
        "--calibrate/--no-calibrate", help="Measure the optics, unless --calibration is given."
    ),
]
_RegardlessOption = Annotated[
    bool, typer.Option("--regardless", help="Go on even if the optics do not explain the light.")
]


def register(cli: typer.Typer) -> None:
    @cli.command(epilog="Example: gapless analyze raw.ome.zarr results")
    def analyze(
        source: _SourceArgument,
        folder: Annotated[Path, typer.Argument(metavar="FOLDER", help="Where to write.")],
        instrument: InstrumentOption = None,
        calibration: CalibrationOption = None,
        calibrate: _CalibrateOption = None,
        frames: batch.FramesOption = None,
        background: batch.BackgroundOption = None,
        solver: batch.SolverOption = None,
        l1: batch.L1Option = None,
        tv: batch.TvOption = None,
        non_negative: batch.NonNegativeOption = None,
        ignore_hot_pixels: batch.HotPixelsOption = None,
        backend: BackendOption = "auto",
        scheduler: batch.SchedulerOption = None,
        resume: batch.ResumeOption = False,
        overwrite: OverwriteOption = False,
        preset: batch.PresetOption = None,
        changes: batch.SetOption = None,
        regions: batch.RegionsOption = None,
        regardless: _RegardlessOption = False,
    ) -> None:
        """Calibrate, reconstruct, track and write a report, in one go."""
        from gapless.app.pipelines.analyze import analyze
        from gapless.app.pipelines.plates import analyze_plates, plate_paths
        from gapless.app.pipelines.reconstruct import AUTO
        from gapless.tracking import TrackingSettings

        settings = batch.solver_settings(
            solver=solver,
            l1=l1,
            tv=tv,
            non_negative=non_negative,
            ignore_hot_pixels=ignore_hot_pixels,
        )
        options: dict[str, Any] = {
            "instrument": instrument,
            "calibration": calibration,
            "calibrate": calibrate,
            "frames": frames,
            "background": AUTO if background is None else background,
            "settings": settings,
            "tracking": TrackingSettings.from_options(preset, changes),
            "regions": regions,
            "regardless": regardless,
            "backend": backend,
            "scheduler": scheduler,
            "resume": resume,
            "overwrite": overwrite,
        }
        if plate_paths(source, instrument):
            with progress_bars() as progress:
                plates = analyze_plates(source, folder, progress=progress, **options)
            failed = [plate for plate in plates if plate.problem]
            done = len(plates) - len(failed)
            results.print(f"Analysed {done} of {counted(len(plates), 'plate')} into {folder}")
            for plate in failed:
                notices.print(f"Error: {plate.name}: {plate.problem}")
            raise typer.Exit(1 if failed else 0)
        with progress_bars() as progress:
            analysis = analyze(source, folder, progress=progress, **options)
        if tracks := len(analysis.results.summary):
            results.print(f"Found {counted(tracks, 'track')}. The report is {analysis.report}")
        else:
            results.print(
                f"The images are in {analysis.reconstruction.path}. The report is {analysis.report}"
            )
