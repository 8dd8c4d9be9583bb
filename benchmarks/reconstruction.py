"""Time, memory and error of the solver, beside the published method.

    python benchmarks/reconstruction.py [built] [speed] [quality] [scaling] [models] [--backend B]

With no argument it runs all five. Every specimen is simulated, through distorting lenses.
"""

import argparse
import multiprocessing
import os
import statistics
import tempfile
import threading
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import psutil
from fft_models import FullFft, PatchFft

from gapless.app.pipelines.benchmark import pass_seconds
from gapless.app.pipelines.calibrate import calibrate
from gapless.app.pipelines.simulate import simulate
from gapless.drivers.simulation import Imager, Specimen, make_specimen, pillars, truth_image
from gapless.drivers.simulation.imaging.built import as_built, built_imaging
from gapless.drivers.simulation.scoring import align_truth, ghost_light, nrmse
from gapless.optics import Instrument, Lens, load_instrument
from gapless.recon import Reconstructor, SolverSettings
from gapless.recon.background import estimate_background
from gapless.recon.baseline.operator import ShiftVariantOperator
from gapless.recon.baseline.paper import PaperSolver
from gapless.storage import Frame, TiledImage, open_recording

FULL = Instrument(
    doe=Instrument().doe.replace(affine=((1.009, 0.004), (-0.005, 1.011))),
    tube_lens=Lens(centre=(0.05, -0.2), radial=(-3e-3, 1e-4)),
    objective=Lens(centre=(-0.1, 0.15), radial=(2e-3,)),
)
MODELS = {"direct": ShiftVariantOperator, "patch-FFT": PatchFft, "full-FFT": FullFft}


def backend(solver: str = "sparse") -> str:
    """From the environment, which the processes that measure memory inherit."""
    return os.environ.get("BENCHMARK_BACKEND", "cpu") if solver == "sparse" else "cpu"


def timed(work: Callable[..., Any], *arguments: Any, **options: Any) -> tuple[float, Any]:
    start = time.perf_counter()
    result = work(*arguments, **options)
    return time.perf_counter() - start, result


def errors(image: TiledImage, specimen: Specimen, t_s: float = 0.0, align: bool = False) -> str:
    truth = truth_image(specimen, t_s, image.grid)
    truth = align_truth(truth, image, reach_px=60) if align else truth
    return f"nrmse {nrmse(image, truth):.3f}  ghost light {ghost_light(image, truth):.4f}"


def with_peak_memory(work: Callable[[], Any]) -> tuple[float, Any]:
    """The most memory, in GB, that this process held during some work, and the work's result."""
    process, done, peak = psutil.Process(), threading.Event(), [0]

    def watch() -> None:
        while not done.wait(0.02):
            peak[0] = max(peak[0], process.memory_info().rss)

    threading.Thread(target=watch, daemon=True).start()
    result = work()
    done.set()
    return peak[0] / 1e9, result


def in_own_process(work: Callable[..., Any], *arguments: Any) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(work, *arguments).result()


def built_frame(raw: Path, optics: Instrument, background: Any, solver: str) -> Any:
    with open_recording(raw) as recording:
        frame = recording.read(len(recording) // 2)
    reconstructor = Reconstructor(optics, SolverSettings(solver=solver), backend(solver))
    reconstructor.background = background
    if solver == "sparse":
        reconstructor.reconstruct(frame)
        reconstructor.reset()
    return with_peak_memory(lambda: timed(reconstructor.reconstruct, frame))


def built(one_pass: float) -> None:
    """A built microscope among pillars, calibrated from its own recording; one frame alone."""
    for mode, name, frames, fps in [
        ("darkfield", "worms", 16, 1),
        ("fluorescence", "pharynges", 8, 0.5),
    ]:
        design = load_instrument(mode)
        specimen = make_specimen(name, design, seed=1)
        scene = specimen.among(pillars(design)) if mode == "darkfield" else specimen
        with tempfile.TemporaryDirectory() as folder:
            raw = Path(folder, "raw.ome.zarr")
            simulate(
                raw,
                specimen=scene,
                frames=frames,
                frame_rate_fps=fps,
                instrument=design,
                built=True,
            )
            with open_recording(raw) as recording:
                background = estimate_background(recording)
            seconds, found = timed(
                calibrate, raw, background=background, whole_field=False, backend=backend()
            )
            print(f"{mode}: calibrating takes {seconds:.0f} s, {seconds / one_pass:.0f} passes")
            for solver in ("sparse", "paper"):
                job = (raw, found.instrument, background, solver)
                memory, (seconds, result) = in_own_process(built_frame, *job)
                print(
                    f"  {solver:6} {seconds:6.2f} s {seconds / one_pass:6.1f} passes "
                    f"{memory:5.2f} GB  {errors(result.image, specimen, result.t_s, align=True)}",
                    flush=True,
                )


def timing(name: str, trial: Callable[[], float], trials: int = 7) -> str:
    """Each trial against a pass timed at once, since a shared machine's speed drifts in seconds."""
    seconds, passes = np.array(
        [(taken := trial(), taken / pass_seconds()) for _ in range(trials)]
    ).T
    return (
        f"{name:42} {np.median(seconds):6.3f} s {np.median(passes):5.2f} passes "
        f"({passes.min():.2f} to {passes.max():.2f})  "
    )


def video_seconds(
    solver: Reconstructor, work: Callable[[Frame], Any], frames: list[Frame]
) -> float:
    """The median frame's time, after the first has been solved from nothing."""
    solver.reset()
    solver.reconstruct(frames[0])
    return statistics.median(timed(work, frame)[0] for frame in frames[1:])


def built_video(mode: str, name: str) -> None:
    true = as_built(load_instrument(mode), seed=1)
    specimen, solver = make_specimen(name, true, seed=1), Reconstructor(true, backend=backend())
    scene = specimen
    if mode == "darkfield":
        scene = specimen.among(pillars(true))
        solver.background = Imager(true, pillars(true)).light() + np.float32(4)
    imager = Imager(true, scene, built_imaging(true, seed=1))
    frames = [imager.frame(number, number / 120) for number in range(13)]
    trial = partial(video_seconds, solver, solver.reconstruct, frames[:-1])
    row, last = timing(f"in a video, as built, {mode}", trial), solver.reconstruct(frames[-1])
    print(row + errors(last.image, specimen, last.t_s, align=True), flush=True)


def speed(one_pass: float) -> None:
    """60 worms at 120 fps on 8 × 6 sensors; medians over the frames."""
    specimen = make_specimen("worms", FULL, seed=1)
    imager = Imager(FULL, specimen)
    frames = [imager.frame(number, number / 120) for number in range(13)]
    solver = Reconstructor(FULL, backend=backend())

    def from_nothing(frame: Any) -> Any:
        solver.reset()
        return solver.reconstruct(frame)

    for name, work in {
        "preview, from the previous frame": solver.preview,
        "full resolution, from the previous frame": solver.reconstruct,
        "full resolution, from nothing": from_nothing,
    }.items():
        row = timing(name, partial(video_seconds, solver, work, frames[:-1]))
        last = work(frames[-1])
        print(row + errors(last.image, specimen, last.t_s), flush=True)
    built_video("darkfield", "worms")
    built_video("fluorescence", "pharynges")


def quality(one_pass: float) -> None:
    """One frame of each specimen on 8 × 6 sensors, from nothing."""
    solver = Reconstructor(FULL, backend=backend())
    for label, name, options in [
        ("60 worms", "worms", {}),
        ("60 worms, a third as bright", "worms", {"brightness": 1 / 3}),
        ("150 worms", "worms", {"count": 150}),
        ("2000 beads", "beads", {}),
        ("mask of 1200 features", "mask", {"count": 1200}),
    ]:
        specimen = make_specimen(name, FULL, seed=2, **options)
        solver.reset()
        image = solver.reconstruct(Imager(FULL, specimen).frame(0, 0.0)).image
        print(f"{label:30} {errors(image, specimen)}")


def one_frame(instrument: Instrument, worms: int, solver: str) -> tuple[float, float, str]:
    specimen = make_specimen("worms", instrument, seed=1, count=worms)
    frame = Imager(instrument, specimen).frame(0, 0.0)
    reconstructor = Reconstructor(instrument, SolverSettings(solver=solver), backend(solver))
    if solver == "sparse":  # the other's set-up is lost among its 60 dense steps
        reconstructor.reconstruct(frame)
        reconstructor.reset()
    memory, (seconds, result) = with_peak_memory(lambda: timed(reconstructor.reconstruct, frame))
    return seconds, memory, errors(result.image, specimen)


def scaling(one_pass: float) -> None:
    """One frame from nothing. The published method's cost does not depend on the worms."""
    for rows, columns, worms, solvers in [
        (8, 6, 6, ["sparse"]),
        (8, 6, 60, ["sparse", "paper"]),
        (8, 6, 200, ["sparse"]),
        (8, 6, 600, ["sparse"]),
        (3, 3, 11, ["sparse", "paper"]),
        (6, 4, 30, ["sparse"]),
    ]:
        for solver in solvers:
            instrument = FULL.with_array(rows, columns)
            seconds, memory, scores = in_own_process(one_frame, instrument, worms, solver)
            print(
                f"{rows * columns:2} sensors {worms:3} worms {solver:6} {seconds:6.2f} s "
                f"{seconds / one_pass:7.1f} passes {memory:5.2f} GB  {scores}",
                flush=True,
            )


def one_model(name: str) -> tuple[float, float, str]:
    instrument = FULL.with_binning(16)
    specimen = make_specimen("worms", instrument, seed=1)
    frame = Imager(instrument, specimen).frame(0, 0.0)
    solver = PaperSolver(instrument, SolverSettings())
    solver.operator = MODELS[name](instrument)
    memory, (seconds, _) = with_peak_memory(lambda: timed(solver.load, frame))
    return seconds, memory, errors(solver.refine(None)[0], specimen)


def models(one_pass: float) -> None:
    """The published method's 60 steps with three forward models, at 16 × 16 binning."""
    for name in MODELS:
        seconds, memory, scores = in_own_process(one_model, name)
        print(
            f"{name:9} {seconds:5.1f} s {seconds / one_pass:4.0f} passes {memory:.2f} GB  {scores}"
        )


if __name__ == "__main__":
    parts = {part.__name__: part for part in (built, speed, quality, scaling, models)}
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("parts", nargs="*", default=parts)
    parser.add_argument("--backend", default="cpu")
    options = parser.parse_args()
    os.environ["BENCHMARK_BACKEND"] = options.backend
    for chosen in options.parts:
        unit = pass_seconds()
        print(f"\n{chosen}: {parts[chosen].__doc__} One pass is {unit * 1e3:.0f} ms.", flush=True)
        parts[chosen](unit)
