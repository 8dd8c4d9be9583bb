"""The light and the stimuli: all that must be put back however the work ends."""

import threading
import time
from collections.abc import Iterable, Sequence

from gapless.drivers.micromanager.core import ArrayCore, Setting, device_errors
from gapless.errors import GaplessError

_POWER_PROPERTIES = ("Intensity", "Power", "Brightness")  # Micro-Manager has no standard name
_TRIES, _RETRY_AFTER_S = 4, 0.1


class Light:
    """The core's shutter, whichever device that is at the moment. Any thread may call it."""

    def __init__(self, core: ArrayCore) -> None:
        self.is_on = False
        """What the shutter last confirmed. One that does not answer counts as open."""
        self.shutter = ""
        self._core, self._power = core, ""
        self._wanted, self._dimmed_out, self._closed = False, False, False
        self._resting: dict[tuple[str, str], str] = {}
        self._lock = threading.RLock()
        self.follow_core()

    @property
    def can_dim(self) -> bool:
        return bool(self._power)

    def follow_core(self) -> None:
        """After a preset or a property, which may have named another shutter or opened this one."""
        core = self._core
        with self._lock, device_errors("set the light up"):
            core.setAutoShutter(False)
            if (shutter := core.getShutterDevice()) != self.shutter:
                self._send(False)
                self.shutter = shutter
                names = (n for n in _POWER_PROPERTIES if shutter and core.is_writable(shutter, n))
                self._power = next((name for name in names if core.limits_of(shutter, name)), "")
            if self._power:
                self._dimmed_out = self.illumination() == 0
            self.switch(self._wanted)

    def switch(self, on: bool) -> None:
        with self._lock:
            self._wanted = on and not self._closed
            self._send(self._wanted and not self._dimmed_out)

    def illumination(self) -> float:
        """The share of full power."""
        if not (limits := self._limits()):
            return 0.0 if self._dimmed_out else 1.0
        power = float(self._core.getProperty(self.shutter, self._power))
        return min(max((power - limits[0]) / (limits[1] - limits[0]), 0), 1)

    def dim(self, illumination: float) -> None:
        with self._lock:
            if limits := self._limits():
                power = limits[0] + illumination * (limits[1] - limits[0])
                self._core.set_number(self.shutter, self._power, power)
            self._dimmed_out = illumination == 0
            if self._wanted and self.is_on == self._dimmed_out:
                self.switch(True)

    def stimulate(self, settings: Sequence[Setting], rest: Sequence[Setting]) -> None:
        """Send `settings`, and remember to send `rest` whatever happens."""
        with self._lock:
            if self._closed:
                raise GaplessError("the array is closed; open it again")
            self._resting |= {(device, name): value for device, name, value in rest}
            self._put(settings)

    def rest(self, settings: Iterable[Setting] | None = None) -> None:
        """Put back the properties of these settings, or all. Each is tried, whatever others do."""
        with self._lock:
            keys = list(self._resting) if settings is None else [each[:2] for each in settings]
            failure = None
            for key in [key for key in keys if key in self._resting]:
                try:
                    self._put([(*key, self._resting[key])])
                    del self._resting[key]
                except GaplessError as error:
                    failure = error
            if failure:
                raise failure

    def close(self) -> None:
        """Go dark for good."""
        with self._lock:
            self._closed = True
            try:
                self.switch(False)
            finally:
                self.rest()

    def _put(self, settings: Sequence[Setting]) -> None:
        self._core.apply_settings(settings)
        if any(device == "Core" for device, _, _ in settings):
            self.follow_core()

    def _limits(self) -> tuple[float, float] | None:
        return self._core.limits_of(self.shutter, self._power) if self._power else None

    def _send(self, on: bool) -> None:
        """A command can be lost on its way, so it is repeated until the shutter confirms it."""
        core, shutter, state = self._core, self.shutter, "on" if on else "off"
        self.is_on |= on
        for tries_left in reversed(range(_TRIES if shutter else 0)):
            try:
                with device_errors(f"switch the light '{shutter}' {state}"):
                    core.setShutterOpen(shutter, on)
                    core.waitForDevice(shutter)
                    if bool(core.getShutterOpen(shutter)) != on:
                        raise RuntimeError("it reports that it has not moved")
                break
            except GaplessError:
                if not tries_left:
                    raise
                time.sleep(_RETRY_AFTER_S)
        self.is_on = on
