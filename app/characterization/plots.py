"""Maps and curves of a characterisation."""

import numpy as np
from matplotlib import colormaps, ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import NDArray

from gapless.app.characterization.result import Characterization

_MAPS = {
    "best_focus_um": "Best focus, with its tilt (µm)",
    "focal_shift_um": "Best focus without tilt (µm)",
    "depth_of_field_um": "Depth of field (µm)",
    "astigmatism_um": "Split between two foci (µm)",
    "resolution_um": "Resolution, full pitch (µm)",
}
_MOST_LABELS = 100
_LEAST_SPAN_UM = 2.0  # of a map's colours, so that noise does not look like a pattern


def plot_characterization(result: Characterization) -> Figure:
    """A map over the sensors for each figure, and sharpness along the middle row and column."""
    figure = Figure(figsize=(17, 8), layout="constrained")
    maps, curves = figure.subfigures(2, 1, squeeze=False, height_ratios=(3, 2)).flat
    maps.suptitle(" ".join(result.advice()), wrap=True)
    shape = result.instrument.frame_shape[:2]
    for axes, (name, title) in zip(maps.subplots(1, len(_MAPS)), _MAPS.items(), strict=True):
        _draw_map(axes, result.sensors[name].to_numpy(np.float64).reshape(shape), title)
    table = result.sharpness
    for axes, fixed, varied in zip(
        curves.subplots(1, 2), ("row", "column"), ("column", "row"), strict=True
    ):
        middle = table[fixed].quantile(0.5, interpolation="nearest")
        groups = table[table[fixed] == middle].groupby(varied)
        shades = colormaps["viridis"](np.linspace(0, 0.9, len(groups)))
        for (number, rows), shade in zip(groups, shades, strict=True):
            relative = rows["sharpness"] / rows["sharpness"].max()
            axes.plot(rows["z_um"], relative, ".-", color=shade, label=f"{varied} {number}")
        axes.set(title=f"Along {fixed} {middle}", xlabel="z (µm)", ylabel="relative sharpness")
        axes.legend(fontsize="small")
    return figure


def _draw_map(axes: Axes, values: NDArray[np.float64], title: str) -> None:
    image = axes.imshow(values, cmap="viridis")
    low, high = image.get_clim()
    margin = max(_LEAST_SPAN_UM - (high - low), 0) / 2
    low, high = low - margin, high + margin
    image.set_clim(low, high)
    axes.set(title=title, xlabel="column", ylabel="row")
    for axis in axes.xaxis, axes.yaxis:
        axis.set_major_locator(ticker.MaxNLocator(integer=True, min_n_ticks=1))
    if np.isnan(values).all():
        axes.text(0.5, 0.5, "not measured", ha="center", transform=axes.transAxes)
    elif values.size > _MOST_LABELS:
        axes.figure.colorbar(image)
    else:
        light_from = low + 0.55 * (high - low)
        for row, column in np.argwhere(np.isfinite(values)):
            value = values[row, column]
            ink = "black" if value > light_from else "white"
            axes.text(
                column, row, f"{value:z.1f}", ha="center", va="center", color=ink, size="small"
            )
