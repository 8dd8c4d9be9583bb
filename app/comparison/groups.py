"""Which group each plate belongs to, by its notes or by a table."""

from collections.abc import Sequence
from pathlib import Path

from gapless.app.comparison.replicates import Replicate
from gapless.errors import GaplessError
from gapless.storage.spreadsheets import heading_key, read_table
from gapless.wording import name_key, spelt_alike

_GROUPING_NOTES = ("strain", "condition")
_USUAL_CONTROLS = ("control", "ctrl", "n2", "wild type", "wild-type", "wt")


def groups_by_notes(plates: Sequence[Replicate], by: Sequence[str]) -> list[str]:
    """By default, by those of the strain and the condition that differ between the plates."""
    notes = [{name_key(name): text for name, text in p.record.notes.items()} for p in plates]
    if not by:
        kinds = {name: {name_key(own.get(name, "")) for own in notes} for name in _GROUPING_NOTES}
        by = [name for name in kinds if len(kinds[name]) > 1]
        by = by or [name for name in kinds if kinds[name] != {""}] or ["condition"]
    for plate, own in zip(plates, notes, strict=True):
        if lacking := [name for name in by if not name_key(own.get(name_key(name), ""))]:
            raise GaplessError(
                f"{plate.folder} has no note {lacking[0]!r} to group it by; add it with 'gapless "
                "note', name another with --by, or give --groups a table of plates and groups"
            )
    return _joined([[own[name_key(name)] for own in notes] for name in by])


def groups_by_table(
    folders: Sequence[Path], path: Path, by: Sequence[str]
) -> tuple[list[str], list[str]]:
    """Each folder's group, and the plates of the table that are none of the folders.

    A group is made of the columns `by`, else of `group`, else of all but `plate`. A plate is named
    by its path from the table, or by the end of its path.
    """
    table = read_table(path, ["plate", *(by := list(map(heading_key, by)))])
    by = by or (["group"] if "group" in table else [name for name in table if name != "plate"])
    if not by:
        raise GaplessError(f"{path} has no column 'group'; add one")
    table = table.assign(group=_joined([table[name].tolist() for name in by]))
    for line, row in table[["plate", "group"]].iterrows():
        if not (row["plate"] and row["group"].strip(", ")):
            raise GaplessError(f"{path}, line {line}, lacks its plate or its group; fill it in")
    places = table["plate"].map(lambda name: Path(name.replace("\\", "/")))
    found, used = [], set[int]()
    for folder in folders:
        rows = table[[(path.parent / place).resolve() == folder for place in places]]
        if rows.empty:
            rows = table[[_ends_with(folder, place) for place in places]]
        if rows["group"].nunique() != 1:
            raise GaplessError(
                f"{path} {'has several rows' if len(rows) else 'has no row'} for {folder}; "
                "name each results folder once in its column plate"
            )
        found.append(rows["group"].iloc[0])
        used.update(rows.index)
    return found, table["plate"].drop(list(used)).tolist()


def _ends_with(folder: Path, end: Path) -> bool:
    own, parts = ([name_key(part) for part in path.parts] for path in (folder, end))
    return bool(parts) and own[-len(parts) :] == parts


def _joined(columns: Sequence[Sequence[str]]) -> list[str]:
    return [", ".join(parts) for parts in zip(*map(spelt_alike, columns), strict=True)]


def control_first(groups: Sequence[str], control: str | None) -> list[str]:
    """The groups, each once. The control is by default one named like N2, else the first."""
    named = {name_key(group): group for group in groups}
    if control is None:
        control = max(named, key=lambda key: sum(w in _USUAL_CONTROLS for w in key.split(", ")))
    if name_key(control) not in named:
        choices = "; ".join(named.values())
        raise GaplessError(f"there is no group {control!r}; choose from {choices}")
    return [named.pop(name_key(control)), *named.values()]
