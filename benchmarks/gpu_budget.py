"""What the frames of a video ask of a GPU: launches, waits for the device, and bytes moved.

    python benchmarks/gpu_budget.py [--array 8 6] [--frames 120]

It needs CuPy and g++, but no GPU: the CUDA back end solves worms on the tests' stand-in, which
counts what it is asked to do. Every graph, lone kernel, fill and copy is a launch, and so is each
kernel as a graph is captured. The first frame counts like the others. The count is exact for our
own kernels and for transfers, and modelled within CuPy's operations (see `strict_array.py`).
"""

import argparse
import sys
from pathlib import Path
from unittest.mock import patch

import numpy as np

from gapless.drivers.simulation import make_specimen
from gapless.optics import Bounds, load_instrument
from gapless.recon import Reconstructor
from gapless.recon.backends.interface import TILE

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from support.gpu.strict_cupy import Ledger, StrictCupy
from support.gpu.video import film, ledgers

FRAMES_PER_PREVIEW, PATCH_UM = 12, 1500
TRANSFERS = ("upload", "download")


def kernel_bytes(name, blocks, arguments):
    """Each array once, as far as the launch touches it. Re-reads are taken to hit the cache."""
    arrays = [value for value in arguments if isinstance(value, np.ndarray)]
    if name in (
        "sample_sensors",
        "survey",
        "correlate_residual",
        "clear_ends",
    ):  # they read a part, with margins
        return sum(min(value.size, 2 * blocks * TILE**2) * value.itemsize for value in arrays)
    moved = sum(value.nbytes for value in arrays)
    if name == "misfit":  # tiles with no links are skipped: data, weight and out
        moved -= sum(value.nbytes for value in arrays[-3:]) * np.mean(arrays[1] == 0)
    return int(moved)


def report(title, counted):
    """The median frame, the mean and the dearest. Some frames are solved afresh."""
    rows = {
        "launches": [each.launches.total() for each in counted],
        "waits": [each.waits.total() for each in counted],
        "kernels": [each.kernels.total() for each in counted],
        "steps": [each.kernels["descend"] for each in counted],
        **{f"{kind} MB": [each.bytes[kind] / 1e6 for each in counted] for kind in TRANSFERS},
        "device MB": [
            sum(size for kind, size in each.bytes.items() if kind not in TRANSFERS) / 1e6
            for each in counted
        ],
    }
    print(f"\n{title:32}  median     mean     most")
    for name, values in rows.items():
        print(f"  {name:29}{np.median(values):9.1f}{np.mean(values):9.1f}{max(values):9.1f}")
    typical = sorted(counted, key=lambda each: each.launches.total())[len(counted) // 2]
    kinds = (f"{kind} {count}" for kind, count in (+typical.launches).most_common())
    print("  the median frame's launches:", ", ".join(kinds), flush=True)


def followed(cupy, instrument, frames):
    """The ledgers of a patch round the middle worm, by the overviews of a preview."""
    previewer, follower = (Reconstructor(instrument, backend="cuda") for _ in range(2))
    worms, found = make_specimen("worms", instrument), []
    for frame in frames:
        if not frame.number % FRAMES_PER_PREVIEW:
            previewer.preview(frame)
        places_um = worms.truth(frame.t_s)[["y_um", "x_um"]].to_numpy()
        region = Bounds.around(*min(places_um, key=np.linalg.norm), PATCH_UM)
        cupy.ledger = Ledger()
        follower.reconstruct_region(frame, region, previewer.overview())
        found.append(cupy.ledger)
        cupy.ledger = Ledger()
    return found


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--array", type=int, nargs=2, help="sensors; by default the whole array")
    parser.add_argument("--frames", type=int, default=120)
    options, cupy, design = parser.parse_args(), StrictCupy(), load_instrument("darkfield")
    if options.array:
        design = design.with_array(*options.array)

    def after_launch(kernel, grid, arguments):
        name = kernel.name.partition("<")[0]
        cupy.ledger.bytes[name] += kernel_bytes(name, grid[0], arguments)

    cupy.after_launch = after_launch
    for built in (False, True):
        video = film(design, options.frames, built=built)
        optics = "as built" if built else "ideal"
        with patch("gapless.recon.backends._find_gpus", lambda: (cupy, 1)):
            for solve in (Reconstructor.preview, Reconstructor.reconstruct):
                report(f"{solve.__name__}, {optics}", ledgers(cupy, *video, solve))
            report(f"a followed patch, {optics}", followed(cupy, *video))


if __name__ == "__main__":
    main()
