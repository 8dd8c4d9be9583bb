"""``gapless check``"""

from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

import typer

from gapless.app.cli.console import notices, print_metrics, progress_bars, results
from gapless.app.cli.options import CalibrationOption, ConfigOption, InstrumentOption, JsonOption


def register(cli: typer.Typer) -> None:
    cli.command(epilog="Example: gapless check D:/checks --config lab.cfg")(check)


def check(
    folder: Annotated[
        Path | None,
        typer.Argument(help="Where the checks are kept. Default: the window's recording folder."),
    ] = None,
    instrument: InstrumentOption = None,
    config: ConfigOption = None,
    calibration: CalibrationOption = None,
    exposure_ms: Annotated[
        float | None, typer.Option("--exposure", metavar="MS", help="The exposure time.")
    ] = None,
    z_range_um: Annotated[
        float | None, typer.Option("--z-range", metavar="µM", help="The focus sweep's span.")
    ] = None,
    as_json: JsonOption = False,
) -> None:
    """Judge the microscope from a slide of beads, and say what has moved since the last check.

    By default it checks what the window used last, with the window's optics and controls.

    It exits with 1 if the microscope fails, or if something has moved.
    """
    from gapless.app.desktop.preferences import default_folder, load_preferences
    from gapless.app.live.setup import (
        Setup,
        is_remembered,
        remembered_setup,
        with_remembered_optics,
    )
    from gapless.app.pipelines.checkup import check
    from gapless.drivers import Controls

    preferences = load_preferences()
    named = Setup(instrument, config) if instrument or config else remembered_setup(preferences)
    setup = with_remembered_optics(replace(named, calibration=calibration), preferences)
    controls: dict[str, Any] = preferences.controls if is_remembered(setup, preferences) else {}
    controls = controls | ({} if exposure_ms is None else {"exposure_ms": exposure_ms})
    notices.print(f"Checking {setup.config or 'the simulator'}.")
    with progress_bars() as progress:
        verdict = check(
            folder or preferences.folder or default_folder(),
            instrument=setup.instrument or "darkfield",
            config=setup.config,
            calibration=setup.calibration,
            controls=Controls(**controls),
            z_range_um=z_range_um,
            progress=progress,
        )
    files = {"report": verdict.report, "calibration_file": verdict.calibration}
    if as_json:
        criteria = {each.name.lower(): each._asdict() for each in verdict.criteria}
        found = {"date": verdict.date.isoformat(), "passed": verdict.passed, "criteria": criteria}
        since = {"moved": verdict.moved, "compared_with": verdict.compared_with}
        print_metrics(found | since | files, as_json=True)
    else:
        results.print(verdict.headline, style="bold")
        rows = {each.name.lower(): f"{each.outcome}. {each.finding}" for each in verdict.criteria}
        if verdict.compared_with:
            rows["moved"] = "\n".join(verdict.moved) or "nothing"
            rows["since"] = str(verdict.compared_with)
        print_metrics(rows | files, as_json=False)
    if verdict.moved or not verdict.passed:
        raise typer.Exit(1)
