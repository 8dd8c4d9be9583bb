"""Make the screenshots and the figure in docs/images, from the simulator.

    xvfb-run -a -s "-screen 0 1366x768x24" python scripts/screenshots.py

The screenshots show the live rates, so run it on a machine that is otherwise idle.
"""

import argparse
import tempfile
import time
from contextlib import closing
from pathlib import Path

from gapless.app.export import export
from gapless.app.gui.review.animal_view import CURVATURE
from gapless.app.gui.window import Window
from gapless.app.live.session import LiveSession
from gapless.app.live.setup import Setup
from gapless.app.pipelines.analyze import analyze
from gapless.app.pipelines.plates import State
from gapless.app.pipelines.simulate import simulate
from gapless.app.review.analysis import AnalysisRequest
from gapless.optics import load_instrument


def run_for(window: Window, seconds: float) -> None:
    end_s = time.monotonic() + seconds
    window.run(lambda: time.monotonic() > end_s)


def live_modes(instrument: str, folder: Path) -> None:
    session = LiveSession(Setup(instrument, backend="cpu"))
    with closing(Window(session, remember=False)) as window:
        panel = window.panel
        panel.live.recording.folder.line_edit.value = "~/gapless"
        panel.live.start.click()
        window.run(lambda: session.is_up and session.meter.elapsed_s > 12)
        window.save_screenshot(folder / "operate.png")

        marks = panel.canvas.scene.marks
        apart_um = abs(marks.points_um[:, None] - marks.points_um).max(axis=2)
        neighbours = (apart_um < 2000).sum(axis=1)
        middling = neighbours.argsort()[2 * len(neighbours) // 3]
        panel.live.preview.chosen = int(marks.particles[middling])
        panel.show_page(panel.live.preview)
        panel.canvas.look_at(*marks.points_um[middling], side_um=5000)
        run_for(window, 8)
        window.save_screenshot(folder / "preview.png")


def review_mode(instrument: str, folder: Path) -> None:
    with tempfile.TemporaryDirectory() as scratch:
        raw, results = Path(scratch, "worms.ome.zarr"), Path(scratch, "worms-results")
        simulate(raw, instrument=instrument, frames=32, frame_rate_fps=4, flashes_s=[3])
        analyze(raw, results, calibrate=False, backend="cpu")
        export(results, folder / "figure.png", figure="panels", size_px=700, overwrite=True)
        with closing(Window(remember=False)) as window:
            review = window.panel.review
            window.panel.open(results)
            window.settle()
            review.playback.strip.setValue(20)
            window.settle()
            marks = window.panel.canvas.scene.marks
            apart_um = abs(marks.points_um[:, None] - marks.points_um).max(axis=2)
            busiest = (apart_um < 1500).sum(axis=1).argmax()
            review.playback.strip.chosen.emit(int(marks.particles[busiest]))
            review.animal.measure.value = CURVATURE
            window.panel.canvas.look_at(*marks.points_um[busiest], side_um=4000)
            window.settle()
            window.save_screenshot(folder / "review.png")


def plates_mode(instrument: str, folder: Path) -> None:
    """Small plates, of which the third is being analysed."""
    small = load_instrument(instrument).with_array(2, 2).with_binning(8)
    with tempfile.TemporaryDirectory() as scratch, closing(Window(remember=False)) as window:
        (day := Path(scratch, "monday")).mkdir()
        for seed, strain in enumerate(3 * ["N2"] + 3 * ["lite-1"]):
            simulate(
                day / f"plate-{seed + 1}.ome.zarr", instrument=small, frames=12, frame_rate_fps=4,
                seed=seed, flashes_s=[1], notes={"strain": strain, "condition": "fed"},
            )  # fmt: skip
        panel, session = window.panel, window.panel.review.session
        session.request = AnalysisRequest(calibrate=False, backend="cpu")
        panel.open(day)
        window.settle()
        panel.plates.analyse.click()
        window.run(lambda: session.plates.plates[0].state == State.DONE)
        session.open(session.plates.plates[0].results)
        window.run(lambda: session.plates.plates[1].state == State.DONE and panel.canvas.scene)
        run_for(window, 1)
        window.save_screenshot(folder / "plates.png")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--instrument", default="darkfield")
    parser.add_argument("--folder", type=Path, default=Path(__file__).parents[1] / "docs/images")
    parser.add_argument("--only", choices=["live", "review", "plates"])
    options = parser.parse_args()
    options.folder.mkdir(parents=True, exist_ok=True)
    for name, take in {"live": live_modes, "review": review_mode, "plates": plates_mode}.items():
        if options.only in (None, name):
            take(options.instrument, options.folder)
