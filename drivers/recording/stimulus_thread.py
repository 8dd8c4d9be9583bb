"""Giving a protocol's stimuli at their times."""

import threading
import time
from collections.abc import Callable

from gapless.drivers.array import SensorArray
from gapless.drivers.micromanager.core import Setting, same_settings
from gapless.drivers.recording.protocols import Protocol, Stimulus
from gapless.errors import GaplessError

LATE_S = 0.1
"""A stimulus that misses its time by more than this gets a warning."""

_POLL_S = 0.002


class StimulusThread(threading.Thread):
    """Gives a protocol's stimuli, and returns their devices to rest however it ends.

    Making one refuses stimuli that the devices cannot give.

    Args:
        zero_s: Gives the protocol's start on `time.perf_counter()`, once that is known.
        warn: Hears of a stimulus that fails or is late.
    """

    def __init__(
        self,
        array: SensorArray,
        protocol: Protocol,
        zero_s: Callable[[], float | None],
        warn: Callable[[str], None],
    ) -> None:
        super().__init__(name="stimuli", daemon=True)
        self._array, self._zero_s, self._warn = array, zero_s, warn
        self._settings = {each: _settings_of(array, each) for each in protocol.stimuli}
        self._switches = protocol.switches()
        self._active: dict[Stimulus, None] = {}
        self._ending = threading.Event()

    def run(self) -> None:
        try:
            for stimulus, (_, rest) in self._settings.items():
                if stimulus.rest is not None:
                    self._attempt(stimulus, "put at rest", rest)
            self._follow_schedule()
        finally:
            for stimulus in list(self._active):
                self._end(stimulus)

    def cancel(self) -> None:
        self._ending.set()

    def _follow_schedule(self) -> None:
        while self._switches and self._zero_s() is None:
            if self._ending.wait(_POLL_S):
                return
        told_late = False
        for t_s, on, stimulus in self._switches:
            # The first frame may yet put the start more exactly.
            while (left_s := (due_s := (self._zero_s() or 0) + t_s) - time.perf_counter()) > 0:
                if self._ending.wait(min(left_s, LATE_S)):
                    return
            if self._ending.is_set():
                return
            self._begin(stimulus) if on else self._end(stimulus)
            if (late_s := time.perf_counter() - due_s) > LATE_S and not told_late:
                told_late = True
                self._warn(
                    f"the stimulus '{stimulus.label}' was switched {late_s:.2f} s late; the "
                    "recording's events hold the true times"
                )

    def _begin(self, stimulus: Stimulus) -> None:
        if self._attempt(stimulus, "given", self._settings[stimulus][0]):
            self._active[stimulus] = None
            self._array.note("stimulus", stimulus.label, stimulus.preset or stimulus.value)

    def _end(self, stimulus: Stimulus) -> None:
        rest = self._settings[stimulus][1]
        if self._attempt(stimulus, "ended", None) and stimulus in self._active:
            del self._active[stimulus]
            value = stimulus.rest if stimulus.group else rest[0][2]
            self._array.note("stimulus", stimulus.label, value, ends=True)

    def _attempt(self, stimulus: Stimulus, doing: str, settings: list[Setting] | None) -> bool:
        light, rest = self._array.light, self._settings[stimulus][1]
        try:
            light.rest(rest) if settings is None else light.stimulate(settings, rest)
        except GaplessError as error:
            self._warn(f"the stimulus '{stimulus.label}' was not {doing}: {error}")
            return False
        return True


def _settings_of(array: SensorArray, stimulus: Stimulus) -> tuple[list[Setting], list[Setting]]:
    """What gives it, and what ends it."""
    core = array.core

    def settings(value: object) -> list[Setting]:
        if stimulus.group:
            return core.preset_settings(stimulus.group, str(value))
        text = f"{value:.10g}" if isinstance(value, float) else str(value)
        return [(stimulus.device, stimulus.property, text)]

    active = settings(stimulus.preset or stimulus.value)
    rest = core.current_values(active)
    if stimulus.rest is not None:
        named = settings(stimulus.rest)
        rest = [(d, n, v) for (d, n), v in {(d, n): v for d, n, v in (*rest, *named)}.items()]
    cameras = {sensor.camera for sensor in array.health()}
    for device, name, value in (*active, *rest):
        if device in cameras:
            raise GaplessError(
                f"the stimulus '{stimulus.label}' sets the camera '{device}', which cannot change "
                "during a recording; choose another device"
            )
        core.check_setting(device, name, value)
    if same_settings(active, rest):
        raise GaplessError(
            f"the stimulus '{stimulus.label}' would change nothing, since its device is in that "
            "state already; switch the device off, or give the stimulus a value to rest at"
        )
    return active, rest
