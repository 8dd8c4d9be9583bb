"""Set-up's third step: the magnification, from a stage's move or a known length."""

import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

from qtpy.QtGui import QHideEvent
from qtpy.QtWidgets import QWidget

from gapless.app.characterization.magnification import magnification_by_stage
from gapless.app.gui.canvas.canvas import Canvas
from gapless.app.gui.live.fields import labelled
from gapless.app.gui.live.stage_box import StageBox
from gapless.app.gui.relay import when_done
from gapless.app.gui.widgets import Note, button, column, heading, leading, number, row
from gapless.app.live import bring_up
from gapless.app.live.actions import DeviceChoices
from gapless.app.live.session import LiveSession
from gapless.errors import GaplessError
from gapless.progress import Progress


class ScaleStep(QWidget):
    def __init__(self, session: LiveSession, canvas: Canvas, folder: Callable[[], Path]) -> None:
        super().__init__()
        self._session, self._canvas, self._folder = session, canvas, folder
        self._measured: float | None = None
        self._first_um: tuple[float, float] | None = None
        self._usual_click: Any = None  # set while the canvas's clicks come here
        self.stage = StageBox(session)
        self.by_stage = button(
            "Measure by moving the stage", "It moves along x, and goes back", self._move
        )
        self.length = number("Length (µm)", "The true length, as of a scale", 1, 1e6, 100, 1)
        self.length.value = 1000
        self.mark = button("Click its two ends", "On the field, or on a raw sensor", self._mark)
        self.mark.setCheckable(True)
        self.stated, self.result = Note(), Note()
        self.use = button("Use it", "Save an instrument file with it, and use that", self._use)
        layout = column(
            Note(
                "Every length and speed depends on the magnification, which calibration cannot see."
            ),
            heading("From a stage's move"),
            self.stage,
            row(None, self.by_stage, even=True),
            heading("From a known length"),
            row(labelled(self.length), self.mark, even=True),
            heading("Magnification"),
            row(self.stated, leading(self.use), even=True),
            self.result,
            None,
        )
        layout.setContentsMargins(0, 4, 0, 0)
        self.setLayout(layout)

    def show_choices(self, choices: DeviceChoices) -> None:
        self.stage.show_choices(choices)
        self.by_stage.setEnabled(choices.stage_um is not None)

    def refresh(self) -> None:
        array = self._session.array
        self.setEnabled(not self._session.recordings.acquiring)
        self.stated.say(f"In use: {array.instrument.magnification:.4f}" if array else "")
        self.use.setEnabled(self._measured is not None)

    def hideEvent(self, event: QHideEvent) -> None:  # noqa: N802
        self._stop_marking()

    def _move(self) -> None:
        session = self._session

        def work(progress: Progress) -> float:
            return magnification_by_stage(session.connected()[0], progress)

        when_done(
            session.jobs.submit("Measuring the scale", work, supersede=True), self._tell, self
        )

    def _mark(self) -> None:
        if self._usual_click:
            self._stop_marking()
        elif self._session.array is None:
            self.mark.setChecked(False)
            raise GaplessError("there is no image to click on; press Live")
        else:
            self._usual_click, self._canvas.on_click = self._canvas.on_click, self._on_click
            self.result.say("Click one end on the image.")

    def _on_click(self, y_um: float, x_um: float, *_: object) -> None:
        array = self._session.array
        if self._first_um in (None, (y_um, x_um)) or array is None:
            self._first_um = y_um, x_um
            self.result.say("Now click the other end.")
            return
        assert self._first_um is not None
        seems_um = math.dist(self._first_um, (y_um, x_um))
        self._stop_marking()
        self._tell(array.instrument.magnification * seems_um / self.length.value)

    def _stop_marking(self) -> None:
        if self._usual_click:
            self._canvas.on_click, self._usual_click, self._first_um = self._usual_click, None, None
            self.mark.setChecked(False)
            self.result.say("")

    def _tell(self, magnification: float) -> None:
        if array := self._session.array:
            self._measured, change = magnification, magnification / array.instrument.magnification
            way = "more" if change > 1 else "less"
            self.result.say(f"Measured: {magnification:.4f}, which is {abs(change - 1):.1%} {way}.")
            self.refresh()

    def _use(self) -> None:
        session, folder, measured = self._session, self._folder(), self._measured
        if measured:
            self._measured = None
            self.result.say("")
            session.later("Saving", lambda: bring_up.use_magnification(session, folder, measured))
