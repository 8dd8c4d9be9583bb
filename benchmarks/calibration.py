"""What calibrating costs, and how near it comes to the true optics of a full-size microscope.

python benchmarks/calibration.py [knocked|built]      default: both
"""

import sys
import time

import numpy as np
from measure import pass_seconds

import gapless
from gapless.drivers.simulation import Imager, make_specimen, pillars
from gapless.drivers.simulation.imaging.built import as_built, built_imaging
from gapless.optics import Lens
from gapless.optics.geometry import sensor_gains, sensor_poses, to_built, with_sensors
from gapless.recon.calibration import spots

FRAMES = 16


def knocked(design, turn_deg, scale):
    turn = np.deg2rad(turn_deg)
    affine = scale * np.array([[np.cos(turn), -np.sin(turn)], [np.sin(turn), np.cos(turn)]])
    weights = (*design.doe.weights[:-1], 1.3 * design.doe.weights[-1])
    return design.replace(
        doe=design.doe.replace(affine=affine.tolist(), weights=weights),
        tube_lens=Lens(centre=(0.2, -0.1), radial=(-3e-3, 2e-4)),
    )


def timed(pixels, design, unit_s):
    start = time.perf_counter()
    found = gapless.calibrate(pixels, instrument=design, whole_field=False)
    return found, (time.perf_counter() - start) / unit_s


def knocked_optics(unit_s):
    print("one frame   turn  scale   passes   misplaced by (px): before   after   as stated")
    for preset, name, turn_deg, scale in (
        ("darkfield", "worms", 3, 1.04),
        ("fluorescence", "pharynges", -3, 1.04),
        ("darkfield", "beads", 3, 0.96),
        ("darkfield", "mask", -3, 0.96),
    ):
        design = gapless.load_instrument(preset)
        true = knocked(design, turn_deg, scale)
        found, passes = timed(
            Imager(true, make_specimen(name, true)).frame().pixels, design, unit_s
        )
        before, after = (spots.misplacement_px(i, true) for i in (design, found.instrument))
        print(
            f"{name:10} {turn_deg:+4}°  {scale:5}  {passes:7.0f}  {before:26.1f} {after:7.3f}"
            f" {found.uncertainty_px:11.3f}"
        )


def errors(found, true):
    """The RMS errors in a copy's place (px) and brightness (%), on the sensors that are tied."""
    sensors, from_um, to_um, pairs = spots.sample_copies(true, 100_000)
    tied = ~np.isin(sensors, found.unplaced).any(axis=1)
    places_um = spots.seen_on(found.instrument, sensors, from_um, pairs) - to_um
    ends_um = to_built(true, sensors, np.stack([from_um, to_um], axis=1))
    measured, actual = (
        each.vignetting.transmission(ends_um)
        * sensor_gains(each)[sensors]
        * np.array(each.doe.weights)[pairs]
        for each in (found.instrument, true)
    )
    ratios = np.diff(np.log(measured / actual))
    squares = (places_um[tied] ** 2).sum(axis=1).mean(), (ratios[tied] ** 2).mean()
    return np.sqrt(squares) * (1 / true.pixel_um, 100)


def built_microscope(unit_s):
    design = gapless.load_instrument().replace(frame_rate_fps=1)
    built = as_built(design)
    loose = with_sensors(built, sensor_poses(built) * (5, 5, 3))
    print(f"\nworms among pillars, {FRAMES} frames")
    print("sensors out by   passes   sensors tied   place (px)   brightness (%)   band (nm)")
    for label, true in (("20 µm, 0.1°", built), ("100 µm, 0.3°", loose)):
        specimen = make_specimen("worms", true).among(pillars(true))
        imager = Imager(true, specimen, built_imaging(true))
        pixels = np.stack([imager.frame(n, n).pixels for n in range(FRAMES)])
        found, passes = timed(pixels, design, unit_s)
        place_px, brightness = errors(found, true)
        tied = len(sensor_gains(true)) - len(found.unplaced)
        width_nm = found.figures().get("band_width_nm", 0)
        print(
            f"{label:14} {passes:8.0f} {tied:14} {place_px:12.3f} {brightness:16.1f}"
            f" {width_nm:6.2f} of {true.spectrum.width_nm:g}"
        )


if __name__ == "__main__":
    unit_s = pass_seconds()
    if "built" not in sys.argv:
        knocked_optics(unit_s)
    if "knocked" not in sys.argv:
        built_microscope(unit_s)
