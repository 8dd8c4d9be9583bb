"""Exposure, gain, binning, frame rate, sensors, light and focus."""

from collections.abc import Callable
from typing import Any

from magicgui.widgets import LineEdit

from gapless.app.gui.live.fields import is_being_typed, on_finished
from gapless.app.gui.widgets import choice, field, form, guarded, number, offer, set_quietly
from gapless.app.live import actions
from gapless.app.live.session import LiveSession
from gapless.drivers import Controls
from gapless.drivers.controls import BINNINGS, parse_sensors


class ControlsBox:
    """Shows what the array has, so a value that it refuses springs back."""

    def __init__(self, session: LiveSession) -> None:
        self._session = session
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
        self.layout = form(*self._of_the_cameras, self.light, self.focus)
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

    def refresh(self) -> None:
        session, array = self._session, self._session.array
        recorder, replay = session.recordings.current, bool(session.setup.replay)
        acquiring = session.recordings.acquiring
        for control in self._of_the_cameras:
            control.enabled = not acquiring and (control is self.sensors or not replay)
        moves_stage = acquiring and recorder is not None and recorder.protocol.z_plan is not None
        self.light.enabled, self.focus.enabled = not replay, not (replay or moves_stage)
        if array and array.controls != self._shown and not session.jobs.current:
            self._show(array.controls)

    def _show(self, controls: Controls) -> None:
        self._shown = controls
        offer(self.binning, BINNINGS, controls.binning)
        for control, value in (
            (self.exposure, max(controls.exposure_ms, self.exposure.min)),
            (self.gain, controls.gain),
            (self.rate, controls.frame_rate_fps or 0),
            (self.sensors, actions.format_sensors(controls.sensors)),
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
