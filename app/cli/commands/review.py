"""gapless review"""

from pathlib import Path
from typing import Annotated

import typer

from gapless.app.cli.options import (
    BackendOption,
    CalibrationOption,
    InstrumentOption,
    OverwriteOption,
    expert_option,
)


def register(cli: typer.Typer) -> None:
    @cli.command(epilog="Example: gapless review results")
    def review(
        path: Annotated[
            Path,
            typer.Argument(help="A recording, a reconstruction, results or a folder of plates."),
        ],
        instrument: InstrumentOption = None,
        calibration: CalibrationOption = None,
        backend: BackendOption = "auto",
        screenshot: Annotated[
            Path | None,
            expert_option(metavar="P.png", help="Draw, save the window and exit."),
        ] = None,
        overwrite: OverwriteOption = False,
    ) -> None:
        """Look through a recording or its results, correct the tracks, and export."""
        from gapless.app.launch.review import review

        review(
            path,
            instrument=instrument,
            calibration=calibration,
            backend=backend,
            screenshot=screenshot,
            overwrite=overwrite,
        )
