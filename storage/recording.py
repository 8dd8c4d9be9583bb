"""What every raw recording offers, whatever its format."""

import itertools
import math
import operator
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray

from gapless import wording
from gapless.errors import GaplessError
from gapless.files import explaining_damage
from gapless.optics import Instrument
from gapless.storage.buffers import BufferPool
from gapless.storage.frames import Frame
from gapless.storage.lazy import LazyArray
from gapless.storage.record import Record
from gapless.warning import Warnings, WarningText

MAX_FRAME_BYTES = 4 * 10**9
MAX_FRAMES = 10**7

Pixels = NDArray[np.unsignedinteger[Any]]


@dataclass(frozen=True)
class LostFrames:
    """`count` frames, numbered from `first`, that were planned or acquired but not stored."""

    first: int
    count: int
    reason: str


class Recording(ABC):
    """Raw frames on disk, read one at a time. `open_recording` gives one.

    Attributes:
        instrument: With the recording's own grid, binning and frame rate.
        numbers, times_s: Each stored frame's number and time. Lost frames leave gaps in both.
        lost: The runs of frames that were planned or acquired but not stored.
        complete: False if it is still being written, or was cut short.
        being_written: True while a writer, in any process, still holds it.
        planned_frames: The stored and the lost frames together, once it is no longer being
            written. None if the file does not say.
        warnings: What went wrong while it was acquired or opened.
        lossy: True for a sparse recording.
        settings: What it was recorded with, as far as the file says.
        record: Its date, notes, devices and events, as far as the file says.
        z_um, bursts: Each frame's focus position and burst, or None if they were not recorded.
    """

    format_name: str
    shows_losses = True
    """False if a frame could have been lost without a trace in the file."""

    def __init__(
        self,
        path: Path,
        instrument: Instrument,
        dtype: DTypeLike,
        numbers: ArrayLike,
        times_s: ArrayLike,
    ) -> None:
        self.path = path
        self.instrument = instrument
        self.dtype = np.dtype(dtype).newbyteorder("=")
        self.numbers, self.times_s = check_timeline(numbers, times_s)
        self.lost: tuple[LostFrames, ...] = ()
        self.complete = True
        self.being_written = False
        self.planned_frames: int | None = None
        self.warnings: Warnings = ()
        self.lossy = False
        self.settings: dict[str, Any] = {}
        self.record = Record()
        self.z_um: NDArray[np.float64] | None = None
        self.bursts: NDArray[np.int64] | None = None
        self._buffers = BufferPool()

    def __len__(self) -> int:
        return len(self.numbers)

    def __iter__(self) -> Iterator[Frame]:
        return map(self.read, range(len(self)))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def read(self, index: int, out: Pixels | None = None) -> Frame:
        """One frame, from any thread. Its pixels are the caller's own, and are `out` if given."""
        index = check_index(index, len(self), self.path)
        shape = self.instrument.frame_shape
        if out is None:
            out = self._buffers.take(shape, self.dtype)
        elif (out.shape, out.dtype) != (shape, self.dtype) or not out.flags.carray:
            raise GaplessError(
                f"out must be a writable, contiguous {self.dtype} array shaped {shape}"
            )
        with explaining_damage(f"frame {index} of {self.path}"):
            self._fill(index, out)
        return Frame(out, int(self.numbers[index]), float(self.times_s[index]), self.missing(index))

    def missing(self, index: int) -> NDArray[np.bool_] | None:
        """The sensors (row, column) that delivered nothing for a frame, or None if all did."""
        return None

    def pixels(self) -> LazyArray:
        """All frames as a lazy (t, row, column, y, x) array."""
        shape = (len(self), *self.instrument.frame_shape)
        return LazyArray(lambda index, window: self.read(index).pixels[window], shape, self.dtype)

    def close(self) -> None:
        """Let go of the file."""
        self._buffers.clear()

    @abstractmethod
    def _fill(self, index: int, out: Pixels) -> None:
        """Read a frame into `out`, as the cameras delivered it."""


def check_index(index: int, length: int, path: Path) -> int:
    """A frame's index, of which a negative one counts from the end."""
    if not -length <= operator.index(index) < length:
        remedy = f"use 0 to {length - 1}" if length else "it holds none"
        raise GaplessError(f"{path} has no frame {index}; {remedy}")
    return operator.index(index) % length


def check_timeline(
    numbers: ArrayLike, times_s: ArrayLike
) -> tuple[NDArray[np.int64], NDArray[np.float64]]:
    numbers, times_s = np.array(numbers, np.int64), np.array(times_s, np.float64)
    if numbers.ndim != 1 or numbers.shape != times_s.shape or not np.isfinite(times_s).all():
        raise ValueError("each frame needs one number and one finite time")
    return numbers, times_s


def lost_between(numbers: NDArray[np.int64]) -> tuple[LostFrames, ...]:
    """The gaps in rising frame numbers, for files that give no reason."""
    return tuple(
        LostFrames(before + 1, after - before - 1, "not in the file")
        for before, after in itertools.pairwise(numbers.tolist())
        if after - before > 1
    )


def times_at_frame_rate(
    path: Path, numbers: NDArray[np.int64], instrument: Instrument, *, guessed: bool
) -> tuple[NDArray[np.float64], Warnings]:
    """The times of frames that have no time stamps; `guessed` if the file has no rate either."""
    times_s = np.asarray((numbers - numbers[0]) / instrument.frame_rate_fps, np.float64)
    if not guessed or len(numbers) < 2:
        return times_s, ()
    text = (
        f"{path} has no time stamps or frame rate, so {instrument.frame_rate_fps:g} frames a "
        "second are assumed; if that is wrong, set frame_rate_fps in an instrument file."
    )
    return times_s, (WarningText("timing", text),)


def check_size(path: Path, frames: int, frame_shape: Sequence[int], dtype: np.dtype[Any]) -> None:
    """Refuse pixels that are not counts, and an absurd header before anything is allocated."""
    if dtype.kind != "u" or dtype.itemsize > 2:
        raise GaplessError(
            f"{path} holds {dtype} pixels; a recording has unsigned 8-bit or 16-bit counts"
        )
    frame_bytes = math.prod(frame_shape) * dtype.itemsize
    if frame_bytes > MAX_FRAME_BYTES or frames > MAX_FRAMES:
        raise GaplessError(
            f"{path} claims {frames:,} frames of {wording.size(frame_bytes)}, over the limit of "
            f"{MAX_FRAMES:,} frames of {wording.size(MAX_FRAME_BYTES)}; check that it is undamaged"
        )


def binning_for(instrument: Instrument, sensor_shape: Sequence[int]) -> int | None:
    """The binning at which the instrument's sensor has this shape, if there is one."""
    sensor = instrument.sensor
    for binning in (sensor.binning, *range(1, 17)):
        if (sensor.height_px // binning, sensor.width_px // binning) == tuple(sensor_shape):
            return binning
    return None


def grid_warnings(recording: Recording, given: Instrument) -> Warnings:
    """What an instrument says of single sensors holds for its own grid only."""
    ours, theirs = recording.instrument.frame_shape[:2], given.frame_shape[:2]
    if ours == theirs or not (given.placements or given.wiring):
        return ()
    text = (
        f"{recording.path} holds {ours[0]} × {ours[1]} sensors and the instrument has {theirs[0]} "
        f"× {theirs[1]}, so its sensors' wiring, places and gains are not used."
    )
    return (WarningText("layout", text),)


def fit_instrument(
    instrument: Instrument,
    path: Path,
    frame_shape: Sequence[int],
    binning: int | None,
    frame_rate_fps: float | None,
) -> Instrument:
    """The instrument with a file's grid and, where the file knows them, binning and frame rate."""
    rows, columns, height, width = frame_shape
    sensor = instrument.sensor
    binning = binning or binning_for(instrument, (height, width)) or sensor.binning
    size_px = {"height_px": height * binning, "width_px": width * binning}
    # A size that the binning does not divide may have been rounded either way.
    if any(abs(size - getattr(sensor, name)) >= binning for name, size in size_px.items()):
        raise GaplessError(
            f"{path} holds sensors of {height}×{width} pixels at binning {binning}, but the "
            f"instrument's have {sensor.height_px}×{sensor.width_px} before binning; give an "
            f"--instrument file with sensor.height_px = {height * binning} and "
            f"sensor.width_px = {width * binning}"
        )
    grown = {name: max(size, getattr(sensor, name)) for name, size in size_px.items()}
    try:
        return instrument.with_array(rows, columns).replace(
            sensor=sensor.replace(binning=binning, **grown),
            frame_rate_fps=frame_rate_fps or instrument.frame_rate_fps,
        )
    except GaplessError as error:
        raise GaplessError(f"{path} does not fit the instrument: {error}") from None
