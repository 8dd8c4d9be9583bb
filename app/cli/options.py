"""Options that several commands share, so that they mean the same in each."""

from functools import partial
from pathlib import Path
from typing import Annotated

import typer

expert_option = partial(typer.Option, rich_help_panel="For experts")

InstrumentOption = Annotated[
    str | None,
    typer.Option(
        "--instrument",
        metavar="NAME|FILE",
        help="darkfield, fluorescence or a TOML file. Default: a recording's own, else darkfield.",
    ),
]
CalibrationOption = Annotated[
    Path | None,
    typer.Option("--calibration", metavar="FILE", help="A TOML from calibrate, or a .mat file."),
]
ConfigOption = Annotated[
    Path | None,
    typer.Option(
        "--config",
        metavar="MM.cfg|mcam",
        help="A Micro-Manager configuration, mcam for Ramona's array, or unpacked for a simulator "
        "to practise setting up on. Default: the simulator.",
    ),
]
BackendOption = Annotated[
    str, expert_option("--backend", metavar="auto|cpu|cuda", help="Where to reconstruct.")
]
ReportOption = Annotated[
    Path | None, typer.Option("--report", metavar="R.json", help="Write the run's metrics here.")
]
JsonOption = Annotated[bool, typer.Option("--json", help="Print JSON in place of a table.")]
OverwriteOption = Annotated[bool, typer.Option("--overwrite", help="Replace outputs that exist.")]
