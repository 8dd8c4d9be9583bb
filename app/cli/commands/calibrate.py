"""``gapless calibrate``."""

from pathlib import Path
from typing import Annotated

import typer

from gapless.app.cli import batch_options as batch
from gapless.app.cli.console import notices, print_metrics, progress_bars
from gapless.app.cli.options import (
    BackendOption,
    CalibrationOption,
    InstrumentOption,
    JsonOption,
    OverwriteOption,
)


def register(cli: typer.Typer) -> None:
    @cli.command(epilog="Example: gapless calibrate raw.ome.zarr today.toml")
    def calibrate(
        source: batch.SourceArgument,
        out: Annotated[Path, typer.Argument(metavar="OUT.toml", help="The calibration to write.")],
        instrument: InstrumentOption = None,
        calibration: CalibrationOption = None,
        frames: batch.FramesOption = None,
        background: batch.BackgroundOption = "auto",
        backend: BackendOption = "auto",
        as_json: JsonOption = False,
        overwrite: OverwriteOption = False,
        plot: Annotated[
            Path | None,
            typer.Option(metavar="FILE.png", help="Draw the sensors, the vignetting and the PSF."),
        ] = None,
    ) -> None:
        """Measure the optics from a recording of any specimen."""
        from gapless.app.pipelines.calibrate import calibrate

        with progress_bars() as progress:
            result = calibrate(
                source,
                out,
                instrument=instrument,
                calibration=calibration,
                frames=frames,
                background=background,
                overwrite=overwrite,
                progress=progress,
                plot=plot,
                backend=backend,
            )
        figures = result.figures()
        if not as_json:
            del figures["unplaced"]  # a notice names them
            for notice in figures.pop("undetermined"):
                notices.print(notice)
            for warning in figures.pop("warnings"):
                notices.print(f"Warning: {warning}")
        print_metrics(figures, as_json=as_json)
