"""Make the screenshots of the three modes in docs/images, from the simulator.

    xvfb-run -a -s "-screen 0 1366x768x24" python scripts/screenshots.py

The screenshots show the live rates, so run it on a machine that is otherwise idle.
"""

import argparse
import tempfile
import time
from contextlib import closing
from pathlib import Path

from gapless.app.gui.review.animal_view import CURVATURE
from gapless.app.gui.window import Window
from gapless.app.live.session import LiveSession
from gapless.app.live.setup import Setup
from gapless.app.pipelines.analyze import analyze
from gapless.app.pipelines.simulate import simulate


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
        with closing(Window(remember=False)) as window:
            review = window.panel.review
            window.panel.open(results)
            window.settle()
            review.timeline.slider.setValue(26)
            review.table.selectRow(review.table.rowCount() // 2)
            review.animal.measure.value = CURVATURE
            window.settle()
            scene = window.panel.canvas.scene
            position_um = scene.marks.position_um(review.session.opened.chosen)
            window.panel.canvas.look_at(*position_um, side_um=7000)
            window.settle()
            window.save_screenshot(folder / "review.png")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--instrument", default="darkfield")
    parser.add_argument("--folder", type=Path, default=Path(__file__).parents[1] / "docs/images")
    parser.add_argument("--only", choices=["live", "review"])
    options = parser.parse_args()
    options.folder.mkdir(parents=True, exist_ok=True)
    if options.only != "review":
        live_modes(options.instrument, options.folder)
    if options.only != "live":
        review_mode(options.instrument, options.folder)
