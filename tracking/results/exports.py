"""The files that other programs read: CSV tables, and the tracks as WCON."""

import hashlib
import json
import logging
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from pydantic import TypeAdapter

from gapless.files import atomic_write
from gapless.storage.spreadsheets import write_table
from gapless.tracking.features.responses import onsets
from gapless.tracking.features.summary import summarise_population
from gapless.tracking.results.automatic import Automatic
from gapless.tracking.results.folder import CHECKSUMS, EXPORTS, set_aside
from gapless.tracking.results.tables import Tables
from gapless.version import VERSION

_QUICKLY = TypeAdapter(dict[str, Any])  # which writes numbers several times as fast as json

_log = logging.getLogger(__name__)


def write_exports(folder: Path, automatic: Automatic, tables: Tables) -> None:
    """Write each export afresh. One that somebody has changed is first kept under another name."""
    content = {
        "tracks.csv": tables.tracks,
        "summary.csv": tables.summary,
        "population.csv": pd.DataFrame([summarise_population(tables.summary)]),
        "doubtful_joins.csv": tables.doubtful_joins,
    }
    if automatic.settings.calcium:
        content |= {"traces.csv": tables.traces, "pumps.csv": tables.pumps}
    if automatic.bursts.any():
        content["bursts.csv"] = tables.bursts
    if onsets(automatic.record):
        content |= {
            "responses.csv": tables.responses,
            "response_curves.csv": tables.response_curves,
        }
    for name in ("region_times", "uncertain_heads", "left_out"):
        if len(table := getattr(tables, name)):
            content[f"{name}.csv"] = table
    record = folder / CHECKSUMS
    ours = set(record.read_bytes().split()) if record.is_file() else set()
    for name in EXPORTS:
        path = folder / name
        if path.exists() and _checksum(path) not in ours:
            _log.warning("%s was changed elsewhere, and is kept as %s", path, set_aside(path).name)
        if name not in content and path.suffix == ".csv":
            path.unlink(missing_ok=True)
            continue
        with atomic_write(path) as draft:
            if name in content:
                write_table(content[name], draft, prepare=_rounded)
            else:
                _write_wcon(draft, automatic, tables)
            if (checksum := _checksum(draft)) not in ours:
                with record.open("ab") as file:
                    file.write(checksum + b"\n")


def _checksum(path: Path) -> bytes:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest().encode()


def _rounded(table: pd.DataFrame) -> pd.DataFrame:
    return table.round(
        {name: 2 if "_um" in name else 4 for name in table} | {"t_s": 6, "onset_s": 6}
    )


def _write_wcon(path: Path, automatic: Automatic, tables: Tables) -> None:
    """One record for each animal. Where the midline is unknown, the centre stands alone."""
    software = {
        "tracker": {"name": "gapless", "version": VERSION},
        "featureID": "@gapless",
        "settings": automatic.settings.model_dump(mode="json"),
    }
    head = {
        "units": {"t": "s", "x": "um", "y": "um", "cx": "um", "cy": "um"},
        "metadata": {"software": software},
        "@gapless": {
            "format_version": 1,
            "instrument": None
            if automatic.footage
            else automatic.instrument.model_dump(mode="json"),
        },
    }
    with path.open("w", encoding="utf-8") as file:
        file.write(json.dumps(head).removesuffix("}") + ', "data": [')
        for count, particle in enumerate(tables.summary["particle"].tolist()):
            animal = tables.animal(particle)
            doubts = tables.uncertain_heads[tables.uncertain_heads["particle"] == particle]
            record = _record(particle, pd.DataFrame(animal.track), animal.midlines, doubts)
            file.write(("," if count else "") + "\n" + _QUICKLY.dump_json(record).decode())
        file.write("\n]}\n")


def _record(
    particle: int, rows: pd.DataFrame, midlines: NDArray[np.float32], doubts: pd.DataFrame
) -> dict[str, Any]:
    known = np.isfinite(midlines[:, 0, 0])
    certain = known.copy()
    for doubt in doubts.itertuples():
        certain &= ~rows["frame"].between(doubt.first_frame, doubt.last_frame).to_numpy()
    record = {
        "id": str(particle),
        "t": rows["t_s"].round(6).tolist(),
        "head": np.where(certain, "L", "?").tolist(),
        "@gapless": {"frame": rows["frame"].tolist(), "state": rows["state"].tolist()},
    }
    for axis, name in enumerate("yx"):
        centres = record[f"c{name}"] = rows[f"{name}_um"].round(1).tolist()
        lines = midlines[..., axis].astype(np.float64).round(1).tolist()
        record[name] = [
            line if has_midline else [centre]
            for line, centre, has_midline in zip(lines, centres, known, strict=True)
        ]
    return record
