"""Figures for the design tools."""

import numpy as np
import pandas as pd
from matplotlib import colormaps, colors, patches, ticker
from matplotlib.figure import Figure

from gapless.optics import Doe, Instrument
from gapless.optics.design import DoeSettings, MaskPerformance
from gapless.optics.design.coverage import SCALES, Period
from gapless.optics.design.doe import Levels

_MAP_PX = 450
_DETAIL_PX = 400


def plot_spots(instrument: Instrument) -> Figure:
    """The copies of a point in a gap, how many are seen where, and the effect of scale."""
    figure = Figure(figsize=(14, 4.4), layout="constrained")
    layout, seen, robust = figure.subplots(1, 3)
    period, copies_um = Period(instrument), -instrument.doe.offsets_um
    for corner_um in np.argwhere(np.ones((2, 2))) * period.pitch_um - period.pitch_um:
        top, left = (corner_um + period.gap_um / 2) / 1e3
        height, width = period.sensor_um / 1e3
        layout.add_patch(patches.Rectangle((left, top), width, height, color="0.8"))
    layout.scatter(*copies_um.T[::-1] / 1e3, s=25 * np.array(instrument.doe.weights), zorder=2)
    layout.set(title=f"The {len(copies_um)} copies of a point in a gap", aspect="equal")
    layout.invert_yaxis()

    places_um = (np.arange(_MAP_PX)[:, None, None] + 0.5) / _MAP_PX * period.pitch_um + copies_um
    rows, columns = np.moveaxis(places_um % period.pitch_um < period.sensor_um, 2, 0)
    counts = rows.astype(int) @ columns.T
    shades = ["red", *colormaps["viridis"](np.linspace(0, 1, max(counts.max(), 1)))]
    image = seen.imshow(
        counts,
        cmap=colors.ListedColormap(shades),
        clim=(-0.5, len(shades) - 0.5),
        extent=(0, period.pitch_um[1] / 1e3, period.pitch_um[0] / 1e3, 0),
        interpolation="nearest",
    )
    figure.colorbar(image, ticks=ticker.MaxNLocator(integer=True))
    seen.set(title="Copies seen, over one period")
    for axes in layout, seen:
        axes.set(xlabel="x (mm)", ylabel="y (mm)")

    survey = period.survey(copies_um[None], SCALES)
    for name in "seen_once", "blind", "ambiguous":
        robust.plot(SCALES, 100 * getattr(survey, name)[0], label=name.replace("_", " "))
    if span := period.scale_range(copies_um):
        robust.axvspan(*span, color="0.9", label=f"robustness {span[1] / span[0]:.3f}")
    robust.set_yscale("symlog", linthresh=0.01)
    robust.yaxis.set_major_formatter("{x:g}")
    robust.set(xlabel="scale of the pattern", ylabel="share of the field (%)", ylim=(-0.001, 100))
    robust.set(title="Under a magnification error")
    robust.legend(ncols=2, loc="upper center")
    return figure


def plot_mask(
    levels: Levels, doe: Doe, settings: DoeSettings, ideal: MaskPerformance, flawed: MaskPerformance
) -> Figure:
    """A detail of the heights, the far field, and each spot against its target."""
    figure = Figure(figsize=(15, 4.4), layout="constrained")
    heights, far, spots = figure.subplots(1, 3)
    detail = levels[:_DETAIL_PX, :_DETAIL_PX] * settings.level_height_um
    side_mm, half_mm = len(detail) * settings.pixel_um / 1e3, settings.far_field_um / 2e3
    image = heights.imshow(detail, cmap="gray", extent=(0, side_mm, side_mm, 0))
    figure.colorbar(image, label="height (µm)")
    image = far.imshow(
        np.maximum(ideal.overview, 1e-6),
        cmap="magma",
        norm="log",
        extent=(-half_mm, half_mm, half_mm, -half_mm),
    )
    figure.colorbar(image, label="share of the light")
    far.plot(*np.array(doe.spots_um).T[::-1] / 1e3, "o", color="cyan", fillstyle="none", mew=0.7)
    heights.set(title="A corner of the mask", xlabel="x (mm)", ylabel="y (mm)")
    far.set(title="Far field, with the wanted spots ringed", xlabel="x (mm)", ylabel="y (mm)")

    targets = np.array(doe.weights) / sum(doe.weights)
    for name, performance in (("as designed", ideal), ("with the height error", flawed)):
        errors = performance.spot_shares / performance.efficiency / targets - 1
        label = f"{name}: {performance.efficiency:.1%} efficient"
        spots.plot(np.arange(1, len(targets) + 1), 100 * errors, "o", label=label)
    spots.axhline(0, color="0.7", zorder=0)
    spots.xaxis.set_major_locator(ticker.MaxNLocator(integer=True))
    spots.set(title="Intensity against its target", xlabel="spot", ylabel="error (%)")
    spots.legend()
    return figure


def plot_density(table: pd.DataFrame, specimen: str) -> Figure:
    """The error against the L1 weight for each density, and against density."""
    figure = Figure(figsize=(11, 4.4), layout="constrained")
    by_weight, by_density = figure.subplots(1, 2, sharey=True)
    groups = table.groupby("density_per_mm2")
    shades = colormaps["viridis"](np.linspace(0, 0.9, len(groups)))
    for (density, rows), shade in zip(groups, shades, strict=True):
        by_weight.plot(
            rows["l1"], rows["nrmse"], "o-", color=shade, label=f"{float(f'{density:.3g}'):g} / mm²"
        )
    by_weight.set_xscale("log" if table["l1"].min() > 0 else "linear")
    by_weight.set(xlabel="L1 weight (1 is the default)", ylabel="relative error (nrmse)")
    by_weight.set(title=f"Sweep of the L1 weight: {specimen}", ylim=(0, None))
    figure.legend(*by_weight.get_legend_handles_labels(), loc="outside left center")
    best = table.loc[groups["nrmse"].idxmin()]
    by_density.plot(best["density_per_mm2"], best["nrmse"], "o-", label="best weight")
    if len(usual := table[table["l1"] == 1]):
        by_density.plot(usual["density_per_mm2"], usual["nrmse"], "x--", label="default weight")
    by_density.set(xlabel="objects per mm² of the sample", xscale="log", title="Rising density")
    by_density.legend()
    return figure
