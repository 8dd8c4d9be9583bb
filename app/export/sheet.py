"""A page as wide as a journal's two columns, with lettered panels and images that have a scale."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from string import ascii_lowercase
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import NDArray

from gapless.app.export import views
from gapless.app.export.drawing import round_length
from gapless.optics import Grid

WIDTH_MM, TEXT_PT = 180.0, 6.5
GROUND = {"facecolor": "black", "alpha": 0.6, "linewidth": 0, "pad": 0.5}
"""Behind white text, where an animal may lie."""


@dataclass
class Sheet:
    """A figure on which things are placed in millimetres from the top left corner."""

    height_mm: float
    letters: Iterator[str] = field(default_factory=lambda: iter(ascii_lowercase))

    def __post_init__(self) -> None:
        self.figure = Figure(figsize=(WIDTH_MM / 25.4, self.height_mm / 25.4))

    def axes(self, left_mm: float, top_mm: float, width_mm: float, height_mm: float) -> Axes:
        x, y = self._shares(left_mm, top_mm + height_mm)
        return self.figure.add_axes((x, y, width_mm / WIDTH_MM, height_mm / self.height_mm))

    def title(self, left_mm: float, above_mm: float, text: str) -> None:
        """The next letter, and a title beside it."""
        letter = next(self.letters)
        self.figure.text(*self._shares(left_mm, above_mm - 1.3), letter, size=9, weight="bold")
        self.figure.text(*self._shares(left_mm + 4, above_mm - 1.3), text, size=7)

    def _shares(self, x_mm: float, y_mm: float) -> tuple[float, float]:
        return x_mm / WIDTH_MM, 1 - y_mm / self.height_mm


def show(axes: Axes, pixels: NDArray[Any], view: Grid) -> None:
    """Shades from 0 to 1, or RGB, on axes that count in sample µm."""
    top, left, bottom, right = views.extent_um(view)
    style: Any = {"cmap": "gray", "vmin": 0, "vmax": 1, "aspect": "auto", "interpolation": "none"}
    axes.imshow(pixels, extent=(left, right, bottom, top), **style)
    axes.set(xticks=[], yticks=[], autoscale_on=False)
    axes.spines[:].set_visible(False)


def scale_bar(axes: Axes, share: float = 0.22, size: float = 6) -> None:
    width_um = np.ptp(axes.get_xlim())
    length_um, label = round_length(share * width_um)
    ends, height = [0.95 - length_um / width_um, 0.95], 0.05 * np.divide(*axes.bbox.size)
    for colour, width in (("k", 2.3), ("w", 1.3)):  # so that it shows on a bright plate too
        axes.plot(
            ends, [height] * 2, colour, lw=width, solid_capstyle="butt", transform=axes.transAxes
        )
    axes.annotate(
        label, (0.95, height), (0, 1.5), "axes fraction", "offset points",
        ha="right", va="bottom", color="w", size=size, bbox=GROUND,
    )  # fmt: skip


def time_axis(axes: Axes) -> None:
    axes.set_xlabel("time (s)", labelpad=1, size=TEXT_PT)
    axes.tick_params(labelsize=TEXT_PT, width=0.5, length=2)
    axes.spines[:].set_linewidth(0.5)


def write(axes: Axes, x: float, y: float, text: str, size: float = TEXT_PT, **style: Any) -> None:
    axes.text(x, y, text, transform=axes.transAxes, size=size, **style)
