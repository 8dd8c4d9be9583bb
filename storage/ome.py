"""The OME-Zarr 0.5 folder round our arrays: its description, and making and replacing it."""

import contextlib
import shutil
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from gapless.errors import GaplessError
from gapless.files import (
    explaining_damage,
    explaining_write_failure,
    partial_path,
    replace_file,
    retried,
    sync_folder,
)
from gapless.optics import Instrument
from gapless.records import read_json, sealed, to_json, unsealed
from gapless.storage.shards import ShardedArray
from gapless.version import VERSION

FORMAT_VERSION = 1
RECORDING, RECONSTRUCTION = "recording", "reconstruction"

_OUR_NAMES = {
    "zarr.json",
    "frames.jsonl",
    "quality",
    "cells",
    "still",
    "Thumbs.db",
    "desktop.ini",
}
_AXES = {
    "t": {"type": "time", "unit": "second"},
    "sensor": {"type": "sensor"},  # as a channel axis it would open as one layer for each sensor
    "y": {"type": "space", "unit": "micrometer"},
    "x": {"type": "space", "unit": "micrometer"},
}


def write_group(
    folder: Path,
    kind: str,
    instrument: Instrument,
    axes: Sequence[str],
    transforms: Sequence[Mapping[str, Sequence[float]]],
    ours: Mapping[str, Any],
) -> None:
    """Describe a group whose arrays "0", "1", ... have the given scales and translations."""
    datasets = [
        {
            "path": str(level),
            "coordinateTransformations": [{"type": k, k: list(v)} for k, v in transform.items()],
        }
        for level, transform in enumerate(transforms)
    ]
    image = {
        "name": kind,
        "axes": [{"name": name} | _AXES[name] for name in axes],
        "datasets": datasets,
        "type": "mean",
        "metadata": {"description": "Each level holds the means of 2×2 blocks of the one before."},
    }
    header = {"format": kind, "format_version": FORMAT_VERSION, "gapless_version": VERSION}
    attributes = {
        "ome": {"version": "0.5", "multiscales": [image]},
        "gapless": sealed({**header, "instrument": instrument, **ours}),
    }
    group = {"zarr_format": 3, "node_type": "group", "attributes": attributes}
    replace_file(folder / "zarr.json", [to_json(group)], durable=True)


def write_array(array: ShardedArray, length: int) -> None:
    """Describe an array, or change the length of its first axis. Only other programs read this."""
    retried(lambda: array.folder.mkdir(exist_ok=True))
    replace_file(array.folder / "zarr.json", [to_json(array.metadata(length))])


def kind_of(path: str | Path) -> str | None:
    """What gapless wrote at `path`: "recording" or "reconstruction". None for anything else."""
    try:
        kind = read_json(Path(path) / "zarr.json")["attributes"]["gapless"]["format"]
    except (OSError, ValueError, LookupError, TypeError):
        return None
    return kind if kind in (RECORDING, RECONSTRUCTION) else None


def read_header(path: Path, kind: str) -> tuple[Instrument, dict[str, Any]]:
    """The instrument and our other attributes, from a folder that must be of this kind."""
    if not path.exists():
        raise GaplessError(f"{path} does not exist; check the path")
    remedy = {
        RECORDING: "give the raw recording",
        RECONSTRUCTION: "give the output of 'gapless reconstruct'",
    }[kind]
    if not (path / "zarr.json").is_file():
        raise GaplessError(f"{path} is not a {kind}; {remedy}")
    with explaining_damage(path):
        header = read_json(path / "zarr.json").get("attributes", {}).get("gapless")
        if header is None:
            raise GaplessError(f"{path} is a Zarr folder that gapless did not write; {remedy}")
        if header["format_version"] > FORMAT_VERSION:
            raise GaplessError(
                f"{path} has format version {header['format_version']}, newer than the "
                f"{FORMAT_VERSION} that this gapless reads; update gapless"
            )
        header = unsealed(header)
        if header["format"] != kind:
            raise GaplessError(f"{path} is a {header['format']!s:.30}, not a {kind}; {remedy}")
        try:
            return Instrument(**header["instrument"]), header
        except GaplessError as error:
            raise ValueError(f"its instrument: {error}") from None


def check_replaceable(path: Path, kind: str, overwrite: bool) -> None:
    """Raise unless `path` is free, or is ours, of this kind, and meant to be replaced."""
    if not path.exists() or (path.is_dir() and not any(path.iterdir())):
        return
    if not overwrite:
        raise GaplessError(f"{path} exists; choose another name or use --overwrite")
    if kind_of(path) != kind:
        raise GaplessError(f"{path} is not a gapless {kind}, so it is kept; choose another name")
    for entry in path.iterdir():
        if not (entry.name in _OUR_NAMES or entry.name.isdigit() or entry.name.startswith(".")):
            raise GaplessError(
                f"{path} also holds {entry.name!r}, so it is kept; move that out or choose "
                "another name"
            )


@contextlib.contextmanager
def new_folder(path: Path, kind: str, overwrite: bool) -> Iterator[Path]:
    """Lend a folder to fill, which then takes the name `path`: it opens, or is not there."""
    check_replaceable(path, kind, overwrite)
    target = path.resolve()
    fresh, old = partial_path(target), partial_path(target)
    try:
        with explaining_write_failure(path):
            fresh.mkdir(parents=True)
            yield fresh
            if target.exists():
                retried(lambda: target.rename(old))
            retried(lambda: fresh.rename(target))
            sync_folder(target.parent)
    finally:
        if old.exists() and not target.exists():
            old.rename(target)
        shutil.rmtree(fresh, ignore_errors=True)
        shutil.rmtree(old, ignore_errors=True)
