"""Printing results that have several rows."""

from collections.abc import Mapping, Sequence
from typing import Any

from rich.table import Table

from gapless import wording
from gapless.app.cli.console import results


def print_rows(rows: Sequence[Mapping[str, Any]]) -> None:
    """Print records that share their names as a table, with a dash for None."""
    table = Table(box=None)
    for name, value in rows[0].items():
        justify: Any = "left" if isinstance(value, str) else "right"
        table.add_column(name.replace("_", " "), justify=justify, overflow="fold")
    for row in rows:
        table.add_row(*(wording.text(value) for value in row.values()))
    results.print(table)
