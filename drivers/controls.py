"""What the operator sets, and the frame rate that it allows."""

import math
from typing import Annotated

import numpy as np
from pydantic import Field

from gapless.errors import GaplessError
from gapless.optics import Instrument
from gapless.settings import Settings
from gapless.storage.recording import MAX_FRAME_BYTES
from gapless.wording import size

BINNINGS = (1, 2, 4)


class Controls(Settings):
    """The array's controls. `SensorArray.apply` changes only those that were given a value."""

    exposure_ms: float = Field(default=5.0, gt=0, le=600_000)
    gain: float = 1.0
    """In the camera's own unit; for the simulator, a factor."""
    binning: int = Field(default=4, ge=1, le=16)
    frame_rate_fps: float | None = Field(default=None, ge=1e-3)
    """None: the instrument's rate, or the fastest possible if that is lower."""
    sensors: Annotated[tuple[int, ...], Field(min_length=1)] | None = None
    """The sensors to read, numbered row by row from 0. None: all."""
    illumination: float = Field(default=1.0, ge=0, le=1)
    """The share of the light's full power. The light is on only while frames are taken."""
    focus_um: float = 0.0


def parse_sensors(text: str) -> tuple[int, ...] | None:
    """The numbers in text such as "0-11,14". "all" gives None."""
    if text.strip().lower() in ("", "all"):
        return None
    numbers: set[int] = set()
    for part in text.split(","):
        ends = [end.strip() for end in part.split("-")]
        valid = len(ends) <= 2 and all(end.isdecimal() and len(end) < 6 for end in ends)
        if not valid or int(ends[0]) > int(ends[-1]):
            raise GaplessError(
                f"the list of sensors holds {part!r}; list numbers and ranges, as in 0-11,14"
            )
        numbers.update(range(int(ends[0]), int(ends[-1]) + 1))
    return tuple(sorted(numbers))


def format_sensors(sensors: tuple[int, ...] | None) -> str:
    """The inverse of `parse_sensors`."""
    if sensors is None:
        return "all"
    numbers = np.unique(sensors)
    runs = np.split(numbers, np.flatnonzero(np.diff(numbers) > 1) + 1)
    return ", ".join(f"{run[0]}-{run[-1]}" if len(run) > 1 else f"{run[0]}" for run in runs)


def fastest_rate(
    instrument: Instrument, controls: Controls, bytes_per_pixel: int = 1
) -> tuple[float, str]:
    """The highest frame rate that the controls allow, and what sets that limit."""
    rows, columns, height, width = instrument.with_binning(controls.binning).frame_shape
    sensors = len(set(controls.sensors)) if controls.sensors else rows * columns
    frame_bytes = sensors * height * width * bytes_per_pixel
    return min(
        (instrument.sensor.readout_fps * controls.binning, "the sensors' readout"),
        (instrument.array.bandwidth_gb_s * 1e9 / frame_bytes, "the array's bandwidth"),
        (1000 / controls.exposure_ms, f"an exposure of {controls.exposure_ms:g} ms"),
    )


def controlled(instrument: Instrument, controls: Controls, bytes_per_pixel: int = 1) -> Instrument:
    """The instrument at the controls' binning and rate. Refuses what it cannot do."""
    if controls.binning not in (*BINNINGS, instrument.sensor.binning):
        raise GaplessError(f"binning is {controls.binning}, but it must be 1, 2 or 4")
    count = instrument.array.rows * instrument.array.columns
    for sensor in controls.sensors or ():
        if not 0 <= sensor < count:
            raise GaplessError(f"there is no sensor {sensor}; they are numbered 0 to {count - 1}")
    limit_fps, limited_by = fastest_rate(instrument, controls, bytes_per_pixel)
    rate_fps = controls.frame_rate_fps or min(instrument.frame_rate_fps, limit_fps)
    if rate_fps > limit_fps * (1 + 1e-9):
        raise GaplessError(
            f"{rate_fps:g} fps is more than {limited_by} allows at binning {controls.binning}; "
            f"use at most {round_down(limit_fps):g} fps"
        )
    binned = instrument.with_binning(controls.binning)
    check_frame_size(binned, bytes_per_pixel)
    return binned.replace(frame_rate_fps=rate_fps)


def check_frame_size(instrument: Instrument, bytes_per_pixel: int = 1) -> None:
    """Refuse frames that no recording can hold, before anything is allocated."""
    if (frame_bytes := math.prod(instrument.frame_shape) * bytes_per_pixel) > MAX_FRAME_BYTES:
        raise GaplessError(
            f"a frame of this instrument takes {size(frame_bytes)}, over the limit of "
            f"{size(MAX_FRAME_BYTES)}; use fewer sensors or more binning"
        )


def round_down(value: float) -> float:
    """To three significant digits, so that a limit which a message names is itself allowed."""
    scale = 10.0 ** (2 - math.floor(math.log10(value)))
    return math.floor(value * scale * (1 + 1e-12)) / scale
