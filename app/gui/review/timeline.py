"""Scrubbing and playing, with the recording's events along the way."""

from collections.abc import Callable

from qtpy.QtCore import QRect, Qt
from qtpy.QtGui import QColor, QPainter, QPaintEvent
from qtpy.QtWidgets import QComboBox, QSlider, QStyle, QStyleOptionSlider

from gapless.app.gui.input import ignore_stray_wheel
from gapless.app.gui.plots import EVENT_COLOURS
from gapless.app.gui.widgets import Readout, button, column, row
from gapless.app.review.experiment import Experiment, Span
from gapless.app.review.session import ReviewSession

_SPEEDS = (0.1, 0.25, 1.0, 4.0)
_MARK_PX = 5
_MOST_IN_TIP = 20


class EventSlider(QSlider):
    """A slider over the frames, with a bar beneath it for each stimulus, mark and change."""

    def __init__(self) -> None:
        super().__init__(Qt.Orientation.Horizontal)
        self.spans: tuple[Span, ...] = ()
        self.setAccessibleName("Frame")
        self.setFixedHeight(16 + 2 * _MARK_PX)
        ignore_stray_wheel(self)
        self.show_spans(())

    def show_spans(self, spans: tuple[Span, ...]) -> None:
        self.spans = spans
        listed = [f"{span.t_s:.2f} s: {span.text}" for span in spans[:_MOST_IN_TIP]]
        self.setToolTip("\n".join(["Drag to move through time", *listed]))
        self.update()

    def bar_of(self, span: Span) -> QRect:
        options = QStyleOptionSlider()
        self.initStyleOption(options)
        parts = QStyle.ComplexControl.CC_Slider, options, QStyle.SubControl.SC_SliderHandle
        handle_px = self.style().subControlRect(*parts, self).width()
        left, right = (
            handle_px // 2
            + QStyle.sliderPositionFromValue(0, self.maximum(), index, self.width() - handle_px)
            for index in (span.first, span.last)
        )
        return QRect(left - 1, self.height() - _MARK_PX, right - left + 3, _MARK_PX)

    def paintEvent(self, event: QPaintEvent) -> None:  # noqa: N802
        super().paintEvent(event)
        with QPainter(self) as painter:
            for span in self.spans:
                painter.fillRect(self.bar_of(span), QColor(EVENT_COLOURS[span.kind]))


class Timeline:
    def __init__(self, session: ReviewSession, fit: Callable[[], None]) -> None:
        self._session = session
        self.back = button("◀", "The frame before", lambda: self._step(-1), "Left")
        self.play = button("Play", "Play or pause", self._play_or_pause, "Space")
        self.forward = button("▶", "The next frame", lambda: self._step(1), "Right")
        self.slider = EventSlider()
        self.slider.valueChanged.connect(self._scrub)
        self.speed = QComboBox()
        self.speed.setAccessibleName("Playing speed (×)")
        self.speed.setToolTip("How fast to play, as a multiple of real time")
        self.speed.addItems([f"{speed:g}×" for speed in _SPEEDS])
        self.speed.setCurrentIndex(_SPEEDS.index(1))
        self.speed.activated.connect(lambda _: self._play() if session.playing else None)
        ignore_stray_wheel(self.speed)
        self.moment = Readout("", "The frame's number and time, and any event in it")
        self.event = button("Event ▶", "The next stimulus, mark or change", self._next_event, "E")
        self.whole = button("Whole field", "Zoom out to see everything", fit, "Home")
        self.play.setFixedWidth(50)
        self.steps = row(self.back, self.play, self.forward, self.speed, self.moment)
        self.layout = column(row(self.slider, self.event, self.whole), self.steps)
        self.layout.setSpacing(2)

    def show_experiment(self, experiment: Experiment) -> None:
        self.slider.blockSignals(True)
        self.slider.setMaximum(len(experiment) - 1)
        self.slider.blockSignals(False)
        self.slider.show_spans(experiment.spans)
        self.event.setVisible(bool(experiment.spans))

    def refresh(self) -> None:
        if not (opened := self._session.opened):
            return
        self.slider.blockSignals(True)
        self.slider.setValue(opened.index)
        self.slider.blockSignals(False)
        now = [span.text for span in self.slider.spans if span.first <= opened.index <= span.last]
        self.moment.say(" · ".join([f"Frame {opened.number}, {opened.t_s:.3f} s", *now]))
        self.play.setText("Pause" if self._session.playing else "Play")

    def _scrub(self, index: int) -> None:
        self._session.pause()
        if self._session.opened:
            self._session.opened.go_to(index)

    def _step(self, frames: int) -> None:
        self._session.pause()
        self._scrub(self._session.need_opened().index + frames)

    def _next_event(self) -> None:
        firsts = [span.first for span in self.slider.spans]
        index = self._session.need_opened().index
        self._scrub(next((first for first in firsts if first > index), firsts[0]))

    def _play(self) -> None:
        self._session.play(_SPEEDS[self.speed.currentIndex()])

    def _play_or_pause(self) -> None:
        if self._session.playing:
            self._session.pause()
        else:
            self._play()
