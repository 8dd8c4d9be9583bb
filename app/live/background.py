"""The preview's background, which holds only under the light that it was taken in."""

import logging
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

from gapless.app.desktop.messages import cause, withdraw
from gapless.app.viewing.images import Intensities
from gapless.drivers import Controls, SensorArray
from gapless.optics import Instrument
from gapless.recon.background import RunningBackground
from gapless.storage import Frame

_CAUSE = "background"
_CHANGE_THE_COUNTS = ("exposure_ms", "gain", "illumination", "binning")

_log = logging.getLogger(__name__)


class _Conditions(NamedTuple):
    controls: Controls
    properties: dict[str, object]
    """The properties and presets that differ from how the array was found."""

    def hold_for(self, now: "_Conditions") -> bool:
        """Whether a background taken under these conditions is right under those of `now`."""
        then, sensors = self.controls, now.controls.sensors
        seen = then.sensors is None or (sensors is not None and set(sensors) <= set(then.sensors))
        same = all(getattr(then, n) == getattr(now.controls, n) for n in _CHANGE_THE_COUNTS)
        return seen and same and self.properties == now.properties


class _SetAside(NamedTuple):
    conditions: _Conditions
    background: RunningBackground


class LiveBackground:
    """Learns afresh whenever the light changes, by whatever route. Any thread may call it.

    A frozen background may be impossible to take again, as once the animals are in. So it is set
    aside, and comes back with the settings that it was taken under.
    """

    def __init__(self, array: SensorArray) -> None:
        self._array = array
        self._lock, self._thread = threading.Lock(), ThreadPoolExecutor(1, "gapless-background")
        self._current = RunningBackground(array.instrument, self._thread)
        self._conditions = self._taken_under = _Conditions(array.controls, {})
        self._as_found: dict[str, object] = {}
        self._set_aside: _SetAside | None = None
        self._first_number = 0
        array.changed.connect(self._follow_change)

    @property
    def counts(self) -> Intensities | None:
        return self._current.counts

    @property
    def frozen(self) -> bool:
        return self._current.frozen

    @property
    def status(self) -> str:
        return self._current.status

    def counts_for(self, shape: tuple[int, ...]) -> Intensities | None:
        """What to subtract from a frame, which may date from before a change of binning."""
        counts = self.counts
        return counts if counts is not None and counts.shape == shape else None

    def update(self, frame: Frame, optics: Instrument) -> None:
        """The `optics` are the preview's, which a calibration may have set."""
        with self._lock:
            current, first_number = self._current, self._first_number
        if (
            frame.number >= first_number
            and frame.pixels.shape == optics.frame_shape == current.instrument.frame_shape
        ):
            current.instrument = optics
            current.update(frame)

    def freeze(self, frozen: bool) -> None:
        self._current.frozen = frozen

    def hold(self, counts: Intensities, status: str) -> None:
        self._current.hold(counts, status)
        self._replaced()

    def load(self, path: Path) -> None:
        self._current.load(path)
        self._replaced()

    def reset(self) -> None:
        self._current.reset()
        self._replaced()

    def save(self, path: Path, *, overwrite: bool = False) -> None:
        self._current.save(path, overwrite=overwrite)

    def close(self) -> None:
        self._thread.shutdown()

    def _replaced(self) -> None:
        with self._lock:
            self._taken_under, self._set_aside = self._conditions, None
        withdraw(_CAUSE)

    def _follow_change(self, name: str, old: object, new: object) -> None:
        with self._lock:
            controls, properties = self._array.controls, dict(self._conditions.properties)
            # A property such as a camera's Gain is a control by another name, and counts as that.
            is_control = "." in name and controls != self._conditions.controls
            if not (is_control or name in Controls.model_fields):
                properties[name] = str(new)
                if self._as_found.setdefault(name, str(old)) == str(new):
                    del properties[name]
            now = self._conditions = _Conditions(controls, properties)
            if self._set_aside and self._set_aside.conditions.hold_for(now):
                (self._taken_under, self._current), self._set_aside = self._set_aside, None
                _log.info("The frozen background fits again, and is in use.", extra=cause(_CAUSE))
            elif not self._taken_under.hold_for(now):
                self._begin_afresh()

    def _begin_afresh(self) -> None:
        if self._current.frozen and self._current.counts is not None:
            self._set_aside = _SetAside(self._taken_under, self._current)
            _log.warning(
                "The frozen background no longer fits the light, so it is not used; "
                "change the setting back, or press Capture.",
                extra=cause(_CAUSE),
            )
        self._current = RunningBackground(self._array.instrument, self._thread)
        self._taken_under, self._first_number = self._conditions, self._array.ring.next_number
