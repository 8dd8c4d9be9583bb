"""What calibrating costs and how well it places copies, and how a run grows with its video.

python benchmarks/batch.py [calibration|length]      default: both
"""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import psutil
from measure import pass_seconds

import gapless
from gapless.drivers.simulation import Imager, make_specimen, pillars
from gapless.optics import Lens
from gapless.recon.background import RunningBackground
from gapless.recon.calibration.spots import misplacement_px
from gapless.storage import Frame

SHORT_FRAMES = 15


def knocked(design, turn_deg, scale):
    turn = np.deg2rad(turn_deg)
    affine = scale * np.array([[np.cos(turn), -np.sin(turn)], [np.sin(turn), np.cos(turn)]])
    weights = (*design.doe.weights[:-1], 1.3 * design.doe.weights[-1])
    return design.replace(
        doe=design.doe.replace(affine=affine.tolist(), weights=weights),
        tube_lens=Lens(centre=(0.2, -0.1), radial=(-3e-3, 2e-4)),
    )


def calibration():
    unit_s = pass_seconds()
    print("one frame   turn  scale   passes   misplaced by (px): before   after   as stated")
    for preset, name, turn_deg, scale in (
        ("darkfield", "worms", 3, 1.04),
        ("fluorescence", "pharynges", -3, 1.04),
        ("darkfield", "beads", 3, 0.96),
        ("darkfield", "mask", -3, 0.96),
    ):
        design = gapless.load_instrument(preset)
        true = knocked(design, turn_deg, scale)
        pixels = Imager(true, make_specimen(name, true)).frame().pixels
        start = time.perf_counter()
        found = gapless.calibrate(pixels, instrument=design)
        passes = (time.perf_counter() - start) / unit_s
        before, after = (misplacement_px(i, true) for i in (design, found.instrument))
        print(
            f"{name:10} {turn_deg:+4}°  {scale:5}  {passes:7.0f}  {before:26.1f} {after:7.3f}"
            f" {found.uncertainty_px:11.3f}"
        )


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
        gapless.reconstruct(folder / f"raw{SHORT_FRAMES}", folder / "compiled", frames=":2")
        short, long = (
            run(folder / f"raw{frames}", folder / f"out{frames}")
            for frames in (SHORT_FRAMES, 10 * SHORT_FRAMES)
        )
    print("3×3 with pillars   seconds   peak MB")
    print(f"{SHORT_FRAMES:4} frames {short[0]:14.1f} {short[1]:9.0f}")
    print(f"{10 * SHORT_FRAMES:4} frames {long[0]:14.1f} {long[1]:9.0f}")
    print(f"ratio {long[0] / short[0]:20.2f} {long[1] / short[1]:9.2f}")


if __name__ == "__main__":
    if "length" not in sys.argv:
        calibration()
        running_background()
    if "calibration" not in sys.argv:
        length()
