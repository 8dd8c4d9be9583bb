"""What the report says, as sentences and tables of text."""

from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from gapless import wording
from gapless.optics import Instrument
from gapless.storage import Reconstruction, Record
from gapless.storage.summary import record_values
from gapless.tracking import Results
from gapless.tracking.results.images import Images
from gapless.wording import counted

_MOST_ROWS = 200
_OF_THE_BODY = (
    "first_frame", "last_frame", "duration_s", "seen_share", "coiled_share", "length_um",
    "width_um", "curvature_per_mm", "brightness", "pumps", "pump_rate_hz", "bout_rate_hz", "pauses",
    "ripple_hz",
)  # fmt: skip
_RENAMED = {"share": "time_share"}
_ORIGINS = {
    "measured": "measured on this recording",
    "given": "from a calibration that was given",
    "instrument": "as the instrument describes them; not calibrated",
    "refused": "as the instrument describes them, since calibration was refused",
}

Pairs = list[tuple[str, str]]


@dataclass(frozen=True)
class Table:
    headings: list[str]
    rows: list[list[str]]
    total: int
    """The rows that there are, of which the first `_MOST_ROWS` are shown."""


def warnings(results: Results, images: Images | None) -> list[str]:
    """Every stage's warnings, in the order of the stages, and what is left to review."""
    found = [*(() if images is None else images.warnings()), *results.warnings]
    if switches := len(results.doubtful_joins):
        found.append(
            f"{counted(switches, 'possible ID switch', 'possible ID switches')} between animals; "
            "step through them in the review window, under To check."
        )
    return list(dict.fromkeys(found))


def sections(results: Results, images: Images | None) -> dict[str, Any]:
    """The template's values, other than its pictures and warnings."""
    source, made_with = ({}, {}) if images is None else (images.source, dict(images.settings))
    background, solver = made_with.pop("background_found", {}), made_with.pop("solver", {})
    calibration = source.get("calibration", {})
    path = source.get("path") or results.reconstruction_path or results.folder
    settings = {
        "Recording": _of_the_recording(source.get("settings", {})),
        "Video" if results.from_footage else "Reconstruction": made_with | solver,
        "Tracking": results.settings.model_dump(mode="json"),
        "Instrument": {} if results.from_footage else _instrument(results.instrument),
    }
    return {
        "name": Path(str(path)).name,
        "source": str(path),
        "headlines": _headlines(results, images),
        "notes": _notes(results, images),
        "experiment": list(wording.rows(record_values(results.record))),
        "events": _events(results.record),
        "video": len(results.numbers) > 1,
        "notice": results.notice,
        "population": _population(results),
        "animals": _table(results.summary.filter(["particle", *_OF_THE_BODY])),
        "movement": _table(results.summary.drop(columns=list(_OF_THE_BODY), errors="ignore")),
        "bursts": _table(
            results.bursts if results.bursts["burst"].nunique() > 1 else pd.DataFrame()
        ),
        "responses": _table(results.responses),
        "region_times": _table(results.region_times),
        "left_out": _table(results.left_out),
        "switches": _table(results.doubtful_joins.replace({"other": {-1: np.nan}})),
        "reconstructed": isinstance(images, Reconstruction),
        "calibration": _calibration(calibration),
        "undetermined": calibration.get("metrics", {}).get("undetermined", []),
        "background": background.get("note", ""),
        "settings": {
            title: list(wording.rows(values)) for title, values in settings.items() if values
        },
    }


def _headlines(results: Results, images: Images | None) -> Pairs:
    population = results.population
    values = {
        "frames" if len(results.numbers) > 1 else "frame": len(results.numbers),
        "duration_s": np.ptp(results.times_s) or np.nan,
        "tracks": np.nan if results.notice else len(results.summary),
        **{
            name: population.get(name, np.nan)
            for name in ("mean_speed_um_s", "mean_bend_frequency_hz", "mean_pump_rate_hz")
        },
    }
    if results.settings.calcium and not results.notice:
        values["pumps"] = len(results.pumps)
    if isinstance(images, Reconstruction):
        indices = np.flatnonzero(images.written()).tolist()
        shares = [images.quality(index).unexplained_light for index in indices]
        values["unexplained_light_share"] = np.median(shares or np.nan).round(3)
    return list(wording.rows({k: v for k, v in values.items() if np.isfinite(v)}, digits=3))


def _notes(results: Results, images: Images | None) -> list[str]:
    notes, source = list(results.caveats), {} if images is None else images.source
    reasons = Counter[str]()
    for run in () if images is None else images.lost:
        reasons[run.reason] += run.count
    notes += [f"The recording lacks {counted(n, 'frame')}: {why}." for why, n in reasons.items()]
    if results.images_identity is None or ("fingerprint" in source and "calibration" not in source):
        notes.append(
            "An earlier version of gapless did a part of this analysis, and did not store all of "
            "its warnings."
        )
    if source.get("lossy"):
        notes.append("The recording is sparse: light within the noise of the dark was not stored.")
    if results.edits:
        notes.append(f"The tracks include {counted(len(results.edits), 'correction')}.")
    return notes


def _events(record: Record) -> Table:
    rows = [
        (event.t_s, event.frame, f"{event.kind} ends" if event.ends else event.kind, event.name,
         "" if event.value is None else wording.text(event.value))
        for event in record.events
    ]  # fmt: skip
    return _table(pd.DataFrame(rows, columns=["t_s", "frame", "event", "name", "value"]))


def _population(results: Results) -> Pairs:
    """Each measure's mean over the animals, with its standard deviation."""
    population, pairs = results.population, []
    for name, value in population.items():
        measure = name.removeprefix("mean_")
        if not name.startswith("sd_") and np.isfinite(value):
            spread = population.get(f"sd_{measure}", np.nan)
            shown = _cell(measure, value)
            if np.isfinite(spread):  # to as many decimals as the mean
                spread *= 100 if measure.endswith("_share") else 1
                shown += f" ± {spread:.{len(shown.partition('.')[2])}f}"
            pairs.append((wording.heading(measure), shown))
    return pairs


def _table(table: pd.DataFrame) -> Table:
    shown = table.dropna(axis="columns", how="all").head(_MOST_ROWS)
    rows = [
        [_cell(name, value) for name, value in zip(shown.columns, row, strict=True)]
        for row in shown.itertuples(index=False)
    ]
    return Table(
        [wording.heading(_RENAMED.get(name, name)) for name in shown.columns], rows, len(table)
    )


def _cell(name: str, value: Any) -> str:
    if pd.isna(value):
        return "–"
    if name.startswith("reversed"):
        return wording.text(bool(value))
    if name.endswith("share"):
        return f"{100 * value:.0f}"
    # A time needs the digits that tell frames apart.
    return wording.text(value, digits=6 if name in ("t_s", "onset_s") else 3)


def _calibration(calibration: dict[str, Any]) -> Pairs:
    values = {"optics": _ORIGINS.get(calibration.get("origin", ""), "as under Settings")}
    if "path" in calibration:
        values["file"] = calibration["path"]
    for name, value in calibration.get("metrics", {}).items():
        values["adjusted" if name == "measured" else name] = value
    for in_sentences in ("undetermined", "unplaced"):
        values.pop(in_sentences, None)
    return list(wording.rows(values))


def _of_the_recording(settings: dict[str, Any]) -> dict[str, Any]:
    """Of a simulated one, only that it is. 'gapless info --json' has the simulator's settings."""
    if "simulation" in settings:
        return {"simulated_specimen": settings["simulation"].get("specimen")}
    return {name: wording.text(v) if isinstance(v, dict) else v for name, v in settings.items()}


def _instrument(instrument: Instrument) -> dict[str, Any]:
    """What a methods section needs. The whole description is stored with the results."""
    rows, columns, height, width = instrument.frame_shape
    return {
        "mode": instrument.mode,
        "magnification": instrument.magnification,
        "sensors": f"{rows} × {columns}, each of {height} × {width} pixels",
        "binning": instrument.sensor.binning,
        "sensor_pitch_um": instrument.array.pitch_um,
        "pixel_in_the_specimen_um": instrument.pixel_um / instrument.magnification,
        "frame_rate_fps": instrument.frame_rate_fps,
        "diffraction_orders": len(instrument.doe.spots_um),
    }
