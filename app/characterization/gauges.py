"""What is watched while screws are turned: each sensor's image and figures, and the DOE."""

import time
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from gapless.app.characterization.sweep import bead_measures
from gapless.app.characterization.verdict import widest_bead_um
from gapless.drivers import SensorArray
from gapless.drivers.health import saturated_share
from gapless.optics import Doe, Instrument
from gapless.optics.wiring import Wiring
from gapless.recon.calibration.places import blind_share, blind_warning
from gapless.recon.calibration.search import glimpse_doe
from gapless.storage import Frame

_MAP_PX = 1000  # across all thumbnails of a row
_GAMMA = 0.8
_LEVEL_QUANTILE = 0.9999
_SHORTEST_REST_S = 0.3


@dataclass(frozen=True, eq=False)
class Reading:
    """Of one frame. Its arrays begin with the sensor, row by row in their true places."""

    optics: Instrument
    names: list[str]
    flips: NDArray[np.bool_]
    """(sensor, 2): whether its image has been reversed along y and along x."""
    thumbnails: NDArray[np.uint8]
    width_um: NDArray[np.float64]
    """Of the beads; NaN where none shows."""
    widest_um: float
    """What the verdict allows."""
    level: NDArray[np.float64]
    """The counts of the brightest parts; NaN for a sensor that delivered nothing."""
    saturated: NDArray[np.float64]
    doe: Doe | None
    blind: float
    """The share of the field that is blind as the DOE lies."""
    blind_warning: str | None


class Gauges:
    """Reads an array's newest frame on a thread of its own, with at most half of one core."""

    def __init__(self) -> None:
        self.reading: Reading | None = None
        self._thread = ThreadPoolExecutor(1, thread_name_prefix="gapless-gauges")
        self._coming: Future[Reading] | None = None
        self._read: tuple[object, ...] = ()
        self._rested_s = 0.0

    def renew(self, array: SensorArray, calibration: Instrument | None) -> bool:
        """Call often. It returns at once, and says whether `reading` is new."""
        if coming := self._coming:
            if coming.done():
                self._coming = None
                self.reading = coming.result()
            return self._coming is None
        # The clock's origin tells one array from another.
        newest = array.ring.clock_origin_s, array.ring.next_number, calibration
        if newest != self._read and time.monotonic() >= self._rested_s:
            optics = array.instrument.with_calibration(calibration or array.instrument)
            with array.ring.newest(timeout_s=0) as frame:
                if frame and frame.pixels.shape == optics.frame_shape:
                    self._read, own = newest, replace(frame, pixels=frame.pixels.copy())
                    self._coming = self._thread.submit(self._take, optics, own, array.bit_depth)
        return False

    def _take(self, optics: Instrument, frame: Frame, bit_depth: int) -> Reading:
        began_s = time.thread_time()
        try:
            return read_gauges(optics, frame, bit_depth)
        finally:
            self._rested_s = time.monotonic() + max(time.thread_time() - began_s, _SHORTEST_REST_S)


def read_gauges(optics: Instrument, frame: Frame, bit_depth: int) -> Reading:
    wiring, doe = Wiring.of(optics), glimpse_doe(optics, frame)
    frame = frame.arranged(wiring)
    images = frame.pixels.reshape(-1, *frame.pixels.shape[2:])
    level, saturated = np.full((2, len(images)), np.nan)
    for sensor in frame.present_sensors():
        sample = images[sensor, ::2, ::2].ravel()
        level[sensor] = np.quantile(sample, _LEVEL_QUANTILE)
        saturated[sensor] = saturated_share(sample[None], bit_depth)
    as_it_lies = optics.replace(doe=doe) if doe else optics
    return Reading(
        optics,
        [optics.sensor_name(source) for source in wiring.sources.tolist()],
        wiring.flips,
        _thumbnails(images, np.nanmax(level, initial=0), optics.array.columns),
        bead_measures(optics, frame)[..., 1].ravel(),
        widest_bead_um(optics),
        level,
        saturated,
        doe,
        blind_share(as_it_lies),
        blind_warning(as_it_lies) if doe else None,
    )


def _thumbnails(images: NDArray[np.generic], white: float, columns: int) -> NDArray[np.uint8]:
    """The brightest of each block, since a mean would lose the beads. All share one scale."""
    count, height, width = images.shape
    step = max(columns * width // _MAP_PX, 1)
    height, width = height // step, width // step
    rows = images[:, : height * step, : width * step].reshape(count, height, step, -1).max(axis=2)
    peaks = rows.reshape(count, height, width, step).max(axis=3).astype(np.float32)
    black = float(np.median(peaks))
    return np.asarray(
        np.clip((peaks - black) / max(white - black, 10), 0, 1) ** _GAMMA * 255, np.uint8
    )
