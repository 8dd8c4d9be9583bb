"""Saving a plot together with what made it."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from gapless.errors import GaplessError
from gapless.files import atomic_write, check_new_file, unused_path
from gapless.optics import Instrument
from gapless.records import to_json
from gapless.version import VERSION

_FORMAT_VERSION = 1


def unused_plot_name(stem: str) -> Path:
    """`stem.png` in the current folder or, if that is taken, `stem-1.png` and so on."""
    plot = Path(f"{stem}.png")
    return unused_path(plot, "-") if plot.exists() else plot


def check_plot(plot: str | Path | None, overwrite: bool, inputs: Iterable[object]) -> None:
    if plot is None:
        return
    if Path(plot).suffix.lower() != ".png":
        raise GaplessError(f"the plot {plot} would be a PNG; end its name in .png")
    check_new_file(Path(plot), overwrite, inputs)


def save_plot(
    figure: Figure,
    plot: str | Path,
    instrument: Instrument,
    settings: Mapping[str, Any],
    overwrite: bool,
) -> None:
    notes = {"format_version": _FORMAT_VERSION, "gapless_version": VERSION}
    description = to_json(notes | {"settings": settings, "instrument": instrument}).decode()
    check_new_file(Path(plot), overwrite)
    with atomic_write(Path(plot)) as partial:
        figure.savefig(partial, format="png", dpi=130, metadata={"Description": description})
