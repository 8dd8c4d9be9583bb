"""The live window: its rates on the default 8×6 simulator, a followed pharynx, and its memory.

export OPENBLAS_NUM_THREADS=1  # as the gapless command does
xvfb-run -a -s "-screen 0 1366x768x24" python benchmarks/live.py [--pumps [--built] | --minutes 10]
"""

import argparse
import tempfile
import threading
import time
from collections import Counter
from contextlib import closing
from pathlib import Path

import numpy as np
import psutil

from gapless.app.gui.window import Window
from gapless.app.live.meter import why_no_pump_rate
from gapless.app.live.preview import Preview
from gapless.app.live.session import LiveSession
from gapless.app.live.setup import Setup
from gapless.app.pipelines.simulate import simulate
from gapless.drivers.buffer.ring import Pixels
from gapless.drivers.simulation import Animals
from gapless.drivers.simulation.imaging.built import as_built
from gapless.drivers.simulation.repainting import Exposure, Repainter
from gapless.optics import load_instrument, save_instrument

_REPLAY_S = 5.0
_TRACE_S = 10.0
_CLICK_S = 2.0


class WatchedSession(LiveSession):
    """Also notes which of the simulator's poses each preview shows."""

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        self.poses_shown: list[int] = []
        self._poses = np.zeros(1 << 16, np.int64)  # by the frame's number
        paint, last, count = Repainter.paint, None, 0

        def noting(painter: Repainter, pixels: Pixels, exposure: Exposure, fresh: int) -> None:
            nonlocal last, count
            if self.array and fresh:
                last, count = exposure, count + (exposure is not last)
                self._poses[self.array.ring.next_number % len(self._poses)] = count
            paint(painter, pixels, exposure, fresh)

        Repainter.paint = noting  # type: ignore[method-assign,assignment]

    def shown(self, preview: Preview) -> None:
        super().shown(preview)
        self.poses_shown.append(self._poses[preview.scene.number % len(self._poses)])

    def moved(self) -> str:
        """The share of the previews in which the worms have moved."""
        return "" if self.setup.replay else f"{np.mean(np.diff(self.poses_shown) > 0):.0%}"


def thread_cpu_s() -> Counter[str]:
    """The processor time of each kind of thread so far. Those without a name are OpenGL's."""
    names = {each.native_id: each.name.split("_")[0] for each in threading.enumerate()}
    used: Counter[str] = Counter()
    for each in psutil.Process().threads():
        used[names.get(each.id, "OpenGL and Qt")] += each.user_time + each.system_time
    return used


def run_for(window: Window, seconds: float) -> None:
    end_s = time.perf_counter() + seconds
    window.run(lambda: time.perf_counter() >= end_s)


def measure(window: Window, name: str, seconds: float) -> float:
    """Print a row for the next `seconds`, and return the memory in use by then, in MB."""
    session = window.panel.live.session
    assert isinstance(session, WatchedSession)
    session.restart_metrics()
    session.poses_shown.clear()
    before_s = thread_cpu_s()
    run_for(window, seconds)
    metrics, memory_mb = session.metrics(), psutil.Process().memory_info().rss / 1e6
    cores = {name: s / metrics["seconds"] for name, s in (thread_cpu_s() - before_s).most_common()}
    print(
        f"{name:22} {metrics['acquired_fps']:9.1f} {metrics['frames_lost']:5} "
        f"{metrics['preview_fps']:9.1f} {session.moved():>6} {metrics['latency_ms']:11.0f} "
        f"{metrics['tracks']:7} {sum(cores.values()):6.2f} {memory_mb:10.0f}\n    cores: "
        + ", ".join(f"{name} {share:.2f}" for name, share in cores.items() if share >= 0.01),
        flush=True,
    )
    return memory_mb


def go_live(window: Window) -> LiveSession:
    session = window.panel.live.session
    window.panel.live.start.click()
    window.run(lambda: session.raise_faults() or session.is_up)
    print(f"{'':22}  acquired  lost previewed  moved  latency ms  tracks  cores  memory MB")
    return session


def follow(window: Window, track_id: int) -> None:
    live = window.panel.live
    live.preview.chosen = track_id
    window.panel.show_page(live.preview)
    deadline_s, worker = time.perf_counter() + 300, live.session.connected()[1]
    window.run(lambda: bool(worker.previewer.follower.patch) or time.perf_counter() > deadline_s)


def simulator(minutes: int, backend: str) -> None:
    with closing(Window(WatchedSession(Setup(backend=backend)), remember=False)) as window:
        session = go_live(window)
        if minutes:
            memory_mb = [measure(window, f"minute {n + 1}", 60) for n in range(minutes)]
            if minutes > 3:  # the tracker's two minutes of history are full by then
                slope = np.polyfit(range(minutes - 2), memory_mb[2:], 1)[0]
                print(f"From the third minute on, memory changes by {slope:+.1f} MB a minute.")
            return
        measure(window, "whole field", 30)
        assert session.last
        marks = session.last.scene.marks
        follow(window, int(marks.particles[0]))
        window.panel.canvas.look_at(*marks.points_um[0], side_um=3000)
        run_for(window, 2)
        measure(window, "3 mm, with a close-up", 10)
        print(
            f"The followed worm is solved {session.metrics()['followed_fps']:.0f} times a second."
        )


def within_pass_s(session: LiveSession) -> float:
    """How far into the replayed recording the tracks on the screen are."""
    return float(session.last.trails["t_s"].max() - session.array.pass_began_t_s)


def pumps(folder: Path, seed: int, built: bool, backend: str) -> None:
    """Follow each pumping pharynx of a replayed 3×3 recording, and compare its live pump rate."""
    instrument, path = load_instrument("fluorescence").with_array(3, 3), folder / "raw.ome.zarr"
    frames = round(_REPLAY_S * instrument.frame_rate_fps)
    specimen = simulate(
        path, instrument=instrument, specimen="pharynges", frames=frames, seed=seed, built=built
    )
    assert isinstance(specimen, Animals)
    true_s = specimen.pumps(_REPLAY_S).groupby("animal")["t_s"]
    setup = Setup(replay=path, calibration=folder / "true.toml" if built else None, backend=backend)
    if setup.calibration:
        save_instrument(as_built(instrument, seed), setup.calibration)
    with closing(Window(WatchedSession(setup), remember=False)) as window:
        session = go_live(window)
        window.run(lambda: session.array.status.frames_acquired > 3 * frames)
        for animal, pumps_s in true_s:
            window.panel.live.preview.chosen = None
            run_for(window, _REPLAY_S)
            window.run(lambda: _CLICK_S < within_pass_s(session) < _CLICK_S + 1)
            scene, truth = session.last.scene, specimen.truth(within_pass_s(session)).loc[animal]
            found = scene.marks.nearest(truth["y_um"], truth["x_um"], scene.body_um / 2)
            if found is None:
                print(f"pharynx {animal} has no track")
                continue
            follow(window, found)
            run_for(window, _REPLAY_S)
            measure(window, f"following pharynx {animal}", _TRACE_S)
            compare_pumps(session, specimen, pumps_s.to_numpy())


def compare_pumps(session: LiveSession, specimen: Animals, pumps_s: np.ndarray) -> None:
    metrics, follower = session.metrics(), session.worker.previewer.follower
    began_t_s = session.array.pass_began_t_s
    if patch := follower.patch:
        now = specimen.truth((patch.t_s - began_t_s) % _REPLAY_S)
        apart_um = np.hypot(*(now[["y_um", "x_um"]] - list(patch.centre_um)).to_numpy().T)
        print(f"    it ends on pharynx {now['animal'][apart_um.argmin()]}")
    print(
        f"    measured {metrics.get('followed_fps', 0):.0f} times a second; it pumps at "
        f"{metrics.get('pump_rate_hz', np.nan):.2f} Hz, and in truth at "
        f"{len(pumps_s) / _REPLAY_S:.2f} Hz"
    )
    if "pump_rate_hz" not in metrics:
        print(f"    no rate is shown, since {why_no_pump_rate(metrics)}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--minutes", type=int, default=0, help="watch the memory for this long")
    parser.add_argument("--pumps", action="store_true", help="follow pharynges in a replay")
    parser.add_argument("--seed", type=int, default=0, help="of those pharynges")
    parser.add_argument("--built", action="store_true", help="film them with the filter's blur")
    parser.add_argument("--backend", default="cpu")
    arguments = parser.parse_args()
    if arguments.pumps:
        with tempfile.TemporaryDirectory() as folder:
            pumps(Path(folder), arguments.seed, arguments.built, arguments.backend)
    else:
        simulator(arguments.minutes, arguments.backend)


if __name__ == "__main__":
    main()
