"""Checking and searching for spots."""

import logging
from pathlib import Path

from gapless.app.design.outputs import check_plot, save_plot
from gapless.app.design.plots import plot_spots
from gapless.errors import GaplessError
from gapless.files import check_new_file
from gapless.optics import InstrumentLike, load_instrument, save_instrument
from gapless.optics.design import (
    DesignCheck,
    SearchResult,
    SearchSettings,
    check_design,
    search_spots,
)
from gapless.options import options_for
from gapless.progress import Progress, no_progress

_log = logging.getLogger(__name__)


def check(
    instrument: InstrumentLike = "darkfield",
    *,
    wavelength_nm: float | None = None,
    bandwidth_nm: float | None = None,
    plot: str | Path | None = None,
    overwrite: bool = False,
) -> DesignCheck:
    """Judge an instrument's spots, as `check_design` does, and plot them as a PNG if asked.

    Args:
        instrument: A preset's name, an instrument file or an `Instrument`.
        wavelength_nm: The filter's centre. By default that of the instrument's spectrum, or else of
            its mode's published filter.
        bandwidth_nm: The filter's full width, with the same defaults.
        plot: Where to save a plot, as a PNG.
        overwrite: Whether earlier files may be replaced.
    """
    check_plot(plot, overwrite, [instrument])
    instrument = load_instrument(instrument)
    checked = check_design(instrument, wavelength_nm=wavelength_nm, bandwidth_nm=bandwidth_nm)
    if plot is not None:
        save_plot(plot_spots(instrument), plot, instrument, {}, overwrite)
    return checked


@options_for("settings", SearchSettings)
def search(
    out: str | Path,
    *,
    instrument: InstrumentLike = "darkfield",
    settings: SearchSettings | None = None,
    plot: str | Path | None = None,
    overwrite: bool = False,
    progress: Progress = no_progress,
) -> SearchResult:
    """Find spots for an instrument's array, and write it with them to the TOML file `out`.

    Args:
        out: The instrument file to write.
        instrument: A preset's name, an instrument file or an `Instrument`.
        settings: The search's targets and effort. Or give them one by one, as in ``starts=2``.
        plot: Where to save a plot, as a PNG.
        overwrite: Whether earlier files may be replaced.
        progress: Called as the work advances.
    """
    settings = settings or SearchSettings()
    if Path(out).suffix.lower() != ".toml":
        raise GaplessError(f"{out} would be an instrument file; end its name in .toml")
    check_new_file(Path(out), overwrite, [instrument])
    check_plot(plot, overwrite, [instrument])
    result = search_spots(instrument, settings, progress)
    if not result.chosen.meets_targets:
        _log.warning("The best pattern misses the targets; allow more spots, starts or steps.")
    notes = {"made_by": "design search", **settings.model_dump(mode="json")}
    save_instrument(result.instrument, out, overwrite=overwrite, notes=notes)
    if plot is not None:
        save_plot(plot_spots(result.instrument), plot, result.instrument, notes, overwrite)
    return result
