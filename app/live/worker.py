"""The thread that previews the newest frame, and never holds up acquisition."""

import logging
import math
import threading
import time
from typing import NamedTuple

from numba.core import event

from gapless.app.desktop.jobs import explain, reported
from gapless.app.desktop.messages import cause, withdraw
from gapless.app.live.background import LiveBackground
from gapless.app.live.preview import Preview, Previewer
from gapless.app.live.side_tasks import SideTasks
from gapless.app.viewing.scene import CanvasScene, ViewRequest
from gapless.drivers import SensorArray
from gapless.drivers.aids import Exposure, measure_exposure
from gapless.drivers.simulation.devices import simulated_camera
from gapless.errors import GaplessError
from gapless.optics import Instrument
from gapless.recon import reserve_cores
from gapless.recon.backends import open_backend
from gapless.storage import Frame
from gapless.tracking import TrackingSettings

_POLL_S = 0.05
_SHORTEST_PERIOD_S = 1 / 30
_YIELDING_PERIOD_S = 1.0  # while a calcium trace is short of frames
_ENOUGH_TRACE_FPS = 80.0
_AIDS_EVERY_S = 0.5
_RETRY_AFTER_S = 1.0
_RAW_AFTER_S = 2.0  # once compiled, the first preview comes sooner than this
_CAUSE = "preview"

_log = logging.getLogger(__name__)


class _Solving(NamedTuple):
    calibration: Instrument | None
    backend: str
    tracking: TrackingSettings


class PreviewWorker:
    """Works one preview ahead of whoever takes them, so that none is made in vain.

    Only its own threads change its attributes. Others call its methods.
    """

    def __init__(
        self,
        array: SensorArray,
        backend: str,
        calibration: Instrument | None,
        tracking: TrackingSettings,
    ) -> None:
        self.background = LiveBackground(array)
        self.exposure: Exposure | None = None
        self.error: str | None = None
        """Why the last preview failed, until one succeeds."""
        self.raw: CanvasScene | None = None
        """The sensors alone, while the first preview is being compiled."""
        self.compiled = 0
        """How many routines have been compiled so far for the first preview."""
        self._array, self._request = array, ViewRequest()
        self._simulator = simulated_camera(array.core)
        self._tasks = SideTasks()
        self._solving = self._built_for = _Solving(calibration, backend, tracking)
        self.previewer = self._new_previewer(array.instrument, self._solving)
        self._ready: Preview | None = None
        self._changed = threading.Condition()
        self._closing, self._has_previewed = threading.Event(), threading.Event()
        self._measured_s = self._missed_s = -math.inf
        self._threads = [
            threading.Thread(target=self._run, name="gapless-preview", daemon=True),
            threading.Thread(target=self._show_raw, name="gapless-raw", daemon=True),
        ]
        for thread in self._threads:
            thread.start()

    @property
    def calibration(self) -> Instrument | None:
        """Optics that are used in place of the array's own."""
        return self._solving.calibration

    @property
    def has_previewed(self) -> bool:
        return self._has_previewed.is_set()

    @property
    def trace_lacks_frames(self) -> bool:
        """Pumps are counted from the followed animal's patches, so all else gives way to them."""
        previewer, array = self.previewer, self._array
        animal = previewer.follower.animal
        if not (animal and previewer.tracker.settings.calcium):
            return False
        if not animal.present:
            return False  # it waits for the field's tracks
        wanted_fps = min(0.9 * array.instrument.frame_rate_fps, _ENOUGH_TRACE_FPS)
        return array.running and previewer.follower.patches_per_s < wanted_fps

    def ask_for(self, request: ViewRequest) -> None:
        self._request = request

    def solve_with(self, calibration: Instrument | None, backend: str) -> None:
        """Change the optics or the back end, and keep the tracks and the background."""
        _calibrated(self._array.instrument, calibration)  # both may be refused
        open_backend(backend)
        self._solving = self._solving._replace(calibration=calibration, backend=backend)

    def track_as(self, settings: TrackingSettings) -> None:
        self._solving = self._solving._replace(tracking=settings)

    def take(self, timeout_s: float = 0.0) -> Preview | None:
        """The preview that is waiting, if any. Taking it starts the next."""
        with self._changed:
            self._changed.wait_for(lambda: self._ready, timeout_s)
            preview, self._ready = self._ready, None
            self._missed_s = -math.inf if preview else time.perf_counter()
            self._changed.notify_all()
        return preview

    def close(self) -> None:
        self._closing.set()
        self._has_previewed.set()
        self.take()
        for thread in self._threads:
            thread.join()
        self.previewer.close()
        self._tasks.close()
        self.background.close()

    def _run(self) -> None:
        number, granted = -1, None
        while not self._closing.is_set():
            start_s, request = time.perf_counter(), self._request
            # A static image is made again when what it depends on changes, as with a zoom.
            running = self._array.running
            asked = request, running, self._solving, id(self.background.counts)
            after = number if running or asked == granted else -1
            try:
                with self._array.ring.newest(after=after, timeout_s=_POLL_S) as frame:
                    if frame is None:
                        continue
                    number, granted = frame.number, asked
                    preview = self._preview(frame, request)
            except Exception as error:
                self._fail(error)
                continue
            with self._changed:
                self._ready = preview
                self._changed.notify_all()
                # Someone who has just asked in vain is about to ask again, so do not wait for it.
                if time.perf_counter() - self._missed_s > _POLL_S:
                    self._changed.wait_for(lambda: not self._ready or self._closing.is_set())
            period_s = _YIELDING_PERIOD_S if self.trace_lacks_frames else _SHORTEST_PERIOD_S
            self._closing.wait(start_s + period_s - time.perf_counter())

    def _show_raw(self) -> None:
        waited_s = 0.0
        with event.install_recorder("numba:compile") as compiling:
            while not self._has_previewed.wait(_AIDS_EVERY_S):
                self.compiled = sum(each.is_end for _, each in compiling.buffer[:])
                waited_s += _AIDS_EVERY_S if self._array.ring.next_number else 0.0
                if waited_s >= _RAW_AFTER_S:
                    with reported("Showing the sensors"):
                        self._renew_raw()
        self.raw, self.compiled = None, 0

    def _renew_raw(self) -> None:
        previewer, after = self.previewer, self.raw.number if self.raw else -1
        with self._array.ring.newest(after, timeout_s=0) as frame:
            if frame and frame.pixels.shape == previewer.instrument.frame_shape:
                self.raw = previewer.raw_scene(frame)
                self._measure_aids(frame)

    def _preview(self, frame: Frame, request: ViewRequest) -> Preview | None:
        streaming = self._array.running
        if streaming:  # it travels to a GPU while the exposure is measured
            self.previewer.solver.prefetch(frame)
        if self._simulator:
            self._simulator.move_soon()
        if time.perf_counter() - self._measured_s >= _AIDS_EVERY_S or not streaming:
            self._measure_aids(frame)
        if not self._fit_previewer(frame):
            return None
        with reserve_cores(1 if streaming else 0):
            preview = self.previewer.preview(frame, request, streaming=streaming)
        self._has_previewed.set()
        if self.error:
            self.error = None
            withdraw(_CAUSE)
        return preview

    def _measure_aids(self, frame: Frame) -> None:
        self._measured_s = time.perf_counter()
        self.exposure = measure_exposure(frame, self._array.bit_depth)

    def _fit_previewer(self, frame: Frame) -> bool:
        """Follow a change of binning, optics or back end. False for a frame from before it."""
        last, solving = self.previewer, self._solving
        if frame.pixels.shape == last.instrument.frame_shape and solving is self._built_for:
            return True
        instrument = self._array.instrument
        if frame.pixels.shape != instrument.frame_shape:
            return False
        self.previewer, self._built_for = self._new_previewer(instrument, solving), solving
        last.close()
        return True

    def _new_previewer(self, instrument: Instrument, solving: _Solving) -> Previewer:
        optics = _calibrated(instrument, solving.calibration)
        self._tasks.track_as(solving.tracking, optics)
        return Previewer(self._array, optics, solving.backend, self.background, self._tasks)

    def _fail(self, error: Exception) -> None:
        message = explain(error, "The preview")
        if message != self.error:
            prefix = "The preview failed: " if isinstance(error, GaplessError) else ""
            text = f"{prefix}{message.rstrip('.')}. Acquisition and recording go on."
            _log.error("%s", text, extra=cause(_CAUSE))
        self.error = message
        self.previewer.solver.reset()
        self._closing.wait(_RETRY_AFTER_S)


def _calibrated(instrument: Instrument, calibration: Instrument | None) -> Instrument:
    return instrument.with_calibration(calibration) if calibration else instrument
