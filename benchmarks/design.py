"""The design tools at full size: python benchmarks/design.py [TOPIC ...]

paper         the preset's metrics that the paper also gives
search        a default search, and its design against the published one on the same specimens
doe           the mask at 6638 × 6638, written, read back and propagated
aberrations   what spectral blur and vignetting cost the reconstruction, known and unknown
density       the default sweep of beads, at the default L1 weight and the best
characterize  a simulated z-stack of bar targets against what was put into it
simulator     the time that the simulator takes

Each topic takes up to about two minutes. With none, all run.
"""

import argparse
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from gapless.app import design as tools
from gapless.app.characterization import characterize
from gapless.app.cli.console import print_metrics
from gapless.app.cli.tables import print_rows
from gapless.app.pipelines.benchmark import pass_seconds
from gapless.app.pipelines.simulate import simulate
from gapless.drivers.simulation import (
    Imager,
    ImagingSettings,
    ghost_light,
    make_specimen,
    nrmse,
    truth_image,
)
from gapless.drivers.simulation.imaging.built import as_built
from gapless.drivers.simulation.imaging.projection import Projector
from gapless.optics import load_instrument
from gapless.optics.design import DoeSettings, check_design, search_spots
from gapless.optics.design.coverage import SCALES, Period
from gapless.recon import Reconstructor

PRESET = load_instrument("darkfield")


def timed(work):
    start = time.perf_counter()
    return work(), time.perf_counter() - start


def scores(instrument, specimen, frame):
    image = Reconstructor(instrument, backend=arguments.backend).reconstruct(frame).image
    truth = truth_image(specimen, 0.0, image.grid)
    return {"nrmse": nrmse(image, truth), "ghost_light": ghost_light(image, truth)}


def paper():
    check, preset = check_design(PRESET), PRESET.doe
    scaled = PRESET.replace(doe=preset.replace(affine=((1.005, 0), (0, 1.005))))
    survey = Period(PRESET).survey(preset.offsets_um[None], SCALES)
    visible = survey.blind[0] == 0
    names = "field_px", "megapixels", "throughput_gp_s", "field_gain", "scale_robustness"
    metrics = {name: getattr(check, name) for name in (*names, "scale_range", "sharp_bandwidth_nm")}
    metrics |= {
        "field_px_with_spots_scaled_1.005": check_design(scaled).field_px,
        "pan_visible_scales": (float(SCALES[visible].min()), float(SCALES[visible].max())),
        "most_ambiguous_share_among_them": float(survey.ambiguous[0, visible].max()),
        "wave_height_um": DoeSettings().wave_height_um,
        "fluorescence_gp_s": check_design("fluorescence").throughput_gp_s,
    }
    print_metrics(metrics, as_json=False)


def search():
    result, seconds = timed(search_spots)
    print(f"The search took {seconds:.0f} s and found {result.chosen.spots_um}")
    designs = {"published": PRESET, "found": result.instrument}
    checks = {name: check_design(design) for name, design in designs.items()}
    print_rows(
        [
            {
                "design": name,
                "spots": check.spots,
                "extent_um": check.extent_um,
                "robustness": check.scale_robustness,
                "seen_once": check.visible_spots[1],
                "field_seen": check.field_seen_share,
            }
            for name, check in checks.items()
        ]
    )
    compare(designs)


def compare(designs):
    rows = []
    for kind, count in (("worms", 60), ("worms", 150), ("beads", 2000)):
        specimen = make_specimen(kind, PRESET, seed=11, count=count)
        for name, design in designs.items():
            errors = scores(design, specimen, Imager(design, specimen).frame())
            rows.append({"specimen": f"{count} {kind}", "design": name} | errors)
    print_rows(rows)


def doe():
    rows = []
    for flat_pixels in False, True:
        with tempfile.TemporaryDirectory() as folder:
            start = time.perf_counter()
            settings = DoeSettings(flat_pixels=flat_pixels)
            both = tools.doe(Path(folder, "mask.png"), settings=settings)
            print(f"flat_pixels={flat_pixels}: {time.perf_counter() - start:.0f} s")
        for heights, performance in zip(("exact", "off"), both, strict=True):
            rows.append({"flat_pixels": flat_pixels, "heights": heights} | performance.figures())
    print_rows(rows)


def aberrations():
    fluorescence = load_instrument("fluorescence")
    built = as_built(PRESET)
    rows = []
    for design, kind, name, changes in (
        (PRESET, "worms", "none", {}),
        (PRESET, "worms", "2 nm band", {"spectrum": built.spectrum}),
        (PRESET, "worms", "vignetting", {"vignetting": built.vignetting}),
        (PRESET, "beads", "none", {}),
        (PRESET, "beads", "2 nm band", {"spectrum": built.spectrum}),
        (fluorescence, "pharynges", "none", {}),
        (fluorescence, "pharynges", "55 nm band", {"spectrum": as_built(fluorescence).spectrum}),
    ):
        specimen, true = make_specimen(kind, design, seed=11), design.replace(**changes)
        frame = Imager(true, specimen).frame()
        for known in (True, False) if changes else (True,):
            errors = scores(true if known else design, specimen, frame)
            rows.append({"specimen": kind, "aberration": name, "known": known} | errors)
    print_rows(rows)


def density():
    table = tools.density()
    best = table.loc[table.groupby("count")["nrmse"].idxmin()]
    print_rows(
        best.assign(default_nrmse=table.query("l1 == 1")["nrmse"].to_numpy()).to_dict("records")
    )


def characterization():
    imaging = ImagingSettings(
        spot_um=1.0, defocus_slope=0.08, field_curvature_um=40, tilt=(1e-3, 0)
    )
    with tempfile.TemporaryDirectory() as folder:
        stack = Path(folder, "stack.ome.zarr")
        bars = simulate(stack, specimen="bars", imaging=imaging, z_um=range(-56, 97, 8))
        metrics = characterize(stack).figures()
    sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
    from support.through_focus import expected_depth_um

    truth = {
        "field_curvature_um": imaging.field_curvature_um,
        "tilt_y_um_per_mm": imaging.tilt[0] * 1e3,
        "depth_of_field_um": expected_depth_um(bars.sprites(0)[0], PRESET, imaging),
    }
    print_rows([{"figure": k, "true": float(v), "measured": metrics[k]} for k, v in truth.items()])


def simulator():
    imager, one_pass_s = Imager(PRESET, make_specimen("worms", PRESET)), pass_seconds()
    projector = Projector(PRESET, imager.specimen, imager.settings)
    imager.frame()
    rows = []
    for name, work in (("light", projector.light), ("frame", lambda t_s: imager.frame(0, t_s))):
        seconds = np.median([timed(lambda: work(t_s))[1] for t_s in range(7)])  # noqa: B023
        rows.append({"60 worms": name, "ms": 1e3 * seconds, "passes": seconds / one_pass_s})
    print_rows(rows)


TOPICS = {
    "paper": paper,
    "search": search,
    "doe": doe,
    "aberrations": aberrations,
    "density": density,
    "characterize": characterization,
    "simulator": simulator,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("topics", nargs="*", default=TOPICS)
    parser.add_argument("--backend", default="cpu")
    arguments = parser.parse_args()
    if not set(arguments.topics) <= set(TOPICS):
        sys.exit(__doc__)
    for topic in arguments.topics:
        print(f"\n{topic}")
        TOPICS[topic]()
