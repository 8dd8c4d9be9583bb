"""Reading a multiscale reconstruction, also while it is being written."""

import contextlib
import hashlib
import json
import math
from functools import cached_property, partial
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from gapless.errors import GaplessError
from gapless.files import explaining_damage, retried
from gapless.optics.grid import Grid, RegionLike
from gapless.records import read_json, verified
from gapless.storage.frames import Quality, ReconstructedFrame
from gapless.storage.lazy import LazyArray, Window
from gapless.storage.ome_zarr import metadata as ome
from gapless.storage.ome_zarr import pyramid
from gapless.storage.ome_zarr.shards import Shard
from gapless.storage.record import Record
from gapless.storage.recording import LostFrames, check_index, check_timeline
from gapless.warning import OTHER, Warnings, WarningText, with_kinds

QUALITY_FOLDER = "quality"
_MAX_FIELD_PX = 1 << 20
_MAX_LEVELS = 16
_KINDS_OF_RELEASE_0_1 = {
    "saturated pixels": "saturated",
    "too dense to separate": "dense",
    "light is unexplained": "unexplained_light",
    "from sensor": "missing_sensor",
}
"""Words of each warning that it gave a frame. It stored no kinds."""


class Reconstruction:
    """A reconstruction on disk. It holds no file open, and any thread may read from it.

    Args:
        path: Its folder.

    Attributes:
        grids: Each level's pixels in sample µm; each is 2× coarser than the one before.
        numbers, times_s: Each frame's number and time in the source, written yet or not.
        lost: The frames that the source lost.
        record: The source's date, notes and events; empty if it had none.
        settings, source: What it was made with and from.
    """

    def __init__(self, path: str | Path) -> None:
        self.path = Path(path).absolute()
        self.instrument, header = ome.read_header(self.path, ome.RECONSTRUCTION)
        with explaining_damage(self.path):
            self.gapless_version = str(header["gapless_version"])
            self.settings: dict[str, Any] = dict(header["settings"])
            self.source: dict[str, Any] = dict(header["source"])
            self.numbers, self.times_s = check_timeline(header["numbers"], header["times_s"])
            self.lost = tuple(LostFrames(**record) for record in header["lost"])
            self.record = Record.from_json(header.get("record"))
            self.grids = _read_grids(header)
            self._arrays = [pyramid.level_array(self.path, *pair) for pair in enumerate(self.grids)]
            # From the header as stored, so that it stays the same when settings gain fields.
            recipe = [header[name] for name in ("instrument", "settings", "numbers", "times_s")]
            self._recipe = json.dumps([self.source.get("fingerprint"), recipe]).encode()

    def __len__(self) -> int:
        return len(self.numbers)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        pass

    @property
    def complete(self) -> bool:
        """Whether every frame is written by now."""
        return bool(self.written().all())

    def written(self) -> NDArray[np.bool_]:
        """Which frames are whole by now. One that a power cut or a bad copy cut short is not."""
        begun: set[str] = set()
        # One listing, since on a network share each look for an absent file takes a while.
        with contextlib.suppress(FileNotFoundError):
            begun = {file.name for file in (self.path / QUALITY_FOLDER).iterdir()}
        whole = [f"{n}.json" in begun and self._is_whole(n) for n in range(len(self))]
        return np.array(whole, bool)

    @cached_property
    def identity(self) -> str:
        """Tells these images from any others, whatever their name and wherever they are moved.

        It follows from the recording's content, the frames, the instrument and the settings, so
        it does not change while frames are added.
        """
        digest = hashlib.sha256(self._recipe)
        if "fingerprint" not in self.source:  # written from Python: only the pixels can tell
            for index in (0, len(self) // 2, len(self) - 1):
                with contextlib.suppress(OSError):
                    digest.update(self._arrays[-1].shard_path(index).read_bytes())
        return digest.hexdigest()[:32]

    def warnings(self) -> Warnings:
        """Every warning so far: of the recording, the calibration, the background, the frames."""
        found = list(stored_warnings(self.path))
        first, last = self.numbers.min(initial=2**62), self.numbers.max(initial=0)
        if lost := sum(run.count for run in self.lost if first < run.first < last):
            text = f"The recording lost {lost} of its frames; they are gaps in time."
            found.append(WarningText("lost_frames", text))
        if (background := self.settings.get("background_found", {})).get("doubtful"):
            found.append(WarningText("background", background["note"]))
        indices = np.flatnonzero(self.written()).tolist()
        alike: dict[str, list[tuple[int, WarningText]]] = {}
        for index in indices:
            for warning in self.quality(index).warnings:
                key = warning if warning.kind == OTHER else warning.kind
                alike.setdefault(key, []).append((self.numbers[index], warning))
        for frames in alike.values():
            (number, warning), count = frames[0], len(dict(frames))
            found.append(
                warning.after(f"In {count} of {len(indices)} frames, first in frame {number}")
            )
        return tuple(dict.fromkeys(found))

    def quality(self, index: int) -> Quality:
        """How far a frame can be trusted, with the solver's warnings.

        Args:
            index: The frame's place in this reconstruction.
        """
        index = check_index(index, len(self), self.path)
        path = quality_path(self.path, index)
        if not is_written(self.path, index):
            raise GaplessError(
                f"frame {index} of {self.path} is not reconstructed yet; use --resume to finish it"
            )
        with explaining_damage(path):
            record = verified(read_json(path))
            metrics: dict[str, Any] = {
                name: math.nan if value is None else value
                for name, value in record["quality"].items()
            }
            texts = metrics.pop("warnings")
            record.setdefault("warning_kinds", list(map(_kind_of_old_warning, texts)))
            return Quality(**metrics, warnings=with_kinds(texts, record))

    def read(
        self, index: int, level: int = 0, region_um: RegionLike | None = None
    ) -> ReconstructedFrame:
        """One frame as its lit tiles, at a cost that follows their number.

        Args:
            index: The frame's place in this reconstruction.
            level: Which of `grids` it lies on.
            region_um: (top, left, bottom, right). Tiles away from it may be left out.
        """
        index = check_index(index, len(self), self.path)
        if not -len(self.grids) <= level < len(self.grids):
            raise GaplessError(f"there is no level {level}; use 0 to {len(self.grids) - 1}")
        quality, array = self.quality(index), self._arrays[level]
        with explaining_damage(array.shard_path(index)), Shard(array, index) as shard:
            image = pyramid.decode_image(shard, self.grids[level], region_um)
        return ReconstructedFrame(
            image, int(self.numbers[index]), float(self.times_s[index]), quality
        )

    def levels(self) -> list[LazyArray]:
        """Each level as a lazy (t, y, x) array, in which frames not yet written are dark."""
        return [
            LazyArray(partial(self._read_window, level), (len(self), *grid.shape), np.float32)
            for level, grid in enumerate(self.grids)
        ]

    def _is_whole(self, index: int) -> bool:
        try:
            sizes = [array.shard_path(index).stat().st_size for array in self._arrays]
            return bool(verified(read_json(quality_path(self.path, index)))["shard_bytes"] == sizes)
        except (OSError, ValueError, LookupError, TypeError):
            return False

    def _read_window(self, level: int, index: int, window: Window) -> NDArray[np.float32]:
        if not is_written(self.path, index):
            return np.zeros([span.stop - span.start for span in window], np.float32)
        array = self._arrays[level]
        with explaining_damage(array.shard_path(index)), Shard(array, index) as shard:
            return pyramid.decode_window(shard, *window)


def open_reconstruction(path: str | Path) -> Reconstruction:
    """Open the output of `reconstruct`. No image is read until it is asked for.

    Args:
        path: Its folder.
    """
    return Reconstruction(path)


def quality_path(folder: Path, index: int) -> Path:
    """The file that is written last for a frame, and so says that the frame is whole."""
    return folder / QUALITY_FOLDER / f"{index}.json"


def warnings_path(folder: Path) -> Path:
    return folder / QUALITY_FOLDER / "warnings.json"


def stored_warnings(folder: Path) -> Warnings:
    """The warnings that belong to no single frame."""
    if not (path := warnings_path(folder)).exists():
        return ()
    with explaining_damage(path):
        record = verified(read_json(path))
        return with_kinds(record["warnings"], record)


def _kind_of_old_warning(text: str) -> str:
    return next((kind for words, kind in _KINDS_OF_RELEASE_0_1.items() if words in text), OTHER)


def is_written(folder: Path, index: int) -> bool:
    """A power cut can leave a frame's last file there, but empty."""
    try:
        return retried(quality_path(folder, index).stat).st_size > 0
    except (FileNotFoundError, NotADirectoryError):
        return False


def _read_grids(header: dict[str, Any]) -> tuple[Grid, ...]:
    (height, width), (top_um, left_um) = header["grid"]["shape"], header["grid"]["origin_um"]
    grid = Grid(
        (int(height), int(width)),
        (float(top_um), float(left_um)),
        float(header["grid"]["pixel_um"]),
    )
    possible = all(0 < length <= _MAX_FIELD_PX for length in grid.shape) and grid.pixel_um > 0
    if not possible or not 0 < header["levels"] <= _MAX_LEVELS:
        raise ValueError("its grid is impossible")
    return tuple(grid.coarser(1 << level) for level in range(header["levels"]))
