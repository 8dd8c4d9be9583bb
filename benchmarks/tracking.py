"""How well, how fast and in how much memory animals are tracked.

python benchmarks/tracking.py
python benchmarks/tracking.py scaling
python benchmarks/tracking.py memory
"""

import argparse
import statistics
import sys
import tempfile
import time
import tracemalloc
from concurrent.futures import ThreadPoolExecutor, wait
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import psutil

from gapless.app.pipelines.benchmark import pass_seconds
from gapless.app.pipelines.reconstruct import reconstruct
from gapless.app.pipelines.simulate import simulate
from gapless.app.pipelines.track import track
from gapless.drivers.simulation import make_specimen, truth_image
from gapless.optics import field_grid, load_instrument
from gapless.storage import ReconstructedFrame
from gapless.tracking import LiveTracker, Results, load_results, track_reconstruction
from gapless.tracking.linking.identity import PossibleSwitch

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from support.videos import Video, beside_truth, crawler, worms


def show(name, value):
    print(f"{name:58}{value}", flush=True)


def timed(function, *arguments, **options):
    start = time.perf_counter()
    return function(*arguments, **options), time.perf_counter() - start


def live():
    instrument = load_instrument()
    specimen, grid = make_specimen("worms", instrument), field_grid(instrument).coarser(8)
    tracker, counts, seconds = LiveTracker(), [], []
    for number in range(40):
        frame = ReconstructedFrame(truth_image(specimen, number / 5, grid), number, number / 5)
        rows, elapsed_s = timed(tracker.update, frame)
        counts.append(len(rows))
        seconds.append(elapsed_s)
    update_s = statistics.median(seconds)
    show(
        "live update, 60 worms", f"{update_s * 1e3:.0f} ms, {update_s / pass_seconds():.2f} passes"
    )
    show(
        "  fewest followed, and IDs given",
        f"{min(counts)}, {tracker.tails(60).particle.nunique()}",
    )


def recorded(folder, backend, frames=80):
    instrument = load_instrument().with_array(3, 3).replace(frame_rate_fps=10)
    raw, whole, short = (folder / f"{name}.ome.zarr" for name in ("raw", "whole", "short"))
    specimen = simulate(raw, frames=frames, seed=1, instrument=instrument)
    reconstruct(raw, short, frames=slice(0, frames // 4), background="none", backend=backend)
    track(short, folder / "compiled")
    _, solving_s = timed(reconstruct, raw, whole, background="none", backend=backend)
    results, tracking_s = timed(track, whole, folder / "results")
    rows = beside_truth(results.tracks, specimen)
    show(f"{frames} frames of {len(specimen.animals)} worms: tracks", len(results.summary))
    near = (rows["error_um"] < rows["true_length_um"] / 4).sum()
    show("  positions right, with the right ID", f"{near / frames / len(specimen.animals):.1%}")
    alone = rows[rows["state"] == "seen"]
    for name, truth in (
        ("length_um", "true_length_um"),
        ("speed_um_s", "true_speed_um_s"),
        ("signed_speed_um_s", "true_forward_um_s"),
    ):
        means = alone.dropna(subset=name).groupby("particle")[[name, truth]].mean()
        show(
            f"  {name}, worst animal's error", f"{(means[name] / means[truth] - 1).abs().max():.1%}"
        )
    miss_um = np.hypot(
        alone.head_y_um - alone.true_head_y_um, alone.head_x_um - alone.true_head_x_um
    )
    show("  head right outside contacts", f"{(miss_um < alone['true_length_um'] / 10).mean():.1%}")
    show("  time to track over time to reconstruct", f"{tracking_s / solving_s:.2f}")
    for path, count in ((short, frames // 4), (whole, frames)):
        tracemalloc.start()
        track(path, folder / f"memory{count}")
        show(
            f"  peak memory of {count} frames", f"{tracemalloc.get_traced_memory()[1] / 1e6:.1f} MB"
        )
        tracemalloc.stop()


class Loop(Video):
    """The same few seconds over and over, forwards and then backwards, drawn only once."""

    def __init__(self, clip, frames):
        super().__init__(clip.specimen, np.arange(frames) * clip.times_s[1])
        self._clip = clip

    def read(self, index, level=0):
        last = len(self._clip) - 1
        return self._clip.read(last - abs(index % (2 * last) - last))


def cpu_seconds(function):
    start = time.process_time()
    return function(), time.process_time() - start


def scaling(frames=500):
    """Two pairs of worms that cross every 5 s, with a possible ID switch for each crossing."""
    pairs = [
        (crawler((y, -700), 0, speed_um_s=280), crawler((y - 700, 0), 90, speed_um_s=280))
        for y in (-1200, 1200)
    ]
    clip = Video(worms(*pairs[0], *pairs[1]), np.arange(26) / 5, pixel_um=12.7)
    track_reconstruction(clip)
    costs = []
    for count in (frames, 10 * frames):
        results, tracking_s = cpu_seconds(partial(track_reconstruction, Loop(clip, count)))
        doubts = [
            PossibleSwitch(f, f / 5, p, p ^ 1, 0, 0, "contact", 0.5)
            for f in range(12, count, 25)
            for p in (0, 2)
        ]
        results = Results(replace(results._automatic, switches=tuple(doubts)))

        def correct(results=results):
            results.flip(0)
            return results.tracks, results.summary, results.doubtful_joins

        correct()
        costs.append((tracking_s, min(cpu_seconds(correct)[1] for _ in range(5))))
    for name, (short_s, long_s) in zip(
        ("tracking", "one correction"), np.transpose(costs), strict=True
    ):
        show(
            f"{name}: CPU for {frames} and {10 * frames} frames",
            f"{short_s:.3g} s, {long_s:.3g} s: {long_s / short_s:.1f} times",
        )


def memory():
    """Memory that cannot be paged out, from tracking to the saved tables and back (Linux).

    A part grows with the longest track, and a part with all rows, so it takes three runs.
    """
    terms, peaks = [], []
    for animals, frames in ((20, 2500), (20, 7500), (60, 7500)):
        places = [(1500 * (k // 8 - 3.5), 1500 * (k % 8 - 3.5)) for k in range(animals)]
        plate = worms(*(crawler(place, 37 * k) for k, place in enumerate(places)))
        clip = Video(plate, np.arange(20) / 10, pixel_um=12.7, reach_um=6600)
        track_reconstruction(clip)
        with tempfile.TemporaryDirectory() as folder, ThreadPoolExecutor(1) as pool:
            work, peak = pool.submit(track_save_and_open, Loop(clip, frames), folder), 0
            while not wait([work], 0.005).done:
                used = psutil.Process().memory_info()
                peak = max(peak, used.rss - used.shared)
        terms.append((1, frames, work.result()))
        peaks.append(peak)
        show(f"peak memory for {work.result()} rows in {frames} frames", f"{peak / 1e6:.0f} MB")
    costs = np.linalg.solve(terms, peaks).clip(0)
    show(
        "  for each frame, and each row",
        "{:.0f} and {:.0f} bytes".format(*costs[1:]),
    )
    hour = costs @ (1, 36_000, 400 * 36_000)
    show("  extrapolated to an hour of 400 animals at 10 fps", f"{hour / 1e9:.2f} GB")


def track_save_and_open(video, folder):
    track_reconstruction(video).save(folder)
    results = load_results(folder)
    return min(len(results.tracks), len(results.midlines))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("only", nargs="?", choices=["scaling", "memory"])
    parser.add_argument("--backend", default="cpu")
    arguments = parser.parse_args()
    if arguments.only:
        globals()[arguments.only]()
    else:
        live()
        with tempfile.TemporaryDirectory() as scratch:
            recorded(Path(scratch), arguments.backend)
