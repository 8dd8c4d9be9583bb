"""``gapless analyze``."""

from pathlib import Path
from typing import Annotated, Any

import typer

from gapless.app.cli import batch_options as batch
from gapless.app.cli.console import notices, progress_bars, results
from gapless.app.cli.options import expert_option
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
    bool, expert_option("--regardless", help="Go on even if the optics do not explain the light.")
]


def register(cli: typer.Typer) -> None:
    @cli.command(epilog="Example: gapless analyze raw.ome.zarr results")
    @batch.with_reconstruction_options
    def analyze(
        source: _SourceArgument,
        folder: Annotated[Path, typer.Argument(metavar="FOLDER", help="Where to write.")],
        preset: batch.PresetOption = None,
        changes: batch.SetOption = None,
        regions: batch.RegionsOption = None,
        calibrate: _CalibrateOption = None,
        regardless: _RegardlessOption = False,
        **options: Any,
    ) -> None:
        """Calibrate, reconstruct, track and write a report, in one go."""
        from gapless.app.pipelines.analyze import analyze
        from gapless.app.pipelines.plates import analyze_plates, plate_paths
        from gapless.tracking import TrackingSettings

        options |= {
            "tracking": TrackingSettings.from_options(preset, changes),
            "regions": regions,
            "calibrate": calibrate,
            "regardless": regardless,
        }
        if plate_paths(source, options.get("instrument")):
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
