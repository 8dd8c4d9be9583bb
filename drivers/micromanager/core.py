"""The pymmcore-plus core, and Micro-Manager configuration files loaded into it."""

import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Self

import numpy as np
from pymmcore_plus import CMMCorePlus, DeviceInitializationState, DeviceType, Metadata
from pymmcore_plus.experimental.unicore import CameraDevice, UniMMCore
from pymmcore_plus.experimental.unicore.core._config import load_from_string

from gapless.drivers.buffer.ring import Pixels
from gapless.drivers.micromanager.config_file import read_config
from gapless.errors import GaplessError


class ArrayCore(UniMMCore):
    """A core for native and Python devices. All reliance on its private parts is in this file."""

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

    def image_format(self, label: str) -> tuple[tuple[int, int], np.dtype[np.generic]]:
        """The shape and type of a camera's pictures."""
        self._make_current(label)
        size = self.getBytesPerPixel()
        camera = self.python_camera(label)
        unsigned = camera is None or np.dtype(camera.dtype()).kind == "u"
        if size > 2 or self.getNumberOfComponents() > 1 or not unsigned:
            raise GaplessError(
                f"camera '{label}' delivers colour, signed or 32-bit pixels; "
                "set its pixel type to 8-bit or 16-bit monochrome"
            )
        return (self.getImageHeight(), self.getImageWidth()), np.dtype(f"u{size}")

    def load_config(self, path: Path) -> list[str]:
        """Load a `.cfg`, and return its cameras in the file's order."""
        lines = read_config(path)
        try:
            load_from_string(self, "\n".join(line.text for line in lines), path.name)
            for line in lines:
                if line.label in self.getLoadedDevices():
                    self._require_initialised(line.label)
        except Exception as error:
            cause = root_cause(error)
            if not (found := re.search(r"' at line (\d+): ", str(error))):
                raise GaplessError(f"{path}: {cause}") from None
            line = lines[int(found[1]) - 1]
            remedy = "correct that line"
            if line.adapter is not None:
                if "not a known Micro-manager DeviceAdapter" in str(error):
                    cause = f"the device adapter '{line.adapter}' is not installed"
                remedy = "check its spelling, and that MICROMANAGER_PATH is Micro-Manager's folder"
            raise GaplessError(
                f"{path}, line {line.number} ({line.text:.80}): {cause}; {remedy}"
            ) from None
        cameras = self.getLoadedDevicesOfType(DeviceType.Camera)
        return [line.label for line in lines if line.label and line.label in cameras]

    def shut_down(self, *, unload: bool = True) -> None:
        """Let the devices go, and end the thread that delivers the core's events.

        An event that arrives while Python exits would abort the process.
        """
        super(CMMCorePlus, self).registerCallback(None)
        if unload:
            with suppress(Exception):
                self.unloadAllDevices()
                self.reserve_native_buffer(1)  # the core itself may wait long to be collected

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
    while error.__cause__ is not None:
        error = error.__cause__
    return " ".join(str(error).split()).rstrip(".")[:300] or type(error).__name__
