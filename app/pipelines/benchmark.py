"""How quickly this computer analyses a video, and which stage holds it up."""

import json
import statistics
import tempfile
import time
from collections import defaultdict
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from gapless.app.pipelines.analyze import analyze
from gapless.app.pipelines.doctor import describe_computer
from gapless.app.pipelines.simulate import simulate
from gapless.drivers.simulation import nrmse
from gapless.errors import GaplessError
from gapless.files import atomic_write, check_new_file
from gapless.optics import InstrumentLike, load_instrument
from gapless.progress import Progress, no_progress
from gapless.recon import Reconstructor, describe_backends
from gapless.records import plain_values
from gapless.storage import Frame, ReconstructionWriter, open_recording

_KIND = "gapless benchmark"
_FRAMES, _IN_MEMORY = 48, 12
_STARTING = 4  # frames, which also fill the queues and the caches
_AGREEING = 0.01  # the nrmse between two back ends; they resample slightly differently


def benchmark(
    out: str | Path | None = None,
    *,
    backend: str = "auto",
    instrument: InstrumentLike = "darkfield",
    overwrite: bool = False,
    progress: Progress = no_progress,
) -> dict[str, dict[str, Any]]:
    """Time a back end and the host on a simulated video, and compare its result with the CPU's.

    Rates are those of each further frame. Calibration and the background, which take their time
    once, are left out. It needs about 2 GB beside `out`, or in the current folder.

    Args:
        out: A JSON file to write the figures to.
        backend: ``"auto"``, ``"cpu"`` or ``"cuda"``.
        instrument: A preset's name, a TOML file or an `Instrument`.
        overwrite: Replace the file of an earlier benchmark.
        progress: Told of each stage.
    """
    instrument, path = load_instrument(instrument), Path(out or "benchmark.json")
    if out is not None:
        check_new_file(path, overwrite, is_ours=_is_benchmark, foreign="is not a benchmark's file")
    if not path.parent.is_dir():
        raise GaplessError(f"{path.parent} is not a folder; choose one that exists")
    solver = Reconstructor(instrument, backend=backend)
    with tempfile.TemporaryDirectory(prefix=".gapless-benchmark-", dir=path.parent) as scratch:
        raw = Path(scratch, "raw")
        simulate(raw, frames=_FRAMES, instrument=instrument, seed=1, progress=progress)
        alone, difference = _stages_alone(raw, solver, progress)
        together = _analysis(raw, solver.backend_name, progress)
    stages = {name: alone[name] for name in ("reading", "solving", "writing")}
    stages["tracking"] = together["Tracking"]
    rows, columns = instrument.frame_shape[:2]
    found: dict[str, dict[str, Any]] = {
        "computer": describe_computer() | {"pass_ms": 1e3 * pass_seconds()},
        "backend": {
            "name": solver.backend_name,
            "device": describe_backends()[solver.backend_name],
            "sensors": f"{rows} × {columns}",
            "nrmse_from_the_cpu": difference,
        },
        "rates": {
            "preview_fps": 1 / alone["preview"],
            "solve_fps": 1 / alone["solving"],
            "file_to_file_fps": 1 / together["Reconstructing"],
            "analysis_fps": 1 / sum(together.values()),
        },
        "stages": {f"{name}_ms": 1e3 * seconds for name, seconds in stages.items()}
        | {"slowest": max(stages, key=stages.__getitem__)},
        "shares": {f"{name}_share": each / sum(stages.values()) for name, each in stages.items()},
    }
    del found["computer"]["log_file"]  # the file is meant to be sent on, and this names the user
    if not difference <= _AGREEING:
        found["backend"]["problem"] = "its result differs from the CPU's; use --backend cpu"
    if out is not None:
        with atomic_write(path) as partial:
            partial.write_text(json.dumps(plain_values({"kind": _KIND} | found), indent=2), "utf-8")
    return found


def pass_seconds() -> float:
    """The time of one multiplication over a dense field: the least a dense method's step costs."""
    field = np.ones((16655, 12621), np.float32)
    return _median_seconds(lambda _: np.multiply(field, 1.0001, out=field), range(5))


def _is_benchmark(path: Path) -> bool:
    with path.open("rb") as file:
        return _KIND.encode() in file.read(64)


def _median_seconds(work: Callable[[Any], object], items: Sequence[Any]) -> float:
    seconds = []
    for item in items:
        began_s = time.perf_counter()
        work(item)
        seconds.append(time.perf_counter() - began_s)
    return statistics.median(seconds)


def _stages_alone(
    raw: Path, solver: Reconstructor, progress: Progress
) -> tuple[dict[str, float], float]:
    """The seconds for a frame, and how far the back end's first result lies from the CPU's."""
    progress("Timing each stage", 0, 2)
    with open_recording(raw) as recording:
        frames: list[Frame] = [*map(recording.read, range(_IN_MEMORY))]
        seconds = {"reading": _median_seconds(recording.read, range(_IN_MEMORY))}
    result = solver.reconstruct(frames[0])
    reference = Reconstructor(solver.instrument, backend="cpu").reconstruct(frames[0])
    progress("Timing each stage", 1, 2)
    seconds["solving"] = _median_seconds(solver.reconstruct, frames[1:])
    seconds["preview"] = _median_seconds(solver.preview, frames[::-1])
    indices = range(_IN_MEMORY)
    with ReconstructionWriter.create(
        raw.with_name("one"), solver.instrument, indices, indices
    ) as to:
        seconds["writing"] = _median_seconds(lambda index: to.write(index, result), indices)
    progress("Timing each stage", 2, 2)
    return seconds, nrmse(result.image, reference.image, fit_gain=False)


def _analysis(raw: Path, backend: str, progress: Progress) -> dict[str, float]:
    """The seconds for each further frame, in the stages whose work grows with the video."""
    reached_s: dict[str, dict[int, float]] = defaultdict(dict)

    def note(stage: str, done: int, total: int) -> None:
        reached_s[stage][done] = time.perf_counter()
        progress(stage, done, total)

    folder = raw.with_name("results")
    analyze(raw, folder, calibrate=False, background="none", backend=backend, progress=note)
    return {
        stage: (reached_s[stage][_FRAMES] - reached_s[stage][_STARTING]) / (_FRAMES - _STARTING)
        for stage in ("Reconstructing", "Tracking")
    }
