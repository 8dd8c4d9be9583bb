"""Where frames come from: a file, an open recording, or any array that can be sliced."""

import copy
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np

from gapless.errors import GaplessError
from gapless.optics import Instrument, InstrumentLike, load_instrument
from gapless.sampling import spread_indices
from gapless.storage import Recording, open_recording
from gapless.storage.opening import apply_calibration
from gapless.storage.recording import Pixels, check_size, fit_instrument, grid_warnings
from gapless.warning import announce

if TYPE_CHECKING:
    from gapless.tracking.results.images import Images


class FrameArray(Protocol):
    """Counts shaped (t, row, column, y, x) or (row, column, y, x): NumPy, Dask, Zarr or HDF5."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    @property
    def dtype(self) -> Any: ...

    def __getitem__(self, key: Any, /) -> Any: ...


Source = str | Path | Recording | FrameArray


class ArrayRecording(Recording):
    """An array read as a recording, one frame at a time, at the instrument's frame rate."""

    format_name = "array"

    def __init__(self, array: FrameArray, instrument: Instrument) -> None:
        shape, name = tuple(getattr(array, "shape", ())), Path("the array")
        if len(shape) not in (4, 5) or 0 in shape:
            raise GaplessError(
                f"the frames are shaped {shape}; give a recording, or an array shaped "
                "(t, row, column, y, x) or (row, column, y, x)"
            )
        numbers = np.arange(shape[0] if len(shape) == 5 else 1)
        check_size(name, len(numbers), shape[-4:], np.dtype(array.dtype))
        fitted = fit_instrument(instrument, name, shape[-4:], None, None)
        times_s = numbers / instrument.frame_rate_fps
        super().__init__(name, fitted, array.dtype, numbers, times_s)
        self.array, self.warnings = array, announce(grid_warnings(self, instrument))

    def _fill(self, index: int, out: Pixels) -> None:
        out[...] = np.asarray(self.array[index if len(self.array.shape) == 5 else ...])


def source_path(source: Source) -> Path | None:
    """The absolute path of a source that has one."""
    if isinstance(source, Recording) and not isinstance(source, ArrayRecording):
        source = source.path
    return Path(source).resolve() if isinstance(source, str | Path) else None


@contextmanager
def open_source(
    source: Source,
    instrument: InstrumentLike | None = None,
    calibration: str | Path | Instrument | None = None,
) -> Iterator[Recording]:
    """Any source as a recording under this instrument and calibration. The source is unchanged."""
    with ExitStack() as stack:
        if isinstance(source, ArrayRecording) and instrument is not None:
            source = source.array
        if isinstance(source, Recording) and instrument is None:
            recording = copy.copy(source)
        elif isinstance(source, Recording | str | Path):
            path = source.path if isinstance(source, Recording) else source
            recording = stack.enter_context(open_recording(path, instrument))
        else:
            recording = ArrayRecording(source, load_instrument(instrument or "darkfield"))
        if not len(recording):
            raise GaplessError(f"{recording.path} holds no frames; record it again")
        if calibration is not None:
            apply_calibration(recording, calibration)
        yield recording


def fingerprint(frames: Recording) -> str:
    """Tells recordings apart by their times and three of their frames, wherever they are kept."""
    checksum = zlib.crc32(frames.numbers.tobytes() + frames.times_s.tobytes())
    for index in spread_indices(len(frames), 3):
        checksum = zlib.crc32(np.ascontiguousarray(frames.read(index).pixels).data, checksum)
    return f"{len(frames)}-{checksum:08x}"


def recording_identity(images: "Images") -> str:
    """What all images of one recording share, whatever their frames and settings."""
    return str(images.source.get("fingerprint") or images.identity)


def slice_text(indices: range) -> str:
    """The one spelling of some frames, as settings record it."""
    return f"{indices[0]}:{indices[-1] + 1}:{indices.step}"


def select_frames(frames: str | slice | None, length: int) -> range:
    """The indices that a slice, or its text ``A:B`` or ``A:B:STEP``, picks from a recording."""
    text = frames
    if isinstance(frames, str):
        try:
            bounds = [int(part) if part.strip() else None for part in frames.split(":")]
        except ValueError:
            bounds = []
        frames = slice(*bounds) if len(bounds) in (2, 3) else None
    if text is not None and not isinstance(frames, slice):
        raise GaplessError(
            f"frames is {text!r}; write A:B or A:B:STEP, such as 0:100 for the first hundred"
        )
    if frames is not None and frames.step is not None and frames.step < 1:
        raise GaplessError(f"the frames' step is {frames.step}; it must be at least 1")
    chosen = range(length)[frames or slice(None)]
    if not chosen:
        raise GaplessError(f"frames {text} picks none of the {length}; choose within 0:{length}")
    return chosen
