"""The thread that previews the newest frame, and never holds up acquisition."""

import logging
import math
import threading
import time

from gapless.app.desktop.jobs import explain
from gapless.app.live.aids import Exposure, measure_exposure
from gapless.app.live.preview import Preview, Previewer
from gapless.app.viewing.scene import Wishes
from gapless.drivers import SensorArray
from gapless.errors import GaplessError
from gapless.optics import Instrument
from gapless.recon.backends.cpu.threads import sparing_cores
from gapless.storage import Frame

_POLL_S = 0.05
_SHORTEST_PERIOD_S = 1 / 30
_EXPOSURE_EVERY_S = 0.5
_RETRY_AFTER_S = 1.0

_log = logging.getLogger(__name__)


class PreviewWorker:
    """Works one preview ahead of whoever takes them, so that none is made in vain."""

    def __init__(self, array: SensorArray, backend: str, calibration: Instrument | None) -> None:
        self.wishes = Wishes()
        self.calibration = calibration
        """Optics to use in place of the array's own."""
        self.exposure: Exposure | None = None
        self.error: str | None = None
        """Why the last preview failed, until one succeeds."""
        self._array, self._backend = array, backend
        self.previewer = Previewer(_calibrated(array.instrument, calibration), backend)
        self._built_for = self.calibration
        self._ready: Preview | None = None
        self._changed = threading.Condition()
        self._closing = threading.Event()
        self._measured_s = self._missed_s = -math.inf
        self._thread = threading.Thread(target=self._run, name="gapless-preview", daemon=True)
        self._thread.start()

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
        self.take()
        self._thread.join()
        self.previewer.chores.close()

    def _run(self) -> None:
        number, granted = -1, None
        while not self._closing.is_set():
            start_s, wishes = time.perf_counter(), self.wishes
            # A still picture is made again when what it depends on changes, as with a zoom.
            running = self._array.running
            asked = wishes, running, self.calibration, id(self.previewer.background.counts)
            after = number if running or asked == granted else -1
            try:
                with self._array.ring.newest(after=after, timeout_s=_POLL_S) as frame:
                    if frame is None:
                        continue
                    number, granted = frame.number, asked
                    preview = self._preview(frame, wishes)
            except Exception as error:
                self._fail(error)
                continue
            with self._changed:
                self._ready = preview
                self._changed.notify_all()
                # Someone who has just asked in vain is about to ask again, so do not wait for it.
                if time.perf_counter() - self._missed_s > _POLL_S:
                    self._changed.wait_for(lambda: not self._ready or self._closing.is_set())
            self._closing.wait(start_s + _SHORTEST_PERIOD_S - time.perf_counter())

    def _preview(self, frame: Frame, wishes: Wishes) -> Preview | None:
        if time.perf_counter() - self._measured_s >= _EXPOSURE_EVERY_S or not self._array.running:
            self._measured_s = time.perf_counter()
            self.exposure = measure_exposure(frame)
        if not self._fit_previewer(frame):
            return None
        streaming, origin_s = self._array.running, self._array.ring.clock_origin_s
        with sparing_cores(1 if streaming else 0):
            preview = self.previewer.preview(frame, wishes, origin_s, streaming=streaming)
        self.error = None
        return preview

    def _fit_previewer(self, frame: Frame) -> bool:
        """Follow a change of binning or calibration. False for a frame from before the change."""
        last, calibration = self.previewer, self.calibration
        same_shape = frame.pixels.shape == last.instrument.frame_shape
        if same_shape and calibration is self._built_for:
            return True
        instrument = self._array.instrument
        if frame.pixels.shape != instrument.frame_shape:
            return False
        self.previewer = Previewer(_calibrated(instrument, calibration), self._backend, last)
        self._built_for = calibration
        return True

    def _fail(self, error: Exception) -> None:
        message = explain(error, "The preview")
        if message != self.error:
            prefix = "The preview failed: " if isinstance(error, GaplessError) else ""
            _log.error("%s%s. Acquisition and recording go on.", prefix, message.rstrip("."))
        self.error = message
        self.previewer.solver.reset()
        self._closing.wait(_RETRY_AFTER_S)


def _calibrated(instrument: Instrument, calibration: Instrument | None) -> Instrument:
    return instrument.with_calibration(calibration) if calibration else instrument
