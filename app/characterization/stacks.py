"""From recorded z-stacks to each sensor's focus, depth of field and resolution."""

import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from gapless.app.characterization.plots import plot_characterization
from gapless.app.characterization.result import Characterization
from gapless.app.design.outputs import check_plot, save_plot
from gapless.errors import GaplessError
from gapless.optics import Instrument, InstrumentLike
from gapless.optics.characterization.focus import Focus, find_focus, sharpness, without_tilt
from gapless.optics.characterization.resolution import finest_element
from gapless.optics.geometry import sensor_centres_um
from gapless.optics.wiring import Wiring
from gapless.progress import Progress, no_progress
from gapless.storage import Recording, open_recording

_log = logging.getLogger(__name__)

_LEAST_SIGNAL = 0.1  # of the noise's sharpness; a sensor with less saw no target
_LEAST_WINDOW_PX = 16
_Sensor = tuple[int, int]


@dataclass(frozen=True, eq=False)
class _Stack:
    """What one sensor saw through focus."""

    z_um: NDArray[np.float64]
    curve: NDArray[np.float64]
    noise: float
    focus: Focus
    image: NDArray[np.float32]
    """At the plane nearest to best focus."""


def characterize(
    stacks: str | Path | Sequence[str | Path],
    *,
    instrument: InstrumentLike | None = None,
    window: float = 0.5,
    first_group: int = 6,
    plot: str | Path | None = None,
    overwrite: bool = False,
    progress: Progress = no_progress,
) -> Characterization:
    """Measure focus and resolution at each sensor, from z-stacks of a target.

    If the target was moved between stacks, each sensor uses the one in which it was sharpest.
    Only the middle of a sensor counts, `window` of its height and width, which keeps out the
    other spots' copies. Resolution needs a negative USAF 1951 target that has `first_group`
    there. A recording without focus positions gives the resolution alone.

    Args:
        stacks: One recording, or several with the target at different sensors.
        instrument: Replaces the instrument that the recordings store.
        window: The share of each sensor's height and width that is measured.
        first_group: The target's coarsest group within that window.
        plot: Where to save a plot, as a PNG.
        overwrite: Whether earlier files may be replaced.
        progress: Called as the work advances.
    """
    paths = [stacks] if isinstance(stacks, str | Path) else list(stacks)
    if not paths:
        raise GaplessError("there is nothing to characterize; give at least one recording")
    if not 0 < window <= 1:
        raise GaplessError(f"window is {window:g}, but it must be above 0 and at most 1")
    if not -2 <= first_group <= 11:
        raise GaplessError(f"first_group is {first_group}, but it must be between -2 and 11")
    check_plot(plot, overwrite, [*paths, instrument])
    best: dict[_Sensor, _Stack] = {}
    microscope = None
    for path in paths:
        with open_recording(path, instrument) as recording:
            microscope = microscope or recording.instrument
            if recording.instrument.frame_shape != microscope.frame_shape:
                raise GaplessError(
                    f"{path} has other sensors or binning than {paths[0]}; characterize it alone"
                )
            for sensor, stack in _sensor_stacks(recording, window, progress).items():
                if sensor not in best or stack.curve.max() > best[sensor].curve.max():
                    best[sensor] = stack
    if microscope is None or not best:
        raise GaplessError(
            "no sensor shows a target in its middle; centre the target, or widen the window"
        )
    result = _tabulated(microscope, best, first_group, progress)
    if plot is not None:
        used = {"stacks": paths, "window": window, "first_group": first_group}
        save_plot(plot_characterization(result), plot, microscope, used, overwrite)
    return result


def _sensor_stacks(
    recording: Recording, window: float, progress: Progress
) -> dict[_Sensor, _Stack]:
    """The sensors that show a target in this recording."""
    rows, columns = (_middle(length, window) for length in recording.instrument.sensor_shape)
    stacks, frame = {}, None
    for sensor, frames in _sharpness_table(recording, rows, columns, progress).groupby("sensor"):
        planes = frames.groupby("z_um")
        floor, means = planes["floor"].mean().min(), planes["sharpness"].mean()
        z_um, curve = means.index.to_numpy(np.float64), means.to_numpy() - floor
        if curve.max() <= _LEAST_SIGNAL * floor:
            continue
        focus = find_focus(z_um, curve)
        best_um = z_um[curve.argmax()] if math.isnan(focus.best_um) else focus.best_um
        index = frames["index"].iloc[np.abs(frames["z_um"] - best_um).argmin()]
        if frame is None or frame.number != recording.numbers[index]:
            frame = recording.read(index).arranged(Wiring.of(recording.instrument))
        image = frame.pixels[sensor][rows, columns].astype(np.float32)
        # Each of the gradient's two differences holds the noise of two pixels.
        stacks[sensor] = _Stack(z_um, curve, math.sqrt(floor / 4), focus, image)
    return stacks


def _middle(length: int, share: float) -> slice:
    margin = max(length - max(round(length * share), _LEAST_WINDOW_PX), 0) // 2
    return slice(margin, length - margin)


def _sharpness_table(
    recording: Recording, rows: slice, columns: slice, progress: Progress
) -> pd.DataFrame:
    frames_um = np.zeros(len(recording)) if recording.z_um is None else recording.z_um
    if not np.isfinite(frames_um).all():
        raise GaplessError(f"{recording.path} has frames without a focus position; use a z-stack")
    records, wiring = [], Wiring.of(recording.instrument)
    for index, delivered in enumerate(recording):
        frame = delivered.arranged(wiring)
        for sensor in np.ndindex(frame.pixels.shape[:2]):
            if frame.missing is None or not frame.missing[sensor]:
                measured = sharpness(frame.pixels[sensor][rows, columns].astype(np.float32))
                records.append((sensor, index, frames_um[index], *measured))
        progress(f"Measuring {recording.path.name}", index + 1, len(recording))
    if not records:
        raise GaplessError(f"{recording.path} holds no images; record the stack again")
    return pd.DataFrame(records, columns=["sensor", "index", "z_um", "sharpness", "floor"])


def _tabulated(
    instrument: Instrument, stacks: dict[_Sensor, _Stack], first_group: int, progress: Progress
) -> Characterization:
    centres_um, pixel_um = (
        sensor_centres_um(instrument),
        instrument.pixel_um / instrument.magnification,
    )
    rows: list[dict[str, Any]] = []
    for row, column in np.ndindex(instrument.frame_shape[:2]):
        stack = stacks.get((row, column))
        focus = stack.focus if stack else Focus()
        finest = stack and finest_element(stack.image, pixel_um, stack.noise, first_group)
        rows.append(
            {
                "row": row,
                "column": column,
                "y_um": centres_um[row, column, 0],
                "x_um": centres_um[row, column, 1],
                "best_focus_um": focus.best_um,
                "depth_of_field_um": focus.depth_um,
                "astigmatism_um": focus.astigmatism_um,
                "resolution_um": finest.period_um if finest else math.nan,
                "group": finest.group if finest else math.nan,
                "element": finest.element if finest else math.nan,
            }
        )
        progress("Reading the bars", len(rows), centres_um.size // 2)
    table = pd.DataFrame(rows).astype({"group": "Int64", "element": "Int64"})
    shifts_um, _ = without_tilt(
        table[["y_um", "x_um"]].to_numpy(), table["best_focus_um"].to_numpy()
    )
    table.insert(5, "focal_shift_um", shifts_um)
    _warn_of_gaps(table, stacks, first_group)
    curves = [
        pd.DataFrame({"row": row, "column": column, "z_um": stack.z_um, "sharpness": stack.curve})
        for (row, column), stack in sorted(stacks.items())
    ]
    return Characterization(instrument, table, pd.concat(curves, ignore_index=True))


def _warn_of_gaps(table: pd.DataFrame, stacks: dict[_Sensor, _Stack], first_group: int) -> None:
    if unlit := len(table) - len(stacks):
        _log.warning("%d of the %d sensors show no target.", unlit, len(table))
    if all(len(stack.z_um) == 1 for stack in stacks.values()):
        _log.warning("There is only one focus position, so only the resolution is measured.")
    elif short := table["depth_of_field_um"].isna().sum() - unlit:
        _log.warning(
            "At %d sensors sharpness does not halve on both sides of focus; use a longer stack.",
            short,
        )
    if table["resolution_um"].isna().all():
        _log.warning(
            "No bright bars of group %d are resolved, so there is no resolution.", first_group
        )
