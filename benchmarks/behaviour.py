"""How well heads, motion states and bends are measured.

    python benchmarks/behaviour.py escapes [--seed N] [--keep FOLDER]
    python benchmarks/behaviour.py bends
    python benchmarks/behaviour.py midlines FILE.wcon
    python benchmarks/behaviour.py overlay RESULTS SHEET.png

`midlines` paints bodies on one real worm's tracked midlines, such as the example of
github.com/openworm/movement_cloud. `overlay` draws the midlines of any results over their images.
"""

import argparse
import json
import sys
import tempfile
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy import ndimage, signal

import gapless
from gapless.drivers.simulation import make_specimen
from gapless.tracking import track_reconstruction

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from support.videos import Painted, Video, beside_truth, heads_right, true_results

INSTRUMENT, ANIMALS = gapless.load_instrument().with_array(4, 3), 15  # a whole plate's density


def show(name, value):
    print(f"{name:58}{value}", flush=True)


def filmed(folder, name, seconds, fps, seed, flashes_s=()):
    """Animals simulated, reconstructed and tracked, unless `folder` has their images."""
    specimen = make_specimen(name, INSTRUMENT, seed=seed, count=ANIMALS)
    for t_s in flashes_s:
        specimen.startle(t_s)
    if not (path := folder / f"{name}-{fps}-{seed}.ome.zarr").exists():
        raw, frames = folder / "raw.ome.zarr", round(seconds * fps)
        options = {"instrument": INSTRUMENT, "frames": frames, "frame_rate_fps": fps, "seed": seed}
        gapless.simulate(raw, specimen=specimen, overwrite=True, **options)
        gapless.reconstruct(raw, path, background="none", backend=arguments.backend)
    return specimen, track_reconstruction(gapless.open_reconstruction(path))


def escapes(folder, first_seed):
    right, frames = [], 0
    for seed, fps in enumerate([5, 10, 15, 30], first_seed):
        flash_s = np.random.default_rng(seed).uniform(0.5, 4)
        specimen, results = filmed(folder, "foragers", 12, fps, seed, [flash_s])
        found = heads_right(results, specimen)
        these = [found[animal] for animal in range(ANIMALS) if found[animal]]
        right += these
        frames += ANIMALS * len(results.numbers)
        shares = " ".join(f"{np.mean(each):.2f}" for each in these)
        show(f"  seed {seed} at {fps} fps: {len(results.summary)} tracks", shares)
    every = np.concatenate(right)
    show(f"of {4 * ANIMALS} animals, with a midline at all", len(right))
    show("frames with a midline", f"{len(every) / frames:.1%}")
    show("  of those, with the head right", f"{every.mean():.2%}")
    show("  in the worst animal", f"{min(map(np.mean, right)):.1%}")


def bends(folder, first_seed):
    for name, seconds, fps in (("worms", 12, 5), ("foragers", 12, 5), ("swimmers", 4, 15)):
        specimen, results = filmed(folder, name, seconds, fps, first_seed + 100)
        rows = beside_truth(results.tracks, specimen).query("true_bend_frequency_hz > 0")
        true = rows.groupby("particle")["true_bend_frequency_hz"].median()
        errors = results.summary.set_index("particle")["bend_frequency_hz"][true.index] / true - 1
        show(f"bend frequency of {name}, each one's error", " ".join(f"{e:+.0%}" for e in errors))
    crawling = [(name, seconds, 5) for name in ("worms", "foragers") for seconds in (6, 15, 30)]
    for name, seconds, fps in (*crawling, ("swimmers", 4, 15)):
        specimen = make_specimen(name, gapless.load_instrument(), seed=first_seed + 100)
        times_s = np.arange(seconds * fps) / fps
        true = np.array([specimen.truth(t_s)["bend_frequency_hz"] for t_s in times_s])
        found = true_results(specimen, times_s).summary["bend_frequency_hz"].to_numpy()
        errors = np.abs(found / np.nanmedian(np.where(true > 0, true, np.nan), axis=0) - 1)
        show(f"  worst of 60 {name} in {seconds} s, true midlines", f"{np.nanmax(errors):.0%}")
        show("    left empty", np.isnan(errors).sum())


def read_wcon(path):
    (record,) = np.ravel(json.loads(path.read_bytes())["data"])
    return np.array(record["t"]), np.stack([np.array(record[a], float) for a in "yx"], axis=-1)


def midlines(path):
    """The reference is worked out from the file's own midlines, by other methods than ours."""
    times_s, lines = read_wcon(path)
    lines -= np.nanmean(lines, axis=(0, 1))
    known, step_s = np.isfinite(lines).all(axis=(1, 2)), np.mean(np.diff(times_s))
    length_um = np.nanmedian(np.linalg.norm(np.diff(lines, axis=1), axis=2).sum(axis=1))
    middle = lines[:, len(lines[0]) // 3 : -len(lines[0]) // 3] @ (1j, 1)
    middle = np.array([np.interp(times_s, times_s[known], point[known]) for point in middle.T]).T
    tangents = -np.gradient(middle, axis=1)
    along = (np.gradient(middle, step_s, axis=0) * np.abs(tangents) / tangents).real.mean(axis=1)
    speeds = ndimage.uniform_filter1d(along, round(0.5 / step_s)) / length_um
    states = np.select(
        [speeds > 0.05, speeds < -0.05, abs(speeds) < 0.025], ["forward", "backward", "paused"], ""
    )
    bend = np.angle(tangents[:, -1] / tangents[:, 0])
    rates_hz, power = signal.periodogram(bend, 1 / step_s, nfft=1 << 14)
    show(
        "the midlines' own bend frequency, by their spectrum", f"{rates_hz[power.argmax()]:.3f} Hz"
    )
    for every, alike_ends in ((1, False), (5, False), (2, True)):
        specimen = Painted(times_s, lines[:, None], length_um / 14, alike_ends=alike_ends)
        reach_um, numbers = np.nanmax(np.abs(lines)) + 200, np.arange(0, len(times_s), every)
        video = Video(specimen, times_s[numbers], reach_um=reach_um, numbers=numbers)
        results = track_reconstruction(video)
        tracks = results.tracks[
            known[results.tracks["frame"]] & (states[results.tracks["frame"]] != "")
        ]
        name = f"{1 / step_s / every:.0f} fps" + ", with both ends alike" * alike_ends
        show(f"{name}: tracks", len(results.summary))
        show("  head right", f"{np.mean(heads_right(results, specimen)[0]):.1%}")
        show("  same state", f"{np.mean(tracks['motion'] == states[tracks['frame']]):.1%}")
        show("  bend frequency", f"{results.tracks['bend_frequency_hz'].median():.3f} Hz")


def overlay(folder, sheet):
    results = gapless.load_results(folder)
    tracks, images = results.tracks, results.open_images()
    figure = Figure(figsize=(16, 9.6))
    spacing = {"left": 0, "right": 1, "bottom": 0, "top": 1, "wspace": 0, "hspace": 0}
    panels = figure.subplots(6, 10, gridspec_kw=spacing).ravel()
    grid = images.grids[0]
    reach = round(0.6 * results.summary["length_um"].median() / grid.pixel_um)
    for axes, row in zip(panels, np.linspace(0, len(tracks) - 1, 60, dtype=int), strict=True):
        image = images.read(np.searchsorted(images.numbers, tracks["frame"][row])).image
        corner = grid.to_pixels(tracks.loc[row, ["y_um", "x_um"]]).astype(int) - reach
        y, x = (grid.to_pixels(results.midlines[row]) - corner).T
        axes.imshow(image.crop(*corner, 2 * reach, 2 * reach), cmap="gray")
        axes.plot(x, y, "-o", color="red", lw=1, markersize=4, markevery=[0])
        axes.text(2, 2, f"{tracks['frame'][row]} {tracks['motion'][row]}", va="top", color="c")
        axes.set_axis_off()
    figure.savefig(sheet)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=["escapes", "bends", "midlines", "overlay"])
    parser.add_argument("paths", type=Path, nargs="*")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--keep", type=Path, help="Keep the reconstructions here, and reuse them.")
    parser.add_argument("--backend", default="cpu")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        simulated = (arguments.keep or Path(scratch), arguments.seed)
        globals()[arguments.what](*(arguments.paths or simulated))
