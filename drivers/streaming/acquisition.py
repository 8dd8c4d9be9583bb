"""One run of the cameras, from light on to light off, watched for faults."""

import logging
import threading
import time
from collections import deque
from contextlib import ExitStack, suppress

from psygnal import Signal
from pydantic import Field

from gapless.drivers.buffer.ring import RingBuffer
from gapless.drivers.micromanager.devices import Devices
from gapless.drivers.streaming.assembler import SKIPPED, Assembler
from gapless.drivers.streaming.feeds import NUMBER_TAG, Feed, Intake, PythonFeed
from gapless.drivers.streaming.native_feed import CORE_OVERFLOW, NativeFeed
from gapless.errors import GaplessError
from gapless.settings import Settings

logger = logging.getLogger(__name__)

_TICK_S = 0.05
_LAST_IMAGES_S = 1.0


class FaultSettings(Settings):
    """How a camera's faults are noticed, and what follows."""

    timeout_s: float = Field(default=5.0, gt=0, le=86400)
    """How long past its next image a camera may stay silent."""
    keep_going: bool = False
    """Go on with the other cameras when one stalls or vanishes."""
    counter_tag: str = NUMBER_TAG
    """The tag that numbers a camera's images. Only the camera's own shows a missed trigger."""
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
        self._devices, self._ring, self._faults = devices, ring, faults
        self._period_s = 1 / devices.instrument.frame_rate_fps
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

    def stop(self) -> None:
        """Ask it to end once the frames already begun are whole."""
        self._stop_asked.set()
        self.assembler.end_at(0)

    def run(self) -> None:
        try:
            with ExitStack() as stack:
                stack.callback(self._devices.light.switch, False)
                self._devices.light.switch(True)
                self._announce()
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

    def _stream(self) -> None:
        devices, assembler = self._devices, self.assembler
        exposure_s = devices.controls.exposure_ms / 1000
        intake = Intake(self._ring, assembler, exposure_s, self._faults.counter_tag)
        intake.silence_s = dict.fromkeys(assembler.expected, 0.0)
        cameras = {label: devices.core.python_camera(label) for label in assembler.expected}
        feeds: list[Feed] = [
            PythonFeed(intake, camera, devices.places[label])
            for label, camera in cameras.items()
            if camera is not None
        ]
        if native := [label for label, camera in cameras.items() if camera is None]:
            feeds.append(NativeFeed(intake, devices.core, native))
        with ExitStack() as stack:
            stack.callback(self._stop_feeds, intake, feeds)
            stack.callback(devices.switch_trigger, on=False)
            for feed in feeds:
                feed.start()
            self._watch(intake, feeds)
        self._tell_of_first_gap(intake)

    def _watch(self, intake: Intake, feeds: list[Feed]) -> None:
        assembler, triggered, stopping_s = self.assembler, False, 0.0
        while not assembler.done.wait(_TICK_S):
            self._progress.append((time.perf_counter(), assembler.published))
            if self._stop_asked.is_set():
                stopping_s += _TICK_S
                if stopping_s > _LAST_IMAGES_S:
                    return
                continue
            arming = [feed.busy_with for feed in feeds if not feed.armed]
            if not (triggered or arming):
                self._devices.switch_trigger(on=True)
                triggered = True
            self._find_faults(intake, arming)
            self._tell_of_first_gap(intake)

    def _tell_of_first_gap(self, intake: Intake) -> None:
        if intake.overflowed and not self._told_of_overflow:
            self._told_of_overflow = True
            logger.warning(
                "%s, and its lost images are counted; lower the rate or close other programs",
                CORE_OVERFLOW,
            )
        if self.assembler.missed and not (self._told_of_gap or self.failed or intake.overflowed):
            self._told_of_gap = True
            logger.warning(
                "camera '%s' skipped an image or fell behind, so its part is marked missing; "
                "check that all cameras share one trigger",
                next(iter(self.assembler.missed.copy())),
            )

    def _find_faults(self, intake: Intake, arming: list[str]) -> None:
        assembler = self.assembler
        for label in dict.fromkeys([*arming, *assembler.expected.copy()]):
            # Counted in ticks, so that a pause of the whole computer is no camera's fault.
            intake.silence_s[label] += _TICK_S
            fault = intake.failures.get(label)
            if fault is None and intake.silence_s[label] > self._faults.timeout_s + self._period_s:
                fault = f"delivered nothing for {self._faults.timeout_s:g} s"
            delivered = assembler.expected.get(label, assembler.end)
            if fault and delivered < assembler.end:
                self._give_up_on(label, fault, delivered)

    def _give_up_on(self, label: str, fault: str, delivered: int) -> None:
        assembler = self.assembler
        self.failed[label] = fault
        what = f"camera '{label}' {fault} after {delivered} images"
        others = len(assembler.expected) > 1
        if delivered == assembler.end - 1 and delivered > 0:
            logger.warning("%s, one short; the gap is marked", what)
            if not others:
                assembler.skip_to(assembler.end, what)
        elif self._faults.keep_going and others:
            logger.warning("%s; the others go on, and its part is marked missing", what)
        else:
            remedy = ", or use --keep-going to go on without it" if others else ""
            raise GaplessError(f"{what}; check its cable, power and trigger{remedy}")
        assembler.give_up_on(label)

    def _stop_feeds(self, intake: Intake, feeds: list[Feed]) -> None:
        intake.stopping.set()
        for feed in feeds:
            feed.interrupt()
        for feed in feeds:
            # A stalled Python camera would only use up the time-out once more.
            stalled = isinstance(feed, PythonFeed) and feed.busy_with in self.failed
            if feed.is_alive() and not stalled:
                self._join(feed)

    def _join(self, feed: Feed) -> None:
        label = None
        while feed.is_alive() and feed.busy_with != label:  # go on while it makes progress
            label = feed.busy_with
            feed.join(self._faults.timeout_s)
        if feed.is_alive():
            self.failed[feed.busy_with], self.hangs = "did not stop", True
            logger.warning("camera '%s' did not stop; switch it off and on again", feed.busy_with)
