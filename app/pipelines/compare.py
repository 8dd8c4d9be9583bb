"""From many results folders to one table and a report."""

import os
from collections.abc import Iterable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from glob import glob
from pathlib import Path

import pandas as pd

from gapless.app.comparison import replicates
from gapless.app.comparison.groups import control_first, groups_by_notes, groups_by_table
from gapless.app.comparison.page import render_page
from gapless.app.comparison.replicates import Replicate
from gapless.app.comparison.statistics import compare_groups
from gapless.app.pipelines.notes import NOTES
from gapless.app.pipelines.tracking_plan import State, state_of
from gapless.errors import GaplessError
from gapless.files import atomic_write, check_folder_writable, check_new_file, writing_lock
from gapless.progress import Progress, no_progress
from gapless.storage.spreadsheets import write_table
from gapless.tracking import Results, is_results, load_results
from gapless.warning import Warnings, WarningText, announce

PLATES, GROUPS, REPORT = "plates.csv", "groups.csv", "comparison.html"

_UNFINISHED = {
    State.NOT_ANALYSED: "is not analysed",
    State.RUNNING: "is still being analysed",
    State.INTERRUPTED: "was interrupted",
    State.FAILED: "failed",
}


@dataclass(frozen=True, eq=False)
class Comparison:
    """What `compare` wrote.

    Attributes:
        plates: A row for each plate, with its group, its notes and a column for each metric.
        groups: A row for each metric and group, with its difference from the control.
        report: The page that shows them.
        warnings: The plates' own, and what makes them hard to compare.
    """

    plates: pd.DataFrame
    groups: pd.DataFrame
    report: Path
    warnings: Warnings


def compare(
    folders: Iterable[str | Path | Results] | str | Path | Results,
    out: str | Path,
    *,
    by: str | Sequence[str] = (),
    groups: str | Path | None = None,
    control: str | None = None,
    overwrite: bool = False,
    progress: Progress = no_progress,
) -> Comparison:
    """Compare groups of plates, with the plate, not the animal, as the replicate.

    Args:
        folders: Results folders, one for each plate, folders that hold such, or saved `Results`.
        out: The folder to write ``plates.csv``, ``groups.csv`` and ``comparison.html`` to.
        by: The notes, or the columns of `groups`, that make a group. By default the strain and
            the condition.
        groups: A CSV file with the columns `plate` and `group`, to use in place of the notes.
        control: The group that the others are tested against. By default one named like a
            control or N2, else the first.
        overwrite: Replace an earlier comparison.
        progress: Told of each plate; an exception from it cancels, and nothing is written.
    """
    found = _find_plates([folders] if isinstance(folders, str | Path | Results) else folders)
    states = {place: state_of(place) for place in found}
    names = dict(zip(found, _plate_names(list(found)), strict=True))
    warnings = [
        f"Left out: {names[place]}, which {_UNFINISHED[state]}."
        for place, state in states.items()
        if state != State.DONE
    ]
    if not (places := [place for place, state in states.items() if state == State.DONE]):
        raise GaplessError(f"no analysis is finished; see 'gapless info {next(iter(found))}'")
    by, out, labels = [by] if isinstance(by, str) else list(by), Path(out).resolve(), None
    _check_output(out, overwrite, groups)
    if groups is not None:
        labels, unused = groups_by_table(places, Path(groups), by)
        if unused:
            warnings.append(f"{groups} lists plates that are not compared: {', '.join(unused)}.")
    with writing_lock(out, within=True):
        plates = []
        for done, place in enumerate(places):
            progress("Measuring plates", done, len(places))
            plates.append(Replicate.of(place, found[place] or load_results(place)))
        progress("Measuring plates", len(places), len(places))
        plates = replicates.named_alike(plates)
        labels = labels or groups_by_notes(plates, by)
        order = control_first(labels, control)
        return _write(out, plates, [names[place] for place in places], labels, order, warnings)


def _write(
    out: Path,
    plates: list[Replicate],
    names: list[str],
    labels: list[str],
    order: list[str],
    warnings: list[str],
) -> Comparison:
    values = pd.DataFrame([plate.metrics() for plate in plates])
    table = pd.DataFrame({"plate": names, "group": labels, "animals": [p.animals for p in plates]})
    notes = pd.DataFrame([plate.record.notes for plate in plates])
    notes = notes.drop(columns=[*table, *values], errors="ignore")
    table = pd.concat([table, notes, values], axis=1)
    warnings, untested = [*warnings, *replicates.obstacles(plates, labels)], []
    for metrics, warning in replicates.unlike_regions(plates):
        untested += metrics
        warnings.append(warning)
    warnings += replicates.missing_values(values, names)
    found = announce(WarningText("comparison", text) for text in warnings)
    for name, plate in zip(names, plates, strict=True):
        found += tuple(WarningText.of(warning).after(name) for warning in plate.warnings)
    statistics = compare_groups(table, list(values), order, untested)
    curves = pd.concat(
        plate.curves.assign(plate=name, group=label)
        for plate, name, label in zip(plates, names, labels, strict=True)
    )
    page = render_page(table, statistics, curves, order, found)
    with ExitStack() as drafts:  # no file is replaced until all are written
        for name, content in ((PLATES, table), (GROUPS, statistics)):
            write_table(content, drafts.enter_context(atomic_write(out / name)), "%.6g")
        drafts.enter_context(atomic_write(out / REPORT)).write_text(page, "utf-8", "replace")
    return Comparison(table, statistics, out / REPORT, found)


def _find_plates(given: Iterable[str | Path | Results]) -> dict[Path, Results | None]:
    """Each folder in which an analysis was begun, with its results if those were given."""
    found: dict[Path, Results | None] = {}
    for each in given:
        if isinstance(each, Results):
            if each.folder is None:
                raise GaplessError("some of the results have no folder yet; save them first")
            found[each.folder] = each
            continue
        # Windows' shells leave a pattern to the program.
        matches = [each] if Path(each).exists() else sorted(glob(str(each)))  # noqa: PTH207
        if not (places := [place for match in matches for place in _plates_within(Path(match))]):
            raise GaplessError(
                f"{each} holds no results; name folders that 'gapless analyze' or 'track' wrote"
            )
        for place in places:
            found.setdefault(place.resolve())
    if not found:
        raise GaplessError("there is nothing to compare; name some results folders")
    return found


def _plates_within(path: Path) -> list[Path]:
    def is_plate(place: Path) -> bool:
        return (place / NOTES).exists() or state_of(place) != State.NOT_ANALYSED

    if is_results(path):
        return [path]
    within = [place for place in sorted([*path.glob("*"), *path.glob("*/*")]) if is_plate(place)]
    return within or list(filter(is_plate, [path]))


def _plate_names(folders: Sequence[Path]) -> list[str]:
    """Each folder's path below the one that holds them all."""
    try:
        top = os.path.commonpath([folder.parent for folder in folders])
    except ValueError:  # on several Windows drives
        return [str(folder) for folder in folders]
    return [folder.relative_to(top).as_posix() for folder in folders]


def _check_output(out: Path, overwrite: bool, table: str | Path | None) -> None:
    if out.exists() and not out.is_dir():
        raise GaplessError(f"{out} is a file; name a folder for the comparison")
    check_folder_writable(out)
    if out.exists():
        check_new_file(out / REPORT, overwrite)
        for name in (PLATES, GROUPS):
            check_new_file(
                out / name, overwrite, [table], is_ours=lambda _: (out / REPORT).exists()
            )
