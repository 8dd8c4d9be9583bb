"""What reading and writing a full-size frame costs, and what sparse recording saves and loses.

python benchmarks/storage.py [FOLDER] [--backend B]
"""

import argparse
import tempfile
import time
from pathlib import Path

import h5py
import numpy as np
import tifffile

from gapless.app.pipelines.benchmark import pass_seconds
from gapless.drivers.simulation import Imager, make_specimen, nrmse, truth_image
from gapless.optics import Instrument
from gapless.recon import Reconstructor
from gapless.storage import (
    Frame,
    ReconstructionWriter,
    RecordingWriter,
    open_reconstruction,
    open_recording,
)

INSTRUMENT = Instrument()
RECORDED_FRAMES = 120
REPEATS = 7


def cpu_seconds(action):
    """The median over calls, after one that warms the caches. All threads count."""
    action()
    times = []
    for _ in range(REPEATS):
        start = time.process_time()
        action()
        times.append(time.process_time() - start)
    return float(np.median(times))


def record(path, frames, sparse):
    """Frames a second that are committed to the disk, and the bytes and CPU seconds of each."""
    with RecordingWriter(path, INSTRUMENT, sparse=sparse) as writer:
        start, cpu_start = time.perf_counter(), time.process_time()
        for number in range(RECORDED_FRAMES):
            writer.submit(Frame(frames[number % len(frames)].pixels, number, number / 120))
    seconds, cpu_s = time.perf_counter() - start, time.process_time() - cpu_start
    size = sum(file.stat().st_size for file in path.rglob("*") if file.is_file())
    return RECORDED_FRAMES / seconds, size / RECORDED_FRAMES, cpu_s / RECORDED_FRAMES


def write_foreign_files(folder, pixels):
    """The frame as MCAM netCDF and as TIFF, in 8 bits and as 12 bits in 16."""
    rounding = np.random.default_rng(0).integers(16, size=pixels.shape, dtype=np.uint16)
    paths = {}
    for bits, counts in ((8, pixels), (16, pixels.astype(np.uint16) * 16 + rounding)):
        nc, tif = folder / f"{bits}.nc", folder / f"{bits}.ome.tif"
        with h5py.File(nc, "w") as file:
            file["images"] = counts[None, ..., ::-1, ::-1]
        tifffile.imwrite(tif, counts.reshape(-1, *counts.shape[2:]), metadata={"axes": "CYX"})
        paths |= {f"MCAM netCDF, {bits} bits": nc, f"OME-TIFF, {bits} bits": tif}
    return paths


def main(folder, backend):
    pass_s = pass_seconds()
    specimen = make_specimen("worms", INSTRUMENT)
    imager = Imager(INSTRUMENT, specimen)
    frames = [imager.frame(n, n / 2) for n in range(3)]
    print(f"60 worms on 8×6 sensors; one pass is {1000 * pass_s:.0f} ms\n")

    print(f"{'Recording':<28}{'frames/s':>10}{'MB/frame':>10}{'CPU passes':>12}")
    paths, sizes = {}, []
    for name in ("lossless", "sparse"):
        paths[name] = folder / f"{name}.ome.zarr"
        rate_fps, size, cpu_s = record(paths[name], frames, name == "sparse")
        sizes.append(size)
        print(f"{name:<28}{rate_fps:>10.0f}{size / 1e6:>10.2f}{cpu_s / pass_s:>12.2f}")
    print(f"sparse is {sizes[0] / sizes[1]:.1f} times smaller\n")

    copy = np.empty_like(frames[0].pixels)
    copy_s = cpu_seconds(lambda: np.copyto(copy, frames[0].pixels))
    print(f"{'Reading a frame':<28}{'CPU passes':>10}{'copies':>10}{'nrmse':>12}")
    for name, path in (write_foreign_files(folder, frames[0].pixels) | paths).items():
        with open_recording(path) as recording:
            read_s = cpu_seconds(lambda: recording.read(0))
            solved = Reconstructor(INSTRUMENT, backend=backend).reconstruct(recording.read(0))
        error = nrmse(solved.image, truth_image(specimen, 0, solved.image.grid))
        print(f"{name:<28}{read_s / pass_s:>10.2f}{read_s / copy_s:>10.1f}{error:>12.4f}")

    numbers = np.arange(1800)
    writer = ReconstructionWriter.create(folder / "recon", INSTRUMENT, numbers, numbers / 120)
    stored, image = open_reconstruction(writer.path), solved.image
    top, left = image.places[len(image.places) // 2] * image.tile_size
    screen = np.s_[0, top : top + 768, left : left + 1366]
    print(f"\n{f'Reconstruction, {len(image.places)} tiles':<40}{'CPU passes':>10}")
    for name, action in {
        "write a frame, all levels": lambda: writer.write(0, solved),
        "read it as tiles": lambda: stored.read(0),
        "read it 8× coarser": lambda: stored.read(0, 3),
        "read 1366×768 at full resolution": lambda: np.asarray(stored.levels()[0][screen]),
        "open 1800 frames": lambda: open_reconstruction(writer.path),
    }.items():
        print(f"{name:<40}{cpu_seconds(action) / pass_s:>10.2f}")
    shards = list(writer.path.glob("*/c.*"))
    print(f"a frame takes {sum(shard.stat().st_size for shard in shards) / 1e6:.1f} MB")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("folder", nargs="?", help="on the disk to measure; default: temporary")
    parser.add_argument("--backend", default="cpu")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory(dir=options.folder) as scratch:
        main(Path(scratch), options.backend)
