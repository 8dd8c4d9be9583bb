"""The small images and plots in the panel."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyqtgraph as pg
from matplotlib import colormaps
from numpy.typing import ArrayLike
from qtpy.QtCore import QObject, Qt, Signal  # type: ignore[attr-defined]
from qtpy.QtGui import QImage, QPixmap
from qtpy.QtWidgets import QLabel, QSizePolicy

from gapless.app.export.drawing import STIMULUS_COLOUR
from gapless.app.export.views import shades, white_level
from gapless.app.gui.input import ignore_stray_wheel
from gapless.app.gui.widgets import ACCENT
from gapless.app.viewing.images import Intensities
from gapless.drivers.aids import Exposure
from gapless.tracking.styling import track_colour

EVENT_COLOURS = {"stimulus": STIMULUS_COLOUR, "mark": "#ff8ac2", "change": "#b8bec6"}

PAPER, INK, PARTIAL_COLOUR = "#14161a", "#b8bec6", "#7a6f3a"


def to_pixmap(pixels: np.ndarray) -> QPixmap:
    """8-bit grey (y, x) or RGB (y, x, 3) pixels."""
    kind = QImage.Format.Format_RGB888 if pixels.ndim == 3 else QImage.Format.Format_Grayscale8
    height, width = pixels.shape[:2]
    data = pixels.tobytes()
    return QPixmap.fromImage(QImage(data, width, height, len(data) // height, kind).copy())


class CloseUp(QLabel):
    """The chosen animal, kept in the middle."""

    def __init__(self, side_px: int) -> None:
        super().__init__()
        self.setFixedSize(side_px, side_px)
        self.setAlignment(Qt.AlignmentFlag.AlignCenter)
        self.setWordWrap(True)
        self.setStyleSheet(f"QLabel {{ background: black; color: {INK}; }}")
        self.setToolTip("A close-up that follows the chosen animal")
        self._white: tuple[int | None, float] = None, 0.0
        self.show_animal(None, None)

    def show_animal(self, chosen: int | None, pixels: Intensities | None) -> None:
        if pixels is None:
            absent = "The animal is not\nin this frame"
            self.setText("Click an animal\nto follow it" if chosen is None else absent)
            return
        grey = (255 * shades(pixels, self._white_for(chosen, pixels))).astype(np.uint8)
        self.setPixmap(
            to_pixmap(grey).scaled(
                self.size(),
                Qt.AspectRatioMode.KeepAspectRatio,
                Qt.TransformationMode.SmoothTransformation,
            )
        )

    def _white_for(self, chosen: int | None, pixels: Intensities) -> float:
        """Suits each animal, but falls only slowly, so that a pump still shows as a flash."""
        before = 0.98 * self._white[1] if self._white[0] == chosen else 0.0
        self._white = chosen, max(before, white_level([pixels[::2, ::2]]), 1.0)
        return self._white[1]


def _plot(tip: str, x_label: str) -> Any:
    plot = pg.PlotWidget(background=PAPER, enableMenu=False)
    plot.setToolTip(tip)
    plot.setMinimumSize(120, 90)
    plot.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Ignored)
    plot.hideButtons()
    plot.setMouseEnabled(x=False, y=False)
    for side in ("left", "bottom"):
        plot.getAxis(side).setTextPen(INK)
        plot.getAxis(side).setStyle(maxTickLevel=1, tickLength=3)
        plot.getAxis(side).enableAutoSIPrefix(False)
    plot.setLabel("bottom", x_label)
    plot.getPlotItem().layout.setContentsMargins(2, 4, 2, 4)
    return plot


class Histogram:
    """The share of pixels at each brightness, on a log scale, since nearly all are dark."""

    _DECADES = 6

    def __init__(self) -> None:
        self.widget = _plot("The share of pixels at each brightness, on a log scale", "Counts")
        self.widget.hideAxis("left")
        self.widget.setRange(xRange=(0, 256), yRange=(0, self._DECADES))
        self._bars = pg.PlotCurveItem(fillLevel=0, brush=ACCENT, pen=ACCENT)
        self.widget.addItem(self._bars)

    def show(self, exposure: Exposure) -> None:
        heights = np.log10(np.maximum(exposure.shares * 10**self._DECADES, 1))
        self._bars.setData(exposure.edges, heights, stepMode="center")
        self.widget.setXRange(0, exposure.edges[-1])


class TracePlot(QObject):
    """One animal's speed or calcium over time, with its pumps and a line at the frame in view."""

    clicked = Signal(float, bool)
    """The time in s, and whether Ctrl was held."""

    def __init__(self, tip: str) -> None:
        super().__init__()
        self.widget = _plot(tip, "Time (s)")
        self._curve = pg.PlotCurveItem(pen=ACCENT, connect="finite")
        self._pumps = pg.ScatterPlotItem(symbol="t", size=8, brush="#ffb347", pen=None)
        self._now = pg.InfiniteLine(pen="#e8e8e8")
        self._now.hide()
        self._label = ""
        self._kymograph = pg.ImageItem()
        self._kymograph.setLookupTable(colormaps["coolwarm"](np.arange(256), bytes=True)[:, :3])
        self._events: list[Any] = []
        self._partial: list[Any] = []
        self._fixed_times = False
        for item in (self._kymograph, self._curve, self._pumps):
            self.widget.addItem(item)
        self.widget.addItem(self._now, ignoreBounds=True)
        self.widget.scene().sigMouseClicked.connect(self._on_click)

    def show(
        self, label: str, times_s: ArrayLike, values: ArrayLike, pumps_s: Sequence[float] = ()
    ) -> None:
        times_s, values = np.asarray(times_s, float), np.asarray(values, float)
        self._kymograph.hide()
        known = values[np.isfinite(values)]
        self._name_axis(label, numbered=len(known) > 0)
        low, high = known.min(initial=0), known.max(initial=0)
        high = high + 0.15 * (high - low) if high > low else 1
        self._curve.setData(times_s, values)
        self._pumps.setData(list(pumps_s), [high] * len(pumps_s))
        self.widget.setYRange(low, high)
        if not self._fixed_times:
            self.widget.setXRange(*((times_s[0], times_s[-1]) if len(times_s) > 1 else (0, 1)))

    def colour_for(self, particle: int | None) -> None:
        self._curve.setPen(ACCENT if particle is None else track_colour(particle))

    def show_kymograph(self, label: str, values: np.ndarray, first_s: float, last_s: float) -> None:
        """Signed values shaped (time, place), the first place at the top. NaN is left blank."""
        self.show(label, [], [])
        if len(known := np.abs(values[np.isfinite(values)])):
            reach = max(float(np.percentile(known, 98)), 1e-6)
            self._kymograph.setImage(values[:, ::-1], levels=(-reach, reach), axisOrder="col-major")
            self._kymograph.setRect(first_s, 0, last_s - first_s, 1)
            self._kymograph.show()

    def fix_times(self, first_s: float, last_s: float) -> None:
        """Keep the time axis from one trace to the next, and let the user zoom into it."""
        if not self._fixed_times:
            self._fixed_times = True
            self.widget.setMouseEnabled(x=True, y=False)
            ignore_stray_wheel(self.widget, self.widget.viewport())
        margin_s = 0.01 * (last_s - first_s) or 0.5
        self.widget.setLimits(xMin=first_s - margin_s, xMax=last_s + margin_s)
        self.widget.setXRange(first_s - margin_s, last_s + margin_s)

    @property
    def width_s(self) -> float:
        return float(np.ptp(self.widget.viewRange()[0]))

    def show_events(self, events: Sequence[tuple[float, float, str]]) -> None:
        """Shade from each start to its end, in s, in the colour of its kind."""
        self._shade(self._events, [(*span_s, EVENT_COLOURS[kind]) for *span_s, kind in events])

    def show_partial(self, spans_s: Sequence[tuple[float, float]]) -> None:
        """Shade the times at which the animal is partly out of view, and so is not measured."""
        self._shade(self._partial, [(*span_s, PARTIAL_COLOUR) for span_s in spans_s])

    def _shade(self, bands: list[Any], spans: Sequence[tuple[Any, ...]]) -> None:
        """Replace `bands` by one for each start, end and colour."""
        while bands:
            self.widget.removeItem(bands.pop())
        for *span_s, colour in spans:
            band = pg.LinearRegionItem(
                span_s, movable=False, brush=colour + "40", pen=colour + "90"
            )
            bands.append(band)
            self.widget.addItem(band, ignoreBounds=True)

    def _name_axis(self, label: str, *, numbered: bool) -> None:
        axis = self.widget.getAxis("left")
        if axis.style["showValues"] != numbered:
            axis.setStyle(showValues=numbered)
            axis.setTicks(None if numbered else [])
        if label != self._label:
            self._label = label
            self.widget.setLabel("left", label)

    def mark_time(self, t_s: float) -> None:
        self._now.setValue(t_s)
        self._now.show()

    def _on_click(self, event: Any) -> None:
        t_s = self.widget.getViewBox().mapSceneToView(event.scenePos()).x()
        self.clicked.emit(t_s, bool(event.modifiers() & Qt.KeyboardModifier.ControlModifier))
