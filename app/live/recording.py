"""Recordings made from the window: their names, whether they fit, and how they are going."""

import logging
import math
import threading
import time
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path

from psygnal import Signal

from gapless import wording
from gapless.app.desktop.jobs import Jobs, explain
from gapless.app.desktop.messages import cause, withdraw
from gapless.app.desktop.names import numbered_path
from gapless.app.live.worker import PreviewWorker
from gapless.app.viewing.images import Intensities
from gapless.drivers import (
    Controls,
    Protocol,
    Recorder,
    RecorderStatus,
    SensorArray,
    Stimulus,
    plan_recording,
)
from gapless.errors import GaplessError
from gapless.optics import Instrument

_WATCH_S = 0.2
_CLOSING_RETRY_S = 30.0
_OUTCOME, _DISK = "recording's outcome", "disk"  # the writer's own messages have that cause too

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class RecordingRequest:
    """What the Record button will record."""

    folder: Path
    name: str
    length_s: float
    """Of each burst."""
    pre_trigger_s: float = 0.0
    sparse: bool = False
    bursts: int = 1
    interval_s: float = 0.0
    z_range_um: float = 0.0
    """0: no z-stack."""
    z_step_um: float = 0.0
    stimuli: tuple[Stimulus, ...] = ()
    notes: Mapping[str, str] = field(default_factory=dict)

    @property
    def is_single_burst(self) -> bool:
        return self.bursts == 1 and not self.z_range_um

    def next_path(self) -> Path:
        return numbered_path(self.folder, self.name, ".ome.zarr")

    def protocol(self, instrument: Instrument) -> Protocol:
        return Protocol.from_options(
            max(1, round(self.length_s * instrument.frame_rate_fps)),
            bursts=self.bursts,
            interval_s=self.interval_s if self.bursts > 1 else None,
            z_range_um=self.z_range_um or None,
            z_step_um=self.z_step_um if self.z_range_um else None,
            stimuli=self.stimuli,
            pre_trigger_s=self.pre_trigger_s if self.is_single_burst else 0.0,
        )


@dataclass(frozen=True)
class SpaceCheck:
    fits: bool
    text: str


@dataclass(eq=False)
class Click:
    """A press of Record, and what is asked of that recording before its recorder exists."""

    request: RecordingRequest
    controls: Controls | None
    """The array's at that moment."""
    at_s: float = field(default_factory=time.perf_counter)
    stopped: bool = False
    marks: list[tuple[str, float]] = field(default_factory=list)


class Recordings:
    """One recording acquires at a time, while earlier ones may still be written.

    Any thread may call it.
    """

    changed = Signal()
    """A recording began, stopped or ended, its disk failed or recovered, or a check came in."""

    def __init__(self) -> None:
        self.space: SpaceCheck | None = None
        """For the request last given to `check_space`; None while that is being measured."""
        self.finished: tuple[Path, RecorderStatus] | None = None
        self._lock = threading.RLock()
        self._click: Click | None = None
        self._watched: dict[Recorder, threading.Thread] = {}
        self._checking = Jobs()
        self._checked: tuple[object, ...] = ()

    @property
    def busy(self) -> bool:
        with self._lock:
            return self._click is not None or bool(self._watched)

    @property
    def preparing(self) -> RecordingRequest | None:
        """What has been asked for, until its memory is reserved."""
        click = self._click
        return click.request if click else None

    @property
    def current(self) -> Recorder | None:
        """The newest recording that is not yet wholly on disk."""
        return next(reversed(self._recorders()), None)

    @property
    def acquiring(self) -> bool:
        """From the click until the last frame is taken, the pauses of a time-lapse included."""
        with self._lock:
            return self._click is not None or any(r.status.filming for r in self._recorders())

    @property
    def stuck(self) -> Recorder | None:
        """A recording whose disk refuses its frames."""
        return next((each for each in self._recorders() if each.status.write_error), None)

    def check_space(
        self, array: SensorArray, worker: PreviewWorker, request: RecordingRequest, *, live: bool
    ) -> None:
        """Keep `space` up to date. Measuring takes frames, so it waits until `live`."""
        controls, request = array.controls, replace(request, notes={})
        background = _background(array, worker, request)
        image = array.instrument, controls.sensors, controls.gain, background is None
        asked = (array, request, image, self.finished)
        if request.sparse and not live:
            self._checked = ()  # the plate may be changed meanwhile, and its background with it
        if asked == self._checked or self.busy or self._checking.current:
            return
        self.space = None
        if live:
            self._checked = asked
            self._checking.submit(
                "Checking disk speed", lambda _: self._check(array, request, background)
            )

    def click(self, request: RecordingRequest, controls: Controls | None) -> Click:
        """Note the moment, at once. `start` must follow, or else `forget`."""
        with self._lock:
            if self.acquiring:
                raise GaplessError("a recording is under way; press Stop first")
            click = self._click = Click(request, controls)
        withdraw(_OUTCOME)
        self.changed.emit()
        return click

    def start(self, array: SensorArray, worker: PreviewWorker, click: Click) -> None:
        """Check that it fits and reserve its memory, which can take seconds; then begin.

        A live array's frames are kept from the click on, however long that takes.
        """
        request = click.request
        path, protocol = request.next_path(), request.protocol(array.instrument)
        request.folder.mkdir(parents=True, exist_ok=True)
        has_frames = array.streams_every_frame and protocol.is_single_burst
        # A value that was typed just before the click took effect only after it.
        since_s = click.at_s if click.controls == array.controls else time.perf_counter()
        recorder = Recorder(
            array,
            path,
            protocol,
            sparse=request.sparse,
            calibration=worker.calibration,
            background=_background(array, worker, request),
            notes=request.notes,
            clicked_s=since_s if has_frames else None,
            retry_s=math.inf,  # someone is there to name another folder
        )
        if click.stopped and not has_frames:
            recorder.close()
            _log.info("The recording was stopped before its first frame, so nothing was saved.")
            return
        recorder.start()
        watcher = threading.Thread(target=self._watch, args=[recorder], name="gapless-recording")
        with self._lock:
            self._watched[recorder], self._click = watcher, None
            watcher.start()
        for name, at_s in click.marks:
            recorder.mark(name, at_s)
        if click.stopped:
            recorder.stop()

    def forget(self, click: Click) -> None:
        """The click has been dealt with, whether or not a recording came of it."""
        with self._lock:
            if self._click is click:
                self._click = None
        self.changed.emit()

    def mark(self, name: str) -> None:
        """Store a named event at this moment."""
        if not (name := name.strip()):
            raise GaplessError("the event has no name; give one under Event, on the Record tab")
        with self._lock:
            recorder = self.current
            if self._click:
                self._click.marks.append((name, time.perf_counter()))
            elif recorder and recorder.status.filming:
                recorder.mark(name)
            else:
                raise GaplessError("only a recording can hold an event; press Record first")
        _log.info("Marked %r.", name, extra=cause("mark"))

    def stop(self) -> None:
        """Take no more frames. Those in memory still go to disk."""
        with self._lock:
            if self._click:
                self._click.stopped = True
            for recorder in self._watched:
                recorder.stop()
        self.changed.emit()

    def drain(self) -> None:
        """Stop, and wait until every file is closed."""
        self._checking.wait()
        self._checked = ()
        with self._lock:
            watched = dict(self._watched)
        for recorder, watcher in watched.items():
            recorder.stop()
            while watcher.is_alive():
                watcher.join(_CLOSING_RETRY_S)
                if recorder.status.write_error:  # nobody is left to name another folder
                    recorder.stop(abandon=True)

    def _recorders(self) -> list[Recorder]:
        with self._lock:
            return list(self._watched)

    def _watch(self, recorder: Recorder) -> None:
        was: tuple[bool, str | None] = True, None
        with suppress(GaplessError):  # it stays in the status
            while not recorder.wait(_WATCH_S):
                status = recorder.status
                if status.write_error != was[1]:
                    _announce_disk(status.write_error)
                if was != (was := (status.filming, status.write_error)):
                    self.changed.emit()
        withdraw(_DISK)
        _announce_outcome(recorder.path, recorder.status)
        with self._lock:
            self.finished = recorder.path, recorder.status
            del self._watched[recorder]
        self.changed.emit()

    def _check(
        self, array: SensorArray, request: RecordingRequest, background: Intensities | None
    ) -> None:
        try:
            self.space = _measure_space(array, request, background)
        except Exception as error:
            self.space = SpaceCheck(False, f"Cannot record: {explain(error, 'Checking the disk')}.")
        self.changed.emit()


def _measure_space(
    array: SensorArray, request: RecordingRequest, background: Intensities | None
) -> SpaceCheck:
    path, protocol = request.next_path(), request.protocol(array.instrument)
    array.keep_history(0 if array.works_in_bursts else protocol.pre_trigger_s)
    plan = plan_recording(array, path, protocol, sparse=request.sparse, background=background)
    if plan.refusal:
        return SpaceCheck(False, f"Will not fit: {plan.refusal}.")
    size = f"{plan.frames} frames, about {wording.size(plan.size_bytes)}"
    if not protocol.is_single_burst:
        return SpaceCheck(True, f"{path.name}: {size}, over {duration(plan.duration_s)}. It fits.")
    longest = duration(plan.longest_frames / array.instrument.frame_rate_fps)
    return SpaceCheck(True, f"{path.name}: {size}. It fits; the longest that would is {longest}.")


def duration(seconds: float) -> str:
    """A length of time in the unit that a person would choose."""
    if seconds < 600:
        return f"{seconds:.3g} s"
    return f"{seconds / 60:.0f} min" if seconds < 3 * 3600 else f"{seconds / 3600:,.1f} h"


def _announce_disk(write_error: str | None) -> None:
    if write_error is None:
        withdraw(_DISK)
        return
    _log.error(
        "The disk refuses the frames (%s), so they wait in memory. Make room, or press "
        "Save elsewhere on the Record tab.",
        write_error.split("; ")[0],
        extra=cause(_DISK),
    )


def _announce_outcome(path: Path, status: RecorderStatus) -> None:
    kept = f"{status.frames_stored} frames are in {path}"
    level, text = logging.INFO, f"{kept}."
    if status.error:
        level, text = logging.ERROR, f"The recording ended early: {status.error}. {kept}."
    elif status.frames_lost:
        lost = f"{status.frames_lost} frames were lost, and 'gapless info' lists them with why"
        level, text = logging.ERROR, f"{lost}. {kept}."
    elif status.bursts_failed:
        level, text = logging.ERROR, f"{status.bursts_failed} bursts failed. {kept}."
    elif status.frames_incomplete:
        level, text = logging.WARNING, f"{kept}; {status.frames_incomplete} of them lack a sensor."
    _log.log(level, "%s", text, extra=cause(_OUTCOME))


def _background(
    array: SensorArray, worker: PreviewWorker, request: RecordingRequest
) -> Intensities | None:
    """A sparse recording keeps static light once if it is known."""
    return worker.background.counts_for(array.instrument.frame_shape) if request.sparse else None
