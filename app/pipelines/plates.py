"""A folder of recordings, each with a results folder of its name."""

import contextlib
import gc
import logging
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from gapless.app.pipelines.analyze import analyze
from gapless.app.pipelines.notes import apply_corrected_notes, open_plate
from gapless.app.pipelines.reconstruct import check_modes
from gapless.app.pipelines.tracking_plan import FAILURE, PLAN, State, failure, state_of
from gapless.errors import GaplessError
from gapless.files import check_folder_writable, explaining_damage, is_being_written
from gapless.logs import explain_unforeseen
from gapless.optics import InstrumentLike
from gapless.options import options_for
from gapless.progress import Progress, no_progress
from gapless.recon import SolverSettings
from gapless.records import read_json
from gapless.storage import Record, kind_of, open_reconstruction
from gapless.storage.opening import recordings_in, without_format
from gapless.tracking import is_results, load_regions
from gapless.tracking.results.folder import HEADER, check_writable

__all__ = [
    "PLATES_STAGE", "Plate", "State", "analyze_plates", "list_plates", "plate_paths", "read_plate",
]  # fmt: skip

PLATES_STAGE = "Plates"

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Plate:
    """One recording of a folder, as it was when it was listed.

    Attributes:
        recording: Its file or folder.
        results: The folder in which its analysis lies, or will lie.
        state: Of that analysis.
        record: Its date and its notes, as corrected.
        problem: Why it cannot be read, or why its last analysis failed; else empty.
    """

    recording: Path
    results: Path
    state: State
    record: Record
    problem: str = ""

    @property
    def name(self) -> str:
        """That of its results folder."""
        return self.results.name

    @property
    def notes(self) -> dict[str, str]:
        """Such as "strain", "condition" and "text"."""
        return self.record.notes


def plate_paths(folder: str | Path, instrument: InstrumentLike | None = None) -> list[Path]:
    """The recordings in a folder. There are none in a file, or in a folder that is a recording."""
    folder = Path(folder).resolve()
    if _is_analysis(folder):
        return []
    paths = [path for path in recordings_in(folder, instrument) if not _is_analysis(path)]
    return [path for path in paths if _made_from(path) not in set(paths) - {path}]


def list_plates(
    folder: str | Path, results: str | Path, instrument: InstrumentLike | None = None
) -> list[Plate]:
    """The plates in a folder, by name, with their notes and the states of their analyses.

    Args:
        folder: It holds recordings of any format, or reconstructions.
        results: The folder that holds, or will hold, a results folder for each.
        instrument: For recordings that do not hold their own.
    """
    results = Path(results).resolve()
    paths = [path for path in plate_paths(folder, instrument) if path != results]
    names = [without_format(path) for path in paths]
    counts, plates = Counter(map(str.casefold, names)), []
    for path, name in zip(paths, names, strict=True):
        if counts[name.casefold()] > 1:
            name = path.name.replace(".", "_")
        if results / name == path:
            name += "-results"
        plates.append(read_plate(path, results / name, instrument))
    return plates


def read_plate(recording: Path, results: Path, instrument: InstrumentLike | None = None) -> Plate:
    """One plate as it is now. What cannot be read becomes its `problem`."""
    state, record, problem = State.FAILED, Record(), ""
    try:
        with explaining_damage(results):
            state, problem = state_of(results), failure(results)
            if is_results(results):
                record = Record.from_json(read_json(results / HEADER).get("record"))
        if not is_results(results):
            with open_plate(recording, instrument) as source:
                apply_corrected_notes(source, results)
                record = source.record
    except GaplessError as error:
        problem = problem or str(error)
    return Plate(recording, results, state, record, problem)


@options_for("settings", SolverSettings)
def analyze_plates(
    folder: str | Path | Iterable[Plate],
    results: str | Path | None = None,
    *,
    overwrite: bool = False,
    progress: Progress = no_progress,
    **options: Any,
) -> list[Plate]:
    """Analyse each recording in a folder, doing only what an earlier run left, and list them.

    A plate that fails is logged and does not stop the rest. It is returned with a `problem`.

    Args:
        folder: It holds the recordings. Or some of the plates that `list_plates` gave.
        results: Where each recording of a `folder` gets a results folder of its name.
        overwrite: Analyse every plate afresh.
        progress: Told of the stage "Plates" before each plate, and then of its stages. An
            exception from it stops the whole run.
        options: Those of `analyze`.
    """
    check_modes(options.pop("resume", False), overwrite)
    if not isinstance(folder, str | Path):
        plates = list(folder)
    elif results is None:
        raise GaplessError("the plates' results need a folder; name one")
    elif not (plates := list_plates(folder, results, options.get("instrument"))):
        raise GaplessError(f"{folder} is no folder of recordings; name one that holds them")
    if isinstance(regions := options.get("regions"), str | Path):
        regions = load_regions(regions)  # now, or every plate would fail for the same slip
    options["regions"] = None if regions is None else tuple(regions)
    for place in {plate.results.parent for plate in plates}:
        check_folder_writable(place)
    for index, plate in enumerate(plates):
        progress(PLATES_STAGE, index, len(plates))
        _log.info("Plate %d of %d: %s", index + 1, len(plates), plate.name)
        problem = _attempt(plate, options | {"overwrite": overwrite}, progress)
        gc.collect()  # the report's figures refer to themselves, and would pile up
        now = read_plate(plate.recording, plate.results, options.get("instrument"))
        plates[index] = replace(now, problem=problem)
    progress(PLATES_STAGE, len(plates), len(plates))
    return plates


def _attempt(plate: Plate, options: dict[str, Any], progress: Progress) -> str:
    """Analyse one plate, and return why that failed, if it did."""
    cancelled = False

    def report(stage: str, done: int, total: int) -> None:
        nonlocal cancelled
        cancelled = True
        progress(stage, done, total)
        cancelled = False

    try:
        if is_being_written(plate.recording, within=True):
            raise GaplessError("it is still being recorded; analyse it when that has ended")
        resume = not options["overwrite"]
        analyze(plate.recording, plate.results, resume=resume, progress=report, **options)
    except Exception as error:
        if cancelled:
            raise
        foreseen = isinstance(error, GaplessError | OSError)
        problem = str(error) if foreseen else explain_unforeseen(error, "The analysis")
        _log.debug("%s", problem, exc_info=error)
        _log.warning("%s failed: %s", plate.name, problem)
        with contextlib.suppress(OSError, GaplessError):
            check_writable(plate.results, overwrite=True)
            if state_of(plate.results) not in (State.RUNNING, State.DONE):
                plate.results.mkdir(parents=True, exist_ok=True)
                (plate.results / FAILURE).write_text(problem + "\n", "utf-8", "replace")
        return problem
    return ""


def _is_analysis(folder: Path) -> bool:
    return is_results(folder) or (folder / PLAN).exists()


def _made_from(path: Path) -> Path | None:
    """Where a reconstruction's recording would be, if the two lay side by side."""
    with contextlib.suppress(GaplessError):
        if kind_of(path) == "reconstruction":
            source = open_reconstruction(path).source.get("path")
            return path.with_name(Path(source).name) if source else None
    return None
