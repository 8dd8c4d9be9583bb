"""Writing a multiscale reconstruction, in any order and from any number of processes."""

import contextlib
import dataclasses
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from gapless.errors import GaplessError
from gapless.files import PARTIAL_SUFFIX, explaining_write_failure, replace_file, retried
from gapless.optics import Instrument, field_grid
from gapless.records import to_json, with_checksum
from gapless.sampling import usual_step_s
from gapless.storage.buffers import BufferPool
from gapless.storage.frames import ReconstructedFrame
from gapless.storage.ome_zarr import metadata as ome
from gapless.storage.ome_zarr import pyramid
from gapless.storage.ome_zarr.reconstruction import (
    QUALITY_FOLDER,
    Reconstruction,
    is_written,
    quality_path,
    stored_warnings,
    warnings_path,
)
from gapless.storage.record import Record
from gapless.storage.recording import LostFrames, check_index, check_timeline
from gapless.threads import THREADS
from gapless.warning import kinds


class ReconstructionWriter:
    """Fills the frames of a reconstruction. Get one from `create` or `reopen`.

    Frames share no file, so writers need no lock. Each level's shard is put in place whole, and
    the frame's quality last: a frame counts as written only once that is there.

    Args:
        path: The folder of a reconstruction that exists.
    """

    def __init__(self, path: str | Path) -> None:
        stored = self._stored = Reconstruction(path)
        self.path, self.instrument = stored.path, stored.instrument
        self.settings, self.source = stored.settings, stored.source
        self.numbers, self.times_s = stored.numbers, stored.times_s
        self._grid, self._buffers = stored.grids[0], BufferPool(THREADS)
        self._arrays = [pyramid.level_array(self.path, *pair) for pair in enumerate(stored.grids)]

    @classmethod
    def create(
        cls,
        path: str | Path,
        instrument: Instrument,
        numbers: ArrayLike,
        times_s: ArrayLike,
        *,
        settings: Mapping[str, Any] | None = None,
        source: Mapping[str, Any] | None = None,
        lost: Iterable[LostFrames] = (),
        overwrite: bool = False,
        warnings: Iterable[str] = (),
        record: Record | None = None,
    ) -> Self:
        """Start a reconstruction of the source frames with these numbers and times.

        Args:
            path: The folder to make.
            instrument: It gives the field's grid.
            numbers: Each frame's number in the source.
            times_s: Each frame's time.
            settings: What it is made with.
            source: What it is made from. A "fingerprint" of that becomes part of its identity.
            lost: The frames that the source lost.
            overwrite: Replace an earlier reconstruction.
            warnings: Those that belong to no single frame.
            record: The source's date, notes and events.
        """
        try:
            numbers, times_s = check_timeline(numbers, times_s)
        except ValueError as error:
            raise GaplessError(f"cannot start {path}: {error}") from None
        field = field_grid(instrument)
        grids = [field.coarser(1 << level) for level in range(pyramid.level_count(field))]
        step_s = usual_step_s(times_s) or 1 / instrument.frame_rate_fps
        start_s = float(times_s[0]) if len(times_s) else 0.0
        transforms = [
            {
                "scale": (step_s, grid.pixel_um, grid.pixel_um),
                "translation": (start_s, *grid.origin_um),
            }
            for grid in grids
        ]
        ours = {
            "settings": dict(settings or {}),
            "source": dict(source or {}),
            "grid": dataclasses.asdict(field),
            "levels": len(grids),
            "numbers": numbers,
            "times_s": times_s,
            "lost": [dataclasses.asdict(run) for run in lost],
            "record": (record or Record()).to_json(),
        }
        with ome.new_folder(Path(path), ome.RECONSTRUCTION, overwrite) as folder:
            ome.write_group(folder, ome.RECONSTRUCTION, instrument, pyramid.AXES, transforms, ours)
            (folder / QUALITY_FOLDER).mkdir()
            if warnings := list(dict.fromkeys(warnings)):
                _write_warnings(folder, warnings)
            for level, grid in enumerate(grids):
                ome.write_array(pyramid.level_array(folder, level, grid), len(numbers))
        return cls(path)

    @classmethod
    def reopen(cls, path: str | Path) -> Self:
        """Carry on with a reconstruction, or join others that are writing it.

        Args:
            path: Its folder.
        """
        return cls(path)

    def write(self, index: int, frame: ReconstructedFrame) -> None:
        """Store a full-resolution frame, with its coarser levels and its quality.

        Args:
            index: Its place in the reconstruction.
            frame: On the instrument's whole field.
        """
        from gapless.storage.ome_zarr.halving import halved  # both import numba
        from gapless.storage.ome_zarr.reconstruction_chunks import encode_image

        index = check_index(index, len(self.numbers), self.path)
        image = frame.image
        if image.grid.shape != self._grid.shape:
            raise GaplessError(
                f"the image has {image.grid.shape} pixels but {self.path} holds "
                f"{self._grid.shape}; write full-resolution frames of the same instrument"
            )
        marker, sizes = quality_path(self.path, index), []
        with explaining_write_failure(self.path, "Frames written so far are kept for --resume"):
            retried(lambda: marker.unlink(missing_ok=True))
            for level, array in enumerate(self._arrays):
                image = halved(image) if level else image
                parts = encode_image(array, image, self._buffers)
                replace_file(array.shard_path(index), parts)
                sizes.append(sum(map(len, parts)))
                del parts  # whose memory serves the next level
            record = {"quality": dataclasses.asdict(frame.quality), "shard_bytes": sizes}
            record |= kinds(frame.quality.warnings)
            replace_file(marker, [to_json(with_checksum(record))])

    def written(self) -> NDArray[np.bool_]:
        """Which frames are whole. One that a power cut or a partial copy cut short is not."""
        return self._stored.written()

    def add_warnings(self, warnings: Iterable[str]) -> None:
        """Keep warnings that belong to no single frame, each once. One process may call this.

        Args:
            warnings: Whole sentences.
        """
        known = stored_warnings(self.path)
        if len(merged := list(dict.fromkeys([*known, *warnings]))) > len(known):
            with explaining_write_failure(self.path):
                _write_warnings(self.path, merged)

    def close(self) -> None:
        """Once every frame is there, clear away the part files that killed writers left."""
        if all(is_written(self.path, index) for index in range(len(self.numbers))):
            for leftover in self.path.glob(f"*/.*{PARTIAL_SUFFIX}"):
                with contextlib.suppress(OSError):
                    leftover.unlink()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()


def _write_warnings(folder: Path, warnings: list[str]) -> None:
    record = with_checksum({"warnings": warnings} | kinds(warnings))
    replace_file(warnings_path(folder), [to_json(record)], durable=True)
