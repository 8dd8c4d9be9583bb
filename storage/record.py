"""What is known about an experiment besides its images: when, with what, and what happened."""

import functools
from dataclasses import dataclass, field
from datetime import datetime
from typing import Any, Literal, Self

from pydantic import TypeAdapter

from gapless.records import plain_values

EventKind = Literal["stimulus", "mark", "change"]

_RATE_TOLERANCE = 0.02
_JITTER_S = 0.05


@dataclass(frozen=True)
class Event:
    """Something that happened during a recording.

    Args:
        t_s: Its measured time, on the clock of the frames' `t_s`.
        frame: The number of the first frame that was exposed at or after it.
        kind: A protocol's stimulus, a mark by the user, or a change of a control or property.
        name: Such as "blue light", "food added" or "focus_um".
        value: What was set, if anything.
        ends: True if it returns a stimulus to rest.
    """

    t_s: float
    frame: int
    kind: EventKind
    name: str
    value: float | str | None = None
    ends: bool = False


@dataclass(frozen=True)
class Record:
    """The circumstances of a recording. Every part is empty if the file does not say.

    Args:
        started: The date and time of `t_s` = 0, with the time zone.
        notes: The user's own, such as "strain", "condition" and "text".
        configuration: The text of the Micro-Manager configuration file.
        properties: Each device's properties at the start, by device and then by name.
        measured_fps: The frame rate within bursts, by the time stamps.
        bit_depth: How many bits of a pixel the cameras fill.
        events: In the order of their times.
    """

    started: datetime | None = None
    notes: dict[str, str] = field(default_factory=dict)
    configuration: str = ""
    properties: dict[str, dict[str, str]] = field(default_factory=dict)
    measured_fps: float | None = None
    bit_depth: int | None = None
    events: tuple[Event, ...] = ()

    def __bool__(self) -> bool:
        return self != Record()

    def stimuli(self) -> list[tuple[Event, Event | None]]:
        """Each stimulus's onset, with the event that ended it if one did."""
        pairs: list[tuple[Event, Event | None]] = []
        running: dict[str, int] = {}
        for event in self.events:
            if event.kind == "stimulus" and not event.ends:
                running[event.name] = len(pairs)
                pairs.append((event, None))
            elif event.kind == "stimulus" and event.name in running:
                index = running.pop(event.name)
                pairs[index] = pairs[index][0], event
        return pairs

    def to_json(self) -> dict[str, Any]:
        """The record in JSON's types. The date is in ISO 8601."""
        values: dict[str, Any] = plain_values(_adapter().dump_python(self, warnings=False))
        return values | {"started": self.started and self.started.isoformat()}

    @classmethod
    def from_json(cls, values: dict[str, Any] | None) -> Self:
        """The inverse of `to_json`. Values of the wrong type raise `ValueError`.

        Args:
            values: None gives an empty record, and unknown keys are ignored.
        """
        record: Self = _adapter().validate_python(values or {})
        return record


def usual_notes(strain: str = "", condition: str = "", note: str = "") -> dict[str, str]:
    """A record's notes from the options that the commands have for them."""
    notes = {"strain": strain, "condition": condition, "text": note}
    return {name: text for name, text in notes.items() if text}


class RateMeter:
    """The frame rate by the time stamps, leaving out the pauses between bursts."""

    def __init__(self) -> None:
        self._intervals, self._span_s, self._bursts = 0, 0.0, 0
        self._last: tuple[int, float, int] | None = None

    @property
    def fps(self) -> float | None:
        """None until a burst has two frames."""
        return self._intervals / self._span_s if self._span_s > 0 else None

    def add(self, number: int, t_s: float, burst: int) -> None:
        if self._last and self._last[2] == burst:
            self._intervals += number - self._last[0]
            self._span_s += t_s - self._last[1]
        else:
            self._bursts += 1
        self._last = number, t_s, burst

    def contradicts(self, rate_fps: float) -> bool:
        """Whether the frames came at another rate, beyond what the stamps' jitter explains."""
        slack_s = _RATE_TOLERANCE * self._span_s + _JITTER_S * self._bursts
        return self._span_s > 0 and abs(self._span_s - self._intervals / rate_fps) > slack_s


@functools.cache
def _adapter() -> TypeAdapter[Any]:
    return TypeAdapter(Record)
