"""How quickly the window opens a full-size run of 1800 frames and 150 tracks, and steps in time.

    xvfb-run -a -s "-screen 0 1366x768x24" python benchmarks/review.py

Writing 1800 different frames would take many minutes, so eight are written and the others are
hard links to them. Each step still reads and decodes its frame, though from the page cache.
"""

import os
import statistics
import tempfile
import time
from contextlib import closing
from functools import partial
from pathlib import Path

import numpy as np
from qtpy.QtCore import QTimer

from gapless.app.gui.window import Window
from gapless.app.review.session import ReviewSession
from gapless.drivers.simulation import make_specimen, truth_image
from gapless.optics import Instrument, field_grid
from gapless.storage import ReconstructedFrame, ReconstructionWriter, open_reconstruction
from gapless.storage.ome_zarr import pyramid
from gapless.storage.ome_zarr.reconstruction import quality_path
from gapless.tracking import TrackingSettings
from gapless.tracking.curves import NODES
from gapless.tracking.observations import blank_rows
from gapless.tracking.results import folder
from gapless.tracking.results.automatic import Automatic

FRAMES, ANIMALS, DISTINCT, STEPS = 1800, 150, 8, 12
SIDES_UM = (None, 12000, 6000, 3000, 800)


def write_experiment(place: Path) -> Path:
    instrument, path = Instrument(), place / "reconstruction.ome.zarr"
    specimen = make_specimen("worms", instrument, count=ANIMALS)
    numbers = np.arange(FRAMES)
    times_s = numbers / instrument.frame_rate_fps
    with ReconstructionWriter.create(path, instrument, numbers, times_s) as writer:
        for index in range(DISTINCT):
            image = truth_image(specimen, times_s[index], field_grid(instrument))
            writer.write(index, ReconstructedFrame(image, index, times_s[index]))
    arrays = [
        pyramid.level_array(path, *each) for each in enumerate(open_reconstruction(path).grids)
    ]
    for index in range(DISTINCT, FRAMES):
        for file_of in (*(array.shard_path for array in arrays), lambda n: quality_path(path, n)):
            file_of(index).parent.mkdir(parents=True, exist_ok=True)
            os.link(file_of(index % DISTINCT), file_of(index))
    midlines_um = np.array([specimen.midlines(t_s, NODES) for t_s in times_s[:DISTINCT]])
    tracks = {}
    for particle in range(ANIMALS):
        rows = tracks[particle] = blank_rows(FRAMES)
        rows["frame"], rows["t_s"], rows["measured"] = numbers, times_s, True
        rows["midline_um"] = midlines_um[numbers % DISTINCT, particle]
        rows["centre_um"] = rows["midline_um"].mean(axis=1)
        rows["width_um"], rows["brightness"] = 60, 10
    automatic = Automatic(tracks, (), numbers, times_s, TrackingSettings(), instrument, path)
    folder.create(place, automatic, [], overwrite=False)
    return place


def until_on_screen(window: Window, action, is_wanted) -> tuple[float, float]:
    """Seconds, and CPU seconds, from an action until the canvas has shown a wanted scene."""
    found, canvas, screen = [], window.panel.canvas, window.panel.host.canvas

    def on_swap() -> None:
        if not found and canvas.scene and is_wanted(canvas.scene):
            found.append((time.perf_counter() - start_s, time.process_time() - start_cpu_s))

    screen.frameSwapped.connect(on_swap)
    start_s, start_cpu_s = time.perf_counter(), time.process_time()
    QTimer.singleShot(0, action)
    window.run(lambda: bool(found))
    screen.frameSwapped.disconnect(on_swap)
    return found[0]


def tracked(scene) -> bool:
    return len(scene.marks.particles) == ANIMALS


def main() -> None:
    with tempfile.TemporaryDirectory() as scratch:
        results = write_experiment(Path(scratch))
        session = ReviewSession()
        session.open_now(results)  # as `gapless review` does
        with closing(Window(review=session, remember=False)) as window:
            panel, slider = window.panel, window.panel.review.playback.strip
            to_review = partial(panel.show_page, panel.review)
            rows = {
                "open, from the window appearing": [until_on_screen(window, to_review, tracked)]
            }
            window.settle()
            last = panel.canvas.scene
            rows["open again, by File > Open"] = [
                until_on_screen(
                    window,
                    partial(panel.open, results),
                    lambda new: new is not last and tracked(new),
                )
            ]
            window.settle()
            panel.review.table.selectRow(0)
            window.settle()
            centre_um = np.median(panel.canvas.scene.marks.points_um, axis=0)
            order = iter(np.random.default_rng(0).permutation(np.arange(1, FRAMES)).tolist())
            for side_um in SIDES_UM:
                if side_um:
                    panel.canvas.look_at(*centre_um, side_um)
                window.settle()
                view = f"{side_um} µm" if side_um else "whole field"
                rows[f"step, {view}, level {panel.canvas.field.view().level}"] = [
                    until_on_screen(
                        window, lambda n=n: slider.setValue(n), lambda scene, n=n: scene.number == n
                    )
                    for n in (next(order) for _ in range(STEPS))
                ]
    print(f"{FRAMES} frames, {ANIMALS} tracks{'':8} median s   worst s   median CPU s")
    for name, times in rows.items():
        wall_s, cpu_s = zip(*times, strict=True)
        median_s, median_cpu_s = statistics.median(wall_s), statistics.median(cpu_s)
        print(f"{name:31} {median_s:8.3f} {max(wall_s):9.3f} {median_cpu_s:14.3f}")


if __name__ == "__main__":
    main()
