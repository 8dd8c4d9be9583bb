"""What this computer and its devices can do."""

import platform
from importlib.util import find_spec
from pathlib import Path

import psutil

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
    findings = {"computer": describe_computer(), "backends": dict[str, object](describe_backends())}
    progress("Checking", 1, 4)
    if find_spec("pymmcore_plus"):
        from gapless.app.pipelines.device_check import check_devices

        findings |= check_devices(folder, instrument, config, progress)
    elif config is None:
        findings["devices"] = {"micro_manager": "not installed, so this computer cannot record"}
    else:
        raise GaplessError("cameras need Micro-Manager; install pymmcore-plus")
    progress("Checking", 4, 4)
    findings["disk"] = {
        "folder": str(folder.resolve()),
        "free_gb": round(psutil.disk_usage(str(folder)).free / 1e9, 1),
    }
    return findings


def describe_computer() -> dict[str, object]:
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
