"""From a recording of any specimen to the optics that made it."""

import tomllib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import Any

from gapless.app.batch.sources import Source, open_source, select_frames, slice_text, source_path
from gapless.app.design.outputs import check_plot, save_plot
from gapless.app.report.calibration import plot_calibration
from gapless.errors import GaplessError
from gapless.files import check_new_file, unicode_text
from gapless.optics import Instrument, InstrumentLike, save_instrument
from gapless.progress import Progress, no_progress
from gapless.recon.background.estimate import (
    BackgroundEstimate,
    BackgroundMethod,
    find_background,
    method_name,
    parse_method,
)
from gapless.recon.calibration import (
    Calibration,
    calibrate_frames,
    frames_wanted,
)
from gapless.recon.calibration.procedure import check_optics
from gapless.sampling import spread_indices
from gapless.storage import Frame, Recording

_MAKER = "gapless calibrate"
_MOST_BYTES = 1 << 20
_CHECKED_FRAMES = 4


def calibrate(
    source: Source,
    out: str | Path | None = None,
    *,
    instrument: InstrumentLike | None = None,
    calibration: str | Path | Instrument | None = None,
    frames: str | slice | None = None,
    background: BackgroundMethod = "auto",
    whole_field: bool = True,
    overwrite: bool = False,
    progress: Progress = no_progress,
    plot: str | Path | None = None,
    found: BackgroundEstimate | None = None,
    backend: str = "auto",
) -> Calibration:
    """Measure how the DOE and the sensors are mounted and wired, from any specimen.

    Raises `GaplessError` if the data cannot determine that, or no mounting explains their light.
    What should be mended on the microscope is in the result's `warnings`, and what stays as it was
    given in its `undetermined`.

    Args:
        source: A recording or its path, or an array shaped (t, row, column, y, x).
        out: The TOML file to write the result to.
        instrument: Where to start: by default the recording's own, else ``darkfield``.
        calibration: An earlier calibration to start from. Its objective is kept.
        frames: A slice, or ``"A:B:STEP"``, over which to spread the few frames that are used.
        background: As for `reconstruct`. If nothing moves, ``"auto"`` uses the still specimen.
        whole_field: If false, accept a calibration that holds only where this specimen lies.
        overwrite: Whether an earlier calibration or plot may be replaced.
        progress: Is told of each step.
        plot: A PNG file in which to show the result.
        found: What `find_background` gave for `background`, if the caller has it already.
        backend: Where to reconstruct, as for `reconstruct`.
    """
    method = parse_method(background)
    if out is not None:
        check_output(Path(out), overwrite, (instrument, calibration))
    check_plot(plot, overwrite, (source, instrument, calibration))
    if out is not None and plot is not None and Path(out).resolve() == Path(plot).resolve():
        raise GaplessError(f"the calibration and its plot are both {plot}; give each its own name")
    with open_source(source, instrument, calibration) as recording:
        given = recording.instrument
        sample = _sample(recording, frames, frames_wanted(given))
        before = _Frames(recording, [abs(n - 1) for n in sample.indices if len(recording) > 1])
        static = (found or find_background(recording, method, progress)).for_calibration(given)
        result = calibrate_frames(
            given,
            sample,
            static,
            progress,
            whole_field=whole_field,
            neighbours=before,
            backend=backend,
        )
    if out is not None:
        save(result, Path(out), recording, frames, method)
    if plot is not None:
        figure = plot_calibration(result.instrument, result.figures())
        save_plot(figure, plot, result.instrument, result.figures(), overwrite)
    return result


@dataclass(frozen=True)
class _Frames(Sequence[Frame]):
    """Frames that are read when they are wanted, since together they may not fit in memory."""

    recording: Recording
    indices: list[int]

    def __len__(self) -> int:
        return len(self.indices)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return _Frames(self.recording, self.indices[index])
        return self.recording.read(self.indices[index])


def check(
    recording: Recording,
    frames: str | slice | None,
    found: BackgroundEstimate,
    progress: Progress,
    backend: str,
) -> None:
    """Raise `MisfitError` unless the recording's optics explain its light."""
    sample = _sample(recording, frames, _CHECKED_FRAMES)
    static = found.for_calibration(recording.instrument)
    check_optics(recording.instrument, sample, static, progress, backend)


def _sample(recording: Recording, frames: str | slice | None, most: int) -> _Frames:
    chosen = select_frames(frames, len(recording))
    return _Frames(recording, [chosen[index] for index in spread_indices(len(chosen), most)])


def check_output(out: Path, overwrite: bool, inputs: tuple[object, ...]) -> None:
    """Refuse to replace an input, or anything but an earlier calibration."""
    check_new_file(
        out, overwrite, inputs, is_ours=_is_calibration, foreign="was not written by calibrate"
    )


def _is_calibration(path: Path) -> bool:
    return read_notes(path).get("made_by") == _MAKER


def read_notes(path: Path) -> dict[str, Any]:
    """The notes of an instrument file, however an editor saved it; none for any other file."""
    with path.open("rb") as file:
        data = file.read(_MOST_BYTES)
    try:
        return dict(tomllib.loads(unicode_text(data)).get("notes", {}))
    except (ValueError, TypeError, RecursionError):
        return {}


def read_figures(path: Path) -> dict[str, Any]:
    """The figures that `save` noted, as far as they are still there."""
    return {"warnings": []} | dict(read_notes(path).get("figures", {}))


def save(
    result: Calibration,
    out: Path,
    recording: Recording,
    frames: str | slice | None,
    method: BackgroundMethod,
) -> None:
    """Write an instrument file, with notes on how it was measured. `check_output` comes first."""
    source = str(source_path(recording) or "an array")
    notes = {
        "source": source.encode(errors="replace").decode(),  # a file's name need not be Unicode
        "frames": slice_text(select_frames(frames, len(recording))),
        "background": method_name(method),
        "figures": result.figures(),
    }
    write_calibration(result.instrument, out, notes)


def write_calibration(instrument: Instrument, out: Path, notes: Mapping[str, Any]) -> None:
    """With today's date. The caller has made sure that `out` may be replaced."""
    out.parent.mkdir(parents=True, exist_ok=True)
    header = {"made_by": _MAKER, "date": datetime.now().astimezone().isoformat(timespec="seconds")}
    save_instrument(instrument, out, overwrite=True, notes=header | dict(notes))


def read_date(path: Path) -> datetime | None:
    """When a calibration was made, if its file says."""
    try:
        return datetime.fromisoformat(str(read_notes(path).get("date")))
    except (ValueError, OSError):
        return None
