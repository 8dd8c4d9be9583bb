"""What each plate contributes to a comparison, and what makes plates hard to compare."""

import contextlib
import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Self

import numpy as np
import pandas as pd

from gapless import wording
from gapless.app.batch.sources import recording_identity
from gapless.errors import GaplessError
from gapless.sampling import usual_step_s
from gapless.storage import Record
from gapless.tracking import Results, TrackingSettings
from gapless.tracking.features.regions import check_regions
from gapless.tracking.features.responses import event_names

_MEANS = (
    "speed_um_s", "forward_share", "backward_share", "paused_share", "bend_frequency_hz",
    "amplitude_um", "wavelength_um", "length_um", "pump_rate_hz", "bout_rate_hz",
)  # fmt: skip
_RATES = ("reversals_per_min", "turns_per_min")
_OF_REGIONS = ("time_share", "entries_per_min")
_UNLIKE = 1.5  # the ratio of two frame rates, or of two regions' areas


@dataclass(frozen=True, eq=False)
class Replicate:
    """The little that is kept of one results folder, so that any number fit in memory."""

    folder: Path
    images_identity: str | None
    recording_identity: str | None
    record: Record
    settings: TrackingSettings
    step_s: float
    animals: int
    behaviour: dict[str, float]
    regions: pd.DataFrame
    """Each `region`'s area and metrics."""
    responses: pd.DataFrame
    curves: pd.DataFrame
    warnings: tuple[str, ...]

    @classmethod
    def of(cls, folder: Path, results: Results) -> Self:
        recording = None
        if not results.from_footage:
            with contextlib.suppress(GaplessError):  # the images may have been archived
                recording = recording_identity(results.open_images())
        try:
            check_regions(results.regions)
        except GaplessError as error:
            raise GaplessError(f"{folder}: {error}") from None
        return cls(
            folder,
            results.images_identity,
            recording,
            results.record,
            results.settings,
            usual_step_s(results.times_s),
            len(results.summary),
            _behaviour(results),
            _regions(results),
            results.responses,
            results.response_curves,
            results.warnings,
        )

    def metrics(self) -> dict[str, float]:
        metrics = {}
        for event, rows in self.responses.groupby("event"):
            metrics[f"{event}: reversed_share"] = rows["reversed"].mean()
            metrics[f"{event}: latency_s"] = rows["latency_s"].mean()
            for name, unit in (("speed", "um_s"), ("pump_rate", "hz")):
                change = rows[f"{name}_after_{unit}"] - rows[f"{name}_before_{unit}"]
                metrics[f"{event}: {name}_change_{unit}"] = change.mean()
        for region, rows in self.regions.groupby("region"):
            metrics |= {f"{region}: {name}": rows[name].iloc[0] for name in _OF_REGIONS}
        metrics |= self.behaviour
        return {name: float(value) for name, value in metrics.items() if np.isfinite(value)}

    def is_same_plate(self, other: Self) -> bool:
        """By their recordings, or if one's images are gone, by their images or their dates."""
        if self.recording_identity and other.recording_identity:
            return self.recording_identity == other.recording_identity
        return any(
            own is not None and own == theirs
            for own, theirs in (
                (self.images_identity, other.images_identity),
                (self.record.started, other.record.started),
            )
        )


def _behaviour(results: Results) -> dict[str, float]:
    """Tracks count by the time that they were watched, so an animal in pieces counts once."""
    summary, metrics = results.summary, {}
    for name in _MEANS:
        weights_s = summary["reversal_watch_s" if name.endswith("_share") else "duration_s"] + 1e-9
        if name in summary and (known := summary[name].notna()).any():
            metrics[name] = np.average(summary[name][known], weights=weights_s[known])
    return metrics | {name: results.population[name] for name in _RATES}


def _regions(results: Results) -> pd.DataFrame:
    durations_s, rows = results.summary["duration_s"], []
    for region in results.regions:
        times = results.region_times[results.region_times["region"] == region.name]
        share = np.average(times["share"], weights=durations_s + 1e-9) if len(times) else np.nan
        rate = 60 * times["entries"].sum() / (durations_s.sum() or np.nan)
        rows.append((region.name, region.area_um2, share, rate))
    return pd.DataFrame(rows, columns=["region", "area_um2", *_OF_REGIONS])


def named_alike(plates: Sequence[Replicate]) -> list[Replicate]:
    """With one name for each region and each stimulus on all plates, and two for two stimuli."""
    for first, second in itertools.combinations(plates, 2):
        if first.is_same_plate(second):
            raise GaplessError(
                f"{first.folder} and {second.folder} are analyses of the same recording, "
                "which would count as two replicates; leave one out"
            )
    written = [name for plate in plates for name in plate.regions["region"]]
    regions, renamed = dict(zip(written, wording.spelt_alike(written), strict=True)), []
    for plate, names in zip(plates, event_names([p.record for p in plates]), strict=True):
        # The first of a name decides, since the recording's end may have cut the last short.
        events = dict(zip(event_names([plate.record])[0][::-1], names[::-1], strict=True))
        if len(set(own := plate.regions["region"].map(regions))) < len(own):
            raise GaplessError(f"{plate.folder} has two regions of nearly one name; rename one")
        renamed.append(
            replace(
                plate,
                regions=plate.regions.assign(region=own),
                responses=plate.responses.assign(event=plate.responses["event"].map(events)),
                curves=plate.curves.assign(event=plate.curves["event"].map(events)),
            )
        )
    return renamed


def unlike_regions(plates: Sequence[Replicate]) -> Iterator[tuple[list[str], str]]:
    """The metrics of each region whose size differs too much to test them, and a warning."""
    areas_mm2: dict[str, list[float]] = {}
    for plate in plates:
        for region in plate.regions.itertuples():
            areas_mm2.setdefault(region.region, []).append(region.area_um2 / 1e6)
    for name, areas in areas_mm2.items():
        if max(areas) > _UNLIKE * min(areas):
            yield (
                [f"{name}: {metric}" for metric in _OF_REGIONS],
                f"The region {name} covers {min(areas):.3g} to {max(areas):.3g} mm² on the plates, "
                "so it is not compared; draw it alike on all.",
            )


def obstacles(plates: Sequence[Replicate], groups: list[str]) -> Iterator[str]:
    if lone := [group for group in groups if groups.count(group) == 1]:
        yield f"One plate is too few to test a group; film more of {'; '.join(lone)}."
    settings = [plate.settings.model_dump() for plate in plates]
    if differing := [name for name in settings[0] if len({each[name] for each in settings}) > 1]:
        yield (
            f"The plates were tracked with different settings ({', '.join(differing)}), "
            "which can make a difference by itself; track them alike."
        )
    steps_s = [plate.step_s for plate in plates if plate.step_s]
    if steps_s and max(steps_s) > _UNLIKE * min(steps_s):
        yield (
            f"The plates were filmed at {1 / max(steps_s):.3g} to {1 / min(steps_s):.3g} fps, "
            "and a slower video misses more reversals and pumps."
        )


def missing_values(values: pd.DataFrame, names: Sequence[str]) -> Iterator[str]:
    """A warning for each set of plates that drops out of some metrics."""
    lacking: dict[str, list[str]] = {}
    for metric in values:
        if without := ", ".join(itertools.compress(names, values[metric].isna())):
            lacking.setdefault(without, []).append(metric_heading(metric))
    for without, metrics in lacking.items():
        yield f"Left out for want of a value: {without}, from {'; '.join(metrics)}."


def metric_heading(metric: str) -> str:
    subject, colon, name = metric.rpartition(": ")
    return subject + colon + wording.heading(name)
