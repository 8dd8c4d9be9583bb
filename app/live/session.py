"""The controller of live mode: an array, its preview, its recordings and its metrics."""

import logging
from collections.abc import Callable, Mapping
from concurrent.futures import Future, wait
from contextlib import ExitStack
from typing import Any, NamedTuple, Self, TypeVar

from psygnal import Signal

from gapless.app.desktop.jobs import Jobs, reported
from gapless.app.desktop.messages import cause, withdraw
from gapless.app.live.meter import Meter, followed_metrics
from gapless.app.live.preview import Preview
from gapless.app.live.recording import Click, RecordingRequest, Recordings
from gapless.app.live.setup import Setup
from gapless.app.live.worker import PreviewWorker
from gapless.drivers import Controls, SensorArray
from gapless.errors import GaplessError
from gapless.optics import Instrument
from gapless.storage import load_calibration
from gapless.tracking import TrackingSettings

_T = TypeVar("_T")

_WARM_UP_PREVIEWS = 3  # the first ones compile, and start from nothing
_CAMERAS = "cameras"

_log = logging.getLogger(__name__)


class Outcome(NamedTuple):
    metrics: dict[str, float]
    context: dict[str, Any]
    """The back end, the instrument and the settings."""


class _Connection(NamedTuple):
    array: SensorArray
    worker: PreviewWorker


class LiveSession:
    """Its methods block, so a window calls them through `later`, and all on one thread.

    `record` and `stop_now` return at once. Previews are polled with `take`; all else is announced.
    """

    changed = Signal()
    """The set-up, a control, the streaming or a recording has changed. Sent from any thread."""
    devices_changed = Signal()
    """There are other devices, or their properties and presets may have other values."""

    def __init__(
        self, setup: Setup, follow: int | None = None, tracking: Mapping[str, Any] | None = None
    ) -> None:
        self.setup = setup
        self.tracking = tracking or {}
        """The changes to the tracking settings that suit the instrument."""
        self.follow = follow
        """The track ID of the animal to follow from the start."""
        self.recordings = Recordings()
        self.recordings.changed.connect(self._announce)
        self.jobs = Jobs()
        self.meter = Meter()
        self.last: Preview | None = None
        """The preview that was shown last."""
        self.initial_controls: Mapping[str, Any] = {}
        """Given to the array of `setup` when that is first opened."""
        self.outcome: Outcome | None = None
        """How the run stood when it was concluded."""
        self._connection: _Connection | None = None
        self._stack = ExitStack()
        self._urgent = Jobs()
        self._went_live = False
        self._counted_from: tuple[int, int] | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def later(self, name: str, action: Callable[[], _T]) -> Future[_T]:
        """Run an action on the session's own thread, after those before it."""
        return self.jobs.submit(name, lambda _: action(), supersede=True)

    @property
    def array(self) -> SensorArray | None:
        connection = self._connection
        return connection.array if connection else None

    @property
    def worker(self) -> PreviewWorker | None:
        connection = self._connection
        return connection.worker if connection else None

    @property
    def running(self) -> bool:
        array = self.array
        return array is not None and array.running

    @property
    def is_live(self) -> bool:
        """Whether the cameras run until they are stopped, and not only for a snap or an aid."""
        return self._went_live and self.running

    def connected(self) -> tuple[SensorArray, PreviewWorker]:
        """The array and its preview, which are opened if need be."""
        return self._connection or self._open(self.setup)

    def switch(self, setup: Setup, *, keep_controls: bool = False) -> None:
        """Take another set-up, live if it was. If that fails, an open array stays.

        The cameras, their settings, the tracks and the background stay too, unless the cameras or
        the instrument are what changes. Then `keep_controls` still carries the settings over.
        """
        connection, was_running = self._connection, self.running
        if connection and setup.has_cameras_of(self.setup):
            self._adjust(connection, setup)
            return
        if self.recordings.busy:
            raise GaplessError("the camera cannot be changed during a recording; press Stop first")
        controls: Mapping[str, Any] = {}
        if connection is None:
            if not setup.has_cameras_of(self.setup):
                self.initial_controls = {}
            self.setup = setup  # so that it can be mended bit by bit
        elif setup.config and self.setup.config:
            controls = connection.array.controls.model_dump()
            self._disconnect()  # both may name the same hardware, which only one can hold
        if connection and keep_controls:
            self.initial_controls = connection.array.controls.model_dump()
        try:
            self._open(setup)
        finally:
            if connection and not self._connection:
                self.initial_controls = controls
                self.connected()
            if was_running:
                self.start()
            self._announce()

    def track_as(self, changes: Mapping[str, Any]) -> None:
        """Take the animals for another kind, which starts their tracks afresh."""
        if connection := self._connection:
            connection.worker.track_as(_settings(changes, connection.array))
        self.tracking = changes

    def start(self) -> None:
        array, _ = self.connected()
        if not self.recordings.acquiring:  # else the recording decides when the cameras run
            array.start()
            self._went_live = True
            self.changed.emit()

    def snap(self) -> None:
        """Stop, and show one fresh frame."""
        array, _ = self.connected()
        self.refuse_while_recording("Snap")
        self._stop_cameras()
        array.snap()

    def refuse_while_recording(self, what: str) -> None:
        if self.recordings.acquiring:
            raise GaplessError(f"{what} would disturb the recording; press Stop first")

    def record(self, request: RecordingRequest) -> Future[None]:
        """Begin a recording that counts from this moment, under the next free name."""
        array = self.array
        click = self.recordings.click(request, array.controls if array else None)
        self.jobs.cancel()  # an autofocus or a calibration would make it miss the moment
        future = self.jobs.submit("Preparing to record", lambda _: self._record(click))
        future.add_done_callback(lambda _: self.recordings.forget(click))
        return future

    def stop_now(self) -> Future[None]:
        """End the recording if there is one, else stop the cameras, whatever work is in hand."""
        if self.recordings.acquiring:
            self.recordings.stop()
            return self._urgent.submit("Stopping", lambda _: None)
        self.jobs.cancel()
        at_once = self._urgent.submit("Stopping", lambda _: self._stop_cameras())

        def again() -> None:
            """What was asked for before may have started them meanwhile."""
            wait([at_once])
            self._stop_cameras()

        return self.later("Stopping", again)

    def take(self, timeout_s: float = 0.0) -> Preview | None:
        """The next preview. Call `shown` once it is in front of the user."""
        worker = self.worker
        return worker.take(timeout_s) if worker else None

    def shown(self, preview: Preview) -> None:
        self.last = preview
        if preview.exposed_at_s is not None:
            self.meter.count(preview.exposed_at_s)
        if not self.is_up and self.meter.previews >= _WARM_UP_PREVIEWS:
            self.restart_metrics()

    def restart_metrics(self) -> None:
        if array := self.array:
            self.meter.restart()
            self._counted_from = array.status.frames_acquired, array.status.frames_lost

    @property
    def is_up(self) -> bool:
        """Whether the pipeline has warmed up. The metrics count from then."""
        return self._counted_from is not None

    def has_run_for(self, seconds: float) -> bool:
        """Whether it has been up that long, and has a latency to report if one is coming."""
        coming = self.running and self.worker is not None and not self.worker.error
        waiting = coming and not self.meter.previews
        return self.is_up and self.meter.elapsed_s >= seconds and not waiting

    def raise_faults(self) -> None:
        """For a run that nobody watches: end it if the cameras or the preview cannot go on."""
        if self.array and self.array.error:
            raise self.array.error
        if self.worker and self.worker.error and not self.is_up:
            raise GaplessError(self.worker.error)

    def metrics(self) -> dict[str, float]:
        """The run so far: counts, mean rates, median latency, and the animals tracked now."""
        acquired = lost = previews = 0
        seconds = self.meter.elapsed_s
        if self.array and self._counted_from:
            status, previews = self.array.status, self.meter.previews
            acquired = status.frames_acquired - self._counted_from[0]
            lost = status.frames_lost - self._counted_from[1]
        metrics = {
            "seconds": round(seconds, 2) if self.is_up else 0.0,
            "frames_acquired": acquired,
            "frames_lost": lost,
            "acquired_fps": round((acquired - lost) / seconds, 2),
            "preview_fps": round(previews / seconds, 2),
            "latency_ms": self.meter.median_latency_ms,
            "tracks": len(self.last.scene.marks.particles) if self.last else 0,
        }
        if self.worker and self.last and (trace := self.worker.previewer.follower.trace):
            metrics |= followed_metrics(trace.recent(), self.last.scene.t_s)
        return metrics

    def conclude(self) -> Outcome:
        """Fix the run's metrics, the first time that it is called."""
        if self.outcome is None:
            settings = {k: v for k, v in vars(self.setup).items() if k != "instrument"}
            settings |= settings.pop("faults").model_dump()
            context: dict[str, Any] = {"settings": settings}
            if self.array and self.worker:
                settings |= self.array.controls.model_dump()
                context["tracking"] = self.worker.previewer.tracker.settings.model_dump()
                context["backend"] = self.worker.previewer.solver.backend_name
                context["instrument"] = self.worker.previewer.instrument.model_dump(mode="json")
            self.outcome = Outcome(self.metrics(), context)
        return self.outcome

    def close(self) -> None:
        """Stop everything, and wait for a recording to drain. The session can be started again."""
        with ExitStack() as steps:  # in reverse, and each whatever became of those before it
            for step in (self._disconnect, self.recordings.drain, self._stop_cameras):
                steps.callback(step)
            steps.callback(self.jobs.wait)
            steps.callback(self._stop_cameras)  # the light does not wait for a job
            steps.callback(self.recordings.stop)
            steps.callback(self.jobs.cancel_all)
            self.conclude()

    def _announce(self) -> None:
        self.changed.emit()

    def _on_setting(self, name: str) -> None:
        self.changed.emit()
        if name != "focus_um":
            self.devices_changed.emit()

    def _on_streaming(self) -> None:
        if (array := self.array) and array.running:
            withdraw(_CAMERAS)
        elif array and array.error:
            _log.error("The cameras stopped: %s", array.error, extra=cause(_CAMERAS))
        self.changed.emit()

    def _stop_cameras(self) -> None:
        self._went_live = False
        if array := self.array:
            array.stop()

    def _record(self, click: Click) -> None:
        array, worker = self.connected()
        if click.stopped and not array.running:
            return
        click.request.protocol(array.instrument)  # refused before the cameras are touched
        if click.request.bursts > 1:
            self._stop_cameras()  # else the light would come on again at its end
        self.recordings.start(array, worker, click)

    def _adjust(self, connection: _Connection, setup: Setup) -> None:
        (array, worker), before = connection, self.setup
        new_faults = setup.faults != before.faults and not setup.replay
        if new_faults:
            self.refuse_while_recording("Restarting the cameras")
        same = setup.calibration == before.calibration and setup.backend == before.backend
        if not (same and new_faults):
            worker.solve_with(_calibration(setup, array), setup.backend)
        self.setup = setup
        if new_faults:
            array.faults = setup.faults
            if array.running:
                array.stop()
                array.start()
        self.changed.emit()

    def _open(self, setup: Setup) -> _Connection:
        with ExitStack() as stack:
            array = setup.open(stack)
            if self.initial_controls:
                with reported("Restoring the controls"):
                    array.apply(Controls(**self.initial_controls))
            optics = _calibration(setup, array)
            worker = PreviewWorker(array, setup.backend, optics, _settings(self.tracking, array))
            stack.callback(worker.close)
            stack.callback(array.stop)  # the worker may be compiling, and the light must not wait
            self._disconnect()
            self._stack = stack.pop_all()
        array.changed.connect(self._on_setting, max_args=1)
        array.streaming_changed.connect(self._on_streaming)
        self.initial_controls, self.outcome = {}, None
        self.meter, self._counted_from, self.last = Meter(), None, None
        self.setup, self._connection = setup, _Connection(array, worker)
        withdraw(_CAMERAS)
        self.changed.emit()
        self.devices_changed.emit()
        return self._connection

    def _disconnect(self) -> None:
        self._connection = None
        self._stack.close()


def _settings(changes: Mapping[str, Any], array: SensorArray) -> TrackingSettings:
    return TrackingSettings.for_instrument(array.instrument).replace(**changes)


def _calibration(setup: Setup, array: SensorArray) -> Instrument | None:
    return load_calibration(setup.calibration, array.instrument) if setup.calibration else None
