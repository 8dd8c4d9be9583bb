"""How the array and each of its sensors are doing."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from gapless.drivers.micromanager.layout import Place
from gapless.drivers.streaming.run import Run
from gapless.storage import Frame

_STEP_PX = 8  # a sample of the pixels is enough, and quick enough to poll


@dataclass(frozen=True)
class ArrayStatus:
    """Counts since the array was opened."""

    frames_acquired: int
    """Delivered or lost."""
    frames_lost: int
    acquired_fps: float
    """By the time stamps, leaving out the pauses between runs."""
    recent_fps: float


@dataclass(frozen=True)
class SensorHealth:
    """One sensor in the current or last run."""

    row: int
    column: int
    camera: str
    state: Literal["ok", "off", "missing", "failed"]
    """off: not chosen. missing: absent from the newest frame. failed: given up on."""
    frames_missed: int
    mean_counts: float
    saturated_share: float


def sensor_health(
    places: Mapping[str, Place],
    columns: int,
    chosen: Sequence[int] | None,
    run: Run | None,
    frame: Frame | None,
) -> list[SensorHealth]:
    """Every sensor's health, row by row."""
    found = []
    for label, place in places.items():
        for sensor in place.sensors:
            where = divmod(sensor, columns)
            state: Literal["ok", "off", "missing", "failed"] = "ok"
            mean, saturated = 0.0, 0.0
            if chosen is not None and sensor not in chosen:
                state = "off"
            elif run and label in run.failed:
                state = "failed"
            elif frame and frame.missing is not None and frame.missing[where]:
                state = "missing"
            elif frame:
                sample = frame.pixels[where][::_STEP_PX, ::_STEP_PX]
                mean, saturated = float(sample.mean()), _saturated_share(sample)
            missed = run.assembler.missed[label] if run else 0
            found.append(SensorHealth(*where, label, state, missed, mean, saturated))
    return sorted(found, key=lambda each: (each.row, each.column))


def _saturated_share(sample: np.ndarray) -> float:
    """16-bit cameras may use fewer bits, so any peak of all ones counts as the ceiling."""
    peak = int(sample.max())
    ceilings = (255,) if sample.itemsize == 1 else (1023, 4095, 16383, 65535)
    return float((sample == peak).mean()) if peak in ceilings else 0.0
