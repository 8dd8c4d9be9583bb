"""The pymmcore-plus core, and Micro-Manager configuration files loaded into it."""

import logging
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple, Self

import numpy as np
from pymmcore_plus import CMMCorePlus, DeviceInitializationState, DeviceType
from pymmcore_plus import Metadata as Metadata
from pymmcore_plus.experimental.unicore import CameraDevice as CameraDevice
from pymmcore_plus.experimental.unicore import Device, UniMMCore
from pymmcore_plus.experimental.unicore.core._config import load_from_string

from gapless.drivers.buffer.ring import Pixels
from gapless.drivers.micromanager.config_file import read_config, read_text
from gapless.errors import GaplessError

logger = logging.getLogger(__name__)

SYSTEM_GROUP = "System"

Setting = tuple[str, str, str]
"""A device, one of its properties, and a value."""


class ImageFormat(NamedTuple):
    shape: tuple[int, int]
    dtype: np.dtype[np.generic]
    bit_depth: int


class ArrayCore(UniMMCore):
    """A core for native and Python devices. All reliance on its private parts is in this file."""

    configuration = ""
    """The text of the file that was loaded."""

    @classmethod
    def without_adapters(cls) -> Self:
        """A core for Python devices alone.

        Naming a folder skips the search for adapters, whose failure pymmcore-plus would print.
        """
        return cls(mm_path=str(Path(__file__).parent))

    def python_camera(self, label: str) -> CameraDevice | None:
        """The device itself, so that it can fill our buffers and not the core's, which tear."""
        return self._py_camera(label)

    def is_streaming(self, label: str) -> bool:
        """Whether a native camera runs. The parent class ignores the label."""
        return CMMCorePlus.isSequenceRunning(self, label)

    # The parent class sends these to whichever kind of camera happens to be current.

    def prepare_native_buffer(self, label: str) -> int:
        """Shape the buffer, and what is popped from it, like a camera; return its capacity."""
        self._make_current(label)
        CMMCorePlus.initializeCircularBuffer(self)
        return CMMCorePlus.getBufferTotalCapacity(self)

    def native_images_waiting(self) -> int:
        return CMMCorePlus.getRemainingImageCount(self)

    def native_buffer_stopped(self) -> bool:
        """Whether it overflowed while told to stop then. It takes no more images."""
        return CMMCorePlus.isBufferOverflowed(self)

    def pop_native(self, tags: Metadata) -> Pixels:
        return CMMCorePlus.popNextImageMD(self, tags)

    def reserve_native_buffer(self, size_mb: int) -> None:
        CMMCorePlus.setCircularBufferMemoryFootprint(self, size_mb)

    def image_format(self, label: str) -> ImageFormat:
        self._make_current(label)
        size = self.getBytesPerPixel()
        camera = self.python_camera(label)
        unsigned = camera is None or np.dtype(camera.dtype()).kind == "u"
        if size > 2 or self.getNumberOfComponents() > 1 or not unsigned:
            raise GaplessError(
                f"camera '{label}' delivers colour, signed or 32-bit pixels; "
                "set its pixel type to 8-bit or 16-bit monochrome"
            )
        bits = self.getImageBitDepth()
        if camera is not None and self.hasProperty(label, "BitDepth"):
            bits = int(self.getProperty(label, "BitDepth"))
        shape = self.getImageHeight(), self.getImageWidth()
        return ImageFormat(shape, np.dtype(f"u{size}"), min(bits or 16, 8 * size))

    def states_binning(self, label: str) -> bool:
        """A Python camera that says nothing of its binning inherits a property that reads 1."""
        camera = self.python_camera(label)
        if camera is not None and type(camera).get_binning is CameraDevice.get_binning:
            return self.is_writable(label, "Binning")
        return self.hasProperty(label, "Binning")

    def is_writable(self, label: str, name: str) -> bool:
        return self.hasProperty(label, name) and not self.isPropertyReadOnly(label, name)

    def limits_of(self, label: str, name: str) -> tuple[float, float] | None:
        if not self.hasPropertyLimits(label, name):
            return None
        return self.getPropertyLowerLimit(label, name), self.getPropertyUpperLimit(label, name)

    def set_number(self, label: str, name: str, value: float) -> None:
        with device_errors(f"set {name} of '{label}' to {value:g}", "choose another value"):
            text = f"{value:.10g}"
            # Adapters spell a binning as "2" or as "2x2".
            if f"{text}x{text}" in self.getAllowedPropertyValues(label, name):
                text = f"{text}x{text}"
            self.setProperty(
                label, name, value if self.isPyDevice(label) and "x" not in text else text
            )

    def property_values(self) -> dict[str, dict[str, str]]:
        """Of every device, leaving out a property that cannot be read."""
        values: dict[str, dict[str, str]] = {}
        for label in self.getLoadedDevices():
            for name in self.getDevicePropertyNames(label):
                with suppress(Exception):
                    plain = str(getattr(name, "value", name))
                    values.setdefault(label, {})[plain] = self._value(label, plain)
        return values

    def current_values(self, settings: Sequence[Setting]) -> list[Setting]:
        """The same properties as they are now."""
        for device, name, _ in settings:
            if device not in (devices := self.getLoadedDevices()):
                raise GaplessError(f"there is no device '{device}'; use one of {_listed(devices)}")
            if not self.hasProperty(device, name):
                names = _listed(self.getDevicePropertyNames(device))
                raise GaplessError(f"'{device}' has no property '{name}'; use one of {names}")
        with device_errors("read the devices' properties"):
            return [(device, name, self._value(device, name)) for device, name, _ in settings]

    def check_setting(self, device: str, name: str, value: str) -> None:
        """Refuse a value that the device says it will not take."""
        if device == "Core":
            return
        choices = [str(choice) for choice in self.getAllowedPropertyValues(device, name)]
        low, high = self.limits_of(device, name) or (-np.inf, np.inf)
        wrong = f"{name} of '{device}' cannot be {value}"
        if not self.is_writable(device, name):
            raise GaplessError(f"{wrong}, since it is read-only; choose another property")
        if choices and value not in choices:
            raise GaplessError(f"{wrong}; use one of {_listed(choices)}")
        if np.isfinite(low) and not (_is_number(value) and low <= float(value) <= high):
            raise GaplessError(f"{wrong}; use {low:g} to {high:g}")

    def apply_settings(self, settings: Sequence[Setting]) -> None:
        """Set properties as a preset does: one that fails is tried again after the others."""
        failed = []
        for setting in settings:
            try:
                self._set(*setting)
            except GaplessError:
                if len(settings) == 1:
                    raise
                failed.append(setting)
        for setting in failed:
            self._set(*setting)

    def preset_settings(self, group: str, preset: str) -> list[Setting]:
        if group not in (groups := self.getAvailableConfigGroups()):
            remedy = f"use one of {_listed(groups)}" if groups else "define it in the configuration"
            raise GaplessError(f"there is no group of presets '{group}'; {remedy}")
        if preset not in (presets := self.getAvailableConfigs(group)):
            raise GaplessError(f"'{group}' has no preset '{preset}'; use one of {_listed(presets)}")
        return [(str(d), str(n), str(v)) for d, n, v in self.getConfigData(group, preset)]

    def setConfig(self, groupName: str, configName: str) -> None:  # noqa: N802, N803
        """The parent class cannot make a Python device the shutter or the stage by a preset."""
        self.apply_settings(self.preset_settings(groupName, configName))

    def load_config(self, path: Path) -> list[str]:
        """Load a `.cfg`, and return its cameras in the file's order."""
        lines, self.configuration = read_config(path), read_text(path)
        try:
            load_from_string(self, "\n".join(line.text for line in lines), path.name)
            for line in lines:
                if line.label in self.getLoadedDevices():
                    self._require_initialised(line.label)
        except Exception as error:
            if not (found := re.search(r"' at line (\d+): ", str(error))):
                raise GaplessError(f"{path}: {root_cause(error)}") from None
            line = lines[int(found[1]) - 1]
            cause, remedy = _explain_line(line.adapter, error)
            raise GaplessError(
                f"{path}, line {line.number} ({line.text:.80}): {cause}; {remedy}"
            ) from None
        loaded = self.getLoadedDevicesOfType(DeviceType.Camera)
        cameras = [line.label for line in lines if line.label and line.label in loaded]
        return [label for label in cameras if not self._joins_cameras(label)]

    def load_devices(self, devices: Mapping[str, Device]) -> None:
        """Load and start Python devices, by their labels."""
        for label, device in devices.items():
            self.loadPyDevice(label, device)
        self.initializeAllDevices()
        for label in devices:
            self._require_initialised(label)

    def joined_cameras(self) -> list[str]:
        """The cameras that the Multi Camera devices join, in the order of their channels."""
        loaded = self.getLoadedDevicesOfType(DeviceType.Camera)
        found = [
            str(self.getProperty(label, name))
            for label in filter(self._joins_cameras, loaded)
            for name in self.getDevicePropertyNames(label)
            if name.startswith("Physical Camera")
        ]
        return [label for label in dict.fromkeys(found) if label in loaded]

    def shut_down(self, *, unload: bool = True) -> None:
        """Apply the shutdown preset, let the devices go, and end the thread of the core's events.

        An event that arrives while Python exits would abort the process.
        """
        try:
            if self.isConfigDefined(SYSTEM_GROUP, "Shutdown"):
                self.setConfig(SYSTEM_GROUP, "Shutdown")
        except GaplessError as error:
            logger.warning("the preset System/Shutdown failed: %s", error)
        super(CMMCorePlus, self).registerCallback(None)
        if unload:
            with suppress(Exception):
                self.unloadAllDevices()
                self.reserve_native_buffer(1)  # the core itself may wait long to be collected

    def _joins_cameras(self, label: str) -> bool:
        return self.getDeviceName(label) == "Multi Camera"

    def _value(self, device: str, name: str) -> str:
        roles = {"Shutter": self.getShutterDevice, "Focus": self.getFocusDevice}
        if device == "Core" and name in roles:
            return str(roles[name]())
        value = self.getProperty(device, name)
        return str(int(value) if isinstance(value, bool) else value)

    def _set(self, device: str, name: str, value: str) -> None:
        roles = {
            "Shutter": self.setShutterDevice,
            "Focus": self.setFocusDevice,
            "Camera": self.setCameraDevice,
        }
        with device_errors(f"set {name} of '{device}' to {value}", "choose another value"):
            if device == "Core" and name in roles:
                roles[name]("")  # or a Python device would stay current beside a native one
                roles[name](value)
            else:
                self.setProperty(device, name, self._typed(device, name, value))
                self.waitForDevice(device)

    def _typed(self, device: str, name: str, value: str) -> str | float:
        """A Python device compares a value with its choices and limits as it comes."""
        if not self.isPyDevice(device):
            return value
        kind = type(self.getProperty(device, name))
        if kind in (bool, int, float) and _is_number(value):
            return float(value) if kind is float or float(value) % 1 else kind(float(value))
        return value

    def _make_current(self, label: str) -> None:
        self.setCameraDevice("")  # or a Python camera would stay current beside a native one
        self.setCameraDevice(label)

    def _require_initialised(self, label: str) -> None:
        state = self.getDeviceInitializationState(label)
        if state == DeviceInitializationState.InitializationFailed:
            raise GaplessError(
                f"device '{label}' did not start ({self._pydevices[label]._initialized_}); "
                "check that it is connected"
            )


@contextmanager
def device_errors(doing: str, remedy: str = "check the device") -> Iterator[None]:
    """Turn whatever a device adapter raises into one line."""
    try:
        yield
    except GaplessError:
        raise
    except Exception as error:
        raise GaplessError(f"could not {doing}: {root_cause(error)}; {remedy}") from error


def root_cause(error: BaseException) -> str:
    """What an adapter said, in one line."""
    error = _first_error(error)
    return " ".join(str(error).split()).rstrip(".")[:300] or type(error).__name__


def same_settings(some: Sequence[Setting], others: Sequence[Setting]) -> bool:
    """Whether their values agree in pairs, however a number is spelt."""
    return all(
        float(a) == float(b) if _is_number(a) and _is_number(b) else a == b
        for (_, _, a), (_, _, b) in zip(some, others, strict=False)
    )


def _first_error(error: BaseException) -> BaseException:
    while error.__cause__ is not None:
        error = error.__cause__
    return error


def _explain_line(adapter: str | None, error: Exception) -> tuple[str, str]:
    """The cause and the remedy, for a line that failed and may load a device."""
    cause, first = root_cause(error), _first_error(error)
    if adapter is None:
        return cause, "correct that line"
    if isinstance(first, ImportError):
        absent = first.name if isinstance(first, ModuleNotFoundError) else None
        if absent and not f"{adapter}.".startswith(f"{absent}."):
            return f"'{adapter}' needs the library '{absent}', which is missing", "install it"
        if not absent:
            return f"'{adapter}' could not be imported ({cause})", "install what it needs"
        return (
            f"the device adapter '{adapter}' is not installed",
            "check its spelling, and that MICROMANAGER_PATH is Micro-Manager's folder or, for a "
            "Python module, that PYTHONPATH holds its folder",
        )
    return cause, "check its spelling, and that the maker's driver is installed"


def _listed(names: Sequence[object]) -> str:
    plain = [str(getattr(name, "value", name)) for name in names]
    return ", ".join(plain[:12]) + (", ..." if plain[12:] else "")


def _is_number(text: str) -> bool:
    try:
        return bool(np.isfinite(float(text)))
    except ValueError:
        return False
