"""Trails, outlines and track IDs, drawn alike at every zoom."""

from functools import lru_cache

import numpy as np
from napari import Viewer
from napari.layers import Vectors
from numpy.typing import NDArray
from qtpy.QtCore import QEvent, QObject, Qt
from qtpy.QtGui import (
    QColor,
    QFont,
    QImage,
    QPainter,
    QPainterPath,
    QPaintEvent,
    QPen,
    QResizeEvent,
)
from qtpy.QtWidgets import QWidget

from gapless.app.export import particle_colour
from gapless.app.gui.canvas.layers import IN_SAMPLE, OwnedLayer, as_displayed
from gapless.app.viewing.marks import Marks

_Floats = NDArray[np.float64]

_LIFT_PX, _ID_PX, _EDGE_PX = 17, 12, 2


class LineLayer(OwnedLayer):
    """Straight pieces of line, `width_px` wide on the screen.

    A Tracks layer would add a time axis, and is rebuilt whole whenever a point is added.
    """

    def __init__(self, viewer: Viewer, name: str, width_px: float) -> None:
        super().__init__(viewer)
        self._name, self._width_px = name, width_px
        self._count = 0

    def show(self, segments_um: _Floats, colours: _Floats) -> None:
        """Draw pieces shaped (piece, start and end, y and x), with RGBA for all or for each."""
        if self.deleted:
            return
        count = len(segments_um)
        if self.layer is None:
            layer = Vectors(None, ndim=2, name=self._name, vector_style="line", **IN_SAMPLE)
            layer.opacity, layer.blending = 1.0, "translucent_no_depth"
            self.insert(layer)
        self._rescale()
        # Spare pieces of no length let the count vary without napari resizing its tables.
        if not count <= len(self.layer.data) <= 4 * count + 64:
            self.layer.data = np.zeros((count + count // 2, 2, 2))
        data = self.layer.data
        data[:count, 0] = segments_um[:, 0]
        data[:count, 1] = segments_um[:, 1] - segments_um[:, 0]
        data[count:, 0] = segments_um[0, 0] if count else 0
        data[count:, 1] = 0
        self.layer.edge_color[:count] = colours
        if count or self._count:
            self._redraw()
        self._count = count

    def _rescale(self) -> None:
        width_um = self._width_px / self._viewer.scene.camera.zoom
        if width_um != self.layer.edge_width:
            with self.layer.events.set_data.blocker():
                self.layer.edge_width = width_um


class IdOverlay(QWidget):
    """Each animal's track ID above it, edged in black so that it is legible on any ground.

    Qt paints it over the canvas. As a layer's text, the IDs would be shaded afresh with every
    image, which in software OpenGL costs as much as all the rest.
    """

    def __init__(self, viewer: Viewer, surface: QWidget, shown_with: OwnedLayer) -> None:
        super().__init__(surface)
        self.marks = Marks()
        self._viewer, self._shown_with = viewer, shown_with
        self.setAttribute(Qt.WidgetAttribute.WA_TransparentForMouseEvents)
        surface.installEventFilter(self)
        self.resize(surface.size())
        self.show()
        self._drawn_for: tuple[object, ...] = ()

    def follow(self, marks: Marks) -> None:
        """Repaint if the marks or the view have changed."""
        self.marks, camera = marks, self._viewer.scene.camera
        state = (self.marks, camera.center, camera.zoom, self._viewer.dims.order, self._wanted())
        if state != self._drawn_for:
            self._drawn_for = state
            self.update()

    def eventFilter(self, _: QObject, event: QEvent) -> bool:  # noqa: N802
        if isinstance(event, QResizeEvent):
            self.resize(event.size())
        return False

    def paintEvent(self, event: QPaintEvent) -> None:  # noqa: N802
        if not self._wanted():
            return
        camera, size = self._viewer.scene.camera, np.array((self.height(), self.width()))
        signs = [-1 if way in ("up", "left") else 1 for way in camera.orientation2d]
        offsets_um = as_displayed(self._viewer, self.marks.points_um) - camera.center[-2:]
        places = offsets_um * signs * camera.zoom + size / 2 - (_LIFT_PX, 0)
        seen = ((places > -_LIFT_PX) & (places < size + _LIFT_PX)).all(axis=1)
        with QPainter(self) as painter:
            for particle, (y, x) in zip(self.marks.particles[seen], places[seen], strict=True):
                label = _label(int(particle), self.devicePixelRatioF())
                half = label.deviceIndependentSize() / 2
                painter.drawImage(round(x - half.width()), round(y - half.height()), label)

    def _wanted(self) -> bool:
        flat = self._viewer.dims.ndisplay == 2 and not self._viewer.canvas.grid.enabled
        return flat and self._shown_with.present and self._shown_with.layer.visible


@lru_cache(maxsize=4096)
def _label(particle: int, pixel_ratio: float) -> QImage:
    font, text = QFont(), QPainterPath()
    font.setPixelSize(_ID_PX)
    text.addText(0, 0, font, str(particle))
    box = text.boundingRect().adjusted(-_EDGE_PX, -_EDGE_PX, _EDGE_PX + 1, _EDGE_PX + 1)
    image = QImage((box.size() * pixel_ratio).toSize(), QImage.Format.Format_ARGB32_Premultiplied)
    image.setDevicePixelRatio(pixel_ratio)
    image.fill(Qt.GlobalColor.transparent)
    with QPainter(image) as painter:
        painter.setRenderHint(QPainter.RenderHint.Antialiasing)
        painter.translate(-box.topLeft().toPoint())
        painter.strokePath(text, QPen(QColor("black"), 2 * _EDGE_PX))
        painter.setFont(font)
        painter.setPen(QColor(*particle_colour(particle)))
        painter.drawText(0, 0, str(particle))
    return image
