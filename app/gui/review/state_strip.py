"""A row for each animal over time: its states, its pumps, and the places to check."""

import numpy as np
from matplotlib.ticker import MaxNLocator
from qtpy.QtCore import QPointF, QRect, QRectF, Qt, Signal  # type: ignore[attr-defined]
from qtpy.QtGui import QColor, QMouseEvent, QPainter, QPaintEvent, QPixmap, QWheelEvent
from qtpy.QtWidgets import QAbstractSlider, QScrollBar, QSizePolicy

from gapless.app.gui.plots import EVENT_COLOURS, INK, PAPER, PARTIAL_COLOUR, to_pixmap
from gapless.app.review.experiment import Experiment
from gapless.app.review.snapshot import PARTIAL, STATES, ResultsSnapshot
from gapless.tracking.styling import track_colour

_COLOURS = {
    "forward": "#3d5f80",
    "backward": "#d0702e",
    "paused": "#7d838c",
    "turning": "#9a74c9",
    "seen": "#39414b",
    "touching": "#55c4a6",
    PARTIAL: PARTIAL_COLOUR,
    "not seen": "#5c2a30",
}
_CHECK_COLOUR, _PUMP_COLOUR = "#ffd23f", "#e8e8e8"
_IDS_PX, _RULER_PX, _ROW_PX, _KEY_PX, _MARGIN_PX, _DRAG_PX = 34, 20, 14, 18, 12, 4
_TOUCHING_PX, _SCREEN_PX_PER_ROW, _FEWEST_IN_VIEW = 3, 115, 10


class StateStrip(QAbstractSlider):
    """Its value is the frame in view. Frames lie evenly, so waits between bursts take no room."""

    chosen = Signal(int)
    """The track ID whose row was clicked."""
    paired = Signal(int)
    """The same with Shift."""
    ranged = Signal(int, int)
    """The indices of the first and the last frame that were dragged over."""

    def __init__(self) -> None:
        super().__init__()
        self.setOrientation(Qt.Orientation.Horizontal)
        self.setAccessibleName("Frame")
        self.setToolTip(
            "Click or drag the times to move. Click a row to go to that animal, or drag along "
            "the rows to select a range. Ctrl-wheel zooms"
        )
        self.setFocusPolicy(Qt.FocusPolicy.ClickFocus)
        self.setSizePolicy(QSizePolicy.Policy.Expanding, QSizePolicy.Policy.Expanding)
        self.rows = QScrollBar(Qt.Orientation.Vertical)
        self.rows.setStyleSheet("QScrollBar { margin: 0; } ::add-line, ::sub-line { height: 0; }")
        self.rows.valueChanged.connect(self.update)
        self._experiment: Experiment | None = None
        self._snapshot: ResultsSnapshot | None = None
        self._picked: int | None = None
        self._range: tuple[int, int] | None = None
        self._in_view = 0.0, 1.0  # from the first frame's left edge to the last one's right
        self._pressed = QPointF()
        self._dragged = False
        self._painted: tuple[object, QPixmap] = None, QPixmap()

    def show_experiment(self, experiment: Experiment) -> None:
        self._experiment, self._snapshot, self._in_view = experiment, None, (0, len(experiment))
        self.blockSignals(True)
        self.setMaximum(len(experiment) - 1)
        self.blockSignals(False)
        tracked = experiment.results and not experiment.results.notice
        rows = (
            max(self.screen().availableSize().height() // _SCREEN_PX_PER_ROW, 1) if tracked else 1
        )
        self.setMinimumHeight(_RULER_PX + rows * _ROW_PX + _KEY_PX)

    def show_state(
        self,
        index: int,
        snapshot: ResultsSnapshot | None,
        picked: int | None,
        selected: tuple[int, int] | None,
    ) -> None:
        """Bring the frame and the chosen animal into view when they change."""
        before = self.value(), self._snapshot, self._picked, self._range
        particles = snapshot.particles.tolist() if snapshot else []
        self.rows.setMaximum(max(len(particles) - self._row_count, 0))
        self.rows.setPageStep(self._row_count)
        self.rows.setVisible(self.rows.maximum() > 0)
        if picked != self._picked and picked in particles:
            row = particles.index(picked)
            if not 0 <= row - self.rows.value() < self._row_count:
                self.rows.setValue(row - self._row_count // 2)
        first, after = self._in_view
        if index != self.value() and not first <= index + 0.5 <= after:
            self._look(index - (after - first) / 10, after - first)
        self._snapshot, self._picked, self._range = snapshot, picked, selected
        self.blockSignals(True)
        self.setValue(index)
        self.blockSignals(False)
        if before != (index, snapshot, picked, selected):
            self.update()

    def place_of(self, index: float, row: int = 0) -> QPointF:
        """The middle of a frame in an animal's row."""
        first, after = self._in_view
        x = _IDS_PX + (index + 0.5 - first) / (after - first) * self._width_px
        return QPointF(x, _RULER_PX + (row - self.rows.value() + 0.5) * _ROW_PX)

    def mousePressEvent(self, event: QMouseEvent) -> None:  # noqa: N802
        self._pressed, self._dragged = event.position(), False
        self.mouseMoveEvent(event)

    def mouseMoveEvent(self, event: QMouseEvent) -> None:  # noqa: N802
        x, pressed = event.position().x(), self._pressed
        if pressed.y() < _RULER_PX:
            self.setValue(self._index_at(x))
        elif self._dragged or abs(x - pressed.x()) > _DRAG_PX:
            self._dragged = True
            self.ranged.emit(*sorted(map(self._index_at, (pressed.x(), x))))

    def mouseReleaseEvent(self, event: QMouseEvent) -> None:  # noqa: N802
        x, row = self._pressed.x(), int((self._pressed.y() - _RULER_PX) // _ROW_PX)
        if self._dragged or row < 0:
            return
        if x >= _IDS_PX:
            self.setValue(self._index_at(x))
        if self._snapshot and row < min(self._row_count, len(self._snapshot.particles)):
            shift = event.modifiers() & Qt.KeyboardModifier.ShiftModifier
            (self.paired if shift else self.chosen).emit(
                int(self._snapshot.particles[row + self.rows.value()])
            )

    def wheelEvent(self, event: QWheelEvent) -> None:  # noqa: N802
        notches = event.angleDelta().y() / 120
        if not event.modifiers() & Qt.KeyboardModifier.ControlModifier:
            self.rows.event(event)
            return
        (first, after), share = self._in_view, (event.position().x() - _IDS_PX) / self._width_px
        count = min(max((after - first) / 1.3**notches, _FEWEST_IN_VIEW), self.maximum() + 1)
        self._look(first + share * (after - first - count), count)

    def paintEvent(self, event: QPaintEvent) -> None:  # noqa: N802
        if self._experiment is None:
            return
        scale = self.devicePixelRatioF()
        state = (self._experiment, self._snapshot, self._in_view, self.rows.value(), self.size())
        if self._painted[0] != (state, scale):  # playing moves only the line
            self._painted = (state, scale), self._ground(self._experiment, scale)
        bottom = self.height() - _KEY_PX
        with QPainter(self) as painter:
            painter.drawPixmap(0, 0, self._painted[1])
            painter.setClipRect(0, 0, self.width(), bottom)
            particles = self._snapshot.particles.tolist() if self._snapshot else []
            if self._picked in particles:
                top = self.place_of(0, particles.index(self._picked)).y() - _ROW_PX / 2
                if _RULER_PX <= top < _RULER_PX + self._row_count * _ROW_PX:
                    painter.setPen(QColor("white"))
                    painter.drawRect(QRectF(1, top, _IDS_PX + self._width_px - 1, _ROW_PX - 1))
            painter.setClipRect(_IDS_PX, 0, self._width_px, bottom)
            if self._range:
                band = self._band(*self._range, -1, bottom + 1)
                painter.fillRect(band, QColor(255, 255, 255, 35))
                painter.setPen(QColor(INK))
                painter.drawRect(band)
            x = self.place_of(self.value()).x()
            painter.fillRect(QRectF(x - 1, 0, 2, bottom), QColor("white"))

    @property
    def _width_px(self) -> int:
        return max(self.width() - _IDS_PX - _MARGIN_PX, 1)

    @property
    def _row_count(self) -> int:
        return max((self.height() - _RULER_PX - _KEY_PX) // _ROW_PX, 1)

    def _index_at(self, x: float) -> int:
        return int(
            np.interp(x - _IDS_PX, (0, self._width_px), self._in_view).clip(0, self.maximum())
        )

    def _look(self, first: float, count: float) -> None:
        first = min(max(first, 0), self.maximum() + 1 - count)
        self._in_view = first, first + count
        self.update()

    def _band(self, first: int, last: int, top: float, height: float) -> QRectF:
        left, right = (self.place_of(edge).x() for edge in (first - 0.5, last + 0.5))
        return QRectF(left, top, max(right - left, 2), height)

    def _ground(self, experiment: Experiment, scale: float) -> QPixmap:
        pixmap, font = QPixmap(self.size() * scale), self.font()
        pixmap.setDevicePixelRatio(scale)
        pixmap.fill(QColor(PAPER))
        font.setPixelSize(11)
        keys = {}
        with QPainter(pixmap) as painter:
            painter.setFont(font)
            self._paint_times(painter, experiment)
            if self._snapshot:
                keys = self._paint_rows(painter, experiment, self._snapshot)
            self._paint_key(
                painter, keys | {span.kind: EVENT_COLOURS[span.kind] for span in experiment.spans}
            )
        return pixmap

    def _paint_times(self, painter: QPainter, experiment: Experiment) -> None:
        times_s, free_from = experiment.times_s, 0.0
        indices = np.arange(len(times_s))
        first_s, last_s = np.interp(np.subtract(self._in_view, 0.5), indices, times_s)
        painter.setPen(QColor(INK))
        ticks_s = MaxNLocator(max(self._width_px // 80, 1), steps=[1, 2, 5]).tick_values(
            first_s, last_s
        )
        for t_s in (each for each in ticks_s if first_s <= each <= last_s):
            x, text = self.place_of(np.interp(t_s, times_s, indices)).x(), f"{t_s:.6g} s"
            end = x + 3 + painter.fontMetrics().horizontalAdvance(text)
            if x >= free_from and end < self.width():
                painter.drawLine(QPointF(x, 3), QPointF(x, _RULER_PX - 6))
                painter.drawText(QPointF(x + 3, 12), text)
                free_from = end + 8
        painter.setClipRect(_IDS_PX, 0, self._width_px, self.height())
        for span in experiment.spans:
            band = self._band(span.first, span.last, _RULER_PX - 5, 4)
            painter.fillRect(band, QColor(EVENT_COLOURS[span.kind]))
        painter.setClipping(False)

    def _paint_rows(
        self, painter: QPainter, experiment: Experiment, snapshot: ResultsSnapshot
    ) -> dict[str, str]:
        """Return the names and colours of what these results have."""
        shown = slice(self.rows.value(), self.rows.value() + self._row_count)
        rows = {particle: shown.start + n for n, particle in enumerate(snapshot.particles[shown])}
        colours = [*(QColor(_COLOURS[name]) for name in (*STATES, "touching")), QColor(PAPER)]
        palette = np.array([(c.red(), c.green(), c.blue()) for c in colours], np.uint8)
        # Where frames share a pixel the rarer state shows, so that no brief one is missed.
        columns = np.linspace(*self._in_view, self._width_px, endpoint=False).astype(int)
        states, touching = (
            np.maximum.reduceat(each[shown, : int(np.ceil(self._in_view[1]))], columns, axis=1)
            for each in (snapshot.states, snapshot.touching)
        )
        pixels = palette[states][:, None].repeat(_ROW_PX - 2, axis=1)
        for (particle, row), own, touches in zip(rows.items(), pixels, touching, strict=True):
            top = round(self.place_of(0, row).y() - _ROW_PX / 2)
            own[-_TOUCHING_PX:, touches] = palette[-2]
            painter.drawPixmap(_IDS_PX, top + 1, to_pixmap(own))
            painter.setPen(QColor(track_colour(particle)))
            right = Qt.AlignmentFlag.AlignRight | Qt.AlignmentFlag.AlignVCenter
            painter.drawText(QRect(0, top, _IDS_PX - 5, _ROW_PX), right, str(particle))
        painter.setClipRect(_IDS_PX, 0, self._width_px, self.height())
        pumps = snapshot.pumps[snapshot.pumps["particle"].isin(rows)]
        for particle, index in zip(
            pumps["particle"], experiment.indices(pumps["frame"]), strict=True
        ):
            middle = self.place_of(index, rows[particle])
            painter.fillRect(QRectF(middle.x(), middle.y() - 4, 1, 8), QColor(_PUMP_COLOUR))
        painter.setRenderHint(QPainter.RenderHint.Antialiasing)
        for check in snapshot.checks:
            first, last = experiment.indices([check.frame, check.last_frame or check.frame])
            for row in (rows[each] for each in (check.particle, check.other) if each in rows):
                middle = self.place_of(first, row)
                if last > first:
                    painter.fillRect(
                        self._band(first, last, middle.y() - 1, 2), QColor(_CHECK_COLOUR)
                    )
                _paint_diamond(painter, middle)
        painter.setClipping(False)
        present = [name for code, name in enumerate(STATES) if (snapshot.states == code).any()]
        present += ["touching"] if snapshot.touching.any() else []
        keys = {name: _COLOURS[name] for name in present}
        keys |= {"pump": _PUMP_COLOUR} if len(snapshot.pumps) else {}
        return keys | ({"to check": _CHECK_COLOUR} if snapshot.checks else {})

    def _paint_key(self, painter: QPainter, keys: dict[str, str]) -> None:
        x, y = float(_IDS_PX), self.height() - _KEY_PX / 2
        for name, colour in keys.items():
            if name == "to check":
                _paint_diamond(painter, QPointF(x + 4, y))
            else:
                painter.fillRect(QRectF(x, y - 4, 8, 8), QColor(colour))
            painter.setPen(QColor(INK))
            painter.drawText(QPointF(x + 12, y + 4), name)
            x += 24 + painter.fontMetrics().horizontalAdvance(name)


def _paint_diamond(painter: QPainter, middle: QPointF) -> None:
    painter.setPen(QColor(PAPER))
    painter.setBrush(QColor(_CHECK_COLOUR))
    painter.drawPolygon([middle + QPointF(*way) for way in ((0, -6), (6, 0), (0, 6), (-6, 0))])
