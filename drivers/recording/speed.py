"""Measuring how quickly the current image is recorded, and for a sparse one its background."""

import logging
import math
import shutil
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from gapless.drivers.array import SensorArray
from gapless.errors import GaplessError
from gapless.files import explaining_write_failure
from gapless.storage import Frame, RecordingWriter
from gapless.storage.ome_zarr.raw_writer import check_background
from gapless.storage.ome_zarr.sparse.static import StaticModel, learnt_from
from gapless.storage.ome_zarr.sparse.thinning import Thinner

logger = logging.getLogger(__name__)

StaticCounts = NDArray[np.float32] | None
"""For a sparse recording: the counts (row, column, y, x) of all that is static."""

LONGEST_WATCH_S = 8.0  # in which a worm crawls off the place where it lay

_PROBE_S, _PROBE_FRAMES, _THINNING_TRIALS = 1.0, 24, 7
_SPEED_KEPT_S = 300.0
_WHILE_DRIFTING = 0.6  # of the trial's rate, in which one frame repeats and the plate stands still
_DARK_SHARE = 0.25  # of a frame; if more is lit, it may be lit by something static
_WORTHWHILE = 0.7  # of that, which a learned background must get below
_STALE_GROWTH, _STALE_SHARE = 1.5, 0.02
_WATCHED_FRAMES, _FEWEST_WATCHED, _WATCHED_BYTES = 16, 6, 2 << 30


@dataclass(frozen=True)
class DiskSpeed:
    """What the recorder achieves with the current image: compressed, written and flushed."""

    frames_per_s: float
    bytes_per_frame: float
    kept_share: float = 0.0
    """For a sparse recording: the memory of a thinned frame, as a share of a whole one's."""
    thinning_fps: float = math.inf
    thinner: Thinner | None = None
    """With the background and the noise that were measured."""


@dataclass(frozen=True)
class _Measured:
    key: object
    at_s: float
    watched_s: float
    speed: DiskSpeed


_latest: dict[bool, _Measured] = {}
"""By whether it is sparse. A thinner is large, so no older one is kept."""


def disk_speed(
    array: SensorArray,
    folder: Path,
    sparse: bool,
    background: StaticCounts,
    watch_s: float = LONGEST_WATCH_S,
) -> DiskSpeed:
    """Measured, or remembered from a while ago.

    Args:
        watch_s: How long a background that is not dark may be watched. With 0 there is no time:
            an earlier measurement then serves however old it is.
    """
    sample = None if background is None else background[..., ::64, ::64].tobytes()
    imaging = array.instrument, array.controls.replace(focus_um=0), array.ring.dtype, sample
    key = folder, array.ring.clock_origin_s, imaging  # the origin tells one array from another
    known = _latest.get(sparse)
    if known and known.key == key and (not watch_s or _still_holds(known, array, watch_s)):
        return known.speed
    speed = _measure_speed(array, folder, sparse, background, watch_s)
    _latest[sparse] = _Measured(key, time.monotonic(), watch_s, speed)
    return speed


def free_bytes(path: Path) -> int:
    return shutil.disk_usage(existing_folder(path)).free


def existing_folder(path: Path) -> Path:
    """The folder, or the nearest above it that exists."""
    found = next(each for each in (path.resolve(), *path.resolve().parents) if each.exists())
    if not found.is_dir():
        raise GaplessError(f"{found} is a file, so nothing can be written in it; check the path")
    return found


def _still_holds(known: _Measured, array: SensorArray, watch_s: float) -> bool:
    speed = known.speed
    if time.monotonic() - known.at_s > _SPEED_KEPT_S:
        return False
    if speed.thinner is None:
        return True
    dark = not isinstance(speed.thinner.model, StaticModel) and speed.kept_share < _DARK_SHARE
    if watch_s > known.watched_s and not dark:
        return False
    most = _STALE_GROWTH * speed.kept_share + _STALE_SHARE
    return _try_thinning(speed.thinner, array.snap())[0] < most


def _measure_speed(
    array: SensorArray, folder: Path, sparse: bool, background: StaticCounts, watch_s: float
) -> DiskSpeed:
    frame = array.snap()
    if not sparse:
        return _measure_writing(array, folder, frame, None)
    thinner, frame = _choose_thinner(array, frame, background, watch_s)
    share, rate_fps = _try_thinning(thinner, frame, _THINNING_TRIALS)
    rate_fps *= _WHILE_DRIFTING if isinstance(thinner.model, StaticModel) else 1
    speed = _measure_writing(array, folder, frame, thinner)
    return replace(speed, kept_share=share, thinning_fps=rate_fps, thinner=thinner)


def _choose_thinner(
    array: SensorArray, frame: Frame, background: StaticCounts, watch_s: float
) -> tuple[Thinner, Frame]:
    """And the newest frame, on which it was measured."""
    shape, dtype = frame.pixels.shape, frame.pixels.dtype
    if background is not None:
        check_background(background, array.instrument)
        return Thinner(shape, dtype, StaticModel(background.reshape(-1, *shape[2:]))), frame
    dark = Thinner(shape, dtype)
    share, _ = _try_thinning(dark, frame)
    if share * frame.pixels[..., 0, 0].size < _DARK_SHARE * len(frame.present_sensors()):
        return dark, frame
    if not watch_s:
        return dark, frame
    logger.info("The background is not dark: watching it for %.3g s to learn it.", watch_s)
    *watched, frame = _watch(array, watch_s)
    static = Thinner(shape, dtype, learnt_from(watched))
    return static if _try_thinning(static, frame)[0] < _WORTHWHILE * share else dark, frame


def _watch(array: SensorArray, seconds: float) -> list[Frame]:
    """Frames spread over the time, and one more."""
    count = min(max(_WATCHED_BYTES // array.ring.frame_bytes, _FEWEST_WATCHED), _WATCHED_FRAMES)
    frames: list[Frame] = []
    was_live = array.running
    try:
        array.start()
        began_s, instrument = time.perf_counter(), array.instrument
        for index in range(count + 1):
            time.sleep(max(0.0, began_s + index * seconds / count - time.perf_counter()))
            if not array.running or array.instrument != instrument:
                raise array.error or GaplessError(
                    "the cameras were stopped or changed while the background was being learned; "
                    "try again"
                )
            frames.append(array.snap())
    finally:
        if not was_live:
            array.stop()
    return frames


def _try_thinning(thinner: Thinner, frame: Frame, trials: int = 1) -> tuple[float, float]:
    """The share of the memory that is kept, and the median rate."""
    seconds = []
    with ThreadPoolExecutor() as pool:
        for _ in range(trials):
            began_s = time.perf_counter()
            kept_bytes = thinner.thin(frame, pool).nbytes
            seconds.append(time.perf_counter() - began_s)
    return kept_bytes / frame.pixels.nbytes, 1 / float(np.median(seconds))


def _measure_writing(
    array: SensorArray, folder: Path, frame: Frame, thinner: Thinner | None
) -> DiskSpeed:
    with (
        explaining_write_failure(folder),
        tempfile.TemporaryDirectory(prefix=".gapless-probe-", dir=folder) as scratch,
        RecordingWriter(
            Path(scratch, "probe"),
            array.instrument,
            frame.pixels.dtype,
            sparse=thinner is not None,
            background=thinner,
        ) as writer,
    ):
        writer.append(replace(frame, number=0))  # the first also compiles, and starts threads
        first_bytes, start_s = writer.bytes_written, time.perf_counter()
        room = free_bytes(folder) // (2 * first_bytes + 1)
        for number in range(1, min(max(room, 1), _PROBE_FRAMES) + 1):
            committed = writer.submit(replace(frame, number=number))
            if time.perf_counter() - start_s > _PROBE_S:
                break
        committed.result()
        seconds = time.perf_counter() - start_s
        return DiskSpeed(number / seconds, max(1, (writer.bytes_written - first_bytes) / number))
