"""One run of the cameras, from light on to light off, watched for faults."""

import logging
import math
import threading
import time
from collections import Counter, deque
from contextlib import ExitStack, suppress

from psygnal import Signal
from pydantic import Field

from gapless.drivers.buffer.ring import RingBuffer
from gapless.drivers.micromanager.adapters import NUMBER_TAG, adapter_for
from gapless.drivers.micromanager.core import device_errors
from gapless.drivers.micromanager.devices import Devices
from gapless.drivers.streaming.alignment import Aligner
from gapless.drivers.streaming.assembler import SKIPPED, Assembler
from gapless.drivers.streaming.feeds import Feed, FeedState, PythonFeed
from gapless.drivers.streaming.native_feed import CORE_OVERFLOW, NativeFeed
from gapless.errors import GaplessError
from gapless.settings import Settings

logger = logging.getLogger(__name__)

_TICK_S = 0.05
_LAST_IMAGES_S = 1.0
_ARMING_S = 1.0  # allowed to a Python camera that gives no sign of being armed
_QUIET_S, _QUIET_PERIODS = 0.5, 12  # without an image, after which no clump is still to come
_MOST_NAMED = 8
_OVERRUN_S = 0.25
_SLOW_STREAM = 0.8  # of the rate that was set


class FaultSettings(Settings):
    """How a camera's faults are noticed, and what follows."""

    timeout_s: float = Field(default=5.0, gt=0, le=86400)
    """How long past its next image a camera may stay silent."""
    keep_going: bool = False
    """Go on with the other cameras when one stalls or vanishes."""
    counter_tag: str = NUMBER_TAG
    """The tag of a camera's own counter. Without one, the cameras' times show a dropped image."""
    free_running: bool = False
    """The cameras share no trigger, so their images' times are not compared."""


class AcquisitionThread(threading.Thread):
    """Streams into the ring until it has its frames, is stopped, or a camera fails."""

    warned = Signal(str)
    streaming_changed = Signal()

    def __init__(
        self,
        devices: Devices,
        ring: RingBuffer,
        faults: FaultSettings,
        frames: int | None,
        window: int,
    ) -> None:
        super().__init__(name="acquisition", daemon=True)
        chosen, count = devices.controls.sensors, ring.shape[0] * ring.shape[1]
        unused = set(range(count)) - set(chosen or range(count))
        self.assembler = Assembler(
            ring, devices.places_in_use, window=window, frames=frames, unused_sensors=unused
        )
        self.error: GaplessError | None = None
        self.failed: dict[str, str] = {}
        """The cameras given up on, and what each did."""
        self.hangs = False
        """Whether a call into a camera has not come back."""
        self.ended = threading.Event()
        self._devices, self._faults, self._window = devices, faults, window
        exposure_s = devices.controls.exposure_ms / 1000
        self._state = FeedState(ring, self.assembler, exposure_s, faults.counter_tag)
        self._steps: Counter[str] = Counter()
        self._period_s = 1 / devices.instrument.frame_rate_fps
        self._burst_camera = devices.burst_camera if frames and frames > 1 else None
        if frames and frames > 1 and devices.may_work_in_bursts:
            self._state.burst_s = frames * self._period_s
        self._stop_asked = threading.Event()
        self._told_of_overflow = self._told_of_gap = False
        self._progress: deque[tuple[float, int]] = deque(maxlen=round(2 / _TICK_S))

    @property
    def recent_fps(self) -> float:
        """Frames delivered per second of the last two seconds."""
        if len(self._progress) < 2 or self.ended.is_set():
            return 0.0
        (then_s, before), (now_s, published) = self._progress[0], self._progress[-1]
        return (published - before) / (now_s - then_s)

    @property
    def keeps_the_rate(self) -> bool:
        """Whether its frames have been seen to come at the rate that was set."""
        assembler = self.assembler
        span_s = assembler.last_t_s - (assembler.first_t_s or 0)
        return 0 < _SLOW_STREAM * span_s < (assembler.settled - 1) * self._period_s

    @property
    def burst_s(self) -> float:
        """How long the run lasts if its camera may be unable to end it early, and else 0."""
        return self._state.burst_s

    @property
    def burst_began_s(self) -> float | None:
        """On `time.perf_counter()`, for a camera whose first image may come only at the end."""
        waits_for_pulses = self._devices.has_trigger and not self._burst_camera
        return self._state.armed_s if self._state.burst_s and not waits_for_pulses else None

    @property
    def is_reserving(self) -> bool:
        """Whether a burst waits for its camera to set the memory aside."""
        return bool(self._burst_camera and not self._state.armed_s) and not self.ended.is_set()

    @property
    def is_handing_over(self) -> bool:
        """Whether a burst has been filmed, and its frames are still coming from the camera."""
        return bool(self._burst_camera and self._state.handed_over_s) and not self.ended.is_set()

    @property
    def holds_frames(self) -> bool:
        """Whether filmed frames lie in the camera, so that stopping must wait for them."""
        return bool(self._burst_camera and self._state.armed_s) and not self.ended.is_set()

    def stop(self) -> None:
        """Ask it to end once the frames already begun are whole, or those filmed are fetched."""
        filmed_s = time.perf_counter() - (self._state.armed_s or 0) if self.holds_frames else 0
        self._stop_asked.set()
        self.assembler.end_at(math.floor(filmed_s / self._period_s))

    def run(self) -> None:
        try:
            self._stream()
        except Exception as error:
            known = isinstance(error, GaplessError)
            self.error = GaplessError(str(error) if known else f"acquisition failed: {error!r}")
        finally:
            self.assembler.end_at(0)
            self.assembler.skip_to(self.assembler.end, SKIPPED)
            self.ended.set()
            self._announce()

    def _announce(self) -> None:
        with suppress(Exception):  # a listener's fault is not the cameras'
            self.streaming_changed.emit()

    def _warn(self, message: str) -> None:
        logger.warning("%s", message)
        with suppress(Exception):
            self.warned.emit(message)

    def _stream(self) -> None:
        devices, state = self._devices, self._state
        feeds = self._make_feeds()
        if self._burst_camera:
            with device_errors("reserve the burst's memory in the camera", "shorten the burst"):
                self._burst_camera.reserve(self.assembler.end)
            if self._stop_asked.is_set():
                return
        with ExitStack() as stack:  # in reverse
            stack.callback(devices.switch_trigger, on=False)
            stack.callback(self._stop_feeds, feeds)  # some cameras stop only at their next pulse
            stack.callback(devices.light.switch, False)  # a camera that hangs must not delay this
            stack.callback(self._stop_delivering)
            devices.switch_trigger(on=False)
            devices.light.switch(True)
            self._announce()
            for feed in feeds:
                feed.start()
            self._watch(feeds)
        self._tell_of_first_gap(state)
        if self._burst_camera and state.armed_s and state.handed_over_s:
            self._tell_of_overrun(state.handed_over_s - state.armed_s - state.burst_s)

    def _make_feeds(self) -> list[Feed]:
        devices, state, core = self._devices, self._state, self._devices.core
        cameras = {label: core.python_camera(label) for label in self.assembler.expected}
        native = [label for label, camera in cameras.items() if camera is None]
        own_pace = any(adapter_for(core.getDeviceLibrary(label)).own_pace for label in native)
        if len(cameras) > 1 and not (own_pace or self._faults.free_running):
            state.aligner = Aligner(
                *(cameras, self._period_s, state.deliver, self._tell_of_step),
                window=self._window,
                from_first_pulse=devices.has_trigger,
            )
        feeds: list[Feed] = [
            PythonFeed(state, camera, devices.places[label])
            for label, camera in cameras.items()
            if camera is not None
        ]
        return [*feeds, NativeFeed(state, core, native)] if native else feeds

    def _watch(self, feeds: list[Feed]) -> None:
        """Time is counted in ticks, so that a pause of the whole computer is no camera's fault."""
        assembler, state, triggered = self.assembler, self._state, False
        waited_s = stopping_s = 0.0
        while not assembler.done.wait(_TICK_S):
            self._progress.append((time.perf_counter(), assembler.published))
            waited_s += _TICK_S
            if self.holds_frames:
                self._go_dark_after_burst()
            elif self._stop_asked.is_set():
                stopping_s += _TICK_S
                if stopping_s > _LAST_IMAGES_S:
                    return
                continue
            arming = [
                feed.busy_with
                for feed in feeds
                if not (feed.armed or (isinstance(feed, PythonFeed) and waited_s > _ARMING_S))
            ]
            if not (triggered or arming):
                self._devices.switch_trigger(on=True)
                triggered = True
                if self._devices.has_trigger:
                    state.silence_s.update(dict.fromkeys(state.silence_s, 0.0))
            self._find_faults(arming)
            self._tell_of_first_gap(state)

    def _go_dark_after_burst(self) -> None:
        light = self._devices.light
        if light.is_on and (self._stop_asked.is_set() or self.is_handing_over):
            light.switch(False)
            self._announce()

    def _tell_of_overrun(self, overrun_s: float) -> None:
        if overrun_s > _OVERRUN_S:
            self._warn(
                f"the burst took {overrun_s:.2f} s longer than its frames explain, so it may have "
                "begun that much later than its events suppose, or have dropped frames"
            )

    def _tell_of_step(self, label: str, what: str) -> None:
        self._steps[label] += 1
        # A bad link can drop images by the hundred, and each gap is marked anyway.
        if "only delayed" in what:
            self._warn(f"camera '{label}' {what}; do not rely on those frames")
        elif self._steps[label] == 1 and len(self._steps) <= _MOST_NAMED:
            self._warn(
                f"camera '{label}' {what}, so its gap is marked missing and it is back in step; "
                "check its cable, bandwidth and trigger, or use --free-running if there is none"
            )

    def _tell_of_first_gap(self, state: FeedState) -> None:
        if state.overflowed and not self._told_of_overflow:
            self._told_of_overflow = True
            self._warn(
                f"{CORE_OVERFLOW}, and its lost images are counted; lower the rate or close other "
                "programs"
            )
        missed = [label for label in self.assembler.missed.copy() if label not in self._steps]
        if missed and not (self._told_of_gap or self.failed or state.overflowed):
            self._told_of_gap = True
            self._warn(
                f"camera '{missed[0]}' skipped an image or fell behind, so its part is marked "
                "missing; check that all cameras share one trigger"
            )

    def _find_faults(self, arming: list[str]) -> None:
        assembler, state = self.assembler, self._state
        labels = list(dict.fromkeys([*arming, *assembler.expected.copy()]))
        for label in labels:
            state.silence_s[label] += _TICK_S
        if state.aligner:
            quiet_s = min(
                max(_QUIET_S, _QUIET_PERIODS * state.aligner.period_s), self._faults.timeout_s
            )
            if all(state.silence_s[k] > quiet_s or k in state.failures for k in labels):
                state.aligner.settle()
        for label in labels:
            fault = state.failures.get(label)
            due_s = self._period_s if state.images[label] else max(state.burst_s, self._period_s)
            if fault is None and state.silence_s[label] > self._faults.timeout_s + due_s:
                fault = f"delivered nothing for {self._faults.timeout_s:g} s"
            if fault and state.aligner:
                state.aligner.remove(label)
            delivered = assembler.expected.get(label, assembler.end)
            if fault and delivered < assembler.end:
                self._give_up_on(label, fault, delivered)

    def _give_up_on(self, label: str, fault: str, delivered: int) -> None:
        assembler, images = self.assembler, self._state.images[label]
        self.failed[label] = fault
        what = f"camera '{label}' {fault} after {images} images"
        others = len(assembler.expected) > 1
        if delivered == assembler.end - 1 and delivered > 0:
            self._warn(f"{what}, one short; the gap is marked")
            if not others:
                assembler.skip_to(assembler.end, what)
        elif self._faults.keep_going and others:
            self._warn(f"{what}; the others go on, and its part is marked missing")
        else:
            remedy = "check its cable, power and trigger"
            if not images and label not in self._state.failures:
                remedy = f"if it is only slow to start, raise --timeout; otherwise {remedy}"
            if "have no tag" in fault:
                remedy = "correct --counter-tag, or leave it out"
            elif others:
                remedy += ", or use --keep-going to go on without it"
            raise GaplessError(f"{what}; {remedy}")
        assembler.give_up_on(label)

    def _stop_delivering(self) -> None:
        """Before the light goes off, so that no dark image passes for a frame."""
        self._state.stopping.set()
        if (
            self._state.aligner
            and not self._stop_asked.is_set()
            and not self.assembler.done.is_set()
        ):
            self._state.aligner.settle()

    def _stop_feeds(self, feeds: list[Feed]) -> None:
        for feed in feeds:
            feed.interrupt()
        for feed in feeds:
            # A stalled Python camera would only use up the time-out once more.
            stalled = isinstance(feed, PythonFeed) and feed.busy_with in self.failed
            if feed.is_alive() and not stalled:
                self._join(feed)

    def _join(self, feed: Feed) -> None:
        state, label = self._state, None
        if self._burst_camera:  # it cannot cut a burst short, and has its memory to give back
            feed.join(state.burst_s)
        elif state.armed_s and not any(state.images.values()):
            feed.join(max(0.0, state.armed_s + state.burst_s - time.perf_counter()))
        while feed.is_alive() and feed.busy_with != label:  # go on while it makes progress
            label = feed.busy_with
            feed.join(self._faults.timeout_s)
        if feed.is_alive():
            self.failed[feed.busy_with], self.hangs = "did not stop", True
            self._warn(f"camera '{feed.busy_with}' did not stop; switch it off and on again")
