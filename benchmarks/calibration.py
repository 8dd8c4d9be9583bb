"""What calibrating costs, how near it comes to the true optics, and whether it ever does harm.

python benchmarks/calibration.py [mounted] [built] [harm] [--backend B]

With no argument it runs all three.
"""

import argparse
import time

import numpy as np

import gapless
from gapless.app.pipelines.benchmark import pass_seconds
from gapless.drivers import open_array
from gapless.drivers.simulation import Imager, ImagingSettings, make_specimen, nrmse, pillars
from gapless.drivers.simulation.imaging.built import as_built, built_imaging
from gapless.drivers.simulation.scoring import align_truth, truth_image
from gapless.optics import Lens
from gapless.optics.geometry import sensor_poses, to_drawn, with_sensors
from gapless.optics.wiring import Wiring
from gapless.recon import Reconstructor
from gapless.recon.calibration import CalibrationRefusedError, calibrate_frames
from gapless.recon.calibration.places import partners_um, sample_pairs

FRAMES, RECORDINGS = 16, 30


def mounted(design, turn_deg, scale, mirrored=False):
    cos, sin = np.cos(np.deg2rad(turn_deg)), np.sin(np.deg2rad(turn_deg))
    affine = scale * np.array([(cos, -sin), (sin, cos)]) * (1, -1 if mirrored else 1)
    return design.replace(
        doe=design.doe.replace(affine=affine.tolist()),
        tube_lens=Lens(centre=(0.2, -0.1), radial=(-3e-3, 2e-4)),
    )


def report(label, pixels, design, true, unit_s):
    start = time.perf_counter()
    found = gapless.calibrate(pixels, instrument=design, whole_field=False, backend=OPTIONS.backend)
    passes = (time.perf_counter() - start) / unit_s
    spots, sensors, drawn_um = sample_pairs(true, 100_000)
    tied = ~np.isin(sensors, found.unplaced).any(axis=1)
    built_um = partners_um(found.instrument, spots, sensors[:, 0], drawn_um[:, 0])
    errors_um = to_drawn(found.instrument, sensors[:, 1], built_um) - drawn_um[:, 1]
    error_px = np.sqrt((errors_um[tied] ** 2).sum(axis=1).mean()) / true.pixel_um
    wiring = "right" if found.instrument.wiring == true.wiring else "wrong"
    print(f"{label:44} {passes:6.0f} {len(found.unplaced):7} {error_px:11.3f} {wiring:>7}")


def any_mounting(unit_s):
    design, rng = gapless.load_instrument(), np.random.default_rng(0)
    shuffled = Wiring(rng.permutation(48), rng.random((48, 2)) < 0.5)
    for label, name, true in (
        ("worms, turned 168°, 10% large", "worms", mounted(design, 168, 1.1)),
        ("mask, mirrored, turned 40°", "mask", mounted(design, 40, 1, mirrored=True)),
        ("beads, all shuffled and flipped", "beads", shuffled.on(mounted(design, 2, 1.02))),
    ):
        pixels = Imager(true, make_specimen(name, true)).frame().pixels
        report(f"one frame of {label}", pixels, design, true, unit_s)


def built_microscope(unit_s):
    design = gapless.load_instrument().replace(frame_rate_fps=1)
    built = as_built(design)
    loose = with_sensors(built, sensor_poses(built) * (5, 5, 3))
    for label, true in (("20 µm, 0.1°", built), ("100 µm, 0.3°", loose)):
        specimen = make_specimen("worms", true).among(pillars(true))
        imager = Imager(true, specimen, built_imaging(true))
        pixels = np.stack([imager.frame(n, n).pixels for n in range(FRAMES)])
        report(f"worms among pillars, sensors {label}", pixels, design, true, unit_s)


def change_of_error(seed):
    """Of one small recording: ideal or built, from files' simulator or the live one."""
    rng, built, live = np.random.default_rng([seed, 1]), seed % 2, seed % 4 > 1
    mode, names = "darkfield", ("worms", "worms", "foragers", "beads")
    if seed % 5 == 4:
        mode, names = "fluorescence", ("pharynges",)
    grid, name = rng.choice([(1, 1), (1, 2), (2, 2), (2, 2), (2, 3)]).tolist(), rng.choice(names)
    design = gapless.load_instrument(mode).with_array(*grid)
    true = as_built(design, seed) if built else design
    specimen, count = make_specimen(str(name), true, seed=seed), rng.choice([1, 4, 8])
    imager = Imager(true, specimen, built_imaging(true, seed) if built else ImagingSettings())
    frames = [imager.frame(n, n / 2) for n in range(1 if live else count)]
    scored = frames[0]
    if live:  # its frames show a moment that is not known, so they cannot be scored themselves
        with open_array(true, specimen=str(name), seed=seed) as array:
            frames = [array.snap() for _ in range(count) if not time.sleep(0.2)]

    def error(instrument):
        image = Reconstructor(instrument, backend=OPTIONS.backend).reconstruct(scored).image
        return nrmse(image, align_truth(truth_image(specimen, 0, image.grid), image))

    try:
        found = calibrate_frames(design, frames, whole_field=False, backend=OPTIONS.backend)
    except CalibrationRefusedError as refusal:
        print(f"{seed:3} {grid} {name}: {refusal}")
        return 0.0
    before, after = error(design), error(found.instrument)
    kind = ("ideal", "built")[built] + " live" * live
    print(f"{seed:3} {grid} {name:10} {kind:10} {before:.3f} to {after:.3f}", *found.measured)
    return after - before


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("parts", nargs="*", default=["mounted", "built", "harm"])
    parser.add_argument("--backend", default="cpu")
    OPTIONS = parser.parse_args()
    chosen, unit_s = OPTIONS.parts, pass_seconds()
    if {"mounted", "built"} & set(chosen):
        print(f"{'':44} passes  untied  place (px)  wiring")
    if "mounted" in chosen:
        any_mounting(unit_s)
    if "built" in chosen:
        built_microscope(unit_s)
    if "harm" in chosen:
        changes = [change_of_error(seed) for seed in range(RECORDINGS)]
        print(f"nrmse rises by at most {max(changes):.4f}")
