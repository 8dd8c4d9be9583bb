"""Designing a DOE, and checking the file that was written."""

import logging
from pathlib import Path

from gapless.app.design.outputs import check_plot, save_plot
from gapless.app.design.plots import plot_mask
from gapless.errors import GaplessError
from gapless.files import check_new_file
from gapless.optics import InstrumentLike, load_instrument
from gapless.optics.design import (
    DoeSettings,
    HeightError,
    MaskPerformance,
)
from gapless.optics.design.doe import design_mask
from gapless.optics.design.mask_file import check_mask_name, load_mask, save_mask
from gapless.optics.design.propagation import check_separable, propagate_mask
from gapless.options import options_for
from gapless.progress import Progress, no_progress

_log = logging.getLogger(__name__)

_WORST_UNIFORMITY = 0.05


@options_for("settings", DoeSettings)
@options_for("height_error", HeightError)
def doe(
    out: str | Path,
    *,
    instrument: InstrumentLike = "darkfield",
    settings: DoeSettings | None = None,
    height_error: HeightError | None = None,
    plot: str | Path | None = None,
    overwrite: bool = False,
    progress: Progress = no_progress,
) -> tuple[MaskPerformance, MaskPerformance]:
    """Write the mask for an instrument's spots as a PNG or TIFF.

    Returns how the written file performs: as designed, and with `height_error`.

    Args:
        out: The mask's file.
        instrument: A preset's name, an instrument file or an `Instrument`.
        settings: The DOE's size, levels and material. Or give them one by one, as in ``levels=8``.
        height_error: How the made DOE is expected to differ from the mask. The same holds.
        plot: Where to save a plot, as a PNG.
        overwrite: Whether earlier files may be replaced.
        progress: Called as the work advances.
    """
    out, settings = Path(out), settings or DoeSettings()
    check_mask_name(out)
    check_new_file(out, overwrite, [instrument])
    check_plot(plot, overwrite, [instrument])
    if plot is not None and Path(plot).resolve() == out.resolve():
        raise GaplessError(f"{out} cannot be both the mask and the plot; choose another name")
    instrument = load_instrument(instrument)
    check_separable(instrument.doe, settings)
    levels = design_mask(instrument.doe, settings, progress)
    save_mask(out, levels, instrument, settings, overwrite=overwrite)

    progress("Propagating it", 0, 2)
    levels = load_mask(out)[0]
    ideal = propagate_mask(levels, instrument.doe, settings)
    progress("Propagating it", 1, 2)
    flawed = propagate_mask(levels, instrument.doe, settings, height_error or HeightError())
    progress("Propagating it", 2, 2)
    if ideal.uniformity_error > _WORST_UNIFORMITY:
        _log.warning(
            "A spot misses its intensity by %.0f%%; try more levels, more pixels or another seed.",
            100 * ideal.uniformity_error,
        )
    if plot is not None:
        figure = plot_mask(levels, instrument.doe, settings, ideal, flawed)
        save_plot(figure, plot, instrument, settings.model_dump(), overwrite)
    return ideal, flawed
