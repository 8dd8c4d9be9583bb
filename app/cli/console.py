"""What commands print: results on standard output, progress and notices on standard error."""

import codecs
import io
import json
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import typer
from rich import progress
from rich.console import Console
from rich.text import Text

from gapless import wording
from gapless.progress import Progress


class _Console(Console):
    """Users' words can neither command the terminal nor pass for a message of their own."""

    def render_str(self, text: str, **options: Any) -> Text:
        return super().render_str(_inert(text, "  " if self.stderr else ""), **options)


def _inert(text: str, indent: str) -> str:
    return wording.printable(text, keep="\n").replace("\n", "\n" + indent)


# File names may hold brackets and colons, and a message must stay on one line to be searched for.
results = _Console(markup=False, emoji=False, highlight=False, soft_wrap=True)
notices = _Console(markup=False, emoji=False, highlight=False, soft_wrap=True, stderr=True)

_PLAIN = {"µ": "u", "×": "x", "–": "-", "−": "-", "±": "+-", "°": " deg", "Δ": "d", "…": "..."}


def _spell_out(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeEncodeError)
    letters = error.object[error.start : error.end]
    return "".join(_PLAIN.get(letter) or ascii(letter)[1:-1] for letter in letters), error.end


def tolerate_any_encoding() -> None:
    """Spell out what the output's encoding lacks. Windows gives redirected output a narrow one."""
    codecs.register_error("gapless", _spell_out)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="gapless")


def print_metrics(metrics: Mapping[str, Any], *, as_json: bool) -> None:
    """Print named values for people, with their units, or as JSON."""
    if as_json:
        from gapless.records import plain_values  # which imports NumPy

        print(json.dumps(plain_values(dict(metrics)), indent=2))
        return
    rows = [(wording.printable(words), value) for words, value in wording.rows(metrics)]
    width = max((len(words) for words, _ in rows), default=0)
    # Not as a table, which would fold a path so that it could not be copied.
    for words, value in rows:
        value = _inert(value, " " * (width + 2))
        results.print(Text.assemble((words.ljust(width + 2), "bold"), value))


def print_findings(findings: Mapping[str, Mapping[str, Any]], *, as_json: bool) -> None:
    """Print metrics under their headings, and fail if any of them is a `problem`."""
    if as_json:
        print_metrics(findings, as_json=True)
    else:
        for heading, values in findings.items():
            results.print(heading.capitalize(), style="bold underline")
            print_metrics(values, as_json=False)
    if any("problem" in values for values in findings.values()):
        raise typer.Exit(1)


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
        elif not done:  # the stage begins again, for another plate
            bars.reset(tasks[stage])
        bars.update(tasks[stage], completed=done, total=total)

    try:
        yield report
    finally:
        if tasks:
            bars.stop()
