"""What a folder of small plates costs in one run, against a few of them in a run each.

python benchmarks/folder_of_plates.py [PLATES]      default: 50
"""

import contextlib
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import psutil

import gapless

ALONE = 3


def cost(*arguments):
    """The processor's seconds and the peak memory in MB of one analysis."""
    command = [sys.executable, "-m", "gapless", "analyze", *map(str, arguments), "--no-calibrate"]
    run = psutil.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    seconds = peak = 0
    while run.poll() is None:
        with contextlib.suppress(psutil.NoSuchProcess):
            seconds, peak = sum(run.cpu_times()[:2]), max(peak, run.memory_info().rss)
        time.sleep(0.05)
    assert run.wait() == 0
    return np.array([seconds, peak / 1e6])


def main(count):
    instrument = gapless.load_instrument().with_array(1, 1).with_binning(16)
    with tempfile.TemporaryDirectory() as name:
        day, results = Path(name, "day"), Path(name, "results")
        paths = [day / f"{seed:03d}.ome.zarr" for seed in range(count)]
        for seed, path in enumerate(paths):
            gapless.simulate(
                path, instrument=instrument, frames=6, frame_rate_fps=5, count=1, seed=seed
            )
        cost(paths[0], Path(name, "compiling"))
        alone = np.mean([cost(path, Path(name, path.name)) for path in paths[:ALONE]], axis=0)
        print(f"one plate: {alone[0]:.1f} s, {alone[1]:.0f} MB")
        for run in ("the folder", "the folder again"):
            time_share, memory = cost(day, results) / alone / (count, 1)
            print(f"{run}: {time_share:.2f} of its plates' time, {memory:.2f} of one's memory")


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 50)
