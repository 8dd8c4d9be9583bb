"""What to record: a snapshot, a burst, a time-lapse of bursts or a z-stack."""

import math
from dataclasses import dataclass
from datetime import timedelta
from typing import Self

import useq
from pydantic import Field, model_validator

from gapless.errors import GaplessError
from gapless.settings import Settings

_MAX_BURSTS = 100_000


@dataclass(frozen=True)
class Burst:
    """Frames taken without a pause."""

    start_s: float
    """The earliest start, after the protocol's."""
    z_um: float | None


class Protocol(Settings):
    """A burst of `frames` frames at each time and focus position of two useq-schema plans.

    `Protocol()` is a snapshot and `Protocol(frames=240)` a burst.
    """

    frames: int = Field(default=1, ge=1, le=10**9)
    time_plan: useq.AnyTimePlan | None = None
    z_plan: useq.AnyZPlan | None = None
    """A relative plan counts from the current focus."""
    pre_trigger_s: float = Field(default=0.0, ge=0, le=3600)
    """Also keep this much of a live stream from before the start."""

    @classmethod
    def time_lapse(cls, bursts: int, interval_s: float, frames: int = 1) -> Self:
        """`bursts` bursts, which begin `interval_s` apart."""
        if bursts < 1 or not 0 <= interval_s <= 1e7:
            raise GaplessError(
                f"a time-lapse of {bursts} bursts {interval_s:g} s apart is impossible; "
                "give at least 1 burst and 0 to 10000000 s"
            )
        plan = useq.TIntervalLoops(interval=timedelta(seconds=interval_s), loops=bursts)
        return cls(frames=frames, time_plan=plan)

    @classmethod
    def z_stack(cls, range_um: float, step_um: float, frames: int = 1) -> Self:
        """Focus positions `step_um` apart that span `range_um` round the current focus."""
        if not (0 < range_um < math.inf and 0 < step_um < math.inf):
            raise GaplessError(
                f"a z-stack of {range_um:g} µm in steps of {step_um:g} µm is impossible; "
                "give a range and a step above 0"
            )
        return cls(frames=frames, z_plan=useq.ZRangeAround(range=range_um, step=step_um))

    @model_validator(mode="after")
    def _check(self) -> Self:
        try:
            count = self.burst_count
        except ArithmeticError:
            count = 0
        if not 1 <= count <= _MAX_BURSTS:
            raise ValueError(f"the plans give {count} bursts; they must give 1 to {_MAX_BURSTS}")
        if self.pre_trigger_s and not self.is_single_burst:
            raise ValueError("only a single burst can begin in the past; leave pre_trigger_s out")
        return self

    @property
    def burst_count(self) -> int:
        times = 1 if self.time_plan is None else self.time_plan.num_timepoints()
        return times * (1 if self.z_plan is None else self.z_plan.num_positions())

    @property
    def is_single_burst(self) -> bool:
        return self.burst_count == 1 and self.z_plan is None

    def bursts(self, focus_um: float = 0.0) -> list[Burst]:
        """Every burst in order: all focus positions of one time, then those of the next."""
        positions: list[float | None] = [None]
        if self.z_plan is not None:
            origin_um = focus_um if self.z_plan.is_relative else 0.0
            positions = [origin_um + z_um for z_um in self.z_plan]
        times_s = [0.0] if self.time_plan is None else list(self.time_plan)
        return [Burst(start_s, z_um) for start_s in times_s for z_um in positions]
