"""gapless live"""

from pathlib import Path
from typing import Annotated

import typer

from gapless.app.cli.batch_options import PresetOption, SetOption
from gapless.app.cli.commands.acquire import (
    EXPERTS,
    CounterTagOption,
    FreeRunningOption,
    KeepGoingOption,
    TimeoutOption,
)
from gapless.app.cli.console import print_metrics, progress_bars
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
        preset: PresetOption = None,
        changes: SetOption = None,
        specimen: Annotated[
            str | None,
            typer.Option(
                metavar="NAME|IMAGE",
                help="What the simulator images. Default: worms, or pharynges in fluorescence.",
            ),
        ] = None,
        seed: Annotated[
            int, typer.Option(min=0, help="The simulated specimen's seed.", rich_help_panel=EXPERTS)
        ] = 0,
        backend: BackendOption = "auto",
        headless: Annotated[
            bool,
            typer.Option(
                "--headless",
                help="Run the same pipeline without a window.",
                rich_help_panel=EXPERTS,
            ),
        ] = False,
        seconds: Annotated[
            float | None,
            typer.Option(metavar="N", help="Stop this long after the pipeline is up."),
        ] = None,
        report: ReportOption = None,
        screenshot: Annotated[
            Path | None,
            typer.Option(metavar="P.png", help="Save an image at the end (by default, at 10 s)."),
        ] = None,
        overwrite: OverwriteOption = False,
        follow: Annotated[
            int | None,
            typer.Option(
                metavar="ID",
                min=0,
                help="Follow this track closely, and report on it.",
                rich_help_panel=EXPERTS,
            ),
        ] = None,
        timeout_s: TimeoutOption = 5.0,
        keep_going: KeepGoingOption = False,
        counter_tag: CounterTagOption = "ImageNumber",
        free_running: FreeRunningOption = False,
    ) -> None:
        """Watch the field live, with tracks, and record it."""
        from gapless.app.launch.live import live
        from gapless.drivers import FaultSettings
        from gapless.tracking import TrackingSettings

        faults = FaultSettings(
            timeout_s=timeout_s,
            keep_going=keep_going,
            counter_tag=counter_tag,
            free_running=free_running,
        )
        with progress_bars() as progress:
            metrics = live(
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
                faults=faults,
                follow=follow,
                tracking=TrackingSettings.from_options(preset, changes),
            )
        print_metrics(metrics, as_json=False)
