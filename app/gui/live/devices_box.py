"""The configuration's presets, and what to do when a camera fails."""

from dataclasses import replace
from functools import partial
from typing import Any

from magicgui.widgets import LineEdit
from qtpy.QtCore import Qt
from qtpy.QtWidgets import QLabel, QWidget

from gapless.app.gui.live.fields import LABEL_PX, is_being_typed, on_finished, restore, values_of
from gapless.app.gui.widgets import (
    choice,
    field,
    form,
    guarded,
    number,
    offer,
    set_quietly,
    tick_box,
)
from gapless.app.live.actions import DeviceChoices
from gapless.app.live.session import LiveSession
from gapless.drivers import FaultSettings
from gapless.errors import GaplessError

NO_PRESET = "–"


class PresetsBox(QWidget):
    """A list for each group. It shows what the devices have, so a refused preset springs back."""

    def __init__(self, session: LiveSession) -> None:
        super().__init__()
        self._session, self._form = session, form()
        self._form.setContentsMargins(0, 0, 0, 0)
        self.setLayout(self._form)
        self.groups: dict[str, Any] = {}

    def show_choices(self, choices: DeviceChoices) -> None:
        if list(self.groups) != list(choices.presets):
            while self._form.rowCount():
                self._form.removeRow(0)
            self.groups = {group: self._add(group) for group in choices.presets}
        for group, control in self.groups.items():
            offer(control, choices.presets[group], choices.current[group] or NO_PRESET)

    def _add(self, group: str) -> Any:
        control = choice(group, f"The presets of the configuration's group {group}")
        control.changed.connect(partial(self._choose, group))
        label = QLabel(group, textFormat=Qt.TextFormat.PlainText)
        label.setMinimumWidth(LABEL_PX)
        self._form.addRow(label, control.native)
        return control

    def _choose(self, group: str, preset: str) -> None:
        session = self._session

        def work() -> None:
            try:
                session.connected()[0].set_preset(group, preset)
            finally:
                session.devices_changed.emit()

        if preset != NO_PRESET:
            session.later(f"Setting {group}", work)


class FaultsBox:
    def __init__(self, session: LiveSession, remembered: object) -> None:
        self._session = session
        self._shown: FaultSettings | None = None
        self.timeout = number("Time-out (s)", "How long a camera may stay silent", 0.01, 86400)
        self.keep_going = tick_box("Keep going", "Go on with the other cameras when one fails")
        self.counter_tag = field(LineEdit, "Counter tag", "The tag that numbers a camera's images")
        self.free_running = tick_box(
            "Free-running", "The cameras share no trigger, so do not expect them to stay in step"
        )
        self._controls = {
            "timeout_s": self.timeout,
            "keep_going": self.keep_going,
            "counter_tag": self.counter_tag,
            "free_running": self.free_running,
        }
        self.layout = form(*self._controls.values())
        self.refresh()
        if session.array is None:  # else the command line has chosen
            restore(self._controls, remembered)
            faults = FaultSettings(**values_of(self._controls))
            if faults != self._shown:
                session.setup = replace(session.setup, faults=faults)
        for control in self._controls.values():
            on_finished(control, guarded("Setting what follows a fault", self._send))

    def refresh(self) -> None:
        session = self._session
        for control in self._controls.values():
            control.enabled = not (session.recordings.acquiring or session.setup.replay)
        if session.setup.faults != self._shown and not session.jobs.current:
            self._shown = session.setup.faults
            for name, control in self._controls.items():
                if not is_being_typed(control):
                    set_quietly(control, getattr(self._shown, name))

    def remembered(self) -> dict[str, Any]:
        return self._session.setup.faults.model_dump(include=set(self._controls))

    def _send(self) -> None:
        session, self._shown = self._session, None
        values = values_of(self._controls) | {"counter_tag": self.counter_tag.value.strip()}
        if not values["counter_tag"]:
            raise GaplessError(f"Counter tag is empty; the usual is {FaultSettings().counter_tag}")
        faults = session.setup.faults.replace(**values)
        session.later(
            "Setting what follows a fault",
            lambda: session.switch(replace(session.setup, faults=faults)),
        )
