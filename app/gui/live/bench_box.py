"""In place of hands: the screws and the slide of the unpacked simulator."""

from dataclasses import replace
from functools import partial

from qtpy.QtWidgets import QWidget

from gapless.app.gui.live.fields import is_being_typed, labelled
from gapless.app.gui.widgets import choice, column, heading, number, offer, row, set_quietly
from gapless.app.live.actions import DeviceChoices
from gapless.app.live.session import LiveSession
from gapless.drivers.opening import UNPACKED
from gapless.drivers.simulation.unpacked import BENCH

_SLIDES = ("beads", "worms", "pharynges")


class BenchBox(QWidget):
    def __init__(self, session: LiveSession) -> None:
        super().__init__()
        self._session = session
        self._read: dict[str, float] = {}
        self.slide = choice("Slide", "What lies on the simulated stage")
        self.slide.changed.connect(self._change_slide)
        lower = "A negative value raises the opposite side"
        self.screws = {
            "doe_angle_deg": number("Turn DOE to (°)", "Anticlockwise", -180, 180, 1, 1),
            "raise_bottom_um": number("Raise bottom (µm)", lower, -500, 500, 5, 0),
            "raise_left_um": number("Raise left (µm)", lower, -500, 500, 5, 0),
        }
        for name, control in self.screws.items():
            control.changed.connect(partial(self._turn, name))
        turn, *raising = self.screws.values()
        layout = column(
            heading("The simulator's bench"),
            row(labelled(self.slide, turn), labelled(*raising), even=True),
        )
        layout.setContentsMargins(0, 0, 0, 8)
        self.setLayout(layout)
        self.hide()

    def show_choices(self, choices: DeviceChoices) -> None:
        self._read = {e.name: float(e.value) for e in choices.settable if e.device == BENCH}

    def refresh(self) -> None:
        session = self._session
        self.setVisible(session.setup.config == UNPACKED)
        if session.setup.config != UNPACKED or session.jobs.current:
            return
        if (slide := session.setup.specimen or _SLIDES[0]) != self.slide.value:
            offer(self.slide, _SLIDES, slide)
        while self._read:
            name, value = self._read.popitem()
            if not is_being_typed(self.screws[name]):
                set_quietly(self.screws[name], value)

    def _turn(self, name: str, value: float) -> None:
        session = self._session
        session.later(
            f"Turning {name}", lambda: session.connected()[0].set_property(BENCH, name, value)
        )

    def _change_slide(self, specimen: str) -> None:
        session = self._session

        def work() -> None:
            session.switch(replace(session.setup, specimen=specimen), keep_controls=True)

        session.later("Changing the slide", work)
