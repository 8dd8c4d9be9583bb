"""What one plate contributes to a comparison, and which group it belongs to."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Self

import numpy as np
import pandas as pd

from gapless.errors import GaplessError
from gapless.tracking import Results, TrackingSettings
from gapless.tracking.features.regions import read_table
from gapless.tracking.timeline import usual_step_s

_MEANS = (
    "speed_um_s", "forward_share", "backward_share", "paused_share", "bend_frequency_hz",
    "amplitude_um", "wavelength_um", "length_um", "pump_rate_hz", "bout_rate_hz",
)  # fmt: skip
_RATES = ("reversals_per_min", "turns_per_min")
_GROUPING_NOTES = ("strain", "condition")


@dataclass(frozen=True, eq=False)
class Plate:
    """The little that is kept of one results folder, so that any number fit in memory."""

    folder: Path
    identity: str | None
    notes: dict[str, str]
    settings: TrackingSettings
    step_s: float
    animals: int
    metrics: dict[str, float]
    curves: pd.DataFrame
    warnings: tuple[str, ...]

    @classmethod
    def of(cls, folder: Path, results: Results) -> Self:
        return cls(
            folder,
            results.images_identity,
            results.record.notes,
            results.settings,
            usual_step_s(results.times_s),
            len(results.summary),
            _metrics(results),
            results.response_curves,
            results.warnings,
        )


def _metrics(results: Results) -> dict[str, float]:
    """Tracks count by their duration, so that an animal in several pieces counts once."""
    summary, metrics = results.summary, {}
    weights_s = summary["duration_s"] + 1e-9
    for event, rows in results.responses.groupby("event"):
        metrics[f"{event}: reversed_share"] = rows["reversed"].mean()
        metrics[f"{event}: latency_s"] = rows["latency_s"].mean()
        for name, unit in (("speed", "um_s"), ("pump_rate", "hz")):
            change = rows[f"{name}_after_{unit}"] - rows[f"{name}_before_{unit}"]
            metrics[f"{event}: {name}_change_{unit}"] = change.mean()
    for region, rows in results.region_times.groupby("region"):
        metrics[f"{region}: time_share"] = np.average(rows["share"], weights=weights_s)
        if (minutes := summary["duration_s"].sum() / 60) > 0:
            metrics[f"{region}: entries_per_min"] = rows["entries"].sum() / minutes
    for name in _MEANS:
        if name in summary and (known := summary[name].notna()).any():
            metrics[name] = np.average(summary[name][known], weights=weights_s[known])
    metrics |= {name: results.population[name] for name in _RATES}
    return {name: float(value) for name, value in metrics.items() if np.isfinite(value)}


def plate_names(folders: Sequence[Path]) -> list[str]:
    """Each folder's path below the one that holds them all."""
    try:
        top = os.path.commonpath([folder.parent for folder in folders])
    except ValueError:  # on several Windows drives
        return [str(folder) for folder in folders]
    return [folder.relative_to(top).as_posix() for folder in folders]


def groups_by_notes(plates: Sequence[Plate], by: Sequence[str]) -> list[str]:
    """By default, by those of the strain and the condition that differ between the plates."""
    if not by:
        kinds = {name: {plate.notes.get(name) for plate in plates} for name in _GROUPING_NOTES}
        by = [name for name in kinds if len(kinds[name]) > 1]
        by = by or [name for name in kinds if kinds[name] != {None}] or ["condition"]
    for plate in plates:
        if lacking := [name for name in by if not plate.notes.get(name, "").strip()]:
            raise GaplessError(
                f"{plate.folder} has no note {lacking[0]!r} to group it by; name another note "
                "with --by, or give --groups a CSV file with the columns plate and group"
            )
    return [", ".join(plate.notes[name].strip() for name in by) for plate in plates]


def read_groups(path: Path, by: Sequence[str]) -> dict[str, str]:
    """Each plate's group in a table: its `by` columns, else `group`, else all but `plate`."""
    rows = read_table(path)
    columns = list(rows[0])
    by = by or (["group"] if "group" in columns else [name for name in columns if name != "plate"])
    if lacking := [name for name in ("plate", *(by or ["group"])) if name.lower() not in columns]:
        raise GaplessError(f"{path} has no column {lacking[0]!r}; it has {', '.join(columns)}")
    groups: dict[str, str] = {}
    for row in rows:
        group = ", ".join(row[name.lower()] for name in by)
        if not group.strip(", ") or groups.setdefault(row["plate"], group) != group:
            raise GaplessError(f"{path} gives {row['plate']} no group, or two; give it one")
    return groups


def groups_by_table(folders: Sequence[Path], groups: dict[str, str], path: Path) -> list[str]:
    """A table names a plate by its path from the table, or by the end of its path."""
    found = []
    for folder in folders:
        names = {name: Path(name.replace("\\", "/")) for name in groups}
        exact = {
            groups[n] for n, place in names.items() if (path.parent / place).resolve() == folder
        }
        ending = {
            groups[name]
            for name, place in names.items()
            if place.parts and folder.parts[-len(place.parts) :] == place.parts
        }
        if len(matches := exact or ending) != 1:
            raise GaplessError(
                f"{path} {'has several rows' if matches else 'has no row'} for {folder}; "
                "name each results folder once in its column plate"
            )
        found.append(matches.pop())
    return found
