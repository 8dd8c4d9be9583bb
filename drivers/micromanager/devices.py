"""The cameras, light and focus stage in a core, operated as one instrument."""

import logging
from collections.abc import Sequence
from contextlib import suppress

from gapless.drivers.controls import Controls, controlled
from gapless.drivers.micromanager.core import ArrayCore, device_errors
from gapless.drivers.micromanager.layout import Place, arrange
from gapless.errors import GaplessError
from gapless.optics import Instrument

logger = logging.getLogger(__name__)

# Micro-Manager has no standard name for either.
_RATE_PROPERTIES = ("FrameRate", "AcquisitionFrameRate", "Frame Rate")
_POWER_PROPERTIES = ("Intensity", "Power", "Brightness")
_TRIGGER_GROUP = "Trigger"


class Devices:
    """Finds each camera's place, and turns `Controls` into the devices' own properties."""

    def __init__(self, core: ArrayCore, instrument: Instrument, cameras: Sequence[str]) -> None:
        self.core = core
        self.design = instrument
        """The instrument as it was described, before any control changed it."""
        self._cameras = cameras
        with device_errors("set the devices up"):
            core.setAutoShutter(False)
            self._shutter, self._stage = core.getShutterDevice(), core.getFocusDevice()
            self._power = self._shutter and self._find(self._shutter, _POWER_PROPERTIES)
            if self._power and not core.hasPropertyLimits(self._shutter, self._power):
                self._power = ""
            self.switch_light(on=False)
            self.controls = Controls()
            self._read_back()
            if (rate_fps := self._device_rate()) and rate_fps < self.instrument.frame_rate_fps:
                self.controls = self.controls.replace(frame_rate_fps=rate_fps)
            self._set_rate()

    @property
    def instrument(self) -> Instrument:
        """The instrument at the current binning and rate."""
        return controlled(self.design, self.controls, self.dtype.itemsize)

    @property
    def places_in_use(self) -> dict[str, Place]:
        """The cameras that hold at least one of the chosen sensors."""
        chosen = self.controls.sensors
        return {
            label: place
            for label, place in self.places.items()
            if chosen is None or any(sensor in place.sensors for sensor in chosen)
        }

    def _read_back(self) -> None:
        """Take the pictures' format and the controls' values from the devices."""
        core = self.core
        placed = {camera.label for camera in self.design.cameras} or set(self._cameras)
        formats = {label: core.image_format(label) for label in self._cameras if label in placed}
        places, binning = arrange(self.design, {k: shape for k, (shape, _) in formats.items()})
        first = next(iter(places))
        for label, (_, dtype) in formats.items():
            if dtype != formats[first][1]:
                raise GaplessError(
                    f"cameras '{first}' and '{label}' differ in bits per pixel; "
                    "give all cameras the same pixel type"
                )
        self.places, self.dtype = places, formats[first][1]
        values = {"binning": binning, "exposure_ms": max(core.getExposure(first), 1e-3)}
        with suppress(ValueError):  # some cameras name their gains
            if core.hasProperty(first, "Gain"):
                values["gain"] = float(core.getProperty(first, "Gain"))
        if self._stage:
            values["focus_um"] = core.getPosition(self._stage)
        if self._power:
            low, high = self._limits(self._shutter, self._power)
            power = float(core.getProperty(self._shutter, self._power))
            values["illumination"] = min(max((power - low) / (high - low), 0), 1)
        self.controls = self.controls.replace(**values)

    def limits(self) -> dict[str, tuple[float, float]]:
        """The range of each control for which a device states one."""
        first = next(iter(self.places))
        return {
            control: self._limits(first, name)
            for control, name in (("exposure_ms", "Exposure"), ("gain", "Gain"))
            if self.core.hasProperty(first, name) and self.core.hasPropertyLimits(first, name)
        }

    def check(self, controls: Controls) -> None:
        """Refuse controls that are known to be impossible, before anything is changed."""
        controlled(self.design, controls, self.dtype.itemsize)
        for name, (low, high) in self.limits().items():
            value = getattr(controls, name)
            if value != getattr(self.controls, name) and not low <= value <= high:
                raise GaplessError(f"{name} is {value:g}, but the cameras take {low:g} to {high:g}")
        if controls.focus_um != self.controls.focus_um and not self._stage:
            raise GaplessError("there is no focus stage; name one with 'Property,Core,Focus,LABEL'")
        if controls.illumination != self.controls.illumination:
            if not self._shutter:
                raise GaplessError("there is no light; name one with 'Property,Core,Shutter,LABEL'")
            if not self._power and controls.illumination not in (0, 1):
                raise GaplessError(
                    f"the light '{self._shutter}' cannot be dimmed; use an illumination of 0 or 1"
                )

    def apply(self, controls: Controls) -> None:
        """Send what has changed. If a device refuses, all go back to how they were."""
        before = self.controls
        try:
            self._send(before, controls)
        except GaplessError:
            with suppress(GaplessError):
                self._send(controls, before)
            self.controls = before
            raise

    def set_property(self, label: str, name: str, value: str | float) -> None:
        """Set a property, and bring the controls up to date. If that fails, it is put back."""
        with device_errors(f"set {name} of '{label}' to {value}", "choose another value"):
            controls, before = self.controls, self.core.getProperty(label, name)
            self.core.setProperty(label, name, value)
            try:
                self._read_back()
                if label in self.places and name in _RATE_PROPERTIES:
                    self.controls = self.controls.replace(frame_rate_fps=value)
                self._set_rate()
            except Exception:
                self.core.setProperty(label, name, before)
                self.controls = controls
                self._read_back()
                raise

    def switch_light(self, *, on: bool) -> None:
        if self._shutter:
            with device_errors(f"switch the light '{self._shutter}'"):
                self.core.setShutterOpen(self._shutter, on and self.controls.illumination > 0)
                self.core.waitForDevice(self._shutter)

    def switch_trigger(self, *, on: bool) -> None:
        """Apply the preset that starts or stops the hardware trigger, if the file defines it."""
        preset = "Start" if on else "Stop"
        if self.core.isConfigDefined(_TRIGGER_GROUP, preset):
            with device_errors(f"{preset.lower()} the trigger"):
                self.core.setConfig(_TRIGGER_GROUP, preset)

    def _send(self, old: Controls, new: Controls) -> None:
        core = self.core
        changed = {name for name, value in new if value != getattr(old, name)}
        for label in self.places:
            if "exposure_ms" in changed:
                with device_errors(f"set the exposure of '{label}'", "choose another"):
                    core.setExposure(label, new.exposure_ms)
            for control, name in (("gain", "Gain"), ("binning", "Binning")):
                if control in changed:
                    self._set(label, name, getattr(new, control))
        if "illumination" in changed and self._power:
            low, high = self._limits(self._shutter, self._power)
            self._set(self._shutter, self._power, low + new.illumination * (high - low))
        if "focus_um" in changed:
            with device_errors(f"move the focus stage '{self._stage}'", "choose another position"):
                core.setPosition(self._stage, new.focus_um)
                core.waitForDevice(self._stage)
        self.controls = new
        if changed - {"illumination", "focus_um"}:
            with device_errors("read the cameras' settings"):
                self._read_back()
            if self.controls.binning != new.binning:
                raise GaplessError(f"the cameras did not take binning {new.binning}; use another")
            self.controls = self.controls.replace(illumination=new.illumination)
            if not self._set_rate() and "frame_rate_fps" in changed and new.frame_rate_fps:
                logger.warning(
                    "the cameras have no frame-rate property, so their trigger or exposure sets "
                    "the rate; the time stamps will show it"
                )

    def _device_rate(self) -> float | None:
        first = next(iter(self.places))
        name = self._find(first, _RATE_PROPERTIES)
        return float(self.core.getProperty(first, name)) if name else None

    def _set_rate(self) -> bool:
        names = {label: self._find(label, _RATE_PROPERTIES) for label in self.places}
        rate_fps = self.instrument.frame_rate_fps
        for label, name in names.items():
            if name:
                self._set(label, name, rate_fps)
        return all(names.values())

    def _set(self, label: str, name: str, value: float) -> None:
        with device_errors(f"set {name} of '{label}' to {value:g}", "choose another value"):
            text = f"{value:.10g}"
            # Adapters spell a binning as "2" or as "2x2".
            if f"{text}x{text}" in self.core.getAllowedPropertyValues(label, name):
                text = f"{text}x{text}"
            typed = self.core.isPyDevice(label) and "x" not in text
            self.core.setProperty(label, name, value if typed else text)

    def _find(self, label: str, names: Sequence[str]) -> str:
        for name in names:
            if self.core.hasProperty(label, name) and not self.core.isPropertyReadOnly(label, name):
                return name
        return ""

    def _limits(self, label: str, name: str) -> tuple[float, float]:
        core = self.core
        return core.getPropertyLowerLimit(label, name), core.getPropertyUpperLimit(label, name)
