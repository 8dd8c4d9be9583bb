"""Whether a recording will fit, checked before it starts."""

import itertools
import math
from dataclasses import dataclass, replace
from pathlib import Path

from gapless import wording
from gapless.drivers.array import SensorArray
from gapless.drivers.buffer.memory import usable_memory_bytes
from gapless.drivers.controls import round_down
from gapless.drivers.recording.bursts import check_protocol
from gapless.drivers.recording.protocols import Protocol
from gapless.drivers.recording.speed import (
    LONGEST_WATCH_S,
    DiskSpeed,
    StaticCounts,
    disk_speed,
    existing_folder,
    free_bytes,
)
from gapless.drivers.recording.write_queue import WriteQueue
from gapless.storage.ome_zarr.sparse.thinning import Thinner

_SPEED_TRUSTED = 0.7  # of the measured speed: the cameras and the preview share the computer
_SPACE_MARGIN = 1.1  # the specimen may grow brighter, and compress less
_SPARE_DISK_BYTES = 16 << 20
_STUMBLE_S = 0.25  # a pause of the disk that every recording must survive
_ALWAYS_HELD_BYTES = 1 << 30  # a recording this small is held whole, whatever the disk's speed
_THINNING_TRUSTED = 0.8
_THINNING_STUMBLE_S = 0.5  # a pause of the thinning that a sparse recording must survive
_FEW_FRAMES = 32  # for which a learned background takes more room than it saves
_SHORTEST_WATCH_S = 1.0
_HANDED_OVER_SLOTS = 8  # which keep the disk busy


@dataclass(frozen=True)
class Budget:
    """What the computer can give a recording."""

    slots: int
    """The frames that memory can hold."""
    free_bytes: int
    speed: DiskSpeed
    in_bursts: bool = False
    """The camera keeps a whole burst in its own buffer, where it can wait for the disk."""

    @property
    def sustained_fps(self) -> float:
        """The rate that can be kept up until the disk is full."""
        return self.speed.frames_per_s * _SPEED_TRUSTED

    @property
    def frames_on_disk(self) -> int:
        room_bytes = max(0, self.free_bytes - _SPARE_DISK_BYTES)
        return int(room_bytes / (self.speed.bytes_per_frame * _SPACE_MARGIN))

    def whole_slots(self, frames: int, rate_fps: float) -> int:
        """The most frames of a burst that wait whole at once, for the disk or to be thinned."""
        if self.in_bursts:
            return min(frames, _HANDED_OVER_SLOTS)
        taken_fps, stumble_s = self.sustained_fps, _STUMBLE_S
        if self.speed.kept_share:
            taken_fps, stumble_s = self.speed.thinning_fps * _THINNING_TRUSTED, _THINNING_STUMBLE_S
        waiting = frames * max(0.0, 1 - taken_fps / rate_fps)
        return min(frames, math.ceil(waiting + stumble_s * rate_fps))

    def thinned_slots(self, frames: int, rate_fps: float) -> float:
        """The memory that thinned frames take at most, counted in whole frames."""
        spare_share = max(0.0, 1 - rate_fps / self.speed.thinning_fps)  # of the processor
        waiting = frames * max(0.0, 1 - spare_share * self.sustained_fps / rate_fps)
        waiting = min(frames, waiting + _STUMBLE_S * rate_fps)
        return waiting * self.speed.kept_share * _SPACE_MARGIN

    def slots_needed(self, frames: int, rate_fps: float) -> int:
        """The memory that a burst needs, counted in whole frames."""
        waiting = frames if self.in_bursts else math.ceil(self.thinned_slots(frames, rate_fps))
        return self.whole_slots(frames, rate_fps) + waiting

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
    """On disk, judged by the current image."""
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


@dataclass(frozen=True)
class Preparation:
    """A plan, and what a sparse recording needs besides."""

    plan: Plan
    thinner: Thinner | None = None
    arena_bytes: int = 0
    """The memory that thinned frames are expected to take."""
    thinned_bytes: int = 0
    """The most that they may take."""


def plan_recording(
    array: SensorArray,
    path: str | Path,
    protocol: Protocol,
    *,
    sparse: bool = False,
    background: StaticCounts = None,
) -> Plan:
    """Check a recording against free memory, free space and the disk's measured speed.

    The measurement takes a second, and one frame if the array is not live. It is kept for a while.
    The arguments are those of `Recorder`.
    """
    check_protocol(array, protocol)
    budget = measure_budget(
        array, path, sparse=sparse, background=background, watch_s=_watch_s(array, protocol)
    )
    return _plan(array, protocol, budget, sparse)


def prepare_recording(
    array: SensorArray,
    path: Path,
    protocol: Protocol,
    *,
    sparse: bool,
    background: StaticCounts,
    holding: WriteQueue | None,
) -> Preparation:
    """The same verdict, but a small recording that fits even uncompressed skips the measurement.

    Args:
        holding: The recording's queue, if that is filling already and so there is little time.
    """
    ring, held = array.ring, holding.held if holding else 0
    slots = free_slots(array) + max(0, held - ring.history_frames)
    uncompressed = DiskSpeed(0, ring.frame_bytes)
    worst = Budget(slots, free_bytes(path.resolve().parent), uncompressed, array.works_in_bursts)
    plan = _plan(array, protocol, worst, sparse)
    learns = sparse and background is None and plan.frames > _FEW_FRAMES
    if plan.fits and plan.size_bytes <= _ALWAYS_HELD_BYTES and not learns:
        return Preparation(plan)
    watch_s = 0.0 if holding else _watch_s(array, protocol)
    budget = measure_budget(array, path, sparse=sparse, background=background, watch_s=watch_s)
    budget = replace(budget, slots=slots) if holding else budget
    plan = _plan(array, protocol, budget, sparse)
    if not sparse:
        return Preparation(plan)
    spare = max(0, budget.slots - plan.slots - protocol.frames * budget.in_bursts)
    expected = min(spare, budget.thinned_slots(protocol.frames, array.instrument.frame_rate_fps))
    sizes = round(expected * ring.frame_bytes), spare * ring.frame_bytes
    return Preparation(plan, budget.speed.thinner, *sizes)


def measure_budget(
    array: SensorArray,
    path: str | Path,
    *,
    sparse: bool = False,
    background: StaticCounts = None,
    watch_s: float = LONGEST_WATCH_S,
) -> Budget:
    """Measure what is free for a recording at `path`, and how quickly it would be written."""
    folder = existing_folder(Path(path).resolve().parent)
    speed = disk_speed(array, folder, sparse, background, watch_s)
    return Budget(free_slots(array), free_bytes(folder), speed, array.works_in_bursts)


def free_slots(array: SensorArray) -> int:
    return array.ring.history_frames + usable_memory_bytes() // array.ring.frame_bytes


def _watch_s(array: SensorArray, protocol: Protocol) -> float:
    """A short recording is not worth a long look at its background."""
    seconds = protocol.frames * protocol.burst_count / array.instrument.frame_rate_fps
    return min(max(seconds, _SHORTEST_WATCH_S), LONGEST_WATCH_S)


def _plan(array: SensorArray, protocol: Protocol, budget: Budget, sparse: bool) -> Plan:
    rate_fps, bursts = array.instrument.frame_rate_fps, protocol.bursts()
    past = math.ceil(protocol.pre_trigger_s * rate_fps)
    frames = past + protocol.frames * len(bursts)
    needed = past + budget.slots_needed(protocol.frames, rate_fps)
    whole = past + budget.whole_slots(protocol.frames, rate_fps)
    generous = max(whole + math.ceil(2 * rate_fps), _ALWAYS_HELD_BYTES // array.ring.frame_bytes)
    if budget.speed.kept_share:  # memory holds many more frames once they are thinned
        generous = max(whole, min(generous, (budget.slots - needed) // 4))
    budget = replace(budget, slots=budget.slots - past)
    longest = budget.longest_burst(rate_fps)
    at_once_s = sum(burst.start_s == 0 for burst in bursts) * protocol.frames / rate_fps
    times_s = sorted({burst.start_s for burst in bursts})
    interval_s = min((b - a for a, b in itertools.pairwise(times_s)), default=math.inf)
    size_bytes = round(frames * budget.speed.bytes_per_frame)
    other = "" if sparse else ", or record sparsely"
    refusal = None
    last_s = max((each.start_s for each in protocol.stimuli), default=0.0)
    duration_s = max(times_s[-1] + at_once_s, frames / rate_fps)
    if last_s >= duration_s:
        refusal = (
            f"a stimulus begins at {last_s:g} s, but the recording ends at {duration_s:.3g} s; "
            "give it earlier, or record for longer"
        )
    elif at_once_s > interval_s:
        refusal = (
            f"each time point takes {at_once_s:.3g} s but they are {interval_s:g} s apart; "
            "lengthen the interval or shorten the burst"
        )
    elif frames > budget.frames_on_disk:
        most = min(longest, max(0, budget.frames_on_disk - past) // len(bursts))
        refusal = (
            f"{frames} frames need about {wording.size(size_bytes * _SPACE_MARGIN)} but the disk "
            f"has {wording.size(budget.free_bytes)} free; the longest burst that fits is "
            f"{most} frames ({most / rate_fps:.3g} s); shorten it, free some space{other}"
        )
    elif needed - past > budget.slots:
        slower_fps = budget.highest_rate(protocol.frames, rate_fps)
        slower = f", and the highest rate for this one is {slower_fps:g} fps" if slower_fps else ""
        limit = f"the disk takes {budget.sustained_fps:.3g} fps"
        if budget.in_bursts:
            limit, other = "the camera holds them all", ""
        elif budget.speed.kept_share:
            limit = (
                f"{budget.speed.kept_share:.0%} of each is kept, "
                f"{budget.speed.thinning_fps:.3g} are thinned a second and {limit}"
            )
        refusal = (
            f"{past + protocol.frames} frames at {rate_fps:.4g} fps need "
            f"{wording.size(needed * array.ring.frame_bytes)} of memory while {limit}, and "
            f"{wording.size((budget.slots + past) * array.ring.frame_bytes)} is free; the longest "
            f"burst that fits is {longest} frames ({longest / rate_fps:.3g} s){slower}; "
            f"shorten it{'' if budget.in_bursts else ', slow it down'}{other}"
        )
    return Plan(
        frames=frames,
        duration_s=duration_s,
        size_bytes=size_bytes,
        slots=min(frames, budget.slots + past - protocol.frames * budget.in_bursts, generous),
        burst_slots=whole,
        longest_frames=longest,
        sustained_fps=budget.sustained_fps,
        refusal=refusal,
    )
