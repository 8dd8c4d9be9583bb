"""Giving each camera's images the numbers of their pulses, by comparing when they arrive.

A camera that drops an image is a period late from then on, whereas one that is only delayed
catches up. So an image that is on time vouches for all before it, and late ones wait. If they stay
late by the same amount, the camera is put back in step, and the images that could lie on either
side of the gap are left out.
"""

import math
import statistics
import threading
from collections import deque
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Generic, NamedTuple, TypeVar

from gapless.drivers.streaming.pulses import edge_s, find_period, refine_period, whole_periods

Image = TypeVar("Image")

# In periods.
_ON_TIME = 0.6
_STEADY = 0.3
_PAUSE = 0.4

_HORIZON, _SHORTEST_HORIZON = 16, 4  # images that stay late before it is taken for a drop
_HORIZON_S = 0.8  # which suffices at a low rate
_HISTORY = 128
_TOUCHES = 4  # of a lower edge, before it is believed
_PATIENCE = 4  # horizons, after which pulses that fit no steady edge are irregular
_MOST_SHARED_DROPS = 8  # more, in every camera at once, is a pause of the trigger


class _Arrival(NamedTuple, Generic[Image]):
    serial: int
    t_s: float
    image: Image


@dataclass(eq=False)
class _Camera(Generic[Image]):
    label: str
    offset: int = 0
    """An image's serial number plus this is its pulse's number."""
    latency_s: float = 0.0
    """How much later than the quickest camera's its images come at best."""
    last_serial: int = -1
    certain: bool = False
    """Whether a counter of its own vouches for its images."""
    punctual: bool = True
    stepped_at: int | None = None
    """The pulse at which it was last put back in step."""
    waiting: list[_Arrival[Image]] = field(default_factory=list)
    history: deque[tuple[int, float]] = field(default_factory=lambda: deque(maxlen=_HISTORY))


class Aligner(Generic[Image]):
    """Numbers the images of cameras that share a trigger. Any thread may call it.

    Args:
        period_s: What is expected; the true one is measured.
        deliver: Takes the label, pulse, time and image. Pulses that it never gets are gaps.
        warn: Takes a camera's label and what it did.
        window: How many frames can wait for a camera.
        from_first_pulse: Number from the first pulse that any camera saw, and not from the first
            that all saw. That is for a trigger which started only once all were armed.
    """

    def __init__(
        self,
        labels: Iterable[str],
        period_s: float,
        deliver: Callable[[str, int, float, Image], None],
        warn: Callable[[str, str], None],
        *,
        window: int,
        from_first_pulse: bool,
    ) -> None:
        self.period_s = period_s
        self._cameras = {label: _Camera[Image](label) for label in labels}
        self._deliver, self._warn, self._from_first_pulse = deliver, warn, from_first_pulse
        self._horizon = min(max(round(0.6 * window), _SHORTEST_HORIZON), _HORIZON)
        self._origin_s: float | None = None  # when pulse 0 would have reached the quickest camera
        self._on_time_s = -math.inf  # when an image last showed that to be right
        self._refit_at, self._age, self._all_count = 0, 0, True
        self._most_waiting = 0
        self._lock = threading.RLock()

    def add(self, label: str, serial: int, t_s: float, image: Image, certain: bool = False) -> None:
        """Take a camera's next image.

        Args:
            serial: Its place among the camera's images, from 0.
            certain: A counter of its own says that nothing else was dropped since the last.
        """
        with self._lock:
            if (camera := self._cameras.get(label)) is None:
                return
            camera.last_serial = serial
            camera.certain &= certain
            if self._origin_s is not None:
                self._take(camera, _Arrival(serial, t_s, image), certain and self._all_count)
                return
            self._all_count &= certain
            camera.waiting.append(_Arrival(serial, t_s, image))
            self._consider_starting(camera)

    def settle(self) -> None:
        """Decide on every image that waits, because no more are coming for now."""
        with self._lock:
            if self._origin_s is None:
                self._start()
            self._review([each for each in self._cameras.values() if each.waiting], final=True)

    def remove(self, label: str) -> None:
        """Stop waiting for a camera. Those of its images that are in doubt are left out."""
        with self._lock:
            if self._origin_s is None and label in self._cameras and self._cameras[label].waiting:
                self._start()
            self._cameras.pop(label, None)

    def _lateness(self, camera: _Camera[Image], arrival: _Arrival[Image]) -> float:
        """In periods."""
        since_s = arrival.t_s - camera.latency_s - (self._origin_s or 0)
        return since_s / self.period_s - arrival.serial - camera.offset

    def _take(self, camera: _Camera[Image], arrival: _Arrival[Image], certain: bool) -> None:
        lateness = self._lateness(camera, arrival)
        if lateness < -_ON_TIME and camera.stepped_at is not None:
            self._step_back(camera, arrival)
        camera.waiting.append(arrival)
        if lateness < _ON_TIME:
            self._on_time_s, camera.certain = max(self._on_time_s, arrival.t_s), certain
        if lateness < _ON_TIME or camera.certain:
            camera.punctual &= len(camera.waiting) == 1
            self._release(camera, len(camera.waiting))
            if arrival.serial + camera.offset >= self._refit_at:
                self._refit(arrival.serial + camera.offset)
        elif self._has_enough(camera) and self._follows_a_pause(camera.waiting, -1):
            self._consider_gap(camera)

    def _release(self, camera: _Camera[Image], images: int) -> None:
        released, camera.waiting = camera.waiting[:images], camera.waiting[images:]
        for serial, t_s, image in released:
            if (number := serial + camera.offset) >= 0:
                camera.history.append((number, t_s))
                # Images that came in a clump were still exposed a period apart.
                spaced_s = released[-1].t_s - (released[-1].serial - serial) * self.period_s
                self._deliver(camera.label, number, min(t_s, spaced_s), image)

    def _refit(self, number: int) -> None:
        """Follow the trigger's clock, which is not the computer's."""
        known = [each for each in self._cameras.values() if each.history]
        # One that was put back in step may be drifting, and would pull the line with it.
        known = [each for each in known if each.stepped_at is None] or known
        step = min(max(self._age // 4, 4), _HISTORY // 4)
        self._refit_at, self._age = number + step, self._age + step
        long = [list(each.history) for each in known if len(each.history) >= 3 * _HORIZON]
        self.period_s = refine_period(long, self.period_s)
        if not known:
            return
        edges = {each: edge_s(each.history, self.period_s) for each in known}
        if self._age < _HISTORY:  # later, a growing lag is drift and not a better measurement
            for camera, at_s in edges.items():
                camera.latency_s = min(camera.latency_s, at_s - min(edges.values()))
        origin_s = min(at_s - camera.latency_s for camera, at_s in edges.items())
        # A few images may all be delayed, so only many can show that the pulses come later.
        many = any(len(each.history) >= self._horizon for each in known)
        self._origin_s = origin_s if many else min(origin_s, self._origin_s or 0)

    def _has_enough(self, camera: _Camera[Image]) -> bool:
        waiting = camera.waiting
        slow = len(waiting) >= _SHORTEST_HORIZON and waiting[-1].t_s - waiting[0].t_s > _HORIZON_S
        return slow or len(waiting) >= self._horizon

    def _follows_a_pause(self, arrivals: list[_Arrival[Image]], index: int) -> bool:
        return arrivals[index].t_s - arrivals[index - 1].t_s > _PAUSE * self.period_s

    def _is_steady(self, camera: _Camera[Image]) -> bool:
        """Whether enough of its images wait, and their lower edge has stopped moving."""
        if not self._has_enough(camera):
            return False
        waiting = camera.waiting[-3 * self._horizon :]
        lateness = [self._lateness(camera, each) for each in waiting]
        edge = min(lateness[-self._horizon :]) + _STEADY
        # An image amid a clump may lie at any height; only the clump's last shows the edge.
        touches = [
            n
            for n in range(len(waiting) - 1)
            if edge - 2 * _STEADY < lateness[n] < edge and self._follows_a_pause(waiting, n + 1)
        ]
        span = min(len(waiting), self._horizon) // 2
        return len(touches) >= min(_TOUCHES, self._horizon - 1) and touches[-1] - touches[0] >= span

    def _consider_starting(self, camera: _Camera[Image]) -> None:
        begun = [each for each in self._cameras.values() if each.waiting]
        if len(begun) < len(self._cameras) and not self._from_first_pulse:
            del camera.waiting[: -self._horizon]
        elif self._has_enough(camera) and _images(camera) > self._most_waiting:
            self._most_waiting = _images(camera)
            expected_s = self.period_s
            self.period_s = self._period_of(begun)
            if _images(camera) >= 3 * self._horizon or all(map(self._is_steady, begun)):
                self._start()
            else:
                self.period_s = expected_s

    def _period_of(self, cameras: Sequence[_Camera[Image]]) -> float:
        waiting = ([arrival[:2] for arrival in each.waiting] for each in cameras)
        return find_period(waiting, self.period_s)

    def _start(self) -> None:
        """Find the pulses and each camera's first one, and go through the images so far."""
        begun = [each for each in self._cameras.values() if each.waiting]
        if not begun:
            return
        self.period_s = period_s = self._period_of(begun)
        edges = [
            edge_s([a[:2] for a in each.waiting[-self._horizon :]], period_s) for each in begun
        ]
        behind = whole_periods([(at_s - min(edges)) / period_s for at_s in edges])
        phases = [at_s - pulses * period_s for at_s, pulses in zip(edges, behind, strict=True)]
        self._origin_s = min(phases)
        for camera in self._cameras.values():
            camera.latency_s = statistics.median(phases) - self._origin_s
        for camera, phase_s in zip(begun, phases, strict=True):
            camera.latency_s = phase_s - self._origin_s
            # By all its images, since it may have dropped one before the latest.
            camera.offset = self._lag(camera, camera.waiting)
            camera.certain = self._all_count
        first = min(each.offset for each in begun)
        late = [each for each in begun if each.offset > first]
        for camera in late:
            del camera.waiting[: self._images_in_doubt(camera)]
            camera.stepped_at = 0
        if not self._from_first_pulse:
            first = max(_first_serial(each) + each.offset for each in begun)
        self._origin_s += first * period_s
        for camera in begun:
            camera.offset -= first
        for camera in late if self._from_first_pulse else ():
            self._warn(camera.label, f"missed the first {camera.offset} pulses")
        arrivals = [(each, arrival) for each in begun for arrival in each.waiting]
        for camera in begun:
            camera.waiting = []
        for camera, arrival in sorted(arrivals, key=lambda pair: pair[1].serial + pair[0].offset):
            self._take(camera, arrival, self._all_count)

    def _lag(self, camera: _Camera[Image], arrivals: list[_Arrival[Image]], by: float = 0) -> int:
        """The whole periods by which the least late of these images is later than `by`."""
        return math.floor(min(self._lateness(camera, a) for a in arrivals) - by + 1 - _ON_TIME)

    def _consider_gap(self, camera: _Camera[Image]) -> None:
        steady, irregular = self._is_steady(camera), _images(camera) >= _PATIENCE * self._horizon
        if not (steady or irregular):
            return
        if self._on_time_s > camera.waiting[-min(_images(camera), self._horizon) // 2].t_s:
            self._put_in_step(camera, self._lag(camera, camera.waiting[-self._horizon :]))
            return
        # No camera is on time, so it may be the pulses that have moved.
        begun = [each for each in self._cameras.values() if each.last_serial >= 0]
        if irregular or all(map(self._is_steady, begun)):
            self._review([each for each in begun if self._has_enough(each)], final=False)

    def _review(self, late: list[_Camera[Image]], *, final: bool) -> None:
        """Take what these cameras' lags have in common as the trigger's, and the rest as gaps."""
        if not late:
            return
        latest = {each: each.waiting[-self._horizon :] for each in late}
        shared = min(self._lateness(each, arrival) for each in late for arrival in latest[each])
        if final and len(late) < len(self._cameras):
            shared = 0
        elif not final and round(shared) <= _MOST_SHARED_DROPS and not self._in_unison(late):
            shared -= round(shared)  # each may have dropped at a pulse of its own
        newest = max(each.last_serial + each.offset for each in self._cameras.values())
        lags = {each: self._lag(each, latest[each], shared) for each in late}
        if shared:
            period_s = self.period_s if final or abs(shared) < 0.5 else self._period_of(late)
            # Keep the line where the latest images put it, while its slope changes.
            turned_s = (self.period_s - period_s) * (newest - self._horizon // 2)
            self._origin_s = (self._origin_s or 0) + shared * self.period_s + turned_s
            self.period_s = period_s
        for camera, lag in lags.items():
            # Once all is quiet, a camera that has as many images as any other has dropped none.
            short = newest - camera.last_serial - camera.offset
            if (lag := min(lag, short) if final else lag) > 0:
                self._put_in_step(camera, lag)
            if final or lag <= 0:
                self._release(camera, len(camera.waiting))
        for camera in self._cameras.values() if shared else ():
            camera.history.clear()

    def _in_unison(self, cameras: list[_Camera[Image]]) -> bool:
        """Whether all became late at one pulse, and have come singly and together since."""
        if len({_first_serial(each) + each.offset for each in cameras}) > 1:
            return False
        lateness = [self._lateness(each, arrival) for each in cameras for arrival in each.waiting]
        return max(lateness) - min(lateness) < _ON_TIME

    def _put_in_step(self, camera: _Camera[Image], pulses: int) -> None:
        if pulses > 0:
            near = _first_serial(camera) + camera.offset
            camera.offset += pulses
            camera.stepped_at = near
            del camera.waiting[: self._images_in_doubt(camera)]
            images = "an image" if pulses == 1 else f"{pulses} images"
            self._warn(camera.label, f"fell {images} behind the others near frame {max(near, 0)}")
        on_time = [self._lateness(camera, each) < _ON_TIME for each in camera.waiting]
        self._release(camera, max((n + 1 for n, yes in enumerate(on_time) if yes), default=0))

    def _images_in_doubt(self, camera: _Camera[Image]) -> int:
        """How many of the waiting images could be from before its gap, and only delayed."""
        if camera.certain:
            return 0
        lateness = [self._lateness(camera, each) for each in camera.waiting]
        before = max((n for n, each in enumerate(lateness) if each < _ON_TIME - 1), default=-1)
        on_time = [n for n, each in enumerate(lateness) if n > before and each < _ON_TIME]
        doubted = 1 if camera.punctual else 2
        if len(on_time) < len(lateness):  # delays are about, so only the latest edge is believed
            doubted = max(doubted, len(on_time) - 1)
        return on_time[doubted] if len(on_time) > doubted else len(lateness)

    def _step_back(self, camera: _Camera[Image], arrival: _Arrival[Image]) -> None:
        """No image comes early, so what was taken for a gap was a long delay."""
        last = arrival.serial + camera.offset - 1
        self._warn(
            camera.label,
            f"was only delayed, so that its part of frames {camera.stepped_at} to {last} shows "
            "earlier moments than the rest",
        )
        camera.offset += round(self._lateness(camera, arrival))
        camera.stepped_at = None
        camera.history.clear()


def _images(camera: _Camera[Image]) -> int:
    return len(camera.waiting)


def _first_serial(camera: _Camera[Image]) -> int:
    """Of the first image that waits, or else of the next to come."""
    return camera.waiting[0].serial if camera.waiting else camera.last_serial + 1
