"""A verdict on the microscope from beads, kept as a dated report and compared with the last."""

from collections.abc import Mapping
from datetime import datetime
from importlib.resources import files
from pathlib import Path

import jinja2
import numpy as np
from numpy.typing import NDArray

from gapless import wording
from gapless.app.characterization.levelling import fit_surface
from gapless.app.characterization.movement import moved_focus, moved_optics
from gapless.app.characterization.sweep import FocusSweep, bead_measures, sweep_focus
from gapless.app.characterization.verdict import Verdict, judge
from gapless.app.pipelines.calibrate import read_notes, write_calibration
from gapless.drivers import Controls, SensorArray, open_array
from gapless.drivers.health import saturated_share
from gapless.drivers.opening import lasting_name
from gapless.drivers.termination import stop_on_termination
from gapless.errors import GaplessError
from gapless.files import atomic_write, explaining_write_failure
from gapless.optics import Instrument, InstrumentLike, load_instrument
from gapless.optics.wiring import Wiring
from gapless.options import options_for
from gapless.progress import Progress, no_progress
from gapless.recon.calibration import calibrate_frames
from gapless.storage import Frame, load_calibration
from gapless.version import VERSION

_MOST_SATURATED = 5e-4  # of the pixels: about one in each bead's copy


@options_for("controls", Controls)
def check(
    folder: str | Path = ".",
    *,
    instrument: InstrumentLike = "darkfield",
    config: str | Path | None = None,
    calibration: str | Path | None = None,
    controls: Controls | None = None,
    z_range_um: float | None = None,
    progress: Progress = no_progress,
) -> Verdict:
    """Judge the microscope from a slide of beads, and say what has moved since the last check.

    Args:
        folder: Where the checks are kept. Each is a dated report and a calibration.
        instrument: A preset's name, an instrument file or an `Instrument`.
        config: A Micro-Manager configuration, "mcam" or "unpacked". By default the simulator.
        calibration: The one in use, which is compared with if there is no earlier check.
        controls: Those that are left out stay as the devices have them.
        z_range_um: The span of the focus sweep. By default it follows the pixel's size.
        progress: Told of each step.
    """
    with stop_on_termination(), open_array(instrument, config, specimen="beads") as array:
        array.apply(controls or Controls())
        source, in_use = None if config is None else Path(config), calibration and Path(calibration)
        return check_array(array, Path(folder), source, in_use or None, z_range_um, progress)


def check_array(
    array: SensorArray,
    folder: Path,
    config: Path | None,
    calibration: Path | None,
    z_range_um: float | None,
    progress: Progress,
) -> Verdict:
    """`check` for an array that is open. Its stage ends where it began."""
    with explaining_write_failure(folder):
        folder.mkdir(parents=True, exist_ok=True)
    source, design = lasting_name(config) or "the simulator", array.instrument
    last = _last_check(folder, source, design) or calibration
    start = load_calibration(given, design) if (given := calibration or last) else design
    sweep = sweep_focus(array, z_range_um, progress) if array.core.getFocusDevice() else None
    frame = _snap_in_focus(array, sweep)
    found = calibrate_frames(start, frame, None, progress)
    optics = found.instrument
    sweep = sweep and sweep.arranged(optics)
    width_um = Wiring.of(optics).arrange(bead_measures(optics, frame)[..., 1])
    figures, moved = _figures(optics, sweep), []
    if last:
        moved = moved_optics(load_calibration(last, design), optics)
        moved += moved_focus(read_notes(last).get("focus", {}), figures)
    if calibration and not moved and moved_optics(start, optics):
        moved = [f"The optics are no longer those of the calibration in use, {calibration.name}."]
    date = datetime.now().astimezone()
    stem = folder / f"check-{date:%Y-%m-%d-%H%M%S}"
    paths = stem.with_suffix(".toml"), stem.with_suffix(".html")
    verdict = Verdict(date, judge(found, sweep, width_um), tuple(moved), last, *paths)
    maps = {"The beads' width at one focus for all (µm)": width_um}
    maps |= {"Best focus (µm)": sweep.best_um} if sweep else {}
    _write_report(verdict, source, optics, maps)
    notes: dict[str, object] = {
        "made_by": "gapless check",
        "source": source,
        "passed": verdict.passed,
    }
    notes |= {"calibration_passed": verdict.calibration_passed, "focus": figures}
    write_calibration(optics, verdict.calibration, notes | {"figures": found.figures()})
    return verdict


def _last_check(folder: Path, source: str, design: Instrument) -> Path | None:
    """Of this microscope, among those of others. One that measured badly is no yardstick."""
    for path in sorted(folder.glob("check-*.toml"), reverse=True):
        notes = read_notes(path)
        if notes.get("source") == source and notes.get("calibration_passed"):
            then = load_instrument(path)
            if (then.mode, then.frame_shape[:2]) == (design.mode, design.frame_shape[:2]):
                return path
    return None


def _snap_in_focus(array: SensorArray, sweep: FocusSweep | None) -> Frame:
    start_um = array.controls.focus_um
    try:
        array.apply(Controls(focus_um=sweep.middle_um if sweep else start_um))
        frame = array.snap()
    finally:
        array.apply(Controls(focus_um=start_um))
    sample = frame.pixels[..., ::3, ::3].reshape(frame.pixels[..., 0, 0].size, -1)
    if (share := saturated_share(sample, array.bit_depth)) > _MOST_SATURATED:
        raise GaplessError(
            f"{share:.2%} of the pixels are saturated, which would widen the beads; lower the "
            "exposure"
        )
    return frame


def _figures(optics: Instrument, sweep: FocusSweep | None) -> dict[str, float]:
    """What the next check is compared with."""
    if sweep is None or np.isnan(sweep.depth_um).any():
        return {}
    down_um, across_um = fit_surface(optics, sweep.best_um).across_um
    figures = {
        "top_to_bottom_um": down_um,
        "left_to_right_um": across_um,
        "depth_of_field_um": np.median(sweep.depth_um),
        "bead_width_um": np.median(sweep.width_um),
    }
    return {name: round(float(value), 2) for name, value in figures.items()}


def _write_report(
    verdict: Verdict, source: str, optics: Instrument, maps: Mapping[str, NDArray[np.float64]]
) -> None:
    sources = Wiring.of(optics).sources.reshape(optics.frame_shape[:2]).tolist()
    tables = {
        title: [
            [
                (optics.sensor_name(number), wording.number(round(value, 1)))
                for number, value in zip(*row, strict=True)
            ]
            for row in zip(sources, values.tolist(), strict=True)
        ]
        for title, values in maps.items()
    }
    template = files("gapless.app.characterization").joinpath("verdict.html").read_text("utf-8")
    page = jinja2.Template(template, autoescape=True, trim_blocks=True).render(
        verdict=verdict,
        date=wording.date(verdict.date),
        source=source,
        instrument=optics,
        maps=tables,
        version=VERSION,
    )
    with atomic_write(verdict.report) as draft:
        draft.write_text(page, "utf-8", errors="replace")
