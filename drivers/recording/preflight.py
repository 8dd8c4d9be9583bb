"""Whether a recording will fit, weighed before it starts."""

import itertools
import math
import shutil
import tempfile
import time
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from gapless.drivers.array import SensorArray
from gapless.drivers.buffer.memory import usable_memory_bytes
from gapless.drivers.controls import round_down
from gapless.drivers.recording.protocols import Protocol
from gapless.errors import GaplessError
from gapless.files import explaining_write_failure
from gapless.storage import RecordingWriter

Background = NDArray[np.float32] | None
"""For a sparse recording: the counts (row, column, y, x) of all that stands still."""

_SPEED_TRUSTED = 0.7  # of the measured speed: the cameras and the preview share the computer
_SPACE_MARGIN = 1.1  # the specimen may grow brighter, and compress less
_SPARE_DISK_BYTES = 16 << 20
_STUMBLE_S = 0.25  # a pause of the disk that every recording must survive
_ALWAYS_HELD_BYTES = 1 << 30  # a recording this small is held whole, whatever the disk's speed
_PROBE_S, _PROBE_FRAMES = 1.0, 24
_SPEED_KEPT_S = 300.0


@dataclass(frozen=True)
class DiskSpeed:
    """What the recorder achieves with the current picture: compressed, written and flushed."""

    frames_per_s: float
    bytes_per_frame: float


@dataclass(frozen=True)
class Budget:
    """What the computer can give a recording."""

    slots: int
    """The frames that memory can hold."""
    free_bytes: int
    speed: DiskSpeed

    @property
    def sustained_fps(self) -> float:
        """The rate that can be kept up until the disk is full."""
        return self.speed.frames_per_s * _SPEED_TRUSTED

    @property
    def frames_on_disk(self) -> int:
        room_bytes = max(0, self.free_bytes - _SPARE_DISK_BYTES)
        return int(room_bytes / (self.speed.bytes_per_frame * _SPACE_MARGIN))

    def slots_needed(self, frames: int, rate_fps: float) -> int:
        """The most frames of a burst that wait in memory at once."""
        waiting = frames * max(0.0, 1 - self.sustained_fps / rate_fps)
        return min(frames, math.ceil(waiting + _STUMBLE_S * rate_fps))

    def longest_burst(self, rate_fps: float) -> int:
        """The most frames at this rate that memory can bridge and the disk can hold."""
        fewest, most = 0, self.frames_on_disk
        while fewest < most:
            middle = (fewest + most + 1) // 2
            fits = self.slots_needed(middle, rate_fps) <= self.slots
            fewest, most = (middle, most) if fits else (fewest, middle - 1)
        return fewest

    def highest_rate(self, frames: int, below_fps: float) -> float:
        """The highest rate at which memory can bridge a burst; 0 if there is none."""
        low, high = 0.0, below_fps
        for _ in range(40):
            middle = (low + high) / 2
            fits = self.slots_needed(frames, middle) <= self.slots
            low, high = (middle, high) if fits else (low, middle)
        return low and round_down(low)


@dataclass(frozen=True)
class Plan:
    """What a recording will take, and whether it fits."""

    frames: int
    duration_s: float
    size_bytes: int
    """On disk, judged by the current picture."""
    slots: int
    """The frames for which memory will be reserved."""
    burst_slots: int
    """How many of them must be free before a burst begins."""
    longest_frames: int
    """The longest burst that fits at this rate."""
    sustained_fps: float
    refusal: str | None = None

    @property
    def fits(self) -> bool:
        return self.refusal is None


def plan_recording(
    array: SensorArray,
    path: str | Path,
    protocol: Protocol,
    *,
    sparse: bool = False,
    background: Background = None,
) -> Plan:
    """Weigh a recording against free memory, free space and the disk's measured speed.

    The measurement takes a second, and one frame if the array is not live. It is kept for a while.
    """
    return _plan(
        array, protocol, measure_budget(array, path, sparse=sparse, background=background), sparse
    )


def plan_quickly(
    array: SensorArray, path: Path, protocol: Protocol, *, sparse: bool, background: Background
) -> Plan:
    """The same verdict, but a small recording that fits even uncompressed skips the measurement."""
    worst = Budget(
        _free_slots(array), _free_bytes(path.resolve().parent), DiskSpeed(0, array.ring.frame_bytes)
    )
    plan = _plan(array, protocol, worst, sparse)
    if plan.fits and plan.size_bytes <= _ALWAYS_HELD_BYTES:
        return plan
    return plan_recording(array, path, protocol, sparse=sparse, background=background)


def measure_budget(
    array: SensorArray, path: str | Path, *, sparse: bool = False, background: Background = None
) -> Budget:
    """Measure what is free for a recording at `path`, and how quickly it would be written."""
    folder = _existing_folder(Path(path).resolve().parent)
    picture = (array.instrument, array.controls.replace(focus_um=0), array.ring.dtype)
    key = (folder, picture, sparse, background is None)
    measured_s, speed = _speeds.get(key, (-math.inf, None))
    if speed is None or time.monotonic() - measured_s > _SPEED_KEPT_S:
        speed = _measure_speed(array, folder, sparse, background)
        _speeds[key] = time.monotonic(), speed
    return Budget(_free_slots(array), _free_bytes(folder), speed)


_speeds: dict[object, tuple[float, DiskSpeed]] = {}


def _plan(array: SensorArray, protocol: Protocol, budget: Budget, sparse: bool) -> Plan:
    rate_fps, bursts = array.instrument.frame_rate_fps, protocol.bursts()
    past = math.ceil(protocol.pre_trigger_s * rate_fps)
    frames = past + protocol.frames * len(bursts)
    needed = past + budget.slots_needed(protocol.frames, rate_fps)
    generous = max(needed + math.ceil(2 * rate_fps), _ALWAYS_HELD_BYTES // array.ring.frame_bytes)
    budget = replace(budget, slots=budget.slots - past)
    longest = budget.longest_burst(rate_fps)
    at_once_s = sum(burst.start_s == 0 for burst in bursts) * protocol.frames / rate_fps
    times_s = sorted({burst.start_s for burst in bursts})
    interval_s = min((b - a for a, b in itertools.pairwise(times_s)), default=math.inf)
    size_bytes = round(frames * budget.speed.bytes_per_frame)
    other = "" if sparse else ", or record sparsely"
    refusal = None
    if at_once_s > interval_s:
        refusal = (
            f"each time point takes {at_once_s:.3g} s but they are {interval_s:g} s apart; "
            "lengthen the interval or shorten the burst"
        )
    elif frames > budget.frames_on_disk:
        most = min(longest, max(0, budget.frames_on_disk - past) // len(bursts))
        refusal = (
            f"{frames} frames need about {size_bytes * _SPACE_MARGIN / 1e9:.3g} GB but the disk "
            f"has {budget.free_bytes / 1e9:.3g} GB free; the longest burst that fits is "
            f"{most} frames ({most / rate_fps:.3g} s); shorten it, free some space{other}"
        )
    elif needed - past > budget.slots:
        slower_fps = budget.highest_rate(protocol.frames, rate_fps)
        slower = f", and the highest rate for this one is {slower_fps:g} fps" if slower_fps else ""
        refusal = (
            f"{past + protocol.frames} frames at {rate_fps:.4g} fps need "
            f"{needed * array.ring.frame_bytes / 1e9:.3g} GB of memory while the disk takes "
            f"{budget.sustained_fps:.3g} fps, and "
            f"{(budget.slots + past) * array.ring.frame_bytes / 1e9:.3g} GB is free; the longest "
            f"burst that fits is {longest} frames ({longest / rate_fps:.3g} s){slower}; "
            f"shorten it, slow it down{other}"
        )
    return Plan(
        frames=frames,
        duration_s=max(times_s[-1] + at_once_s, frames / rate_fps),
        size_bytes=size_bytes,
        slots=min(frames, budget.slots + past, generous),
        burst_slots=needed,
        longest_frames=longest,
        sustained_fps=budget.sustained_fps,
        refusal=refusal,
    )


def _measure_speed(
    array: SensorArray, folder: Path, sparse: bool, background: Background
) -> DiskSpeed:
    frame = array.snap()
    with (
        explaining_write_failure(folder),
        tempfile.TemporaryDirectory(prefix=".gapless-probe-", dir=folder) as scratch,
        RecordingWriter(
            Path(scratch, "probe"),
            array.instrument,
            frame.pixels.dtype,
            sparse=sparse,
            background=background,
        ) as writer,
    ):
        writer.append(replace(frame, number=0))  # the first also compiles, and starts threads
        first_bytes, start_s = writer.bytes_written, time.perf_counter()
        room = _free_bytes(folder) // (2 * first_bytes + 1)
        for number in range(1, min(max(room, 1), _PROBE_FRAMES) + 1):
            committed = writer.submit(replace(frame, number=number))
            if time.perf_counter() - start_s > _PROBE_S:
                break
        committed.result()
        seconds = time.perf_counter() - start_s
        return DiskSpeed(number / seconds, max(1, (writer.bytes_written - first_bytes) / number))


def _free_slots(array: SensorArray) -> int:
    return array.ring.history_frames + usable_memory_bytes() // array.ring.frame_bytes


def _free_bytes(path: Path) -> int:
    return shutil.disk_usage(_existing_folder(path)).free


def _existing_folder(path: Path) -> Path:
    """The folder, or the nearest above it that exists."""
    found = next(each for each in (path.resolve(), *path.resolve().parents) if each.exists())
    if not found.is_dir():
        raise GaplessError(f"{found} is a file, so nothing can be written in it; check the path")
    return found
