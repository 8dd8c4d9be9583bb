"""Scrubbing and playing."""

from qtpy.QtCore import Qt
from qtpy.QtWidgets import QComboBox, QSlider

from gapless.app.gui.widgets import Readout, button, row
from gapless.app.review.session import ReviewSession

_SPEEDS = (0.1, 0.25, 1.0, 4.0)


class Timeline:
    def __init__(self, session: ReviewSession) -> None:
        self._session = session
        self.back = button("◀", "The frame before", lambda: self._step(-1), "Left")
        self.play = button("Play", "Play or pause", self._play_or_pause, "Space")
        self.forward = button("▶", "The next frame", lambda: self._step(1), "Right")
        self.slider = QSlider(Qt.Orientation.Horizontal)
        self.slider.setAccessibleName("Frame")
        self.slider.setToolTip("Drag to move through time")
        self.slider.valueChanged.connect(self._scrub)
        self.speed = QComboBox()
        self.speed.setAccessibleName("Speed (×)")
        self.speed.setToolTip("How fast to play, as a multiple of real time")
        self.speed.addItems([f"{speed:g}×" for speed in _SPEEDS])
        self.speed.setCurrentIndex(_SPEEDS.index(1))
        self.speed.activated.connect(lambda _: self._play() if session.playing else None)
        self.moment = Readout("", "The frame's number and time")
        self.moment.setFixedWidth(150)
        self.play.setFixedWidth(50)
        self.layout = row(self.back, self.play, self.forward, self.slider, self.moment, self.speed)

    def refresh(self) -> None:
        if not (opened := self._session.opened):
            return
        self.slider.blockSignals(True)
        self.slider.setMaximum(len(opened.experiment) - 1)
        self.slider.setValue(opened.index)
        self.slider.blockSignals(False)
        self.moment.say(f"Frame {opened.number}, {opened.t_s:.3f} s")
        self.play.setText("Pause" if self._session.playing else "Play")

    def _scrub(self, index: int) -> None:
        self._session.pause()
        if self._session.opened:
            self._session.opened.go_to(index)

    def _step(self, frames: int) -> None:
        if self._session.opened:
            self._scrub(self._session.opened.index + frames)

    def _play(self) -> None:
        self._session.play(_SPEEDS[self.speed.currentIndex()])

    def _play_or_pause(self) -> None:
        if self._session.playing:
            self._session.pause()
        else:
            self._play()
