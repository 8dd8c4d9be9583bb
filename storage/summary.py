"""What a recording or a reconstruction holds, in plain values."""

import dataclasses
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np

from gapless.optics import InstrumentLike
from gapless.storage.ome_zarr import metadata as ome
from gapless.storage.ome_zarr.reconstruction import Reconstruction
from gapless.storage.opening import open_recording
from gapless.storage.recording import Recording


def describe(path: str | Path, instrument: InstrumentLike | None = None) -> dict[str, Any]:
    """What `gapless info` prints. It reads no image, and works while the file is being written.

    `frames` counts the committed frames, `lost_frames` those acquired but not stored, and
    `complete` says whether the writing ended as it should.
    """
    if ome.kind_of(path) == ome.RECONSTRUCTION:
        return _describe_reconstruction(Reconstruction(path))
    with open_recording(path, instrument) as recording:
        return _describe_recording(recording)


def _describe_recording(recording: Recording) -> dict[str, Any]:
    missing = [recording.missing(index) for index in range(len(recording))]
    figures = _common(recording, recording.format_name, len(recording), recording.complete) | {
        "sensor_shape": list(recording.instrument.sensor_shape),
        "dtype": recording.dtype.name,
        "lossy": recording.lossy,
        "frames_with_missing_sensors": sum(sensors is not None for sensors in missing),
        "missing_sensor_frames": sum(int(s.sum()) for s in missing if s is not None),
    }
    if recording.bursts is not None:
        figures["bursts"] = len(np.unique(recording.bursts))
    if recording.z_um is not None:
        figures["z_range_um"] = [float(np.nanmin(recording.z_um)), float(np.nanmax(recording.z_um))]
    return figures | {"settings": recording.settings}


def _describe_reconstruction(reconstruction: Reconstruction) -> dict[str, Any]:
    written = reconstruction.written()
    qualities = [reconstruction.quality(int(index)) for index in np.flatnonzero(written)]
    warnings = Counter(warning for quality in qualities for warning in quality.warnings)
    grid, name = reconstruction.grids[0], "OME-Zarr reconstruction"
    return _common(reconstruction, name, len(qualities), bool(written.all())) | {
        "planned_frames": len(reconstruction),
        "shape": list(grid.shape),
        "pixel_um": grid.pixel_um,
        "levels": len(reconstruction.grids),
        "frames_with_warnings": sum(bool(quality.warnings) for quality in qualities),
        "warnings": [warning for warning, _ in warnings.most_common(5)],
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
    }


def _size_bytes(path: Path) -> int:
    total = 0
    for file in path.rglob("*") if path.is_dir() else [path]:
        try:
            total += file.stat().st_size if file.is_file() else 0
        except OSError:  # a writer has just renamed it
            continue
    return total
