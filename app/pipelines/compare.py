"""From many results folders to one table and a report."""

import logging
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from glob import glob
from pathlib import Path

import pandas as pd

from gapless.app.comparison import plates as reading
from gapless.app.comparison.page import write_page
from gapless.app.comparison.plates import Plate
from gapless.app.comparison.statistics import compare_groups
from gapless.errors import GaplessError
from gapless.files import atomic_write, check_new_file, explaining_write_failure
from gapless.progress import Progress, no_progress
from gapless.tracking import is_results, load_results

PLATES, GROUPS, REPORT = "plates.csv", "groups.csv", "comparison.html"

_USUAL_CONTROLS = ("control", "ctrl", "n2", "wild type", "wild-type", "wt")

_log = logging.getLogger(__name__)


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
    warnings: tuple[str, ...]


def compare(
    folders: Iterable[str | Path] | str | Path,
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
        folders: Results folders, one for each plate, or folders that hold such.
        out: The folder to write ``plates.csv``, ``groups.csv`` and ``comparison.html`` to.
        by: The notes, or the columns of `groups`, that make a group. By default the strain and
            the condition.
        groups: A CSV file with the columns `plate` and `group`, to use in place of the notes.
        control: The group that the others are tested against. By default one named like a
            control or N2, else the first.
        overwrite: Replace an earlier comparison.
        progress: Told of each plate; an exception from it cancels, and nothing is written.
    """
    places = _results_folders([folders] if isinstance(folders, str | Path) else folders)
    by, out = [by] if isinstance(by, str) else list(by), Path(out).resolve()
    _check_output(out, overwrite, groups)
    labels = None
    if groups is not None:
        labels = reading.groups_by_table(
            places, reading.read_groups(Path(groups), by), Path(groups)
        )
    plates = []
    for done, place in enumerate(places):
        progress("Measuring plates", done, len(places))
        plates.append(Plate.of(place, load_results(place)))
    progress("Measuring plates", len(places), len(places))
    _check_distinct(plates)
    labels, names = labels or reading.groups_by_notes(plates, by), reading.plate_names(places)
    order = _control_first(list(dict.fromkeys(labels)), control)
    values = pd.DataFrame([plate.metrics for plate in plates])
    table = pd.DataFrame({"plate": names, "group": labels, "animals": [p.animals for p in plates]})
    notes = pd.DataFrame([plate.notes for plate in plates]).drop(
        columns=[*table, *values], errors="ignore"
    )
    table = pd.concat([table, notes, values], axis=1)
    statistics = compare_groups(table, list(values), order)
    curves = pd.concat(
        plate.curves.assign(plate=name, group=label)
        for plate, name, label in zip(plates, names, labels, strict=True)
    )
    warnings = list(_obstacles(plates, labels))
    for warning in warnings:
        _log.warning("%s", warning)
    warnings += [f"{n}: {said}" for n, p in zip(names, plates, strict=True) for said in p.warnings]
    with explaining_write_failure(out):
        out.mkdir(parents=True, exist_ok=True)
    write_page(out / REPORT, table, statistics, curves, order, warnings)
    for name, content in ((PLATES, table), (GROUPS, statistics)):
        with atomic_write(out / name) as draft:
            content.to_csv(draft, index=False, float_format="%.6g", lineterminator="\n")
    return Comparison(table, statistics, out / REPORT, tuple(warnings))


def _results_folders(given: Iterable[str | Path]) -> list[Path]:
    found: list[Path] = []
    for path in map(Path, given):
        # Windows' shells leave a pattern to the program.
        matches = [path] if path.exists() else [Path(name) for name in sorted(glob(str(path)))]  # noqa: PTH207
        places = [place for match in matches for place in _results_within(match)]
        if not places:
            raise GaplessError(
                f"{path} holds no results; name folders that 'gapless analyze' or 'track' wrote"
            )
        found += [place.resolve() for place in places]
    if not found:
        raise GaplessError("there is nothing to compare; name some results folders")
    return list(dict.fromkeys(found))


def _results_within(path: Path) -> list[Path]:
    if is_results(path):
        return [path]
    return [place for place in sorted([*path.glob("*"), *path.glob("*/*")]) if is_results(place)]


def _check_output(out: Path, overwrite: bool, table: str | Path | None) -> None:
    if out.exists() and not out.is_dir():
        raise GaplessError(f"{out} is a file; name a folder for the comparison")
    if out.exists():
        check_new_file(out / REPORT, overwrite)
        for name in (PLATES, GROUPS):
            check_new_file(
                out / name, overwrite, [table], is_ours=lambda _: (out / REPORT).exists()
            )


def _check_distinct(plates: Sequence[Plate]) -> None:
    seen: dict[str, Plate] = {}
    for plate in plates:
        if plate.identity and (first := seen.setdefault(plate.identity, plate)) is not plate:
            raise GaplessError(
                f"{first.folder} and {plate.folder} are tracks of the same images, "
                "which would count as two replicates; leave one out"
            )


def _control_first(groups: list[str], control: str | None) -> list[str]:
    if control is None:
        control = max(
            groups, key=lambda g: sum(w in _USUAL_CONTROLS for w in g.lower().split(", "))
        )
    if control not in groups:
        raise GaplessError(f"there is no group {control!r}; choose from {'; '.join(groups)}")
    return [control, *(group for group in groups if group != control)]


def _obstacles(plates: Sequence[Plate], labels: list[str]) -> Iterator[str]:
    if lone := [label for label in labels if labels.count(label) == 1]:
        yield f"One plate is too few to test a group; film more of {'; '.join(lone)}."
    settings = [plate.settings.model_dump() for plate in plates]
    if differing := [name for name in settings[0] if len({each[name] for each in settings}) > 1]:
        yield (
            f"The plates were tracked with different settings ({', '.join(differing)}), "
            "which can make a difference by itself; track them alike."
        )
    steps_s = [plate.step_s for plate in plates if plate.step_s]
    if steps_s and max(steps_s) > 1.5 * min(steps_s):
        yield (
            f"The plates were filmed at {1 / max(steps_s):.3g} to {1 / min(steps_s):.3g} fps, "
            "and a slower video misses more reversals and pumps."
        )
