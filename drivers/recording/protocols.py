"""What to record: a snapshot, a burst, a time-lapse of bursts or a z-stack."""

import builtins
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import timedelta
from typing import Self

import useq
from pydantic import Field, model_validator

from gapless.errors import GaplessError
from gapless.settings import Settings

_MAX_BURSTS = 100_000
_STIMULUS = re.compile(
    r"(?P<target>[^=]+)=(?P<value>[^@/]+)(/(?P<rest>[^@]+))?@(?P<start>[\d.]+)-(?P<end>[\d.]+)"
    r"(\s*x\s*(?P<repeats>\d+)\s*/\s*(?P<interval>[\d.]+))?"
)


@dataclass(frozen=True)
class Burst:
    """Frames taken without a pause."""

    start_s: float
    """The earliest start, after the protocol's."""
    z_um: float | None


class Stimulus(Settings):
    """A device's property, or a preset, that is set for a while and then returns to rest.

    `Stimulus(start_s=5, duration_s=1, device="LED", property="State", value=1)` or
    `Stimulus(start_s=5, duration_s=1, group="Channel", preset="Blue")`.
    """

    start_s: float = Field(ge=0, le=1e7)
    """From the first frame, or with a pre-trigger from the click."""
    duration_s: float = Field(gt=0, le=1e7)
    device: str = ""
    property: str = ""
    value: float | str | None = None
    group: str = ""
    preset: str = ""
    rest: float | str | None = None
    """The value or preset before and after. None: as the devices are when the recorder is made."""
    repeats: int = Field(default=1, ge=1, le=100_000)
    interval_s: float = Field(default=0.0, ge=0, le=1e7)
    """From one repeat's start to the next."""
    name: str = ""
    """Of its events. By default the device's or the group's."""

    @classmethod
    def parse(cls, text: str) -> Self:
        """From text such as "LED.State=1@5-6" or "Channel=Blue@5-6".

        "LED.State=1/0@5-6" names the rest, and "LED.State=1@5-6x10/30" repeats it 10 times, 30 s
        apart.
        """
        try:
            found = _STIMULUS.fullmatch(text.strip())
            if not found:
                raise ValueError
            start_s, end_s = float(found["start"]), float(found["end"])
            interval_s = float(found["interval"] or 0)
        except ValueError:
            raise GaplessError(
                f"the stimulus {text!r} is not understood; write DEVICE.PROPERTY=VALUE@FROM-TO or "
                "GROUP=PRESET@FROM-TO, as in LED.State=1@5-6"
            ) from None
        if end_s <= start_s:
            raise GaplessError(f"the stimulus {text!r} must end after it begins, as in @5-6")
        (device, dot, name), value = found["target"].strip().partition("."), found["value"].strip()
        target = {"device": device, "property": name, "value": value}
        return cls(
            start_s=start_s,
            duration_s=end_s - start_s,
            rest=found["rest"] and found["rest"].strip(),
            repeats=int(found["repeats"] or 1),
            interval_s=interval_s,
            **(target if dot else {"group": device, "preset": value}),
        )

    @model_validator(mode="after")
    def _check(self) -> Self:
        by_property = [bool(self.device), bool(self.property), self.value is not None]
        by_preset = [bool(self.group), bool(self.preset)]
        whole = all(by_property) or all(by_preset)
        if not whole or (any(by_property) and any(by_preset)):
            raise ValueError("a stimulus needs a device, property and value, or a group and preset")
        if self.repeats > 1 and self.interval_s <= self.duration_s:
            raise ValueError("a stimulus that repeats needs an interval above its duration")
        return self

    @builtins.property
    def label(self) -> str:
        return self.name or self.device or self.group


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
    stimuli: tuple[Stimulus, ...] = ()

    @classmethod
    def from_options(
        cls,
        frames: int,
        bursts: int = 1,
        interval_s: float | None = None,
        z_range_um: float | None = None,
        z_step_um: float | None = None,
        stimuli: Sequence[Stimulus] = (),
        pre_trigger_s: float = 0.0,
    ) -> Self:
        """A burst, a time-lapse, a z-stack or both, from the options of `gapless acquire`."""
        if (bursts != 1) != (interval_s is not None) and bursts >= 1:
            raise GaplessError("a time-lapse needs both --bursts, above 1, and --interval")
        if (z_range_um is None) != (z_step_um is None):
            raise GaplessError("a z-stack needs both --z-range and --z-step")
        protocol = cls(frames=frames)
        if bursts != 1:
            protocol = cls.time_lapse(bursts, interval_s or 0.0, frames)
        if z_range_um is not None and z_step_um is not None:
            protocol = protocol.replace(z_plan=cls.z_stack(z_range_um, z_step_um).z_plan)
        return protocol.replace(stimuli=tuple(stimuli), pre_trigger_s=pre_trigger_s)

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
        busy: set[tuple[str, str, str]] = set()
        for t_s, on, stimulus in self.switches():
            target = stimulus.device, stimulus.property, stimulus.group
            if on and target in busy:
                raise ValueError(f"two stimuli set '{stimulus.label}' at {t_s:g} s; separate them")
            busy ^= {target}
        return self

    @property
    def burst_count(self) -> int:
        times = 1 if self.time_plan is None else self.time_plan.num_timepoints()
        return times * (1 if self.z_plan is None else self.z_plan.num_positions())

    @property
    def is_single_burst(self) -> bool:
        return self.burst_count == 1 and self.z_plan is None

    @property
    def is_time_lapse(self) -> bool:
        return self.time_plan is not None and self.time_plan.num_timepoints() > 1

    def switches(self) -> list[tuple[float, bool, Stimulus]]:
        """Every time at which a stimulus begins (True) or ends, in order."""
        found = [
            (round(each.start_s + repeat * each.interval_s + after_s, 9), on, each)
            for each in self.stimuli
            for repeat in range(each.repeats)
            for on, after_s in ((True, 0.0), (False, each.duration_s))
        ]
        return sorted(found, key=lambda switch: switch[:2])

    def bursts(self, focus_um: float = 0.0) -> list[Burst]:
        """Every burst in order: all focus positions of one time, then those of the next."""
        positions: list[float | None] = [None]
        if self.z_plan is not None:
            origin_um = focus_um if self.z_plan.is_relative else 0.0
            positions = [origin_um + z_um for z_um in self.z_plan]
        times_s = [0.0] if self.time_plan is None else list(self.time_plan)
        return [Burst(start_s, z_um) for start_s in times_s for z_um in positions]
