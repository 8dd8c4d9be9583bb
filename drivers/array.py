"""The sensor array: its devices, its controls and its stream of frames."""

import atexit
import logging
import math
import threading
import time
from collections import deque
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from typing import Self

from psygnal import Signal

from gapless.drivers.buffer.copying import prepare_to_copy
from gapless.drivers.buffer.memory import usable_memory_bytes
from gapless.drivers.buffer.ring import RingBuffer, touch
from gapless.drivers.controls import Controls, fastest_rate, round_down
from gapless.drivers.health import ArrayStatus, SensorHealth, sensor_health
from gapless.drivers.micromanager.camera_settings import CAMERA_CONTROLS
from gapless.drivers.micromanager.core import (
    SYSTEM_GROUP,
    ArrayCore,
    Setting,
    device_errors,
    same_settings,
)
from gapless.drivers.micromanager.devices import TRIGGER_GROUP, Devices
from gapless.drivers.micromanager.light import Light
from gapless.drivers.micromanager.paced_camera import PacedCamera
from gapless.drivers.micromanager.properties import DeviceProperty, list_properties
from gapless.drivers.streaming.acquisition import AcquisitionThread, FaultSettings
from gapless.drivers.streaming.assembler import ENDLESS
from gapless.drivers.termination import stop_on_termination
from gapless.errors import GaplessError
from gapless.optics import Instrument
from gapless.storage import Event, Frame
from gapless.storage.record import EventKind

logger = logging.getLogger(__name__)

_WINDOW_BYTES = 1 << 30  # for frames that wait for a lagging camera
_MAX_WINDOW = 32
_EVENTS_KEPT = 1000


class SensorArray:
    """Cameras, a light and a focus stage as one instrument. Make one with `open_array`.

    Any thread may call it. The light is on only while it streams. Its signals are psygnal's, and
    are emitted on whichever thread caused them.
    """

    changed = Signal(str, object, object)
    """The name, old value and new value of a control, "Device.Property" or a group of presets."""
    streaming_changed = Signal()
    """The cameras have begun or ended a run."""
    happened = Signal(Event)
    """A change, a mark or a stimulus, with its time on the ring's clock."""
    warned = Signal(str)
    """Something went wrong with the cameras, and they go on."""

    def __init__(self, devices: Devices, faults: FaultSettings | None = None) -> None:
        self.faults = faults or FaultSettings()
        self.instrument: Instrument = devices.instrument
        """At the current binning and frame rate."""
        self.ring = RingBuffer((0,), devices.dtype)
        self.closed = False
        self._recording = False
        self._devices = devices
        self._operating = threading.RLock()
        self._run: AcquisitionThread | None = None
        self._restarting = False
        self._history_s = 0.0
        self._intervals, self._span_s = 0, 0.0
        self._fit_buffers()
        self.recent_events: deque[Event] = deque(maxlen=_EVENTS_KEPT)
        self._ways_out = ExitStack()
        self._ways_out.enter_context(stop_on_termination(self.close))
        self._ways_out.callback(atexit.unregister, atexit.register(self.close))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @property
    def core(self) -> ArrayCore:
        """The pymmcore-plus core that holds the devices."""
        return self._devices.core

    @property
    def controls(self) -> Controls:
        return self._devices.controls

    @property
    def light(self) -> Light:
        """For a recorder's stimuli, which it returns to rest when the array is closed."""
        return self._devices.light

    @property
    def light_on(self) -> bool:
        """What the shutter last confirmed."""
        return self._devices.light.is_on

    @property
    def bit_depth(self) -> int:
        return self._devices.bit_depth

    @property
    def running(self) -> bool:
        return self._restarting or (self._run is not None and not self._run.ended.is_set())

    @property
    def run(self) -> AcquisitionThread | None:
        """For a recorder: the cameras' present run, or else their last."""
        return self._run

    @property
    def works_in_bursts(self) -> bool:
        """Whether its camera is a `BurstCamera`, which previews by snapshots."""
        return self._devices.burst_camera is not None

    @property
    def streams_every_frame(self) -> bool:
        """Whether a recording can be taken from the live stream, or needs a run of its own."""
        if not (self._run and self.running) or self.works_in_bursts:
            return False
        return not self._devices.may_work_in_bursts or self._run.keeps_the_rate

    @property
    def stage_um(self) -> tuple[float, float] | None:
        """Where the XY stage says that it is, (y, x). None if there is none."""
        return self._devices.stages.xy_um()

    @property
    def error(self) -> GaplessError | None:
        """Why the last run stopped early, if it did."""
        return self._run.error if self._run else None

    @property
    def status(self) -> ArrayStatus:
        intervals, span_s = self._timing()
        return ArrayStatus(
            frames_acquired=self.ring.next_number,
            frames_lost=self.ring.frames_lost,
            acquired_fps=intervals / span_s if span_s else 0.0,
            recent_fps=self._run.recent_fps if self._run else 0.0,
        )

    def start(self, frames: int | None = None) -> None:
        """Begin to stream `frames` frames into the ring, or to stream until stopped."""
        if frames is not None and frames < 1:
            raise GaplessError(f"frames is {frames}, but it must be at least 1")
        with self._operating:
            if self.closed:
                raise GaplessError("the array is closed; open it again")
            if self._run and not self._run.ended.is_set():
                if frames is None and self._run.assembler.end == ENDLESS:
                    return
                raise GaplessError("the array is streaming already; stop it first")
            self._require_agreement()
            run = AcquisitionThread(self._devices, self.ring, self.faults, frames, self._window)
            run.warned.connect(self.warned)
            run.streaming_changed.connect(self.streaming_changed)
            (self._intervals, self._span_s), self._run = self._timing(), run
            run.start()

    def wait(self, timeout_s: float | None = None) -> bool:
        """Wait for the run to end, and raise its error if it failed. False on a time-out."""
        if self._run and not wait_interruptibly(self._run.ended, timeout_s):
            return False
        if self.error:
            raise self.error
        return True

    def stop(self) -> None:
        """Stop the cameras and switch the light off."""
        with self._operating:
            if run := self._run:
                run.stop()
                wait_interruptibly(run.ended, run.burst_s + 4 * self.faults.timeout_s + 30)

    def snap(self) -> Frame:
        """A copy of one frame that is exposed from now on."""
        with self._operating:
            after = self.ring.next_number  # that one may be exposed already
            asked_t_s, latest = time.perf_counter() - self.ring.clock_origin_s, after + _MAX_WINDOW
            if not self.running:
                after = latest = after - 1
                self.start(1)
                self.wait()
        while True:
            ended = not self.running
            with self.ring.newest(after, timeout_s=0.1) as frame:
                # Frames can be on their way for a while, as from before a stage's move.
                if frame and (frame.t_s >= asked_t_s or frame.number > latest):
                    return replace(frame, pixels=frame.pixels.copy())
                after = frame.number if frame else after
            if ended:
                raise self.error or GaplessError("the array stopped before the frame; try again")

    def apply(self, controls: Controls) -> None:
        """Change the controls that were given a value. A stream carries on with them."""
        with self._operating:
            given = {name: getattr(controls, name) for name in controls.model_fields_set}
            before, wanted = self.controls, self.controls.replace(**given)
            self._devices.check(wanted)
            # The controls hold the first camera's values, from which another may differ.
            cameras = self._devices.cameras
            also = [
                name for name in CAMERA_CONTROLS if name in given and cameras.disagreement([name])
            ]
            gentle = {"illumination": wanted.illumination, "focus_um": wanted.focus_um}
            with self._paused() if also or wanted != before.replace(**gentle) else ExitStack():
                self._devices.apply(wanted, also)
        self._announce_controls(before)

    def focus_reach_um(self, low_um: float, high_um: float) -> tuple[float, float]:
        """The part of a range that the focus stage can reach. It tries both ends, and goes back.

        Args:
            low_um: The lowest position that is wanted.
            high_um: The highest.
        """
        with self._operating:
            return self._devices.stages.reach_um(low_um), self._devices.stages.reach_um(high_um)

    def move_stage(self, y_um: float, x_um: float) -> tuple[float, float]:
        """Move the XY stage, and return where it then is.

        Args:
            y_um: The position along the stage's own y.
            x_um: Along its x.
        """
        with self._operating:
            before, after = self.stage_um, self._devices.stages.move_xy(y_um, x_um)
        self._announce("stage_um", before, after)
        return after

    def limits(self) -> dict[str, tuple[float, float]]:
        """The lowest and highest value of each control whose range is known."""
        fastest_fps, _ = fastest_rate(self.instrument, self.controls, self.ring.dtype.itemsize)
        known = {"frame_rate_fps": (1e-3, round_down(fastest_fps)), "illumination": (0.0, 1.0)}
        return self._devices.cameras.limits() | known

    def properties(self, device: str | None = None) -> list[DeviceProperty]:
        """The Micro-Manager properties of one device, or of all."""
        return list_properties(self.core, device)

    def set_property(self, device: str, name: str, value: str | float) -> None:
        """Set a device's own property. It is put back if the array could not work with it."""
        settings = [(device, name, f"{value:.10g}" if isinstance(value, float | int) else value)]
        self._put(
            settings, f"{device}.{name}", self.core.current_values(settings)[0][2], settings[0][2]
        )

    def presets(self) -> dict[str, tuple[str, ...]]:
        """The configuration's presets by group, without the groups that gapless applies itself."""
        core, ours = self.core, (SYSTEM_GROUP, TRIGGER_GROUP)
        groups = [group for group in core.getAvailableConfigGroups() if group not in ours]
        return {group: tuple(core.getAvailableConfigs(group)) for group in groups}

    def current_preset(self, group: str) -> str:
        """The preset of a group that the devices match, or "" if none does."""
        for preset in self.presets().get(group, ()):
            settings = self.core.preset_settings(group, preset)
            if same_settings(settings, self.core.current_values(settings)):
                return preset
        return ""

    def set_preset(self, group: str, preset: str) -> None:
        """Apply a preset, which may name another shutter. It is undone if it cannot work.

        Args:
            group: One of `presets()`.
            preset: One of that group's.
        """
        settings = self.core.preset_settings(group, preset)
        self._put(settings, group, self.current_preset(group), preset)

    def note(
        self,
        kind: EventKind,
        name: str,
        value: float | str | None = None,
        *,
        ends: bool = False,
        at_s: float | None = None,
    ) -> None:
        """Tell a recorder of an `Event` that happens now, or `at_s` on `time.perf_counter()`."""
        t_s = (time.perf_counter() if at_s is None else at_s) - self.ring.clock_origin_s
        event = Event(t_s, self.ring.next_number, kind, name, value, ends)
        self.recent_events.append(event)
        self.happened.emit(event)

    def health(self) -> list[SensorHealth]:
        """The state of every sensor, row by row."""
        places, columns = self._devices.places, self.instrument.array.columns
        with self.ring.newest(timeout_s=0) as frame:
            chosen = self.controls.sensors
            return sensor_health(places, columns, chosen, self._run, frame, self.bit_depth)

    def keep_history(self, seconds: float) -> None:
        """Keep the last seconds in memory, so that a recording can begin in the past."""
        if not 0 <= seconds < math.inf:
            raise GaplessError(f"the time to keep is {seconds:g} s, but it must be at least 0")
        with self._operating:
            rate_fps = self.instrument.frame_rate_fps
            if math.ceil(seconds * rate_fps) > (most := self._longest_history()):
                raise GaplessError(
                    f"{seconds:g} s of frames do not fit in memory; keep at most "
                    f"{math.floor(10 * most / rate_fps) / 10:g} s"
                )
            self._history_s = seconds
            self.ring.keep_history(math.ceil(seconds * rate_fps))

    def lock_format(self) -> None:
        """For a recorder: until `unlock_format`, the cameras' settings are fixed."""
        with self._operating:
            if self._recording:
                raise GaplessError("another recording is taking frames; stop it or let it finish")
            if not self.running:
                self._require_agreement()
            self._recording = True

    def unlock_format(self) -> None:
        """Let the cameras' settings change again."""
        self._recording = False

    def close(self) -> None:
        """Stop, switch the light off and let the devices go. A recording is still written."""
        with self._operating:
            if self.closed:
                return
            self.closed = True
            try:
                self.stop()
            finally:
                try:
                    self.light.close()
                except GaplessError as error:
                    logger.warning("%s", error)
                # Unloading an adapter from under a call that hangs in it would crash.
                hangs = self.running or (self._run is not None and self._run.hangs)
                self.core.shut_down(unload=not hangs)
                self.ring.keep_history(0)
                self._ways_out.close()

    def _require_agreement(self) -> None:
        if disagreement := self._devices.cameras.disagreement():
            raise GaplessError(disagreement)

    def _put(self, settings: list[Setting], name: str, old: str, new: str) -> None:
        with self._operating:
            controls = self.controls
            if self._recording and not self._devices.touches_cameras(settings):
                self._devices.put(settings, streaming=True)
            else:
                with self._paused():
                    self._devices.put(settings)
        self._announce(name, old, new)
        self._announce_controls(controls)

    def _announce_controls(self, before: Controls) -> None:
        for name, value in self.controls:
            if value != getattr(before, name):
                self._announce(name, getattr(before, name), value)

    def _announce(self, name: str, old: object, new: object) -> None:
        self.note("change", name, new if isinstance(new, float | int | None) else str(new))
        self.changed.emit(name, old, new)

    @contextmanager
    def _paused(self) -> Iterator[None]:
        if self._recording:
            raise GaplessError("the cameras cannot be changed during a recording; stop it first")
        run = self._run if self.running else None
        planned = run.assembler.end if run else 0
        self._restarting = run is not None
        try:
            self.stop()
            yield
        finally:
            try:
                self._fit_buffers()
                if run and not run.error and planned > run.assembler.settled:
                    self.start(None if planned == ENDLESS else planned - run.assembler.settled)
            finally:
                self._restarting = False

    def _fit_buffers(self) -> None:
        devices, ring = self._devices, self.ring
        self.instrument = devices.instrument
        if (ring.shape, ring.dtype) != (self.instrument.frame_shape, devices.dtype):
            frame_bytes = math.prod(self.instrument.frame_shape) * devices.dtype.itemsize
            cameras = [self.core.python_camera(label) for label in devices.places]
            waiting = min(max(_WINDOW_BYTES // frame_bytes, 2), _MAX_WINDOW)
            self._window = waiting if len(cameras) > 1 else 1
            if None in cameras:
                with device_errors("reserve Micro-Manager's buffer", "close other programs"):
                    self.core.reserve_native_buffer(math.ceil((waiting + 2) * frame_bytes / 2**20))
            if len(cameras) > 1:
                prepare_to_copy(self.instrument.sensor_shape, devices.dtype)
            prepare = cameras[0].prepare if isinstance(cameras[0], PacedCamera) else touch
            ring.keep_history(0)
            ring.reshape(self.instrument.frame_shape, devices.dtype, self._window, prepare)
        frames = math.ceil(self._history_s * self.instrument.frame_rate_fps)
        ring.keep_history(min(frames, self._longest_history()))

    def _longest_history(self) -> int:
        return self.ring.history_frames + usable_memory_bytes() // self.ring.frame_bytes

    def _timing(self) -> tuple[int, float]:
        assembler = self._run and self._run.assembler
        if not assembler or assembler.first_t_s is None:
            return self._intervals, self._span_s
        span_s = assembler.last_t_s - assembler.first_t_s
        return self._intervals + assembler.published - 1, self._span_s + span_s


def wait_interruptibly(event: threading.Event, timeout_s: float | None) -> bool:
    """`event.wait`, in steps, because on Windows Ctrl-C does not end a wait."""
    left_s = math.inf if timeout_s is None else timeout_s
    while not event.wait(min(left_s, 0.1)):
        left_s -= 0.1
        if left_s <= 0:
            return False
    return True
