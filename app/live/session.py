"""The controller of live mode: an array, its preview and its figures."""

import logging
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from typing import Any, NamedTuple, Self

from gapless.app.desktop.jobs import Jobs, reported
from gapless.app.live.meter import Meter
from gapless.app.live.preview import Preview
from gapless.app.live.recording import Recordings
from gapless.app.live.setup import Setup
from gapless.app.live.worker import PreviewWorker
from gapless.drivers import Controls, SensorArray
from gapless.errors import GaplessError
from gapless.storage import load_calibration

_WARM_UP_PREVIEWS = 3  # the first ones compile, and start from nothing

_log = logging.getLogger(__name__)


class Outcome(NamedTuple):
    figures: dict[str, float]
    context: dict[str, Any]
    """The back end, the instrument and the settings."""


class LiveSession:
    """Its methods block. A window calls them through `later`, and polls `take` and `figures`."""

    def __init__(self, setup: Setup) -> None:
        self.setup = setup
        self.array: SensorArray | None = None
        self.worker: PreviewWorker | None = None
        self.recordings = Recordings()
        self.jobs = Jobs()
        self.meter = Meter()
        self.last: Preview | None = None
        """The preview that was shown last."""
        self.initial_controls: Mapping[str, Any] = {}
        """Given to the array of `setup` when that is first opened."""
        self.outcome: Outcome | None = None
        """How the run stood when it was concluded."""
        self._stack = ExitStack()
        self._counted_from: tuple[int, int] | None = None
        self._reported: GaplessError | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def later(self, name: str, action: Callable[[], object]) -> None:
        """Run an action on the session's own thread, after those before it."""
        self.jobs.submit(name, lambda _: action(), supersede=True)

    @property
    def running(self) -> bool:
        return self.array is not None and self.array.running

    def connected(self) -> tuple[SensorArray, PreviewWorker]:
        """The array and its preview, which are opened if need be."""
        if self.array is None or self.worker is None:
            return self._open(self.setup)
        return self.array, self.worker

    def switch(self, setup: Setup) -> None:
        """Film with something else, live if it was. If that fails, an open array stays."""
        if self.recordings.busy:
            raise GaplessError("the camera cannot be changed during a recording; stop it first")
        was_open, was_running = self.array is not None, self.running
        if not was_open:
            self.setup, self.initial_controls = setup, {}  # so that it can be mended bit by bit
        elif setup.config and self.setup.config:
            self._disconnect()  # both may name the same hardware, which only one can hold
        try:
            self._open(setup)
        finally:
            if was_open:
                self.connected()
            if was_running:
                self.start()

    def start(self) -> None:
        self.connected()[0].start()

    def snap(self) -> None:
        """Stop, and show one fresh frame."""
        array, _ = self.connected()
        if self.recordings.filming:
            raise GaplessError("a snap would end the recording; stop it first")
        array.stop()
        array.snap()

    def stop(self) -> None:
        """End the recording if there is one, else stop the cameras."""
        if self.recordings.filming:
            self.recordings.stop()
        elif self.array:
            self.array.stop()

    def take(self, timeout_s: float = 0.0) -> Preview | None:
        """The next preview. Call `shown` once it is in front of the user."""
        worker = self.worker
        return worker.take(timeout_s) if worker else None

    def shown(self, preview: Preview) -> None:
        self.last = preview
        if preview.exposed_at_s is not None:
            self.meter.count(preview.exposed_at_s)
        if not self.is_up and self.meter.previews >= _WARM_UP_PREVIEWS:
            self.restart_figures()

    def restart_figures(self) -> None:
        if array := self.array:
            self.meter.restart()
            self._counted_from = array.status.frames_acquired, array.status.frames_lost

    @property
    def is_up(self) -> bool:
        """Whether the pipeline has warmed up. The figures count from then."""
        return self._counted_from is not None

    def has_run_for(self, seconds: float) -> bool:
        """Whether it has been up that long, and has a latency to report if one is coming."""
        coming = self.running and self.worker is not None and not self.worker.error
        waiting = coming and not self.meter.previews
        return self.is_up and self.meter.elapsed_s >= seconds and not waiting

    def announce_faults(self) -> None:
        """Say once why the cameras stopped by themselves."""
        error = self.array.error if self.array else None
        if error and error is not self._reported:
            self._reported = error
            _log.error("The cameras stopped: %s", error)

    def raise_faults(self) -> None:
        """For a run that nobody watches: end it if the cameras or the preview cannot go on."""
        if self.array and self.array.error:
            raise self.array.error
        if self.worker and self.worker.error and not self.is_up:
            raise GaplessError(self.worker.error)

    def figures(self) -> dict[str, float]:
        """The run so far: counts, mean rates, median latency, and the animals followed now."""
        acquired = lost = previews = 0
        seconds = self.meter.elapsed_s
        if self.array and self._counted_from:
            status, previews = self.array.status, self.meter.previews
            acquired = status.frames_acquired - self._counted_from[0]
            lost = status.frames_lost - self._counted_from[1]
        return {
            "seconds": round(seconds, 2) if self.is_up else 0.0,
            "frames_acquired": acquired,
            "frames_lost": lost,
            "acquired_fps": round((acquired - lost) / seconds, 2),
            "preview_fps": round(previews / seconds, 2),
            "latency_ms": self.meter.median_latency_ms,
            "tracks": len(self.last.scene.marks.particles) if self.last else 0,
        }

    def conclude(self) -> Outcome:
        """Fix the run's figures, the first time that it is called."""
        if self.outcome is None:
            context: dict[str, Any] = {
                "settings": {k: v for k, v in vars(self.setup).items() if k != "instrument"}
            }
            if self.array and self.worker:
                context["settings"] |= self.array.controls.model_dump()
                context["backend"] = self.worker.previewer.solver.backend_name
                context["instrument"] = self.worker.previewer.instrument.model_dump(mode="json")
            self.outcome = Outcome(self.figures(), context)
        return self.outcome

    def close(self) -> None:
        """Stop everything, and wait for a recording to drain. The session can be started again."""
        self.conclude()
        self.jobs.cancel_all()
        self.jobs.wait()
        try:
            self.recordings.stop()
            if self.array:
                self.array.stop()
            self.recordings.drain()
        finally:
            self._disconnect()

    def _open(self, setup: Setup) -> tuple[SensorArray, PreviewWorker]:
        with ExitStack() as stack:
            array = setup.open(stack)
            if self.initial_controls:
                with reported("Restoring the controls"):
                    array.apply(Controls(**self.initial_controls))
            calibration = None
            if setup.calibration:
                calibration = load_calibration(setup.calibration, array.instrument)
            worker = PreviewWorker(array, setup.backend, calibration)
            stack.callback(worker.close)
            self._disconnect()
            self._stack = stack.pop_all()
        self.initial_controls, self.outcome = {}, None
        self.meter, self._counted_from, self.last = Meter(), None, None
        self.setup, self.array, self.worker = setup, array, worker
        return array, worker

    def _disconnect(self) -> None:
        self.array = self.worker = None
        self._stack.close()
