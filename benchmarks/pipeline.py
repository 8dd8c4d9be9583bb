"""What each further frame costs from file to file, and from file to report.

    python benchmarks/pipeline.py [--backend B]

A trial is the difference between a short and a long run on 60 worms at 120 fps on 8 × 6 sensors.
The last rows replace the solve by its stored result, which leaves what a GPU would wait for.
"""

import argparse
import os
import shutil
import tempfile
import time
from pathlib import Path
from unittest import mock

import numpy as np
from reconstruction import in_own_process, with_peak_memory

import gapless
from gapless.app.pipelines.benchmark import pass_seconds
from gapless.recon import Reconstructor

SHORT, LONG, TRIALS = 24, 120, 5


def clocks():
    return np.array([time.perf_counter(), time.process_time(), time.thread_time()])


def further_frame(step, raw, **options):
    """Its seconds on the clock, in all threads, and in the one thread that keeps the order."""
    costs = []
    for frames in (SHORT, LONG):
        if hasattr(os, "sync"):
            os.sync()  # or the system would still be writing
        start, out = clocks(), raw.with_name("out.ome.zarr")
        step(raw, out, frames=slice(frames), background="none", **options)
        costs.append(clocks() - start)
        shutil.rmtree(out)
    return (costs[1] - costs[0]) / (LONG - SHORT)


def trials(step, raw, backend):
    options = {"backend": backend} | ({"calibrate": False} if step is gapless.analyze else {})
    step(raw, raw.with_name("compiled"), frames=":4", background="none", overwrite=True, **options)
    shutil.rmtree(raw.with_name("compiled"))
    found = [with_peak_memory(lambda: further_frame(step, raw, **options)) for _ in range(TRIALS)]
    return max(memory for memory, _ in found), np.array([seconds for _, seconds in found])


def without_solving(step, raw, backend):
    with gapless.open_recording(raw) as recording:
        solver = Reconstructor(recording.instrument, backend=backend)
        stored = [solver.reconstruct(recording.read(index)) for index in range(LONG)]
    with mock.patch.object(Reconstructor, "reconstruct", lambda _, frame: stored[frame.number]):
        return trials(step, raw, backend)


def show(name, seconds, unit_s):
    low, middle, high = np.quantile(seconds, [0, 0.5, 1])
    passes = f"{middle / unit_s:.2f} passes ({low / unit_s:.2f} to {high / unit_s:.2f})"
    print(f"{name:44}{1e3 * middle:6.1f} ms, {passes}", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--backend", default="cpu")
    backend = parser.parse_args().backend
    with tempfile.TemporaryDirectory() as folder:
        raw = Path(folder, "raw.ome.zarr")
        gapless.simulate(raw, frames=LONG, seed=1)
        for step in (gapless.reconstruct, gapless.analyze):
            (memory, seconds), unit_s = in_own_process(trials, step, raw, backend), pass_seconds()
            show(f"{step.__name__}, in {memory:.2f} GB", seconds[:, 0], unit_s)
        _, seconds = in_own_process(without_solving, gapless.analyze, raw, backend)
        names = "analyze without the solve", "  processor time", "  on the main thread"
        unit_s = pass_seconds()
        for name, column in zip(names, seconds.T, strict=True):
            show(name, column, unit_s)


if __name__ == "__main__":
    main()
