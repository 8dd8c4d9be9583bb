"""``gapless info``: what a file holds."""

from pathlib import Path
from typing import Annotated, Any

import typer

from gapless.app.cli.options import InstrumentOption, JsonOption

_MAX_ITEMS = 12


def register(cli: typer.Typer) -> None:
    cli.command(epilog="Example: gapless info raw.ome.zarr --json")(info)


def info(
    path: Annotated[Path, typer.Argument(help="A raw recording or a reconstruction.")],
    instrument: InstrumentOption = None,
    as_json: JsonOption = False,
) -> None:
    """Describe a recording or a reconstruction, also while it is being written."""
    from gapless.app.cli.console import print_figures
    from gapless.storage import describe

    figures = describe(path, instrument)
    print_figures(figures if as_json else _readable(figures), as_json=as_json)


def _readable(figures: dict[str, Any]) -> dict[str, Any]:
    """The figures with each list or table as lines of text, and without the empty ones."""
    lost = [f"{run['count']} from frame {run['first']}: {run['reason']}" for run in figures["lost"]]
    rows: dict[str, Any] = figures | {"lost": lost, "size_bytes": f"{figures['size_bytes']:,}"}
    for name, value in rows.items():
        if isinstance(value, dict):
            rows[name] = "\n".join(f"{key} = {item}" for key, item in value.items())
        elif name in ("lost", "warnings"):
            more = ["... (--json lists them all)"] if len(value) > _MAX_ITEMS else []
            rows[name] = "\n".join(value[:_MAX_ITEMS] + more)
    return {name: value for name, value in rows.items() if value != ""}
