"""What a recording or a reconstruction holds, in plain values."""

import dataclasses
from pathlib import Path
from typing import Any

import numpy as np

from gapless.optics import InstrumentLike
from gapless.storage.ome_zarr import metadata as ome
from gapless.storage.ome_zarr.reconstruction import Reconstruction
from gapless.storage.opening import open_recording
from gapless.storage.record import Record
from gapless.storage.recording import Recording


def describe(path: str | Path, instrument: InstrumentLike | None = None) -> dict[str, Any]:
    """What `gapless info` prints. It reads no image, and works while the file is being written.

    `frames` counts the committed frames, `lost_frames` those planned but not stored, and
    `complete` says whether the writing ended as it should.

    Args:
        path: A raw recording of any format, or a reconstruction.
        instrument: For a recording that does not hold its own; by default ``darkfield``.
    """
    if ome.kind_of(path) == ome.RECONSTRUCTION:
        return _describe_reconstruction(Reconstruction(path))
    with open_recording(path, instrument) as recording:
        return _describe_recording(recording)


def record_values(record: Record) -> dict[str, Any]:
    """What people are shown of a record, other than its events. Empty parts are left out."""
    values = {
        "recorded": record.started,
        **{"notes" if name == "text" else name: note for name, note in record.notes.items()},
        "measured_frame_rate_fps": record.measured_fps,
        "bit_depth": record.bit_depth,
    }
    return {name: value for name, value in values.items() if value}


def _describe_recording(recording: Recording) -> dict[str, Any]:
    missing = [recording.missing(index) for index in range(len(recording))]
    values = _common(recording, recording.format_name, len(recording), recording.complete) | {
        "sensor_shape": list(recording.instrument.sensor_shape),
        "dtype": recording.dtype.name,
        "lossy": recording.lossy,
        "being_written": recording.being_written,
        "planned_frames": recording.planned_frames,
        "frames_with_missing_sensors": sum(sensors is not None for sensors in missing),
        "missing_sensor_frames": sum(int(s.sum()) for s in missing if s is not None),
    }
    if not recording.shows_losses:
        values |= {"lost_frames": None, "lost": []}
    if recording.bursts is not None:
        values["bursts"] = len(np.unique(recording.bursts))
    if recording.z_um is not None:
        values["z_range_um"] = [float(np.nanmin(recording.z_um)), float(np.nanmax(recording.z_um))]
    return values | {"warnings": list(recording.warnings), "settings": recording.settings}


def _describe_reconstruction(reconstruction: Reconstruction) -> dict[str, Any]:
    written = reconstruction.written()
    qualities = [reconstruction.quality(int(index)) for index in np.flatnonzero(written)]
    grid, name = reconstruction.grids[0], "OME-Zarr reconstruction"
    return _common(reconstruction, name, len(qualities), bool(written.all())) | {
        "planned_frames": len(reconstruction),
        "shape": list(grid.shape),
        "pixel_um": grid.pixel_um,
        "identity": reconstruction.identity,
        "levels": len(reconstruction.grids),
        "frames_with_warnings": sum(bool(quality.warnings) for quality in qualities),
        "warnings": list(reconstruction.warnings()),
        "source": reconstruction.source,
        "settings": reconstruction.settings,
    }


def _common(
    stored: Recording | Reconstruction, name: str, frames: int, complete: bool
) -> dict[str, Any]:
    instrument = stored.instrument
    version = getattr(stored, "gapless_version", None)
    return {
        "path": str(stored.path),
        "format": name,
        **({"written_by": f"gapless {version}"} if version else {}),
        "frames": frames,
        "lost_frames": sum(run.count for run in stored.lost),
        "lost": [dataclasses.asdict(run) for run in stored.lost],
        "complete": complete,
        "duration_s": float(np.ptp(stored.times_s)) if len(stored) else 0.0,
        "frame_rate_fps": instrument.frame_rate_fps,
        "size_bytes": _size_bytes(stored.path),
        "mode": instrument.mode,
        "rows": instrument.array.rows,
        "columns": instrument.array.columns,
        "binning": instrument.sensor.binning,
        "record": stored.record.to_json(),
    }


def _size_bytes(path: Path) -> int:
    total = 0
    for file in path.rglob("*") if path.is_dir() else [path]:
        try:
            total += file.stat().st_size if file.is_file() else 0
        except OSError:  # a writer has just renamed it
            continue
    return total
