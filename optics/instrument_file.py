"""Instruments as TOML files, however an editor saved them."""

import difflib
import math
import os
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import tomli_w

from gapless.errors import GaplessError
from gapless.files import atomic_write, check_new_file, unicode_text
from gapless.optics.instrument import (
    ADDED_IN_VERSION,
    PRESETS,
    Array,
    Camera,
    Doe,
    Instrument,
    Placement,
    RollingShutter,
    Sensor,
    Wire,
)
from gapless.optics.lens import Lens, Shading
from gapless.optics.spectrum import Spectrum
from gapless.records import check_format_version, plain_values
from gapless.settings import Settings
from gapless.version import VERSION

FORMAT_VERSION = 3
_MAX_BYTES = 1 << 20
_LOOK_ALIKES = {"\u00a0": "no-break spaces", "\u201c": "curly quotes", "\u2212": "long minus signs"}
_TABLES: dict[str, type[Settings]] = {
    "array": Array,
    "sensor": Sensor,
    "doe": Doe,
    "spectrum": Spectrum,
    "shading": Shading,
    "rolling_shutter": RollingShutter,
}
_MODELS: tuple[type[Settings], ...] = (Instrument, Camera, Placement, Wire, Lens, *_TABLES.values())
_NUMBERS = {
    name
    for table in _MODELS
    for name, field in table.model_fields.items()
    if field.annotation not in (bool, str)
} - {"mode", "direction"}

InstrumentLike = Instrument | str | Path
"""An instrument, a preset's name, or the path of a TOML file."""


def load_instrument(source: InstrumentLike = "darkfield") -> Instrument:
    """Return a preset by name, or read a TOML file; what a file leaves out is its mode's preset."""
    if isinstance(source, Instrument):
        return source
    if isinstance(source, str) and source.lower() in PRESETS:
        return PRESETS[source.lower()]
    path = Path(source)
    if not os.path.isfile(path):  # noqa: PTH113 (Path.is_file raises on an overlong name)
        nearest = difflib.get_close_matches(str(source).lower(), PRESETS, n=1)
        remedy = (
            f"did you mean {nearest[0]!r}?" if nearest else f"use {' or '.join(PRESETS)}, or a file"
        )
        raise GaplessError(f"'{source}' is neither a preset nor an instrument file; {remedy}")
    try:
        return _from_table(_parsed(_read_text(path)))
    except GaplessError as error:
        raise GaplessError(f"{path}: {error}") from None


def save_instrument(
    instrument: Instrument,
    path: str | Path,
    *,
    overwrite: bool = False,
    notes: Mapping[str, Any] | None = None,
) -> None:
    """Write an instrument as TOML, which serves as an instrument file and as a calibration.

    `notes` say how it was made. They go in a table of that name, which reading passes over.
    """
    values = _without_none(instrument.model_dump(mode="json"))
    names = set(values).union(*values.get("placements", ()))
    version = max(ADDED_IN_VERSION.get(name, 1) for name in names)
    table = {"format_version": version, "gapless_version": VERSION} | values
    if notes:
        table["notes"] = _without_none(plain_values(dict(notes)))
    check_new_file(Path(path), overwrite)
    with atomic_write(Path(path)) as partial:
        partial.write_text(tomli_w.dumps(table), encoding="utf-8")


def _without_none(value: Any) -> Any:
    """TOML has no such value."""
    if isinstance(value, dict):
        return {name: _without_none(item) for name, item in value.items() if item is not None}
    if isinstance(value, list):
        return [math.nan if item is None else _without_none(item) for item in value]
    return value


def _read_text(path: Path) -> str:
    if path.stat().st_size > _MAX_BYTES:
        raise GaplessError("it is over 1 MB, so it is no instrument file; check the path")
    data = path.read_bytes()
    try:
        return unicode_text(data).replace("\r\n", "\n").replace("\r", "\n")
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise GaplessError(f"line {line} is not UTF-8 or UTF-16 text; save it as UTF-8") from None


def _parsed(text: str) -> dict[str, Any]:
    try:
        return dict(_lower_keys(tomllib.loads(text)))
    except GaplessError:
        raise
    except RecursionError:
        raise GaplessError(
            "its brackets nest too deeply for an instrument; check the path"
        ) from None
    except ValueError as error:
        # Text pasted from a web page or a word processor looks right, and is not.
        unseen = next((name for mark, name in _LOOK_ALIKES.items() if mark in text), None)
        remedy = f"correct that line, and retype any {unseen}" if unseen else "correct that line"
        raise GaplessError(f"it is not valid TOML: {error}; {remedy}") from None


def _lower_keys(value: Any) -> Any:
    if isinstance(value, list):
        return [_lower_keys(item) for item in value]
    if not isinstance(value, dict):
        return value
    lowered = {}
    for key, item in value.items():
        if key.lower() in lowered:
            raise GaplessError(f"{key!r} is given twice, in different letter case; keep one")
        lowered[key.lower()] = item if key.lower() == "notes" else _lower_keys(item)
    return lowered


def _from_table(table: dict[str, Any]) -> Instrument:
    check_format_version(table.pop("format_version", FORMAT_VERSION), FORMAT_VERSION)
    table.pop("gapless_version", None)
    table.pop("notes", None)
    if not table:
        raise GaplessError("it holds no settings; check the path")
    table["mode"] = str(table.get("mode", "darkfield")).lower()
    values = PRESETS.get(table["mode"], Instrument()).model_dump()
    for key, value in table.items():
        _refuse_slips(key, value)
        both_tables = isinstance(value, dict) and isinstance(values.get(key), dict)
        values[key] = values[key] | value if both_tables else value
    return Instrument(**values)


def _refuse_slips(name: str, value: Any) -> None:
    """A setting under the wrong heading, and true or false, which would pass for 1 or 0."""
    *headings, key = name.split(".")
    homes = [heading for heading, table in _TABLES.items() if key in table.model_fields]
    if homes and headings != homes:
        raise GaplessError(f"{name} is in the wrong place; put {key} under [{homes[0]}]")
    if headings and key in Instrument.model_fields:
        raise GaplessError(f"{name} is in the wrong place; put {key} above the first [heading]")
    if isinstance(value, dict):
        for inner, item in value.items():
            _refuse_slips(f"{name}.{inner}", item)
    elif isinstance(value, list):
        for item in value:
            _refuse_slips(name, item)
    elif isinstance(value, bool) and key in _NUMBERS:
        raise GaplessError(f"{name} is {str(value).lower()}, but it must be a number")
