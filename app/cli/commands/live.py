"""gapless live"""

from pathlib import Path
from typing import Annotated

import typer

from gapless.app.cli.console import print_figures, progress_bars
from gapless.app.cli.options import (
    BackendOption,
    CalibrationOption,
    ConfigOption,
    InstrumentOption,
    OverwriteOption,
    ReportOption,
)


def register(cli: typer.Typer) -> None:
    @cli.command(epilog="Example: gapless live --seconds 30 --report r.json --screenshot s.png")
    def live(
        instrument: InstrumentOption = None,
        config: ConfigOption = None,
        replay: Annotated[
            Path | None,
            typer.Option(metavar="RECORDING", help="Play a recording as if it were the camera."),
        ] = None,
        calibration: CalibrationOption = None,
        specimen: Annotated[
            str | None,
            typer.Option(
                metavar="NAME|IMAGE",
                help="What the simulator films. Default: worms, or pharynges in fluorescence.",
            ),
        ] = None,
        seed: Annotated[int, typer.Option(min=0, help="The simulated specimen's seed.")] = 0,
        backend: BackendOption = "auto",
        headless: Annotated[
            bool, typer.Option("--headless", help="Run the same pipeline without a window.")
        ] = False,
        seconds: Annotated[
            float | None,
            typer.Option(metavar="N", help="Stop this long after the pipeline is up."),
        ] = None,
        report: ReportOption = None,
        screenshot: Annotated[
            Path | None,
            typer.Option(metavar="P.png", help="Save a picture at the end (by default, at 10 s)."),
        ] = None,
        overwrite: OverwriteOption = False,
    ) -> None:
        """Watch the field live, with tracks, and record it."""
        from gapless.app.launch.live import live

        with progress_bars() as progress:
            figures = live(
                instrument,
                config=config,
                replay=replay,
                calibration=calibration,
                specimen=specimen,
                seed=seed,
                backend=backend,
                headless=headless,
                seconds=seconds,
                report=report,
                screenshot=screenshot,
                overwrite=overwrite,
                progress=progress,
            )
        print_figures(figures, as_json=False)
