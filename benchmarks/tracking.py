"""How well, how fast and in how much memory animals are tracked.

    python benchmarks/tracking.py
    python benchmarks/tracking.py --footage FOLDER --pixel-um 11 --fps 15 --sheet sheet.png

The second form takes a folder of brightfield PNG frames of one worm, such as the sample of
github.com/iteal/wormpose_data, and draws the midlines over them.
"""

import argparse
import statistics
import sys
import tempfile
import time
import tracemalloc
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from measure import pass_seconds
from PIL import Image
from scipy import ndimage

from gapless.app.pipelines.reconstruct import reconstruct
from gapless.app.pipelines.simulate import simulate
from gapless.app.pipelines.track import track
from gapless.drivers.simulation import make_specimen, truth_image
from gapless.optics import Grid, field_grid, load_instrument
from gapless.storage import ReconstructedFrame, TiledImage
from gapless.tracking import LiveTracker, track_reconstruction

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from support.videos import Video, beside_truth, worms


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
        "  fewest followed, and names given",
        f"{min(counts)}, {tracker.tails(60).particle.nunique()}",
    )


def recorded(folder, frames=80):
    instrument = load_instrument().with_array(3, 3).replace(frame_rate_fps=10)
    raw, whole, short = (folder / f"{name}.ome.zarr" for name in ("raw", "whole", "short"))
    specimen = simulate(raw, frames=frames, seed=1, instrument=instrument)
    reconstruct(raw, short, frames=slice(0, frames // 4), background="none")
    track(short, folder / "compiled")
    _, solving_s = timed(reconstruct, raw, whole, background="none")
    results, tracking_s = timed(track, whole, folder / "results")
    rows = beside_truth(results.tracks, specimen)
    show(f"{frames} frames of {len(specimen.animals)} worms: tracks", len(results.summary))
    near = (rows["error_um"] < rows["true_length_um"] / 4).sum()
    show("  positions right, with the right name", f"{near / frames / len(specimen.animals):.1%}")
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


class Footage(Video):
    """Dark-on-bright crops of any size, inverted and centred."""

    def __init__(self, folder, pixel_um, fps):
        self._paths = sorted(folder.glob("*.png"))
        super().__init__(worms(), np.arange(len(self._paths)) / fps)
        size = 2 * max(max(Image.open(path).size) for path in self._paths)
        self.grids = [Grid((size, size), (0, 0), pixel_um)]

    def _render(self, index):
        grey = np.asarray(Image.open(self._paths[index]).convert("L"), np.float32)
        shade = np.maximum(0.97 * np.median(grey) - grey, 0)
        pixels = np.zeros(self.grids[0].shape, np.float32)
        top, left = (len(pixels) / 2 - np.array(ndimage.center_of_mass(shade))).astype(int)
        pixels[top : top + shade.shape[0], left : left + shade.shape[1]] = shade
        image = TiledImage.from_dense(self.grids[0], pixels)
        return ReconstructedFrame(image, index, self.times_s[index])


def real_footage(video, sheet):
    results = track_reconstruction(video)
    tracks = results.tracks
    show("tracks, and frames with the worm", f"{len(results.summary)}, {len(tracks)}")
    show("frames flagged as coiled", f"{tracks['coiled'].mean():.1%}")
    show(
        "length's σ in the others", f"{tracks['length_um'].std() / tracks['length_um'].mean():.1%}"
    )
    if sheet:
        figure = Figure(figsize=(16, 9.6))
        spacing = {"left": 0, "right": 1, "bottom": 0, "top": 1, "wspace": 0, "hspace": 0}
        panels = figure.subplots(6, 10, gridspec_kw=spacing).ravel()
        for axes, row in zip(panels, np.linspace(0, len(tracks) - 1, 60, dtype=int), strict=True):
            image = video.read(tracks["frame"][row]).image
            y, x = image.grid.to_pixels(results.midlines[row]).T
            middle = np.array([0.25, 0.75]) * image.grid.shape[0]
            axes.imshow(image.dense(), cmap="gray")
            axes.plot(x, y, "-o", color="red", lw=1, markersize=3, markevery=[0])
            axes.set(xlim=middle, ylim=middle[::-1], xticks=[], yticks=[])
        figure.savefig(sheet)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--footage", type=Path)
    parser.add_argument("--pixel-um", type=float, default=11)
    parser.add_argument("--fps", type=float, default=15)
    parser.add_argument("--sheet", type=Path)
    arguments = parser.parse_args()
    if arguments.footage:
        real_footage(Footage(arguments.footage, arguments.pixel_um, arguments.fps), arguments.sheet)
    else:
        live()
        with tempfile.TemporaryDirectory() as scratch:
            recorded(Path(scratch))
