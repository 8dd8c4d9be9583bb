"""How the array and each of its sensors are doing."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from gapless.drivers.micromanager.layout import Place
from gapless.drivers.streaming.acquisition import AcquisitionThread
from gapless.storage import Frame
from gapless.storage.recording import Pixels
from gapless.storage.saturation import piled_ceilings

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
    run: AcquisitionThread | None,
    frame: Frame | None,
    bit_depth: int,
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
                sample = frame.pixels[where][::_STEP_PX, ::_STEP_PX].copy()
                mean, saturated = float(sample.mean()), saturated_share(sample[None], bit_depth)
            missed = run.assembler.missed[label] if run else 0
            found.append(SensorHealth(*where, label, state, missed, mean, saturated))
    return sorted(found, key=lambda each: (each.row, each.column))


def saturated_share(pixels: Pixels, bit_depth: int) -> float:
    """Of images (sensor, y, x): the share at full scale, or at a lower ceiling of their sensor."""
    samples = pixels.reshape(len(pixels), -1)
    # A camera may claim 16 bits and fill fewer, so a peak of 10, 12 or 14 ones counts too.
    full_scales = (1023, 4095, 16383, 65535) if bit_depth == 16 else (2**bit_depth - 1,)
    peak = int(samples.max())
    ceilings = np.minimum(piled_ceilings(samples), peak if peak in full_scales else np.inf)
    return float((samples >= ceilings[:, None]).mean())
