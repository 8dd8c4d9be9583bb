"""Reading our own raw recordings, also while they are being written."""

import logging
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gapless.files import explaining_damage
from gapless.optics import Instrument
from gapless.storage.ome_zarr import metadata as ome
from gapless.storage.ome_zarr.journal import read_journal
from gapless.storage.ome_zarr.layouts import layout_for
from gapless.storage.ome_zarr.shards import Shard
from gapless.storage.record import Record
from gapless.storage.recording import LostFrames, Pixels, Recording, check_size, fit_instrument

_log = logging.getLogger(__name__)


class RawRecording(Recording):
    """The frames that were committed when it was opened."""

    format_name = "OME-Zarr recording"

    def __init__(self, path: Path, instrument: Instrument | None) -> None:
        stored, header = ome.read_header(path, ome.RECORDING)
        with explaining_damage(path):
            dtype = np.dtype(str(header["dtype"]))
            check_size(path, 0, stored.frame_shape, dtype)
            self._layout = layout_for(path, stored, dtype, header["lossy"])
            if instrument is not None:
                instrument = fit_instrument(
                    instrument,
                    path,
                    stored.frame_shape,
                    stored.sensor.binning,
                    stored.frame_rate_fps,
                )
            records = read_journal(path)
            frames = [record for record in records if "number" in record]
            if [frame["index"] for frame in frames] != list(range(len(frames))):
                raise ValueError("its list of frames has lines missing")
            self._layout.load_shared(frames)
            frames, absent = self._on_disk(path, frames)
            self._shards = [frame["index"] for frame in frames]
            numbers, times_s = ([frame[key] for frame in frames] for key in ("number", "t_s"))
            super().__init__(path, instrument or stored, dtype, numbers, times_s)
            lost = [LostFrames(**r["lost"]) for r in records if "lost" in r]
            self.lost = tuple(sorted(lost + absent, key=lambda run: run.first))
            self.complete = bool(records and records[-1].get("complete")) and not absent
            self.lossy = bool(header["lossy"])
            self.settings = dict(header["settings"])
            record = header.get("record", {})
            events = [*record.get("events", ()), *(r["event"] for r in records if "event" in r)]
            events.sort(key=lambda event: event["t_s"])
            self.record = Record.from_json(record | {"events": events})
            self.gapless_version = str(header["gapless_version"])
            self.bursts = np.array([frame["burst"] for frame in frames], np.int64)
            if any("z_um" in frame for frame in frames):
                self.z_um = np.array([frame.get("z_um", np.nan) for frame in frames], np.float64)
            self._missing = [frame.get("missing", []) for frame in frames]

    def missing(self, index: int) -> NDArray[np.bool_] | None:
        if not self._missing[index]:
            return None
        missing = np.zeros(self.instrument.frame_shape[:2], bool)
        missing.flat[self._missing[index]] = True
        return missing

    def _on_disk(
        self, path: Path, frames: list[dict[str, Any]]
    ) -> tuple[list[dict[str, Any]], list[LostFrames]]:
        """The frames whose files are whole, and the rest: a bad copy spoils only what it lacks."""
        whole, absent = [], []
        for frame in frames:
            shard = self._layout.frames.shard_path(frame["index"])
            if shard.is_file() and shard.stat().st_size == frame["bytes"]:
                whole.append(frame)
            else:
                absent.append(LostFrames(frame["number"], 1, "its file is missing or cut short"))
        if absent:
            _log.warning(
                "the files of %d of the %d frames of %s are missing or cut short, so those count "
                "as lost; copy it again from the original",
                len(absent),
                len(frames),
                path,
            )
        return whole, absent

    def _fill(self, index: int, out: Pixels) -> None:
        with Shard(self._layout.frames, self._shards[index]) as shard:
            for number, sensor in enumerate(out.reshape(self._layout.shape)):
                if number in self._missing[index]:
                    sensor.fill(0)
                else:
                    self._layout.decode(shard, self._shards[index], number, sensor)
