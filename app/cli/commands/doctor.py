"""``gapless doctor``."""

from pathlib import Path
from typing import Annotated

import typer

from gapless.app.cli.options import ConfigOption, InstrumentOption, JsonOption


def register(cli: typer.Typer) -> None:
    cli.command("doctor", epilog="Example: gapless doctor D:/recordings --config lab.cfg")(_doctor)


def _doctor(
    folder: Annotated[Path, typer.Argument(help="Where recordings will go.")] = Path(),
    instrument: InstrumentOption = None,
    config: ConfigOption = None,
    as_json: JsonOption = False,
) -> None:
    """Report back ends, devices, memory and disk speed, and the recording that they allow."""
    from gapless.app.cli.console import print_findings, progress_bars
    from gapless.app.pipelines.doctor import doctor

    with progress_bars() as progress:
        findings = doctor(
            folder, instrument=instrument or "darkfield", config=config, progress=progress
        )
    print_findings(findings, as_json=as_json)
