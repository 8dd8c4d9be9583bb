"""Writing a raw recording so that a frame that counts is wholly on disk."""

import contextlib
import dataclasses
import logging
import math
import os
import threading
from collections.abc import Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import DTypeLike, NDArray

from gapless.errors import GaplessError
from gapless.files import explaining_write_failure, retried, sync_folder, write_at
from gapless.optics import Instrument
from gapless.storage.frames import Frame
from gapless.storage.ome_zarr import metadata as ome
from gapless.storage.ome_zarr.journal import JOURNAL_NAME, JournalWriter
from gapless.storage.ome_zarr.layouts import AXES, layout_for
from gapless.storage.record import Event, Record
from gapless.storage.recording import LostFrames, check_size

_log = logging.getLogger(__name__)

_MAX_THREADS = 16
_FRAMES_IN_FLIGHT = 3  # compressed and waiting for the disk


class RecordingWriter:
    """Appends frames to a new recording. One thread at a time may add frames.

    A frame's shard is flushed to the disk, and only then is its line added to the journal, which
    commits it. After a write has failed no later frame is stored, so none can shift.

    With `sparse`, only the parts of each frame that differ from the background are kept.
    That is the dark level, unless `background` gives the counts (row, column, y, x) of all that
    stands still, such as pillars.

    Attributes:
        committed: The frames that are wholly on disk.
        bytes_written: Their size there.
    """

    def __init__(
        self,
        path: str | Path,
        instrument: Instrument,
        dtype: DTypeLike = np.uint8,
        *,
        settings: Mapping[str, Any] | None = None,
        sparse: bool = False,
        background: NDArray[np.float32] | None = None,
        overwrite: bool = False,
        record: Record | None = None,
    ) -> None:
        self.path, self.instrument = Path(path).absolute(), instrument
        self.dtype = np.dtype(dtype).newbyteorder("=")
        check_size(self.path, 0, instrument.frame_shape, self.dtype)
        if background is not None and not (
            background.shape == instrument.frame_shape and np.isfinite(background).all()
        ):
            raise GaplessError(
                f"the background must be finite counts shaped {instrument.frame_shape}; "
                "capture it again at this binning"
            )
        self._layout = layout_for(self.path, instrument, self.dtype, sparse)
        pixel_um = instrument.pixel_um * self._layout.image_binning
        scale = (1 / instrument.frame_rate_fps, 1.0, pixel_um, pixel_um)
        ours = {"dtype": self.dtype.name, "lossy": sparse, "settings": dict(settings or {})}
        if record:
            ours["record"] = record.to_json()
        with ome.new_folder(self.path, ome.RECORDING, overwrite) as folder:
            ome.write_group(folder, ome.RECORDING, instrument, AXES, [{"scale": scale}], ours)
            for array in {self._layout.image, self._layout.frames}:
                ome.write_array(array.within(folder), 0)
            self._layout.prepare(folder, background)
            (folder / JOURNAL_NAME).touch()
        self.committed = 0
        self.bytes_written = 0
        self._array = self._layout.frames
        self._journal = JournalWriter(self.path)
        self._compressors = ThreadPoolExecutor(min(_MAX_THREADS, os.cpu_count() or 1), "compress")
        self._disk = ThreadPoolExecutor(1, "commit")
        self._room = threading.Semaphore(_FRAMES_IN_FLIGHT)
        self._last_number = -1
        self._failure: Exception | None = None
        self._length_is_stale = False
        self._closed = False

    def append(self, frame: Frame, *, z_um: float | None = None, burst: int = 0) -> None:
        """Store a frame, and return once it is committed."""
        self.submit(frame, z_um=z_um, burst=burst).result()

    def submit(self, frame: Frame, *, z_um: float | None = None, burst: int = 0) -> Future[None]:
        """Compress a frame and queue it for the disk, so that the next can be compressed meanwhile.

        Its pixels may be reused on return. The future ends once it is committed.
        """
        self._check(frame)
        record: dict[str, Any] = {"number": frame.number, "t_s": frame.t_s, "burst": burst}
        if z_um is not None and math.isfinite(z_um):
            record["z_um"] = z_um
        sensors = frame.pixels.astype(self.dtype, copy=False).reshape(self._layout.shape)
        present = list(range(len(sensors)))
        if frame.missing is not None and frame.missing.any():
            record["missing"] = np.flatnonzero(frame.missing)
            present = np.flatnonzero(frame.missing == 0).tolist()
        chunks: dict[int, bytes] = {}
        for part in self._compressors.map(lambda n: self._layout.encode(n, sensors[n]), present):
            chunks |= part
        parts = self._array.assemble(chunks, list(chunks.values()))
        self._room.acquire()
        self._last_number = frame.number
        return self._disk.submit(self._commit, parts, record)

    def mark_lost(self, lost: LostFrames) -> None:
        """Record frames that were acquired but will not be stored."""
        self._check_open()
        with explaining_write_failure(self.path, self._kept()):
            self._disk.submit(self._journal.add, {"lost": dataclasses.asdict(lost)}).result()

    def add_event(self, event: Event) -> None:
        """Add an event to the record."""
        self._check_open()
        with explaining_write_failure(self.path, self._kept()):
            self._disk.submit(self._journal.add, {"event": dataclasses.asdict(event)}).result()

    def close(self, complete: bool = True) -> None:
        """Wait for the frames that are queued. `complete` says that the run ended as it should."""
        if self._closed:
            return
        self._closed = True
        self._compressors.shutdown()
        self._disk.shutdown()
        if self._length_is_stale:
            with contextlib.suppress(OSError):
                ome.write_array(self._array, self.committed)
        if not complete:
            return
        if self._failure:
            raise self._failure
        with explaining_write_failure(self.path, self._kept()):
            self._journal.add({"complete": True})

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type[BaseException] | None, *details: object) -> None:
        self.close(complete=kind is None)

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

    def _commit(self, parts: list[bytes], record: dict[str, Any]) -> None:
        try:
            if self._failure:
                raise self._failure
            with explaining_write_failure(self.path, self._kept()):
                self._store(parts, record)
        except Exception as error:
            self._failure = error
            raise
        finally:
            self._room.release()

    def _store(self, parts: list[bytes], record: dict[str, Any]) -> None:
        # Until it is whole the shard lies beyond the array's end, where no reader looks.
        shard = self._array.shard_path(self.committed)
        try:
            retried(lambda: write_at(shard, 0, parts, durable=True))
        except OSError:
            with contextlib.suppress(OSError):
                shard.unlink()  # which leaves room to list the frames that are lost
            raise
        sync_folder(self._array.folder)
        size = sum(map(len, parts))
        record = {"index": self.committed, "bytes": size} | record | self._layout.store_shared()
        if not self._length_is_stale:
            self._write_length(self.committed + 1)
        self._journal.add(record)
        self.committed += 1
        self.bytes_written += size

    def _write_length(self, frames: int) -> None:
        """For other programs. On Windows one that holds the file must not end the recording."""
        try:
            ome.write_array(self._array, frames)
        except PermissionError:
            self._length_is_stale = True
            _log.warning(
                "Another program holds %s; close it before the recording ends, or only gapless "
                "will find the later frames",
                self._array.folder / "zarr.json",
            )

    def _kept(self) -> str:
        return f"The {self.committed} frames stored before are intact"
