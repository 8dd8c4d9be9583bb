"""Running the cameras for each burst of a protocol, at its time and focus."""

import logging
import math
import time
from collections.abc import Callable
from contextlib import ExitStack

from gapless.drivers.array import SensorArray
from gapless.drivers.controls import Controls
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

    def begin(self, clicked_s: float | None) -> None:
        """Start the clock. From a live array, frames are held from the click or from now on."""
        array, protocol = self._array, self._protocol
        self.from_live = array.running and protocol.is_single_burst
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
        """When the stimuli's times begin, on `time.perf_counter()`; None until that is known."""
        if self._protocol.pre_trigger_s and self.from_live:
            return self.started_s
        if (first_t_s := self._queue.first_t_s) is not None:
            return first_t_s + self._array.ring.clock_origin_s
        return self.started_s if self.bursts_failed else None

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
            queue.begin_burst(protocol.frames, index, burst.z_um)
            array.start(protocol.frames)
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
        if array.error and (queue.wanted or ours):
            queue.fail_until(queue.acquired + queue.wanted, _cause(array.error))
            raise array.error
        return not (queue.wanted or queue.ended)

    def _move_focus(self, focus_um: float) -> None:
        if not self._array.closed:
            self._array.apply(Controls(focus_um=focus_um))

    def _go_live_again(self) -> None:
        if not (self._array.closed or self._array.error):
            self._array.start()

    def _wait_for(self, condition: Callable[[], bool]) -> bool:
        """False if the recording is cut short first."""
        while not (self._queue.ended or self._array.closed):
            self._meanwhile()
            if condition():
                return True
            time.sleep(_POLL_S)
        return False


def _cause(error: GaplessError) -> str:
    """Without the remedy."""
    return str(error).split("; ")[0]
