"""``gapless info``: what a file holds."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from gapless.app.cli.options import InstrumentOption, JsonOption
from gapless.wording import text

if TYPE_CHECKING:
    from gapless.storage import Event

_MAX_ITEMS = 12


def register(cli: typer.Typer) -> None:
    cli.command(epilog="Example: gapless info raw.ome.zarr --json")(info)


def info(
    path: Annotated[
        Path, typer.Argument(help="A recording, a reconstruction or a results folder.")
    ],
    instrument: InstrumentOption = None,
    as_json: JsonOption = False,
) -> None:
    """Describe a recording, a reconstruction or results, also during writing."""
    from gapless.app.cli.console import print_metrics
    from gapless.app.pipelines.describe import describe

    found = describe(path, instrument)
    if not as_json:
        found = _for_people(found) if "rows" in found else _analysis_for_people(found)
    print_metrics(found, as_json=as_json)


def _analysis_for_people(found: dict[str, Any]) -> dict[str, Any]:
    rows = dict(found)
    if "record" in rows:
        rows |= {"settings": text(found["settings"]), "warnings": _lines(found["warnings"])}
        rows |= _record_rows(rows.pop("record"))
    return {name: value for name, value in rows.items() if value is not None}


def _for_people(found: dict[str, Any]) -> dict[str, Any]:
    """In the order of what people ask, without what is empty."""
    frames, planned = found["frames"], found.get("planned_frames")
    sensors = f"{found['rows']} × {found['columns']}"
    if "sensor_shape" in found:
        sensors += ", each of {} × {} pixels".format(*found["sensor_shape"])
    settings = dict(found["settings"])
    if "frames" in settings:
        settings["frames_chosen"] = settings.pop("frames")
    rows = {
        "path": found["path"],
        "format": found["format"] + (", sparse" if found.get("lossy") else ""),
        "written_by": found.get("written_by"),
        "made_from": found.get("source", {}).get("path"),
        "size_bytes": found["size_bytes"],
        **_record_rows(found["record"]),
        "frames": frames if planned in (None, frames) else f"{frames} of {planned}",
        "complete": "not yet; it is being written"
        if found.get("being_written")
        else found["complete"],
        "next_step": found.get("next_step"),
        "lost_frames": found["lost_frames"],
        "lost": _lines(
            [f"{run['count']} from frame {run['first']}: {run['reason']}" for run in found["lost"]]
        ),
        "frames_with_missing_sensors": found.get("frames_with_missing_sensors") or None,
        "bursts": found["bursts"] if found.get("bursts", 1) > 1 else None,
        "focus_range_um": found.get("z_range_um"),
        "duration_s": found["duration_s"],
        "frame_rate_fps": found["frame_rate_fps"],
        "mode": found["mode"],
        "sensors": f"{sensors}, binned {found['binning']} × {found['binning']}",
        "dtype": found.get("dtype"),
        "field": "{} × {} pixels".format(*found["shape"]) if "shape" in found else None,
        "pixel_um": found.get("pixel_um"),
        "background_found": settings.pop("background_found", {}).get("note"),
        # Each group of settings gets a line.
        **{name: text(v) if isinstance(v, dict) else v for name, v in settings.items()},
        "warnings": _lines(found["warnings"]),
    }
    return {name: value for name, value in rows.items() if value is not None}


def _record_rows(stored: dict[str, Any]) -> dict[str, Any]:
    from gapless.storage import Record
    from gapless.storage.summary import record_values

    record = Record.from_json(stored)
    devices = f"{len(record.properties)}, whose properties --json lists"
    return record_values(record) | {
        "devices": devices if record.properties else None,
        "events": _lines([_event(event) for event in record.events]),
    }


def _event(event: "Event") -> str:
    value = "" if event.value is None else f" = {text(event.value)}"
    kind = f"{event.kind} ends" if event.ends else event.kind
    return f"{event.t_s:.3f} s, frame {event.frame}: {kind}: {event.name}{value}"


def _lines(items: list[str]) -> str | None:
    more = len(items) - _MAX_ITEMS
    rest = [f"and {more} more, which --json lists"] if more > 0 else []
    return "\n".join(items[:_MAX_ITEMS] + rest) or None
