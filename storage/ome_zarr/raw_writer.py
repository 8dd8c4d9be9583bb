"""Writing a raw recording so that a frame that counts is wholly on disk."""

import dataclasses
import math
import os
import threading
import time
import weakref
from collections.abc import Callable, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import DTypeLike, NDArray

from gapless.errors import GaplessError
from gapless.files import explaining_write_failure
from gapless.optics import Instrument
from gapless.storage.buffers import Arena
from gapless.storage.frames import Frame
from gapless.storage.ome_zarr.layouts import Captured, Layout, LosslessLayout
from gapless.storage.ome_zarr.raw_folder import RawFolder
from gapless.storage.record import Event, RateMeter, Record
from gapless.storage.recording import LostFrames, check_size

if TYPE_CHECKING:
    from gapless.storage.ome_zarr.sparse.thinning import Thinner

_MAX_THREADS = 16
_FRAMES_IN_FLIGHT = 3  # that may always wait for the disk
_PAUSE_S = 0.01


class WritePolicy:
    """How a writer shares the computer and meets a failing disk. This one gives up at once."""

    memory_bytes = 0
    """For frames that were submitted and wait for the disk."""
    arena: Arena | None = None
    """Memory that is ready for them."""
    abandoned = False
    """Set to give up the frames that wait."""

    def should_pause(self, waiting_bytes: int) -> bool:
        """Whether the processor is needed for something more urgent than compression."""
        return False

    def retry(self, error: GaplessError) -> bool:
        """Wait after a failed write, and say whether to try it again."""
        return False

    def written(self) -> None:
        """Hear that a write has succeeded."""


class RecordingWriter:
    """Appends frames to a new recording. One thread at a time may add frames.

    After a write has been given up no later frame is stored, so none can shift. Until the writer
    is closed, no other can overwrite the recording.

    Args:
        path: The folder to make, such as "raw.ome.zarr".
        instrument: At the frames' binning and rate.
        dtype: Of the pixels: 8 or 16 bits, unsigned.
        settings: Anything that JSON can hold, to be kept with the frames.
        sparse: Keep only the parts of each frame that differ from the background.
        background: For `sparse`: the counts (row, column, y, x) of all that is static, such as
            pillars. It is followed through flicker and drift. By default the background is dark.
        overwrite: Replace a recording at `path`.
        record: The date, notes and devices, and any events that are known beforehand.
        planned_frames: How many frames there should be. Whichever is neither stored nor marked
            as lost is then listed as lost on reading, also after a crash.
    """

    def __init__(
        self,
        path: str | Path,
        instrument: Instrument,
        dtype: DTypeLike = np.uint8,
        *,
        settings: Mapping[str, Any] | None = None,
        sparse: bool = False,
        background: "NDArray[np.float32] | Thinner | None" = None,
        overwrite: bool = False,
        record: Record | None = None,
        planned_frames: int | None = None,
    ) -> None:
        path, self.instrument = Path(path).absolute(), instrument
        self.dtype = np.dtype(dtype).newbyteorder("=")
        check_size(path, 0, instrument.frame_shape, self.dtype)
        if isinstance(background, np.ndarray):
            check_background(background, instrument)
        self._layout: Layout = LosslessLayout(path, instrument, self.dtype)
        if sparse:
            from gapless.storage.ome_zarr.sparse.layout import ThinningLayout  # imports numba

            self._layout = ThinningLayout(path, instrument, self.dtype, background)
        header = {"dtype": self.dtype.name, "lossy": sparse, "settings": dict(settings or {})}
        if record:
            header["record"] = record.to_json()
        if planned_frames is not None:
            header["planned_frames"] = planned_frames
        self._folder = RawFolder(path, self._layout, instrument, header, overwrite)
        self._unlock = weakref.finalize(self, self._folder.unlock)
        self.policy = WritePolicy()
        self.rate = RateMeter()
        """Of the frames submitted so far."""
        self.waiting_frames = self.waiting_bytes = 0
        """Submitted, and not yet on disk."""
        self._has_record = bool(record)
        self._workers = ThreadPoolExecutor(min(_MAX_THREADS, os.cpu_count() or 1), "compress")
        self._disk = ThreadPoolExecutor(1, "commit")
        self._room = threading.Condition()
        self._last_number = -1
        self._failure: Exception | None = None
        self._closed = False

    @property
    def path(self) -> Path:
        return self._folder.path

    @property
    def committed(self) -> int:
        """The frames that are wholly on disk."""
        return self._folder.committed

    @property
    def bytes_written(self) -> int:
        """Their size there."""
        return self._folder.bytes_written

    def append(self, frame: Frame, *, z_um: float | None = None, burst: int = 0) -> None:
        """Store a frame, and return once it is committed. The arguments are those of `submit`."""
        self.submit(frame, z_um=z_um, burst=burst).result()

    def submit(self, frame: Frame, *, z_um: float | None = None, burst: int = 0) -> Future[None]:
        """Compress or thin a frame and queue it for the disk. The future ends once it is committed.

        Args:
            frame: Its number must exceed the last one's. Its pixels may be reused on return.
            z_um: The focus position, if it is to be kept.
            burst: The burst of a time-lapse or z-stack that it belongs to.
        """
        self._check(frame)
        line: dict[str, Any] = {"number": frame.number, "t_s": frame.t_s, "burst": burst}
        if z_um is not None and math.isfinite(z_um):
            line["z_um"] = z_um
        if frame.missing is not None and frame.missing.any():
            line["missing"] = np.flatnonzero(frame.missing)
        frame = dataclasses.replace(frame, pixels=frame.pixels.astype(self.dtype, copy=False))
        captured = self._layout.capture(frame, self._workers, self.policy.arena)
        with self._room:
            self._room.wait_for(lambda: self._has_room(captured.nbytes))
            self.waiting_frames += 1
            self.waiting_bytes += captured.nbytes
        self._last_number = frame.number
        self.rate.add(frame.number, frame.t_s, burst)
        return self._disk.submit(self._commit, captured, line)

    def mark_lost(self, lost: LostFrames) -> None:
        """List frames that will not be stored, with the reason."""
        self.queue(lost).result()

    def add_event(self, event: Event) -> None:
        """Add an event to the record."""
        self.queue(event).result()

    def queue(self, entry: LostFrames | Event | datetime | str) -> Future[None]:
        """Without waiting, add a loss, an event, the exact date of the start, or a warning."""
        self._check_open()
        line: dict[str, Any]
        if isinstance(entry, datetime):
            line = {"started": entry.isoformat()}
        elif isinstance(entry, str):
            line = {"warning": entry}
        else:
            line = {"event" if isinstance(entry, Event) else "lost": dataclasses.asdict(entry)}
        return self._disk.submit(self._persist, lambda: self._folder.add_line(line))

    def continue_in(self, path: str | Path) -> None:
        """From any thread: write the rest at a new `path`, to which `close` fetches the others."""
        self._folder.prepare_move(Path(path).absolute())

    def close(self, complete: bool = True) -> None:
        """Wait for the frames that are queued. `complete` says that the run ended as it should."""
        if self._closed:
            return
        self._closed = True
        try:
            self._workers.shutdown()
            self._disk.shutdown()
            if complete and not self._failure:
                ending = {"complete": True, "measured_fps": self.rate.fps}
                self._persist(lambda: self._folder.add_line(ending))
        finally:
            self._folder.gather()
            if self._has_record and self.rate.contradicts(self.instrument.frame_rate_fps):
                self._folder.correct_frame_rate(self.rate.fps or 0)
            self._unlock()
        if complete and self._failure:
            raise self._failure

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type[BaseException] | None, *details: object) -> None:
        self.close(complete=kind is None)

    def _has_room(self, size_bytes: int) -> bool:
        fits = self.waiting_bytes + size_bytes <= self.policy.memory_bytes
        return fits or self.waiting_frames < _FRAMES_IN_FLIGHT

    def _check_open(self) -> None:
        if self._closed:
            raise GaplessError(f"{self.path} is closed; start another recording")

    def _check(self, frame: Frame) -> None:
        self._check_open()
        if self._failure:
            raise self._failure
        pixels, shape = frame.pixels, self.instrument.frame_shape
        if (pixels.shape, pixels.dtype.newbyteorder("=")) != (shape, self.dtype):
            raise GaplessError(
                f"the frame is {pixels.dtype} {pixels.shape} but {self.path} holds {self.dtype} "
                f"{shape}; start another recording after changing the binning or the sensors"
            )
        if frame.missing is not None and frame.missing.shape != shape[:2]:
            raise GaplessError(f"a frame's missing sensors must be shaped {shape[:2]}")
        if frame.number <= self._last_number or not math.isfinite(frame.t_s):
            raise GaplessError(
                f"frame {frame.number} at {frame.t_s} s cannot follow frame {self._last_number}; "
                "give frames rising numbers from 0 and finite times"
            )

    def _commit(self, captured: Captured, line: dict[str, Any]) -> None:
        try:
            while self.policy.should_pause(self.waiting_bytes):
                time.sleep(_PAUSE_S)
            if self._failure:
                raise self._failure
            if self.policy.abandoned:
                raise GaplessError(f"{self.path} was abandoned")
            chunks = captured.chunks()
            parts = self._layout.frames.assemble(chunks, list(chunks.values()))
            self._persist(lambda: self._folder.commit(parts, line))
        except Exception as error:
            self._failure = self._failure or error
            raise
        finally:
            with self._room:
                self.waiting_frames -= 1
                self.waiting_bytes -= captured.nbytes
                self._room.notify_all()

    def _persist(self, write: Callable[[], None]) -> None:
        while True:
            try:
                kept = f"The {self.committed} frames stored before are intact"
                with explaining_write_failure(self.path, kept):
                    write()
                return self.policy.written()
            except GaplessError as error:
                if self._failure or not self.policy.retry(error):
                    raise


def check_background(background: NDArray[np.float32], instrument: Instrument) -> None:
    if background.shape != instrument.frame_shape or not np.isfinite(background).all():
        raise GaplessError(
            f"the background must be finite counts shaped {instrument.frame_shape}; "
            "capture it again at this binning"
        )
