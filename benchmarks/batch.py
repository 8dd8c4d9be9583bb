"""What reading and writing a frame cost, and how a run grows with its video.

python benchmarks/batch.py [files] [background] [length] [cluster] [--backend B]

With no argument it runs all four.
"""

import argparse
import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import psutil

import gapless
from gapless.app.pipelines.benchmark import pass_seconds
from gapless.drivers.simulation import Imager, make_specimen, pillars
from gapless.optics import Array, Doe, Instrument, Sensor
from gapless.recon import Reconstructor
from gapless.recon.background import RunningBackground
from gapless.storage import Frame, ReconstructionWriter, RecordingWriter

SHORT_FRAMES = 15
CLUSTER_FRAMES = 320  # long enough for runs of the full length
REPEATS = 15


def files():
    """The processor's time, which competes with the solver's although it is on other threads."""
    instrument, unit_s = gapless.load_instrument(), pass_seconds()
    frame = Imager(instrument, make_specimen("worms", instrument)).frame()
    solved = Reconstructor(instrument, backend=OPTIONS.backend).reconstruct(frame)

    def report(name, step):
        times_s = []
        for index in range(REPEATS):
            start_s = time.process_time()
            step(index)
            times_s.append(time.process_time() - start_s)
        median_s = statistics.median(times_s)
        print(f"{name:36} {1e3 * median_s:4.0f} ms, {median_s / unit_s:.2f} passes of one core")

    with tempfile.TemporaryDirectory() as name:
        for kind in ("lossless", "sparse"):
            with RecordingWriter(Path(name, kind), instrument, sparse=kind == "sparse") as writer:
                writer.append(frame)
            with gapless.open_recording(Path(name, kind)) as recording:
                report(f"reading a {kind} frame, 8×6", lambda _, read=recording.read: read(0))
        numbers = range(REPEATS)
        writer = ReconstructionWriter.create(Path(name, "out"), instrument, numbers, numbers)
        report("writing 60 worms with the pyramid", lambda index: writer.write(index, solved))


def running_background():
    instrument = gapless.load_instrument()
    imager = Imager(instrument, make_specimen("worms", instrument))
    frames, running = [imager.frame(n, n).pixels for n in range(7)], RunningBackground(instrument)
    RunningBackground(instrument).update(Frame(frames[0]))  # compiles
    start = time.process_time()
    for number in range(600):
        running.update(Frame(frames[number // 15 % 7], number, number / 30))
    print(f"running background, 8×6: {(time.process_time() - start) / 20:.1%} of a core")


def run(source, out):
    """The seconds and the most resident megabytes of ``gapless reconstruct``."""
    start, peak = time.perf_counter(), 0
    command = [sys.executable, "-m", "gapless", "reconstruct", source, out]
    command += ["--backend", OPTIONS.backend]
    process = psutil.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    while process.poll() is None:
        peak = max(peak, process.memory_info().rss)
        time.sleep(0.02)
    if process.returncode:
        raise RuntimeError(f"{command} failed")
    return time.perf_counter() - start, peak / 1e6


def length():
    instrument = gapless.load_instrument().with_array(3, 3)
    chip = make_specimen("worms", instrument).among(pillars(instrument))
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        # At one frame a second, even the short video gets a background.
        for frames in (SHORT_FRAMES, 10 * SHORT_FRAMES):
            gapless.simulate(
                folder / f"raw{frames}", specimen=chip, frames=frames, instrument=instrument,
                frame_rate_fps=1,
            )  # fmt: skip
        gapless.reconstruct(
            folder / f"raw{SHORT_FRAMES}", folder / "compiled", frames=":2", backend=OPTIONS.backend
        )
        short, long = (
            run(folder / f"raw{frames}", folder / f"out{frames}")
            for frames in (SHORT_FRAMES, 10 * SHORT_FRAMES)
        )
    print("3×3 with pillars   seconds   peak MB")
    print(f"{SHORT_FRAMES:4} frames {short[0]:14.1f} {short[1]:9.0f}")
    print(f"{10 * SHORT_FRAMES:4} frames {long[0]:14.1f} {long[1]:9.0f}")
    print(f"ratio {long[0] / short[0]:20.2f} {long[1] / short[1]:9.2f}")


def cluster():
    """On one tiny sensor, so that the solver's work hides no cost that grows faster."""
    from distributed import LocalCluster

    instrument = Instrument(
        array=Array(rows=1, columns=1, pitch_um=200),
        sensor=Sensor(height_px=128, width_px=128),
        doe=Doe(spots_um=[(0, 0)], weights=[1]),
    )
    pixels, looks, stat = np.full(instrument.frame_shape, 4, np.uint8), [0], os.stat

    def counting_stat(*arguments, **options):
        looks[0] += 1
        return stat(*arguments, **options)

    # The worker is a thread of this process, so that its time and its looks at files count.
    loopback = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": None}
    costs = []
    with (
        tempfile.TemporaryDirectory() as name,
        LocalCluster(n_workers=1, threads_per_worker=1, processes=False, **loopback) as workers,
    ):
        for frames in (8, CLUSTER_FRAMES, 10 * CLUSTER_FRAMES):  # the first compiles
            raw, out = Path(name, f"raw{frames}"), Path(name, f"out{frames}")
            with RecordingWriter(raw, instrument) as writer:
                for number in range(frames):
                    writer.submit(Frame(pixels, number, number / instrument.frame_rate_fps))
            start_s, looks[0], os.stat = time.process_time(), 0, counting_stat
            gapless.reconstruct(
                raw,
                out,
                background="none",
                scheduler=workers.scheduler_address,
                backend=OPTIONS.backend,
            )
            os.stat = stat
            costs.append((frames, time.process_time() - start_s, looks[0]))
    print("on a cluster   processor seconds   looks at files")
    for frames, seconds, count in costs[1:]:
        print(f"{frames:5} frames {seconds:19.1f} {count:16}")
    print(f"ratio {costs[2][1] / costs[1][1]:26.2f} {costs[2][2] / costs[1][2]:16.2f}")


if __name__ == "__main__":
    parts = {"files": files, "background": running_background, "length": length, "cluster": cluster}
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("parts", nargs="*", default=parts)
    parser.add_argument("--backend", default="cpu")
    OPTIONS = parser.parse_args()
    for part in OPTIONS.parts:
        parts[part]()
