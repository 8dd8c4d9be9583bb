"""Exposure, gain, binning, frame rate, sensors, light and focus."""

from collections.abc import Callable
from functools import partial
from typing import Any

from magicgui.widgets import LineEdit

from gapless.app.gui.live.fields import is_being_typed, labelled, on_finished
from gapless.app.gui.widgets import (
    button,
    choice,
    column,
    field,
    guarded,
    number,
    offer,
    row,
    set_quietly,
)
from gapless.app.live import actions
from gapless.app.live.actions import DeviceChoices
from gapless.app.live.session import LiveSession
from gapless.drivers import Controls
from gapless.drivers.controls import BINNINGS, format_sensors, parse_sensors
from gapless.progress import Progress


class ControlsBox:
    """Shows what the array has, so a value that it refuses springs back.

    Args:
        for_aligning: Show only the exposure, the light and the focus.
    """

    def __init__(self, session: LiveSession, *, for_aligning: bool = False) -> None:
        self._session, self._has_stage = session, True
        self._shown: Controls | None = None
        self.exposure = number("Exposure (ms)", "How long each frame gathers light", 0.01, 600_000)
        self.gain = number("Gain (×)", "Amplification; a real camera has its own unit", -100, 1e4)
        self.binning = choice("Binning (px)", "Pixels joined along each side")
        self.rate = number(
            "Frame rate (fps)", "Frames a second; auto (0) is the instrument's, if possible", 0, 1e6
        )
        self.rate.native.setSpecialValueText("auto")
        self.sensors = field(LineEdit, "Sensors", "Those to read: all, or as in 0-5, 12")
        self.light = number("Light (%)", "Of full power; on only while acquiring", 0, 100, 5, 0)
        self.focus = number("Focus (µm)", "The focus stage's position", -1e6, 1e6, 10, 1)
        self._of_the_cameras = (
            self.exposure,
            self.gain,
            self.binning,
            self.rate,
            self.sensors,
        )
        self.auto_exposure = button(
            "Auto exposure",
            "Bring the brightest parts to 60% of full scale, as far as the frame rate allows",
            partial(self._run, "Auto exposure", actions.expose),
        )
        self.autofocus = button(
            "Autofocus",
            "Search ±400 µm for the highest focus score",
            partial(self._run, "Autofocus", actions.focus),
        )
        left, right = [self.exposure, self.light], [self.focus]
        if not for_aligning:
            left, right = [*left, self.gain, self.binning], [*right, self.rate, self.sensors]
        aids = row(self.auto_exposure, self.autofocus, even=True)
        self.layout = row(
            column(labelled(*left), None), column(labelled(*right), aids, None), even=True
        )
        self._show(Controls())
        self._send(self.exposure, "exposure_ms", lambda: self.exposure.value)
        self._send(self.gain, "gain", lambda: self.gain.value)
        self._send(self.binning, "binning", lambda: self.binning.value)
        self._send(self.rate, "frame_rate_fps", lambda: self.rate.value or None)
        self._send(self.light, "illumination", lambda: self.light.value / 100)
        self._send(self.focus, "focus_um", lambda: self.focus.value)
        self._send(
            self.sensors,
            "sensors",
            lambda: parse_sensors(self.sensors.value),
        )

    def show_choices(self, choices: DeviceChoices) -> None:
        self._has_stage = choices.has_focus_stage

    def refresh(self) -> None:
        session, array = self._session, self._session.array
        recorder, replay = session.recordings.current, bool(session.setup.replay)
        acquiring = session.recordings.acquiring
        for control in self._of_the_cameras:
            control.enabled = not acquiring and (control is self.sensors or not replay)
        moves_stage = acquiring and recorder is not None and recorder.protocol.z_plan is not None
        self.light.enabled, self.focus.enabled = not replay, self._has_stage and not moves_stage
        self.auto_exposure.setEnabled(not (acquiring or replay))
        self.autofocus.setEnabled(self._has_stage and not acquiring)
        if array and array.controls != self._shown and not session.jobs.current:
            self._show(array.controls)

    def _run(self, name: str, action: Callable[[LiveSession, Progress], None]) -> None:
        self._session.jobs.submit(name, partial(action, self._session), supersede=True)

    def _show(self, controls: Controls) -> None:
        self._shown = controls
        offer(self.binning, BINNINGS, controls.binning)
        for control, value in (
            (self.exposure, max(controls.exposure_ms, self.exposure.min)),
            (self.gain, controls.gain),
            (self.rate, controls.frame_rate_fps or 0),
            (self.sensors, format_sensors(controls.sensors)),
            (self.light, 100 * controls.illumination),
            (self.focus, controls.focus_um),
        ):
            if not is_being_typed(control):
                set_quietly(control, value)

    def _send(self, control: Any, name: str, read: Callable[[], object]) -> None:
        doing = f"Setting {control.label}"

        def send() -> None:
            self._shown = None
            values = {name: read()}
            self._session.later(doing, lambda: actions.set_controls(self._session, **values))

        on_finished(control, guarded(doing, send))
        if control in (self.exposure, self.gain):  # Enter alone brings a stray camera into line
            control.native.lineEdit().returnPressed.connect(guarded(doing, send))
