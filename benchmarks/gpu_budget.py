"""What one frame asks of a GPU: bytes moved, launches and waits for the host.

    python benchmarks/gpu_budget.py

It needs CuPy and g++, but no GPU: the CUDA back end solves 60 worms at full size on the tests'
stand-in, which counts what it is asked to do. Launches are exact for our kernels, and modelled
for CuPy's own. The times are estimates from the rates below, none of which has been measured.
"""

import sys
from pathlib import Path
from unittest.mock import patch

import numpy as np

from gapless.drivers.simulation import Imager, make_specimen
from gapless.optics import load_instrument
from gapless.recon import Reconstructor
from gapless.recon.backends.interface import TILE

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from support.gpu.strict_cupy import Ledger, StrictCupy

MEMORY_GB_S = 0.7 * 936  # what streaming kernels reach of an RTX 3090's peak
BUS_GB_S = 24.0  # PCIe 4.0 ×16, from pinned memory
LAUNCH_US, WAIT_US = 10.0, 20.0  # the host's time for one, through Python and CuPy
FRAMES = 4
COPIES = ("upload", "download")
AREA = TILE * TILE


def kernel_bytes(name, parameters, blocks, arguments):
    """Each array once, as far as the launch touches it. Re-reads are taken to hit the cache."""
    arrays = [
        (value, kind)
        for value, kind in zip(arguments, parameters, strict=True)
        if isinstance(value, np.ndarray)
    ]
    if name == "sample_sensors":  # windows overlap, and their rows straddle 32-byte sectors
        return sum(min(value.size, 2 * blocks * AREA) * value.itemsize for value, _ in arrays)
    moved = sum(value.nbytes for value, _ in arrays)
    if name == "descend":  # it reads the estimate as well as writing it
        moved += next(value.nbytes for value, kind in arrays if kind.endswith("!"))
    if name == "misfit":  # tiles with no links are skipped: data, weight and out
        moved -= sum(value.nbytes for value, _ in arrays[-3:]) * np.mean(arrays[1][0] == 0)
    return int(moved)


def count(work, cupy):
    """The ledger of some work, and the tiles of each step that it took."""
    cupy.ledger, steps = Ledger(), []

    def after_launch(kernel, grid, arguments):
        name = kernel.name.partition("<")[0]
        cupy.ledger.bytes[name] += kernel_bytes(name, kernel.parameters, grid[0], arguments)
        if name == "descend":  # the size of the estimate's table tells coarse from fine
            steps.append((arguments[8].shape, grid[0]))

    cupy.after_launch = after_launch
    work()
    return cupy.ledger, steps


def print_summary(title, ledger, steps):
    launches, waits = ledger.launches.total(), ledger.waits.total()
    up_mb, down_mb = (ledger.bytes[kind] / 1e6 for kind in COPIES)
    device_mb = ledger.bytes.total() / 1e6 - up_mb - down_mb
    host_ms = (launches * LAUNCH_US + waits * WAIT_US) / 1e3
    print(f"\n{title}")
    for table in sorted({table for table, _ in steps}):
        tiles = [count for shape, count in steps if shape == table]
        print(f"  {len(tiles)} steps on {np.mean(tiles):.0f} of {np.prod(table)} tiles")
    print(f"  device memory  {device_mb:7.0f} MB   about {device_mb / MEMORY_GB_S:.1f} ms")
    print(f"  upload         {up_mb:7.1f} MB   about {up_mb / BUS_GB_S:.1f} ms")
    print(f"  download       {down_mb:7.1f} MB   about {down_mb / BUS_GB_S:.1f} ms")
    print(f"  {launches} launches and {waits} waits   about {host_ms:.1f} ms of the host")


def main():
    instrument, cupy = load_instrument("darkfield"), StrictCupy()
    imager = Imager(instrument, make_specimen("worms", instrument))
    frames = [imager.frame(n, n / instrument.frame_rate_fps) for n in range(FRAMES)]
    with patch("gapless.recon.backends._find_gpus", lambda: (cupy, 1)):
        solver = Reconstructor(instrument, backend="cuda")
    solver.background = np.zeros(instrument.frame_shape, np.float32)  # it costs what any other does
    for frame in frames[:-2]:
        solver.preview(frame)
    preview = count(lambda: solver.preview(frames[-2]), cupy)
    print_summary("Preview, from the previous frame", *preview)
    ledger, steps = count(lambda: solver.reconstruct(frames[-1]), cupy)
    print_summary("Full resolution, from the previous frame", ledger, steps)
    for kind, moved in ledger.bytes.most_common():
        print(f"    {kind:17}{moved / 1e6:8.1f} MB {ledger.launches[kind]:5} launches")


if __name__ == "__main__":
    main()
