"""Filling the report's template. It escapes every value, so text from files stays text."""

from collections.abc import Mapping, Sequence
from importlib import resources
from pathlib import Path
from typing import Any

import jinja2
import numpy as np

from gapless.app.batch.job import flattened
from gapless.app.report import pictures
from gapless.files import explaining_write_failure, replace_file
from gapless.logs import warning_kind
from gapless.progress import Progress, no_progress
from gapless.storage import Quality, Reconstruction
from gapless.tracking import Results
from gapless.version import VERSION

FORMAT_VERSION = 1
_SIGNATURE = b'<meta name="generator" content="gapless '
_MOST_ROWS = 200


def is_report(path: Path) -> bool:
    """Whether gapless wrote this page."""
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return _SIGNATURE in file.read(512)


def write_report(
    path: Path,
    reconstruction: Reconstruction,
    results: Results,
    calibration: Mapping[str, Any],
    warnings: Sequence[str],
    progress: Progress = no_progress,
) -> None:
    """Write the page, with the figures of the `calibration` and `warnings` from earlier steps."""
    qualities = [reconstruction.quality(index) for index in range(len(reconstruction))]
    settings = dict(reconstruction.settings)
    background = settings.pop("background_found")
    warnings = [*warnings, *[background["note"]] * background["doubtful"]]
    warnings += _quality_warnings(reconstruction, qualities) + _track_warnings(results)
    source = reconstruction.source.get("path") or "an array"
    template = resources.files(__package__).joinpath("report.html").read_text("utf-8")
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters["shown"] = _shown
    page = environment.from_string(template).render(
        version=VERSION,
        format_version=FORMAT_VERSION,
        name=Path(source).name,
        source=source,
        headlines=_headlines(reconstruction, results, qualities),
        warnings=warnings,
        background=background["note"],
        pictures=pictures.field_pictures(reconstruction, progress)
        | pictures.track_pictures(results)
        | {"quality": pictures.quality_plot(reconstruction, qualities)},
        close_ups=pictures.close_ups(reconstruction, results),
        animals=results.summary.dropna(axis="columns", how="all").head(_MOST_ROWS),
        animal_count=len(results.summary),
        calibration=calibration,
        settings={
            "Reconstruction": dict(flattened(settings)),
            "Tracking": dict(flattened(results.settings.model_dump(mode="json"))),
            "Instrument": dict(flattened(reconstruction.instrument.model_dump(mode="json"))),
        },
    )
    with explaining_write_failure(path):
        replace_file(path, [page.encode("utf-8", "replace")])


def _headlines(
    reconstruction: Reconstruction, results: Results, qualities: Sequence[Quality]
) -> dict[str, str]:
    unexplained = np.median([quality.unexplained_light for quality in qualities])
    headlines = {
        "frames": f"{len(reconstruction):,}",
        "duration": f"{np.ptp(reconstruction.times_s):.3g} s",
        "tracks": str(len(results.summary)),
    }
    if (speeds := results.tracks["speed_um_s"].dropna()).size:
        headlines["median speed"] = f"{speeds.median():.0f} µm/s"
    if results.settings.calcium:
        headlines["pumps"] = f"{len(results.pumps):,}"
    return headlines | {"unexplained light": f"{unexplained:.1%}"}


def _quality_warnings(reconstruction: Reconstruction, qualities: Sequence[Quality]) -> list[str]:
    kinds: dict[str, list[tuple[int, str]]] = {}
    for number, quality in zip(reconstruction.numbers, qualities, strict=True):
        for warning in quality.warnings:
            kinds.setdefault(warning_kind(warning), []).append((number, warning))
    warnings = [
        f"In {len(found)} of {len(qualities)} frames, first in frame {found[0][0]}: {found[0][1]}"
        for found in kinds.values()
    ]
    if lost := sum(run.count for run in reconstruction.lost):
        warnings.append(f"The recording lost {lost} of its frames; they are gaps in time.")
    return warnings


def _track_warnings(results: Results) -> list[str]:
    warnings = [results.notice] if results.notice else []
    if doubts := len(results.doubtful_joins):
        warnings.append(f"Doubtful joins between tracks: {doubts}. Check them in 'gapless review'.")
    return warnings


def _shown(value: Any) -> str:
    if isinstance(value, float):
        return "" if np.isnan(value) else f"{value:.0f}" if abs(value) >= 1000 else f"{value:.4g}"
    return str(value)
