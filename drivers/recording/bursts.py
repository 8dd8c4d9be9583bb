"""Running the cameras for each burst of a protocol, at its time and focus."""

import logging
import math
import time
from collections.abc import Callable
from contextlib import ExitStack

from gapless.drivers.array import SensorArray
from gapless.drivers.controls import Controls
from gapless.drivers.micromanager.stages import ARRIVED_UM
from gapless.drivers.recording.protocols import Burst, Protocol
from gapless.drivers.recording.write_queue import WriteQueue
from gapless.errors import GaplessError

logger = logging.getLogger(__name__)

_POLL_S = 0.02


class BurstTaker:
    """Fills a write queue with a protocol's frames, until the queue ends or the array is closed.

    Args:
        warn: Hears of what the recording should mention.
    """

    def __init__(
        self, array: SensorArray, protocol: Protocol, queue: WriteQueue, warn: Callable[[str], None]
    ) -> None:
        self.started_s = 0.0
        """On `time.perf_counter()`."""
        self.from_live = False
        """Whether its one burst is taken from a stream that runs anyway."""
        self.bursts_failed = 0
        self.frames_planned = protocol.frames * protocol.burst_count
        self._array, self._protocol, self._queue, self._warn = array, protocol, queue, warn
        self._meanwhile: Callable[[], None] = lambda: None
        self._began_s: float | None = None
        self._index: int | None = None  # of the burst that the cameras were last started for
        self._stopping = False

    @property
    def has_filmed_all(self) -> bool:
        """Whether the last burst is over, though its frames are still in the camera."""
        run = self._array.run
        return self._index == self._protocol.burst_count - 1 and bool(run and run.is_handing_over)

    def stop(self) -> None:
        """Take no more frames, but for those that a camera has filmed and still holds."""
        self._stopping, run = True, self._array.run
        if not (self._index is not None and run and run.holds_frames):
            self._queue.end()
        elif not run.is_handing_over:
            logger.info("The camera cannot end a burst early; its frames so far will be fetched.")

    def begin(self, clicked_s: float | None) -> None:
        """Start the clock. From a live array, frames are held from the click or from now on."""
        array, protocol = self._array, self._protocol
        self.from_live = array.streams_every_frame and protocol.is_single_burst
        self.started_s = time.perf_counter()
        if not self.from_live:
            return
        rate_fps, origin_s = array.instrument.frame_rate_fps, array.ring.clock_origin_s
        past = math.ceil(protocol.pre_trigger_s * rate_fps)
        if clicked_s is not None:
            self.started_s = min(clicked_s, self.started_s)
        start_t_s = self.started_s - origin_s
        found = self._queue.begin_live(protocol.frames, past, start_t_s, rate_fps)
        self.frames_planned += found
        if found < 0.9 * past:
            self._warn(f"only {found} of the {past} frames before the start were still in memory")

    def zero_s(self) -> float | None:
        """When the stimuli's times begin, on `time.perf_counter()`; None until that is known.

        A camera that keeps its frames gives only the start of its burst, until that is over.
        """
        if self._protocol.pre_trigger_s and self.from_live:
            return self.started_s
        if (first_t_s := self._queue.first_t_s) is not None:
            return first_t_s + self._array.ring.clock_origin_s
        if self.bursts_failed:
            return self.started_s
        if self._began_s is None and self._index is not None and (run := self._array.run):
            self._began_s = run.burst_began_s
        return self._began_s

    def take_all(self, burst_slots: int, meanwhile: Callable[[], None]) -> None:
        """Return once the last frame is in the queue.

        Args:
            burst_slots: How many of the queue's slots must be free before a burst begins.
            meanwhile: Called again and again while it waits.
        """
        array, protocol, self._meanwhile = self._array, self._protocol, meanwhile
        if self.from_live:
            self._await_frames(ours=False)
            return
        with ExitStack() as afterwards:
            if array.running:
                array.stop()  # so that the light is off between bursts
                afterwards.callback(self._go_live_again)
            if protocol.z_plan is not None:
                afterwards.callback(self._move_focus, array.controls.focus_um)
            for index, burst in enumerate(protocol.bursts(array.controls.focus_um)):
                if not (self._await_turn(index, burst, burst_slots) and self._try(index, burst)):
                    return

    def _await_turn(self, index: int, burst: Burst, slots: int) -> bool:
        def has_room() -> bool:
            self._queue.starved = self._queue.slots - self._queue.held < slots
            return not self._queue.starved

        due_s = self.started_s + burst.start_s
        if self._wait_for(lambda: time.perf_counter() >= due_s) and not has_room():
            logger.warning("burst %d waits: the one before is still being written", index)
        return self._wait_for(has_room)

    def _try(self, index: int, burst: Burst) -> bool:
        """False if the recording was cut short. A time-lapse outlives a burst that fails."""
        protocol, array, queue = self._protocol, self._array, self._queue
        try:
            array.stop()
            if burst.z_um is not None:
                self._move_focus(burst.z_um)
            z_um = None if burst.z_um is None else array.controls.focus_um  # as it was read back
            queue.begin_burst(protocol.frames, index, z_um)
            array.start(protocol.frames)
            self._index = index
            return self._await_frames(ours=True)
        except GaplessError as error:
            if array.closed:
                return False
            queue.fail_until((index + 1) * protocol.frames, _cause(error))
            self.bursts_failed += protocol.is_time_lapse
            if not protocol.is_time_lapse or self.bursts_failed == protocol.burst_count:
                raise
            self._warn(f"burst {index} failed, and the time-lapse goes on: {error}")
            return True

    def _await_frames(self, *, ours: bool) -> bool:
        """False if it was cut short. `ours` says that the cameras were started for it."""
        array, queue = self._array, self._queue
        self._wait_for(lambda: not (queue.wanted and array.running))
        if ours:
            array.stop()
        while ours and array.run and array.run.holds_frames and not queue.ended:
            time.sleep(_POLL_S)  # a slow disk can outlast the array's patience
        if array.error and (queue.wanted or ours):
            queue.fail_until(queue.acquired + queue.wanted, _cause(array.error))
            raise array.error
        return not (queue.wanted or queue.ended or self._stopping)

    def _move_focus(self, focus_um: float) -> None:
        if not self._array.closed:
            self._array.apply(Controls(focus_um=focus_um))

    def _go_live_again(self) -> None:
        if not (self._array.closed or self._array.error):
            self._array.start()

    def _wait_for(self, condition: Callable[[], bool]) -> bool:
        """False if the recording is cut short first."""
        while not (self._queue.ended or self._stopping or self._array.closed):
            self._meanwhile()
            if condition():
                return True
            time.sleep(_POLL_S)
        return False


def check_protocol(array: SensorArray, protocol: Protocol) -> None:
    """Refuse what the cameras cannot do, before the light goes on."""
    if protocol.pre_trigger_s and array.works_in_bursts:
        raise GaplessError(
            "this camera films only in bursts, so it has no frames from before the start; "
            "record without a pre-trigger"
        )
    run = array.run
    is_slow = run and array.running and run.assembler.settled > 1 and not array.streams_every_frame
    if protocol.pre_trigger_s and is_slow:
        raise GaplessError(
            f"the live stream is slower than {array.instrument.frame_rate_fps:.4g} fps, so it has "
            "too few frames from before the start; lower the rate, or record without a pre-trigger"
        )


def check_travel(array: SensorArray, protocol: Protocol) -> None:
    """Refuse a z-stack that would leave the focus stage's travel."""
    if protocol.z_plan is None:
        return
    if not (stage := array.core.getFocusDevice()):
        raise GaplessError("a z-stack needs a focus stage; add 'Property,Core,Focus,LABEL'")
    planes_um = [burst.z_um or 0.0 for burst in protocol.bursts(array.controls.focus_um)]
    low_um, high_um = min(planes_um), max(planes_um)
    lowest_um, highest_um = array.focus_reach_um(low_um, high_um)
    if max(abs(lowest_um - low_um), abs(highest_um - high_um)) > ARRIVED_UM:
        raise GaplessError(
            f"the z-stack runs from {low_um:g} to {high_um:g} µm, but the stage '{stage}' reached "
            f"only {lowest_um:g} to {highest_um:g} µm; shorten the range, or move the focus"
        )


def _cause(error: GaplessError) -> str:
    """Without the remedy."""
    return str(error).split("; ")[0]
