"""Reading our own raw recordings, also while they are being written."""

import dataclasses
import os
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gapless.files import explaining_damage, is_being_written
from gapless.optics import Instrument
from gapless.storage.ome_zarr import metadata as ome
from gapless.storage.ome_zarr.journal import read_journal
from gapless.storage.ome_zarr.layouts import Layout, LosslessLayout
from gapless.storage.ome_zarr.shards import Shard
from gapless.storage.record import RateMeter, Record
from gapless.storage.recording import LostFrames, Pixels, Recording, check_size, fit_instrument
from gapless.threads import THREADS
from gapless.warning import WarningText

ACQUISITION = "acquisition"
"""The kind of the warnings that were given while a recording was made."""
CUT_SHORT = "the recording was cut short before it was stored"

_Lines = list[dict[str, Any]]


class RawRecording(Recording):
    """The frames that were committed when it was opened."""

    format_name = "OME-Zarr recording"

    def __init__(self, path: Path, instrument: Instrument | None) -> None:
        stored, header = ome.read_header(path, ome.RECORDING)
        being_written = is_being_written(path, within=True)  # first, since it may end meanwhile
        with explaining_damage(path):
            dtype = np.dtype(str(header["dtype"]))
            check_size(path, 0, stored.frame_shape, dtype)
            self._layout = _layout_of(path, stored, dtype, header)
            lines = read_journal(path)
            frames = [line for line in lines if "number" in line]
            if [frame["index"] for frame in frames] != list(range(len(frames))):
                raise ValueError("its list of frames has lines missing")
            self._layout.load_shared(frames)
            record, stored = _record_of(header, lines, frames, stored)
            if instrument is not None:
                binning, rate_fps = stored.sensor.binning, stored.frame_rate_fps
                instrument = fit_instrument(instrument, path, stored.frame_shape, binning, rate_fps)
            frames, absent = self._on_disk(frames)
            numbers, times_s = ([frame[key] for frame in frames] for key in ("number", "t_s"))
            super().__init__(path, instrument or stored, dtype, numbers, times_s)
            self.record, self.being_written = record, being_written
            self.planned_frames = header.get("planned_frames")
            self.lost = self._all_lost([LostFrames(**e) for e in _entries(lines, "lost")] + absent)
            self.complete = bool(lines and lines[-1].get("complete")) and not absent
            self.warnings = tuple(WarningText(ACQUISITION, w) for w in _entries(lines, "warning"))
            if absent:
                text = (
                    f"The files of {len(absent)} of the {len(absent) + len(frames)} frames of "
                    f"{path} are missing or cut short, so those count as lost; copy it again from "
                    "the original."
                )
                self.warnings += (WarningText("lost_frames", text),)
            self.lossy = bool(header["lossy"])
            self.settings = dict(header["settings"])
            self.gapless_version = str(header["gapless_version"])
            self.bursts = np.array([frame["burst"] for frame in frames], np.int64)
            if any("z_um" in frame for frame in frames):
                self.z_um = np.array([frame.get("z_um", np.nan) for frame in frames], np.float64)
            self._shards = [frame["index"] for frame in frames]
            self._missing = [frame.get("missing", []) for frame in frames]

    def missing(self, index: int) -> NDArray[np.bool_] | None:
        if not self._missing[index]:
            return None
        missing = np.zeros(self.instrument.frame_shape[:2], bool)
        missing.flat[self._missing[index]] = True
        return missing

    def _on_disk(self, frames: _Lines) -> tuple[_Lines, list[LostFrames]]:
        """The frames whose files are whole, and the rest: a bad copy spoils only what it lacks."""
        array, whole, absent = self._layout.frames, [], []
        files = {}
        if array.folder.is_dir():
            with os.scandir(array.folder) as listing:
                files = {entry.name: entry for entry in listing}
        for frame in frames:
            file = files.get(array.shard_name(frame["index"]))
            if file and file.is_file() and file.stat().st_size == frame["bytes"]:
                whole.append(frame)
            else:
                absent.append(LostFrames(frame["number"], 1, "its file is missing or cut short"))
        return whole, absent

    def _all_lost(self, listed: list[LostFrames]) -> tuple[LostFrames, ...]:
        """With the planned frames that the writer could not even list."""
        if self.planned_frames is not None and not self.being_written:
            spans = [(number, 1) for number in self.numbers.tolist()]
            spans += [(run.first, run.count) for run in listed]
            reached = 0
            for first, count in [*sorted(spans), (self.planned_frames, 0)]:
                if first > reached:
                    listed.append(LostFrames(reached, first - reached, CUT_SHORT))
                reached = max(reached, first + count)
        return tuple(sorted(listed, key=lambda run: run.first))

    def _fill(self, index: int, out: Pixels) -> None:
        sensors = out.reshape(self._layout.shape)

        def fill_some(first: int) -> None:
            with Shard(self._layout.frames, self._shards[index]) as shard:
                for number in range(first, len(sensors), THREADS):
                    if number in self._missing[index]:
                        sensors[number].fill(0)
                    else:
                        self._layout.decode(shard, self._shards[index], number, sensors[number])

        with ThreadPoolExecutor(THREADS, "decode") as pool:
            list(pool.map(fill_some, range(min(THREADS, len(sensors)))))


def _layout_of(
    path: Path, instrument: Instrument, dtype: np.dtype[Any], header: dict[str, Any]
) -> Layout:
    if not header["lossy"]:
        return LosslessLayout(path, instrument, dtype)
    from gapless.storage.ome_zarr.sparse.layout import SparseLayout  # which imports numba

    return SparseLayout(path, instrument, dtype, header["format_version"])


def _entries(lines: _Lines, key: str) -> list[Any]:
    return [line[key] for line in lines if key in line]


def _record_of(
    header: dict[str, Any], lines: _Lines, frames: _Lines, instrument: Instrument
) -> tuple[Record, Instrument]:
    """The record, and the instrument at the rate at which the frames really came."""
    values = header.get("record", {})
    events = [*values.get("events", ()), *_entries(lines, "event")]
    events.sort(key=lambda event: event["t_s"])
    started = [values.get("started"), *_entries(lines, "started")][-1]
    record = Record.from_json(values | {"events": events, "started": started})
    if not values:
        return record, instrument
    rate = RateMeter()
    for frame in frames:
        rate.add(frame["number"], frame["t_s"], frame["burst"])
    if rate.contradicts(instrument.frame_rate_fps):
        instrument = instrument.replace(frame_rate_fps=rate.fps)
    return dataclasses.replace(record, measured_fps=record.measured_fps or rate.fps), instrument
