"""The live window on the default 8×6 simulator: its rates, and with --minutes its memory.

export OPENBLAS_NUM_THREADS=1  # as the gapless command does
xvfb-run -a -s "-screen 0 1366x768x24" python benchmarks/live.py [--minutes 10]
"""

import argparse
import time
from contextlib import closing

import numpy as np
import psutil

from gapless.app.gui.window import Window
from gapless.app.live.session import LiveSession
from gapless.app.live.setup import Setup


def measure(window: Window, name: str, seconds: float) -> float:
    """Print a row for the next `seconds`, and return the memory in use by then, in MB."""
    session = window.panel.live.session
    session.restart_figures()
    start_cpu_s = time.process_time()
    window.run(lambda: session.meter.elapsed_s >= seconds)
    figures, memory_mb = session.figures(), psutil.Process().memory_info().rss / 1e6
    cpu_s = time.process_time() - start_cpu_s
    print(
        f"{name:22} {figures['acquired_fps']:9.1f} {figures['frames_lost']:5} "
        f"{figures['preview_fps']:9.1f} {figures['latency_ms']:11.0f} {figures['tracks']:7} "
        f"{cpu_s / figures['seconds']:6.2f} {memory_mb:10.0f}",
        flush=True,
    )
    return memory_mb


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--minutes", type=int, default=0, help="watch the memory for this long")
    minutes = parser.parse_args().minutes
    session = LiveSession(Setup())
    with closing(Window(session, remember=False)) as window:
        panel = window.panel
        panel.live.start.click()
        window.run(lambda: session.raise_faults() or session.is_up)
        print(f"{'':22}  acquired  lost previewed  latency ms  tracks  cores  memory MB")
        if minutes:
            memory_mb = [measure(window, f"minute {n + 1}", 60) for n in range(minutes)]
            if minutes > 3:  # the tracker's two minutes of history are full by then
                slope = np.polyfit(range(minutes - 2), memory_mb[2:], 1)[0]
                print(f"From the third minute on, memory changes by {slope:+.1f} MB a minute.")
            return
        measure(window, "whole field", 30)
        marks = panel.stage.scene.marks
        panel.live.preview.chosen = int(marks.particles[0])
        panel.stage.look_at(*marks.points_um[0], side_um=3000)
        measure(window, "(refinement starts)", 5)
        measure(window, "3 mm, with a close-up", 10)


if __name__ == "__main__":
    main()
