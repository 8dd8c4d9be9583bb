"""Sending a setting to every camera, and reading it back from each."""

import logging
import math
from collections.abc import Collection, Sequence
from contextlib import suppress

from gapless.drivers.micromanager.adapters import RATE_PROPERTIES, RATE_SWITCHES
from gapless.drivers.micromanager.core import ArrayCore, device_errors
from gapless.errors import GaplessError
from gapless.optics.instrument import CameraProperties

logger = logging.getLogger(__name__)

CAMERA_CONTROLS = ("exposure_ms", "gain", "binning")
_OPTIONS = {"exposure_ms": "--exposure", "gain": "--gain", "binning": "--binning"}
_TOLERANCE = 0.01  # cameras round to their own steps
_ON_FOR_OFF = {"0": "1", "false": "True", "off": "On", "no": "Yes", "disabled": "Enabled"}
_ON = {value.lower() for value in _ON_FOR_OFF.values()}


class CameraSettings:
    """The exposure, gain, binning and frame rate of some cameras, under each adapter's names."""

    def __init__(self, core: ArrayCore, labels: Sequence[str], named: CameraProperties) -> None:
        self._core, self._labels, self._named = core, labels, named
        for label in labels:
            for role, name in named:
                if name and not core.hasProperty(label, name):
                    raise GaplessError(
                        f"camera '{label}' has no property '{name}'; correct {role} under "
                        "[camera_properties] in the instrument file"
                    )

    def read(self, control: str) -> dict[str, float]:
        """From each camera that states it as a number."""
        core, values = self._core, {}
        for label in self._labels:
            with device_errors(f"read the settings of '{label}'"), suppress(ValueError):
                if control == "exposure_ms":
                    values[label] = max(core.getExposure(label), 1e-3)
                elif name := self._property(label, control):
                    values[label] = float(str(core.getProperty(label, name)).partition("x")[0])
        return values

    def send(self, control: str, value: float) -> None:
        """To every camera that has another value."""
        current = self.read(control)
        for label in self._labels:
            if current.get(label) == value:
                continue
            if control == "exposure_ms":
                with device_errors(f"set the exposure of '{label}'", "choose another"):
                    self._core.setExposure(label, value)
            elif name := self._property(label, control):
                self._core.set_number(label, name, value)
            elif control == "gain":
                raise GaplessError(
                    f"camera '{label}' has no known property for its gain; name it as gain under "
                    "[camera_properties] in an instrument file"
                )
            else:
                raise GaplessError(f"the binning of camera '{label}' cannot be set; leave it out")
        if problem := self.disagreement([control], "choose a value that all can take"):
            raise GaplessError(problem)
        took = next(iter(self.read(control).values()), value)
        if not _agree(took, value) and control != "binning":
            logger.warning("the cameras took %g for %s, and not %g", took, control, value)

    def disagreement(self, controls: Collection[str] = CAMERA_CONTROLS, remedy: str = "") -> str:
        """A sentence that names two cameras whose settings differ, or nothing."""
        for control in controls:
            values = self.read(control)
            first = next(iter(values), "")
            for label, value in values.items():
                if not _agree(value, values[first]):
                    remedy = remedy or f"set one for all, with {_OPTIONS[control]} or in the window"
                    return (
                        f"camera '{first}' has {control} {values[first]:g} but '{label}' has "
                        f"{value:g}; {remedy}"
                    )
        return ""

    def limits(self) -> dict[str, tuple[float, float]]:
        """The range that all cameras allow, for each control of which they state one."""
        found = {}
        for control in ("exposure_ms", "gain"):
            names = {label: self._property(label, control) for label in self._labels}
            ranges = [self._core.limits_of(label, name) for label, name in names.items() if name]
            if stated := [each for each in ranges if each]:
                found[control] = max(low for low, _ in stated), min(high for _, high in stated)
        return found

    def is_rate(self, label: str, name: str) -> bool:
        return label in self._labels and name == self._property(label, "frame_rate_fps")

    def lowest_rate(self) -> float:
        """Among the rates that are in force. A rate whose switch is off means nothing."""
        rates = self.read("frame_rate_fps").items()
        in_force = [rate for label, rate in rates if rate > 0 and not self._is_off(label)]
        return min(in_force, default=math.inf)

    def set_rate(self, rate_fps: float, *, triggered: bool) -> float | None:
        """Return the rate that all took, or None if something else sets their pace.

        Under a trigger the switches are left off: a limit at the pulses' own rate drops pulses.
        """
        core, names = self._core, {}
        for label in self._labels:
            name = self._property(label, "frame_rate_fps")
            if name and not (triggered and self._is_off(label)):
                self._switch_on(label)
                names[label] = name
                rate_fps = min(rate_fps, (core.limits_of(label, name) or (0, math.inf))[1])
        for _ in range(2):  # the second time, at the rate of the slowest
            for label, name in names.items():
                core.set_number(label, name, rate_fps)
            took = {k: v for k, v in self.read("frame_rate_fps").items() if k in names and v > 0}
            rate_fps = min(took.values(), default=rate_fps)
            if all(_agree(rate, rate_fps) for rate in took.values()):
                return rate_fps if len(names) == len(self._labels) else None
        raise GaplessError(self.disagreement(["frame_rate_fps"], "choose a rate that all can take"))

    def _property(self, label: str, control: str) -> str:
        core = self._core
        if control == "frame_rate_fps":
            # Some are read-only until their switch is on.
            usable = core.hasProperty if self._switch(label) else core.is_writable
            known = (name for name in RATE_PROPERTIES if usable(label, name))
            return self._named.frame_rate or next(known, "")
        if control == "binning":
            return "Binning" if core.states_binning(label) else ""
        if control == "exposure_ms":
            return "Exposure" if core.hasProperty(label, "Exposure") else ""
        if self._named.gain or core.hasProperty(label, "Gain"):
            return self._named.gain or "Gain"
        gains = [
            name
            for name in core.getDevicePropertyNames(label)
            if name.startswith(("Gain ", "Gain(")) and core.is_writable(label, name)
        ]
        return next((name for name in gains if core.limits_of(label, name)), "")

    def _switch(self, label: str) -> str:
        known = (name for name in RATE_SWITCHES if self._core.hasProperty(label, name))
        return self._named.frame_rate_enable or next(known, "")

    def _is_off(self, label: str) -> bool:
        switch = self._switch(label)
        return bool(switch) and str(self._core.getProperty(label, switch)).lower() not in _ON

    def _switch_on(self, label: str) -> None:
        if not self._is_off(label):
            return
        core, switch = self._core, self._switch(label)
        with device_errors(f"switch on {switch} of '{label}'"):
            choices = core.getAllowedPropertyValues(label, switch)
            usual = _ON_FOR_OFF.get(str(core.getProperty(label, switch)).lower(), "1")
            value = next((each for each in choices if str(each).lower() in _ON), usual)
            core.setProperty(label, switch, value)


def _agree(one: float, other: float) -> bool:
    return math.isclose(one, other, rel_tol=_TOLERANCE, abs_tol=1e-3)
