"""``gapless note``."""

from pathlib import Path
from typing import Annotated

import typer

from gapless.errors import GaplessError


def register(cli: typer.Typer) -> None:
    @cli.command(epilog="Example: gapless note results/plate-3 strain=N2 condition=starved")
    def note(
        folder: Annotated[Path, typer.Argument(metavar="RESULTS", help="A plate's results.")],
        notes: Annotated[
            list[str], typer.Argument(metavar="NAME=TEXT...", help="No text removes the note.")
        ],
    ) -> None:
        """Correct a plate's notes, for its report and for comparisons."""
        from gapless.app.cli.console import print_metrics
        from gapless.app.pipelines.notes import correct_notes

        if bare := [each for each in notes if "=" not in each]:
            raise GaplessError(f"{bare[0]!r} names no note; write NAME=TEXT, such as strain=N2")
        print_metrics(correct_notes(folder, dict(n.split("=", 1) for n in notes)), as_json=False)
