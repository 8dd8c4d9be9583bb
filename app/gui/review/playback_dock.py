"""What lies under the canvas in review: the controls of time, and the strip of states."""

from collections.abc import Callable

from qtpy.QtCore import Qt
from qtpy.QtWidgets import QComboBox, QDockWidget, QSizePolicy, QWidget

from gapless.app.gui.input import ignore_stray_wheel
from gapless.app.gui.review.state_strip import StateStrip
from gapless.app.gui.widgets import Readout, button, column, flat, holding, row, tick_box
from gapless.app.review.experiment import Experiment
from gapless.app.review.session import ReviewSession

_SPEEDS = (0.1, 0.25, 1.0, 4.0)


class PlaybackDock:
    def __init__(
        self,
        parent: QWidget,
        session: ReviewSession,
        fit: Callable[[], None],
        changed: Callable[[], None],
    ) -> None:
        self._session, self._changed = session, changed
        self.back = button("◀", "The frame before", lambda: self._step(-1), "Left")
        self.play = button("Play", "Play or pause", self._play_or_pause, "Space")
        self.forward = button("▶", "The next frame", lambda: self._step(1), "Right")
        self.strip = StateStrip()
        self.strip.valueChanged.connect(self._scrub)
        self.strip.ranged.connect(self._select)
        self.speed = QComboBox()
        self.speed.setAccessibleName("Playing speed (×)")
        self.speed.setToolTip("How fast to play, as a multiple of real time")
        self.speed.addItems([f"{speed:g}×" for speed in _SPEEDS])
        self.speed.setCurrentIndex(_SPEEDS.index(1))
        self.speed.activated.connect(lambda _: self._play() if session.playing else None)
        ignore_stray_wheel(self.speed)
        self.moment = Readout("", "The frame's number and time, and any event in it")
        self.event = button(
            "Next event", "The next stimulus, mark or change", self._next_event, "E"
        )
        self.whole = button("Whole field", "Zoom out to see everything", fit, "Home")
        self.range = button("Range", "Forget the selected range", self._forget_range, "Esc")
        self.sensors = tick_box("Raw sensors", "Show the raw sensors beside the field")
        self.sensors.native.setText(self.sensors.label)
        self.sensors.native.setSizePolicy(QSizePolicy.Policy.Fixed, QSizePolicy.Policy.Fixed)
        self.play.setFixedWidth(56)
        controls = row(
            flat(self.back), self.play, flat(self.forward), self.speed, self.moment,
            self.range, self.sensors, flat(self.event), flat(self.whole),
        )  # fmt: skip
        self.dock = QDockWidget(parent)
        self.dock.setObjectName("gapless timeline")
        self.dock.setAllowedAreas(Qt.DockWidgetArea.BottomDockWidgetArea)
        self.dock.setFeatures(QDockWidget.DockWidgetFeature.NoDockWidgetFeatures)
        self.dock.setTitleBarWidget(QWidget())
        self.dock.setWidget(holding(column(controls, row(self.strip, self.strip.rows)), 3))
        self.dock.hide()

    def show_experiment(self, experiment: Experiment) -> None:
        self.strip.show_experiment(experiment)
        self.event.setVisible(bool(experiment.spans))
        self.sensors.native.setVisible(experiment.recording is not None)

    def refresh(self) -> None:
        if not (opened := self._session.opened):
            return
        self.strip.show_state(opened.index, opened.snapshot, opened.chosen, opened.range)
        spans = opened.experiment.spans
        now = [span.text for span in spans if span.first <= opened.index <= span.last]
        self.moment.say(" · ".join([f"Frame {opened.number}, {opened.t_s:.3f} s", *now]))
        self.play.setText("Pause" if self._session.playing else "Play")
        self.range.setText(f"{opened.describe_range()}  ✕")
        self.range.setVisible(opened.range is not None)

    def _select(self, first: int, last: int) -> None:
        self._session.need_opened().range = first, last
        self._changed()

    def _forget_range(self) -> None:
        self._session.need_opened().range = None
        self._changed()

    def _scrub(self, index: int) -> None:
        self._session.pause()
        if self._session.opened:
            self._session.opened.go_to(index)

    def _step(self, frames: int) -> None:
        self._session.pause()
        self._scrub(self._session.need_opened().index + frames)

    def _next_event(self) -> None:
        opened = self._session.need_opened()
        firsts, index = [span.first for span in opened.experiment.spans], opened.index
        self._scrub(next((first for first in firsts if first > index), firsts[0]))

    def _play(self) -> None:
        self._session.play(_SPEEDS[self.speed.currentIndex()])

    def _play_or_pause(self) -> None:
        if self._session.playing:
            self._session.pause()
        else:
            self._play()
