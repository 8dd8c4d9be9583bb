"""Putting every event on the recording's clock."""

import dataclasses
import logging
import time
from collections import deque
from collections.abc import Iterator
from datetime import datetime, timedelta

from gapless.drivers.array import SensorArray
from gapless.drivers.recording.stimulus_thread import LATE_S
from gapless.drivers.recording.write_queue import WriteQueue
from gapless.storage import Event

logger = logging.getLogger(__name__)


class EventLog:
    """Gathers the array's events and warnings. An event waits until its frame is known."""

    def __init__(self, array: SensorArray, queue: WriteQueue) -> None:
        self._array, self._queue = array, queue
        self._events: deque[Event] = deque()
        self._warnings: deque[str] = deque()
        self._dated = False

    def listen(self, since_t_s: float) -> None:
        """Begin with the events since a time on the ring's clock."""
        self._array.happened.connect(self._hear)
        self._array.warned.connect(self.note_warning)
        past = [event for event in self._array.recent_events.copy() if event.t_s >= since_t_s]
        self._events.extendleft(event for event in past[::-1] if event not in self._events.copy())

    def close(self) -> None:
        self._array.happened.disconnect(self._hear, missing_ok=True)
        self._array.warned.disconnect(self.note_warning, missing_ok=True)

    def warn(self, message: str) -> None:
        """Tell the user now, and whoever opens the file later."""
        logger.warning("%s", message)
        self.note_warning(message)

    def note_warning(self, message: str) -> None:
        self._warnings.append(message)

    def ready(self) -> Iterator[Event | datetime | str]:
        """What can be written by now."""
        while self._warnings:
            yield self._warnings.popleft()
        if (first_t_s := self._queue.first_t_s) is None:
            return
        if not self._dated:
            self._dated = True
            age_s = time.perf_counter() - self._array.ring.clock_origin_s - first_t_s
            yield datetime.now().astimezone() - timedelta(seconds=age_s)
        while self._events:
            t_s = self._events[0].t_s - first_t_s
            if (frame := self._queue.frame_at(t_s)) is None:
                return
            event = self._events.popleft()
            if event.kind == "stimulus" and t_s < -LATE_S and not event.ends:
                self.warn(f"the stimulus '{event.name}' came {-t_s:.2f} s before the first frame")
            yield dataclasses.replace(event, t_s=t_s, frame=frame)

    def _hear(self, event: Event) -> None:
        self._events.append(event)
