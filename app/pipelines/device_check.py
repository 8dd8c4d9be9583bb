"""The doctor's look at the cameras, and at the recording that they and the disk allow."""

from pathlib import Path

from gapless.drivers import SensorArray, open_array
from gapless.drivers.controls import BINNINGS, fastest_rate, round_down
from gapless.drivers.recording.preflight import Budget, measure_budget
from gapless.errors import GaplessError
from gapless.optics import InstrumentLike
from gapless.progress import Progress


def check_devices(
    folder: Path, instrument: InstrumentLike, config: str | Path | None, progress: Progress
) -> dict[str, dict[str, object]]:
    findings = {}
    with open_array(instrument, config) as array:
        findings["devices"] = _devices(array, config)
        for done, kind in enumerate(("lossless", "sparse"), start=2):
            progress("Checking", done, 4)
            try:
                budget = measure_budget(array, folder / "recording", sparse=kind == "sparse")
                findings[kind] = _recording(budget, array.instrument.frame_rate_fps)
            except GaplessError as error:
                findings[kind] = {"problem": str(error)}
    return findings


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
    found: dict[str, object] = {
        "stored_frame_mb": round(speed.bytes_per_frame / 1e6, 3),
        "disk_mb_s": round(speed.frames_per_s * speed.bytes_per_frame / 1e6, 1),
        "longest_burst_frames": longest,
        "longest_burst_s": round(longest / rate_fps, 2),
    }
    if budget.in_bursts:  # such a camera sustains no rate
        return found
    return found | {
        "sustained_fps": round_down(sustained_fps),
        "sustained_for_s": round(budget.frames_on_disk / sustained_fps),
    }
