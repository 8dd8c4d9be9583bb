"""How crowded a specimen may be, found by simulating and reconstructing it."""

import itertools
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from gapless.app.design.outputs import check_plot, save_plot
from gapless.app.design.plots import plot_density
from gapless.drivers.simulation import Imager, ghost_light, make_specimen, nrmse, truth_image
from gapless.drivers.simulation.specimens.catalogue import most_objects
from gapless.errors import GaplessError
from gapless.optics import InstrumentLike, field_grid, load_instrument
from gapless.progress import Progress, no_progress
from gapless.recon import Reconstructor, SolverSettings

_DENSITIES_PER_MM2 = {
    "beads": (5, 20, 80, 320, 1280),
    "worms": (0.15, 0.3, 0.6, 1.2, 2.4),
    "pharynges": (0.5, 2, 8, 32),
}
_L1_WEIGHTS = (0.1, 0.3, 1.0, 3.0, 10.0)


def density(
    instrument: InstrumentLike = "darkfield",
    *,
    specimen: str | Path = "beads",
    densities_per_mm2: Sequence[float] | None = None,
    l1: Sequence[float] | None = None,
    sensors: int = 3,
    brightness: float = 1.0,
    seed: int = 0,
    backend: str = "auto",
    plot: str | Path | None = None,
    overwrite: bool = False,
    progress: Progress = no_progress,
) -> pd.DataFrame:
    """The reconstruction's error at each density of a specimen, for each `SolverSettings.l1`.

    Only `sensors` × `sensors` of the array are simulated, which is quicker. A row has
    `density_per_mm2` (at the sample), `count`, `lit_share` (of the sensors' pixels, by over half
    a count), `l1`, `nrmse` and `ghost_light`.

    Args:
        instrument: A preset's name, an instrument file or an `Instrument`.
        specimen: ``beads``, ``worms``, ``pharynges`` or an image file of one object.
        densities_per_mm2: Objects per mm² of the sample. The default suits the specimen.
        l1: The weights to try.
        sensors: The most rows and columns to simulate.
        brightness: Multiplies the specimen's light.
        seed: Draws the specimen and the noise.
        backend: Where to solve: ``auto``, ``cpu`` or ``cuda``.
        plot: Where to save a plot, as a PNG.
        overwrite: Whether earlier files may be replaced.
        progress: Called as the work advances.
    """
    check_plot(plot, overwrite, [instrument, specimen])
    instrument = load_instrument(instrument)
    if sensors < 1:
        raise GaplessError(f"sensors is {sensors}, but it must be at least 1")
    rows, columns = instrument.frame_shape[:2]
    instrument = instrument.with_array(min(rows, sensors), min(columns, sensors)).replace(
        cameras=()
    )
    area_mm2 = float((instrument.hull_um / instrument.magnification / 1e3).prod())
    counts = _counts(str(specimen).lower(), densities_per_mm2, area_mm2)
    weights = _L1_WEIGHTS if l1 is None else sorted(set(l1))
    solvers = [SolverSettings(l1=weight) for weight in weights]
    if not counts or not solvers:
        raise GaplessError("there is nothing to sweep; give at least one density and one l1")

    results, steps, total = [], itertools.count(), len(counts) * len(solvers)
    for count in counts:
        scene = make_specimen(specimen, instrument, seed=seed, count=count, brightness=brightness)
        imager = Imager(instrument, scene, seed=seed)
        frame, truth = imager.frame(), truth_image(scene, 0.0, field_grid(instrument))
        lit_share = np.count_nonzero(imager.light() > 0.5) / frame.pixels.size
        for solver in solvers:
            progress("Reconstructing", next(steps), total)
            image = Reconstructor(instrument, solver, backend).reconstruct(frame).image
            errors = nrmse(image, truth), ghost_light(image, truth)
            results.append((count / area_mm2, count, lit_share, solver.l1, *errors))
    progress("Reconstructing", total, total)
    table = pd.DataFrame(
        results, columns=["density_per_mm2", "count", "lit_share", "l1", "nrmse", "ghost_light"]
    )
    if plot is not None:
        used = {"specimen": specimen, "brightness": brightness, "seed": seed}
        save_plot(plot_density(table, Path(specimen).name), plot, instrument, used, overwrite)
    return table


def _counts(kind: str, densities_per_mm2: Sequence[float] | None, area_mm2: float) -> list[int]:
    usual = _DENSITIES_PER_MM2.get(kind, _DENSITIES_PER_MM2["worms"])
    densities = usual if densities_per_mm2 is None else densities_per_mm2
    most = most_objects(kind) / area_mm2
    for per_mm2 in densities:
        if not 0 < per_mm2 <= most:
            raise GaplessError(
                f"a density is {per_mm2:g}; it must be above 0 and at most {most:.0f}"
            )
    return sorted({max(round(per_mm2 * area_mm2), 1) for per_mm2 in densities})
