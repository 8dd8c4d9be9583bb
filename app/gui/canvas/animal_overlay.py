"""The animals' midlines and track IDs, drawn alike at every zoom."""

from functools import lru_cache

import numpy as np
from napari import Viewer
from numpy.typing import NDArray
from qtpy.QtCore import QEvent, QObject, QPointF, Qt
from qtpy.QtGui import (
    QColor,
    QFont,
    QImage,
    QPainter,
    QPainterPath,
    QPaintEvent,
    QPen,
    QPolygonF,
    QResizeEvent,
)
from qtpy.QtWidgets import QWidget

from gapless.app.gui.canvas.layers import OwnedLayer, as_displayed
from gapless.app.viewing.marks import Marks
from gapless.tracking.styling import track_colour

_Floats = NDArray[np.float64]

_LIFT_PX, _ID_PX, _EDGE_PX = 17, 12, 2
_MARGIN_PX, _CORNER_PX = 22, 7
_FREE = 2.0  # half-sizes of a label, beyond which nothing is in its way
_EDGE = QColor(0, 0, 0, 150)


class AnimalOverlay(QWidget):
    """Each animal's midline, head and track ID, edged in black to be legible on any ground.

    Qt paints it over the canvas. As a layer's text, the IDs would be shaded afresh with every
    image, which in software OpenGL costs as much as all the rest.
    """

    def __init__(self, viewer: Viewer, surface: QWidget, shown_with: OwnedLayer) -> None:
        super().__init__(surface)
        self.marks = Marks()
        self._picked: tuple[int | None, int | None] = None, None
        self._viewer, self._shown_with = viewer, shown_with
        self.setAttribute(Qt.WidgetAttribute.WA_TransparentForMouseEvents)
        surface.installEventFilter(self)
        self.resize(surface.size())
        self.show()
        self._drawn_for: tuple[object, ...] = ()

    def follow(self, marks: Marks, picked: tuple[int | None, int | None]) -> None:
        """Repaint if the marks, the chosen animal and the other, or the view have changed."""
        self.marks, self._picked, camera = marks, picked, self._viewer.scene.camera
        state = (marks, picked, camera.center, camera.zoom, self._viewer.dims.order, self._wanted())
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
        offsets_um = as_displayed(self._viewer, self.marks.bodies_um()) - camera.center[-2:]
        bodies = offsets_um * signs * camera.zoom + size / 2
        seen = ((bodies > -_LIFT_PX) & (bodies < size + _LIFT_PX)).all(axis=2).any(axis=1)
        animals = list(zip(self.marks.particles[seen].tolist(), bodies[seen, :, ::-1], strict=True))
        animals.sort(key=lambda animal: animal[0] in self._picked)
        with QPainter(self) as painter:
            painter.setRenderHint(QPainter.RenderHint.Antialiasing)
            if self.marks.midlines_um is not None:
                for particle, body in animals:
                    _paint_body(painter, body, track_colour(particle), particle in self._picked)
            self._paint_labels(painter, animals)

    def _paint_labels(self, painter: QPainter, animals: list[tuple[int, _Floats]]) -> None:
        size_px = np.array((self.width(), self.height()), float)
        points = np.array([body[::2] for _, body in animals])
        places = np.reshape([body[0] for _, body in animals], (-1, 2)) - (0, _LIFT_PX)
        for row, (particle, body) in enumerate(animals):
            if particle in self._picked:
                _paint_corners(painter, body, "white" if particle == self._picked[0] else "gray")
            label = _label(particle, particle in self._picked, self.devicePixelRatioF())
            half = label.deviceIndependentSize() / 2
            if self.marks.midlines_um is not None:
                taken = np.vstack([places[:row], np.delete(points, row, axis=0).reshape(-1, 2)])
                places[row] = _label_place(
                    body, np.array((half.width(), half.height())), taken, size_px
                )
            x, y = places[row].tolist()
            painter.drawImage(round(x - half.width()), round(y - half.height()), label)

    def _wanted(self) -> bool:
        flat = self._viewer.dims.ndisplay == 2 and not self._viewer.canvas.grid.enabled
        return flat and self._shown_with.present and self._shown_with.layer.visible


def _paint_body(painter: QPainter, body: _Floats, colour: str, picked: bool) -> None:
    """A line with a dot at the head, from points (x, y). A body of unknown shape is a ring."""
    head, extent_px = QPointF(*body[0]), float(np.ptp(body, axis=0).max())
    width_px = float(np.interp(extent_px, (15, 150), (1.0, 2.0))) + picked
    line = QPolygonF([QPointF(x, y) for x, y in body[:: 1 if extent_px > 40 else 3].tolist()])
    painter.setBrush(Qt.BrushStyle.NoBrush)
    for ink, wider_px in ((_EDGE, 1.5), (QColor(colour), 0)):
        painter.setPen(QPen(ink, width_px + wider_px))
        if extent_px:
            painter.drawPolyline(line)
        else:
            painter.drawEllipse(head, 4, 4)
    if extent_px:
        painter.setPen(QPen(_EDGE, 1))
        painter.setBrush(QColor(colour))
        painter.drawEllipse(head, 1.4 * width_px + 1.2, 1.4 * width_px + 1.2)


def _paint_corners(painter: QPainter, body: _Floats, colour: str) -> None:
    low, high = body.min(axis=0) - _MARGIN_PX, body.max(axis=0) + _MARGIN_PX
    for pen in (QPen(_EDGE, 3), QPen(QColor(colour), 1.3)):
        painter.setPen(pen)
        for x, across in ((low[0], _CORNER_PX), (high[0], -_CORNER_PX)):
            for y, down in ((low[1], _CORNER_PX), (high[1], -_CORNER_PX)):
                painter.drawPolyline([QPointF(x + across, y), QPointF(x, y), QPointF(x, y + down)])


def _label_place(body: _Floats, half_px: _Floats, taken: _Floats, size_px: _Floats) -> _Floats:
    """Ahead of the head, or behind the tail if that is more in view or freer of `taken`."""
    ends, inner = body[[0, -1]], body[[len(body) // 6, -1 - len(body) // 6]]
    if not (lengths := np.linalg.norm(ends - inner, axis=1, keepdims=True)).all():
        return np.asarray(body[0] - (0, _LIFT_PX))
    places = ends + (ends - inner) / lengths * (half_px + 7)
    room = (np.abs(places[:, None] - taken) / half_px).max(axis=2).min(axis=1, initial=_FREE)
    in_view = ((places > half_px) & (places < size_px - half_px)).all(axis=1)
    return np.asarray(places[(room + _FREE * in_view).argmax()])


@lru_cache(maxsize=4096)
def _label(particle: int, picked: bool, pixel_ratio: float) -> QImage:
    font, text, colour = QFont(), QPainterPath(), QColor(track_colour(particle))
    font.setPixelSize(_ID_PX)
    font.setBold(True)
    text.addText(0, 0, font, str(particle))
    edge_px = _EDGE_PX + picked
    box = text.boundingRect().adjusted(-edge_px, -edge_px, edge_px + 1, edge_px + 1)
    image = QImage((box.size() * pixel_ratio).toSize(), QImage.Format.Format_ARGB32_Premultiplied)
    image.setDevicePixelRatio(pixel_ratio)
    image.fill(colour if picked else Qt.GlobalColor.transparent)
    with QPainter(image) as painter:
        painter.setRenderHint(QPainter.RenderHint.Antialiasing)
        painter.translate(-box.topLeft().toPoint())
        if not picked:
            painter.strokePath(text, QPen(QColor("black"), 2 * _EDGE_PX))
        painter.setFont(font)
        painter.setPen(QColor("black") if picked else colour)
        painter.drawText(0, 0, str(particle))
    return image
