"""The sensors' raw images in their places, each under its camera's name."""

from collections.abc import Sequence
from itertools import compress

from qtpy.QtCore import QPointF, QRectF, Qt, Signal  # type: ignore[attr-defined]
from qtpy.QtGui import QColor, QImage, QMouseEvent, QPainter, QPaintEvent, QPen
from qtpy.QtWidgets import QWidget

from gapless.app.characterization.gauges import Reading
from gapless.app.gui.widgets import ACCENT

_GAP_PX, _LINE_PX = 6, 18
_NAME_GROUND = QColor(0, 0, 0, 170)


class TileMap(QWidget):
    """While `editable`, a click chooses a tile, and a drag onto another exchanges the two."""

    exchanged = Signal(int, int)
    """Their places, row by row."""

    def __init__(self, parent: QWidget) -> None:
        super().__init__(parent)
        self.chosen: int | None = None
        self.editable = False
        self._reading: Reading | None = None
        self._captions: Sequence[tuple[str, str]] = ()
        self.setAccessibleName("Raw tiles")
        self.setAttribute(Qt.WidgetAttribute.WA_NoMousePropagation)
        self.hide()

    @property
    def names(self) -> list[str]:
        """Of the tiles that are shown, row by row."""
        return self._reading.names if self._reading else []

    def show_reading(
        self, reading: Reading | None, captions: Sequence[tuple[str, str]] = ()
    ) -> None:
        """A caption is a text and the colour behind it."""
        if (reading, captions) != (self._reading, self._captions):
            self._reading, self._captions = reading, captions
            if reading is None or (self.chosen or 0) >= len(reading.names):
                self.chosen = None
            self.update()

    def cell(self, place: int) -> QRectF:
        assert self._reading is not None
        rows, columns, pixels_down, pixels_across = self._reading.optics.frame_shape
        scale = min(self.height() / (rows * pixels_down), self.width() / (columns * pixels_across))
        height, width = scale * pixels_down, scale * pixels_across
        row, column = divmod(place, columns)
        top = (self.height() - rows * height + _GAP_PX) / 2 + row * height
        left = (self.width() - columns * width + _GAP_PX) / 2 + column * width
        return QRectF(left, top, width - _GAP_PX, height - _GAP_PX)

    def paintEvent(self, event: QPaintEvent) -> None:  # noqa: N802
        with QPainter(self) as painter:
            painter.fillRect(self.rect(), self.palette().window())
            if self._reading is None:
                text = "The sensors appear here soon after the cameras go live."
                painter.drawText(self.rect(), Qt.AlignmentFlag.AlignCenter, text)
                return
            painter.setRenderHint(QPainter.RenderHint.SmoothPixmapTransform)
            for place in range(len(self.names)):
                self._paint_tile(painter, self._reading, place)

    def mousePressEvent(self, event: QMouseEvent) -> None:  # noqa: N802
        if self.editable:
            self.chosen = self._place_at(event.position())
            self.update()

    def mouseReleaseEvent(self, event: QMouseEvent) -> None:  # noqa: N802
        other = self._place_at(event.position())
        if self.editable and self.chosen is not None and other not in (None, self.chosen):
            self.exchanged.emit(self.chosen, other)
            self.chosen = other

    def _paint_tile(self, painter: QPainter, reading: Reading, place: int) -> None:
        cell, pixels = self.cell(place), reading.thumbnails[place]
        height, width = pixels.shape
        grey = QImage.Format.Format_Grayscale8
        painter.drawImage(cell, QImage(pixels.tobytes(), width, height, width, grey))
        flips = "".join(compress((" ↕", " ↔"), reading.flips[place]))
        name = painter.fontMetrics().elidedText(
            reading.names[place] + flips, Qt.TextElideMode.ElideMiddle, int(cell.width()) - 10
        )
        name_px = painter.fontMetrics().horizontalAdvance(name) + 10
        strips = [(QRectF(cell.left(), cell.top(), name_px, _LINE_PX), name, _NAME_GROUND)]
        for text, colour in self._captions[place : place + 1]:
            foot = QRectF(cell.left(), cell.bottom() - _LINE_PX, cell.width(), _LINE_PX)
            strips.append((foot, text, QColor(colour)))
        painter.setPen(QColor("white"))
        for strip, text, ground in strips:
            painter.fillRect(strip, ground)
            painter.drawText(strip, Qt.AlignmentFlag.AlignCenter, text)
        if self.editable and place == self.chosen:
            painter.setPen(QPen(QColor(ACCENT), 2))
            painter.drawRect(cell.adjusted(1, 1, -1, -1))

    def _place_at(self, point: QPointF) -> int | None:
        places = range(len(self.names))
        return next((place for place in places if self.cell(place).contains(point)), None)
