"""Exposure, gain, binning, frame rate, sensors, light and focus."""

from collections.abc import Callable
from typing import Any

from magicgui.widgets import LineEdit

from gapless.app.gui.widgets import choice, field, form, guarded, number, offer, set_quietly
from gapless.app.live import actions
from gapless.app.live.session import LiveSession
from gapless.drivers import Controls
from gapless.drivers.controls import BINNINGS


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
        self.light = number("Light (%)", "Of full power; on only while filming", 0, 100, 5, 0)
        self.focus = number("Focus (µm)", "The focus stage's position", -1e6, 1e6, 10, 1)
        self._fixed_while_filming = (
            self.exposure,
            self.gain,
            self.binning,
            self.rate,
            self.sensors,
        )
        self.layout = form(*self._fixed_while_filming, self.light, self.focus)
        self._show(Controls())
        self._send(self.exposure.changed, "exposure_ms", lambda: self.exposure.value)
        self._send(self.gain.changed, "gain", lambda: self.gain.value)
        self._send(self.binning.changed, "binning", lambda: self.binning.value)
        self._send(self.rate.changed, "frame_rate_fps", lambda: self.rate.value or None)
        self._send(self.light.changed, "illumination", lambda: self.light.value / 100)
        self._send(self.focus.changed, "focus_um", lambda: self.focus.value)
        self._send(
            self.sensors.native.editingFinished,
            "sensors",
            lambda: actions.parse_sensors(self.sensors.value),
        )

    def refresh(self) -> None:
        session, array = self._session, self._session.array
        for control in self._fixed_while_filming:
            control.enabled = not session.recordings.filming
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
            set_quietly(control, value)

    def _send(self, signal: Any, name: str, read: Callable[[], object]) -> None:
        def send() -> None:
            self._shown = None
            values = {name: read()}
            self._session.later(
                f"Setting {name}", lambda: actions.set_controls(self._session, **values)
            )

        signal.connect(guarded(f"Setting {name}", send))
