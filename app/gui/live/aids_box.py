"""The histogram, the focus score, the sensors' health, and the background."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

from qtpy.QtWidgets import QWidget

from gapless.app.gui import dialogs
from gapless.app.gui.live.sensor_map import SensorMap
from gapless.app.gui.plots import Histogram
from gapless.app.gui.widgets import Note, Readout, button, column, flat, row
from gapless.app.live import actions
from gapless.app.live.background import LiveBackground
from gapless.app.live.session import LiveSession
from gapless.drivers.aids import Exposure
from gapless.optics.wiring import Wiring
from gapless.progress import Progress

_TOO_SATURATED = 1e-4


class AidsBox:
    def __init__(self, parent: QWidget, session: LiveSession, folder: Callable[[], Path]) -> None:
        self._parent, self._session, self._folder = parent, session, folder
        self._shown: Exposure | None = None
        self.histogram = Histogram()
        self.sensors = SensorMap()
        self.sensors.toggled.connect(self._toggle)
        self.saturated = Readout("Saturated: –", "The share of pixels at their ceiling")
        self.sharpness = Readout("Focus score: –", "Higher is sharper, at one exposure and gain")
        self.background = Note("Background: –", "The static light that the preview removes")
        self.capture = button(
            "Capture",
            "Take all that is in view as background; do it before the animals go in",
            lambda: self._run("The capture", partial(actions.capture_background, session)),
        )
        self.freeze = button("Freeze", "Stop or resume learning the background", self._freeze)
        self.freeze.setCheckable(True)
        self.reset = button("Reset", "Forget the background, and learn it afresh", self._reset)
        self.load = button("Load…", "Use a saved background", self._load)
        self.save = button("Save…", "Save the background for another day", self._save)
        scores = column(self.saturated, self.sharpness, None)
        top = row(self.histogram.widget, scores, self.sensors)
        top.setStretch(0, 3)
        top.setStretch(1, 2)
        self.histogram.widget.setFixedHeight(self.sensors.height())
        files = flat(self.load), flat(self.save)
        handling = row(self.background, self.capture, self.freeze, self.reset, *files)
        handling.setStretch(0, 1)
        self.layout = column(top, handling)

    def refresh(self) -> None:
        array, worker = self._session.array, self._session.worker
        acquiring = self._session.recordings.acquiring
        for control in (self.capture, self.sensors):
            control.setEnabled(not acquiring)
        if array is None or worker is None:
            return
        background, exposure = worker.background, worker.exposure
        self.background.say(f"Background: {background.status}")
        if not self._session.jobs.current:
            self.freeze.setChecked(background.frozen)
        self.sensors.show_health(
            array.health(), worker.previewer.solver.faults, Wiring.of(worker.previewer.instrument)
        )
        if exposure and exposure is not self._shown:
            self._shown, share = exposure, exposure.saturated_share
            self.histogram.show(exposure)
            self.saturated.say(f"Saturated: {share:.2%}", alarm=share > _TOO_SATURATED)
            self.sharpness.say(f"Focus score: {exposure.focus_score:.2f}")

    def _run(self, name: str, work: Callable[[Progress], object]) -> None:
        self._session.jobs.submit(name, work, supersede=True)

    def _with_background(self, name: str, work: Callable[[LiveBackground], object]) -> None:
        self._run(name, lambda _: work(self._session.connected()[1].background))

    def _toggle(self, number: int) -> None:
        session = self._session
        session.jobs.submit("Switching a sensor", lambda _: actions.toggle_sensor(session, number))

    def _freeze(self) -> None:
        frozen = self.freeze.isChecked()
        self._with_background("Freezing", lambda each: each.freeze(frozen))

    def _reset(self) -> None:
        self._with_background("Resetting the background", LiveBackground.reset)

    def _load(self) -> None:
        if path := dialogs.ask_file(self._parent, "Background", "*.npz"):
            self._with_background("Loading the background", lambda each: each.load(path))

    def _save(self) -> None:
        suggestion = self._folder() / "background.npz"
        if answer := dialogs.ask_new_file(self._parent, "Background", suggestion, ".npz"):
            path, agreed = answer
            self._with_background(
                "Saving the background", lambda each: each.save(path, overwrite=agreed)
            )
