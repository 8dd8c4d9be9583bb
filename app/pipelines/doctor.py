"""What this computer and its devices can do."""

import platform
from pathlib import Path

import psutil

from gapless.drivers import SensorArray, open_array
from gapless.drivers.controls import BINNINGS, fastest_rate, round_down
from gapless.drivers.recording.preflight import Budget, measure_budget
from gapless.errors import GaplessError
from gapless.logs import log_path
from gapless.optics import InstrumentLike
from gapless.progress import Progress, no_progress
from gapless.recon import describe_backends
from gapless.version import VERSION


def doctor(
    folder: str | Path = ".",
    *,
    instrument: InstrumentLike = "darkfield",
    config: str | Path | None = None,
    progress: Progress = no_progress,
) -> dict[str, dict[str, object]]:
    """Report back ends, devices, memory, the disk of `folder`, and the recording they allow.

    It takes a frame with the light on, and writes and removes a short test recording in `folder`.

    Args:
        folder: Where recordings will go.
        instrument: A preset's name, a TOML file or an `Instrument`.
        config: A Micro-Manager configuration file. By default the simulator is checked.
        progress: Told of each check.
    """
    folder = Path(folder)
    if not folder.is_dir():
        raise GaplessError(f"{folder} is not a folder; name the one that recordings will go to")
    progress("Checking", 0, 4)
    findings = {"computer": _computer(), "backends": dict[str, object](describe_backends())}
    progress("Checking", 1, 4)
    with open_array(instrument, config) as array:
        findings["devices"] = _devices(array, config)
        for done, kind in enumerate(("lossless", "sparse"), start=2):
            progress("Checking", done, 4)
            try:
                budget = measure_budget(array, folder / "recording", sparse=kind == "sparse")
                findings[kind] = _recording(budget, array.instrument.frame_rate_fps)
            except GaplessError as error:
                findings[kind] = {"problem": str(error)}
    progress("Checking", 4, 4)
    findings["disk"] = {
        "folder": str(folder.resolve()),
        "free_gb": round(psutil.disk_usage(str(folder)).free / 1e9, 1),
    }
    return findings


def _computer() -> dict[str, object]:
    memory = psutil.virtual_memory()
    return {
        "gapless": VERSION,
        "python": platform.python_version(),
        "system": f"{platform.system()} {platform.machine()}",
        "cores": psutil.cpu_count(),
        "memory_gb": round(memory.total / 1e9, 1),
        "free_memory_gb": round(memory.available / 1e9, 1),
        "log_file": str(log_path()),
    }


def _devices(array: SensorArray, config: str | Path | None) -> dict[str, object]:
    core, instrument = array.core, array.instrument
    rows, columns, height, width = instrument.frame_shape
    found: dict[str, object] = {
        "source": str(config or "the simulator"),
        "micro_manager": core.getVersionInfo(),
        "adapters_installed": len(core.getDeviceAdapterNames()),
        "cameras": len({sensor.camera for sensor in array.health()}),
        "light": core.getShutterDevice() or "none",
        "focus_stage": core.getFocusDevice() or "none",
        "sensors": f"{rows} × {columns} of {height} × {width} pixels",
        "frame_mb": round(array.ring.frame_bytes / 1e6, 2),
        "frame_rate_fps": round_down(instrument.frame_rate_fps),
    }
    for binning in BINNINGS:
        controls = array.controls.replace(binning=binning)
        rate_fps, _ = fastest_rate(instrument, controls, array.ring.dtype.itemsize)
        found[f"fastest_fps_at_binning_{binning}"] = round_down(rate_fps)
    return found


def _recording(budget: Budget, rate_fps: float) -> dict[str, object]:
    speed, sustained_fps = budget.speed, min(budget.sustained_fps, rate_fps)
    longest = budget.longest_burst(rate_fps)
    return {
        "stored_frame_mb": round(speed.bytes_per_frame / 1e6, 3),
        "disk_mb_s": round(speed.frames_per_s * speed.bytes_per_frame / 1e6, 1),
        "longest_burst_frames": longest,
        "longest_burst_s": round(longest / rate_fps, 2),
        "sustained_fps": round_down(sustained_fps),
        "sustained_for_s": round(budget.frames_on_disk / sustained_fps),
    }
