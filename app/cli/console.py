"""What commands print: results on standard output, progress and notices on standard error."""

import json
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from rich import progress
from rich.console import Console
from rich.table import Table

from gapless.progress import Progress

# File names may hold brackets, and a message must stay on one line to be searched for.
results = Console(markup=False, highlight=False, soft_wrap=True)
notices = Console(markup=False, highlight=False, soft_wrap=True, stderr=True)


def print_figures(figures: Mapping[str, Any], *, as_json: bool) -> None:
    """Print named values as a two-column table, or as JSON."""
    if as_json:
        from gapless.records import plain_values  # which imports NumPy

        print(json.dumps(plain_values(dict(figures)), indent=2))
        return
    table = Table(show_header=False, box=None)
    table.add_column(style="bold")
    table.add_column(overflow="fold")
    for name, value in figures.items():
        table.add_row(
            name.replace("_", " "), f"{value:.5g}" if isinstance(value, float) else str(value)
        )
    results.print(table)


@contextmanager
def progress_bars() -> Iterator[Progress]:
    """Show a bar with the time left for each stage that reports."""
    columns = (
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.MofNCompleteColumn(),
        progress.TimeRemainingColumn(elapsed_when_finished=True),
    )
    bars = progress.Progress(*columns, console=notices, redirect_stdout=False)
    tasks: dict[str, progress.TaskID] = {}

    def report(stage: str, done: int, total: int) -> None:
        if stage not in tasks:
            bars.start()
            tasks[stage] = bars.add_task(stage, completed=done)
        bars.update(tasks[stage], completed=done, total=total)

    try:
        yield report
    finally:
        if tasks:
            bars.stop()
