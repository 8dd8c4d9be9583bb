"""``gapless compare``."""

from pathlib import Path
from typing import Annotated

import typer

from gapless.app.cli.options import OverwriteOption

_EXAMPLE = "Example: gapless compare results/* --out comparison --by strain --control N2"


def register(cli: typer.Typer) -> None:
    @cli.command(epilog=_EXAMPLE)
    def compare(
        folders: Annotated[
            list[Path],
            typer.Argument(metavar="RESULTS...", help="A results folder for each plate."),
        ],
        out: Annotated[
            Path, typer.Option(metavar="FOLDER", help="Where the tables and the report go.")
        ] = Path("comparison"),
        by: Annotated[
            list[str] | None,
            typer.Option(
                metavar="NOTE",
                help="A note, or a column of --groups, to group by; may be repeated. "
                "Default: strain and condition.",
            ),
        ] = None,
        groups: Annotated[
            Path | None,
            typer.Option(metavar="TABLE.csv", help="A table with the columns plate and group."),
        ] = None,
        control: Annotated[
            str | None, typer.Option(metavar="GROUP", help="The group to test the others against.")
        ] = None,
        overwrite: OverwriteOption = False,
    ) -> None:
        """Compare groups of plates, with the plate as the replicate."""
        from gapless.app.cli.console import print_metrics, progress_bars
        from gapless.app.pipelines import compare as pipeline
        from gapless.wording import counted

        with progress_bars() as progress:
            done = pipeline.compare(
                folders,
                out,
                by=by or (),
                groups=groups,
                control=control,
                overwrite=overwrite,
                progress=progress,
            )
        sizes = done.plates["group"].value_counts(sort=False)
        listed = "; ".join(f"{group} ({counted(size, 'plate')})" for group, size in sizes.items())
        print_metrics({"groups": listed, "report": out / done.report.name}, as_json=False)
