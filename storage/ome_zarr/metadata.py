"""The OME-Zarr 0.5 folder round our arrays: its description, and making and replacing it."""

import contextlib
import logging
import shutil
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from gapless.errors import GaplessError
from gapless.files import (
    check_folder_writable,
    explaining_damage,
    explaining_write_failure,
    is_being_written,
    partial_path,
    replace_file,
    retried,
    still_being_written,
    sync_folder,
)
from gapless.optics import Instrument
from gapless.records import check_format_version, read_json, to_json, verified, with_checksum
from gapless.storage.ome_zarr.shards import ShardedArray
from gapless.version import VERSION

_log = logging.getLogger(__name__)

RECORDING, RECONSTRUCTION = "recording", "reconstruction"

_NEWEST_VERSIONS = {RECORDING: 2, RECONSTRUCTION: 1}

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
    """Describe a group whose arrays "0", "1", ... have the given scales and translations.

    Its format version is 1, unless `ours` needs and names a later one.
    """
    datasets = [
        {
            "path": str(level),
            "coordinateTransformations": [{"type": k, k: list(v)} for k, v in transform.items()],
        }
        for level, transform in enumerate(transforms)
    ]
    image: dict[str, Any] = {
        "name": kind,
        "axes": [{"name": name} | _AXES[name] for name in axes],
        "datasets": datasets,
    }
    if len(datasets) > 1:
        method = "Each level holds the means of 2×2 blocks of the one before."
        image |= {"type": "mean", "metadata": {"description": method}}
    header = {"format": kind, "format_version": 1, "gapless_version": VERSION}
    attributes = {
        "ome": {"version": "0.5", "multiscales": [image]},
        "gapless": with_checksum({**header, "instrument": instrument, **ours}),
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
        try:
            newest = _NEWEST_VERSIONS.get(header.get("format"), 1)
            check_format_version(header["format_version"], newest)
        except GaplessError as error:
            raise GaplessError(f"{path}: {error}") from None
        header = verified(header)
        if header["format"] != kind:
            raise GaplessError(f"{path} is a {header['format']!s:.30}, not a {kind}; {remedy}")
        try:
            return Instrument(**header["instrument"]), header
        except GaplessError as error:
            raise ValueError(f"its instrument: {error}") from None


def check_replaceable(path: Path, kind: str, overwrite: bool) -> None:
    """Raise unless `path` is free, or is ours, of this kind, and meant to be replaced."""
    check_folder_writable(path if _is_empty(path) else path.parent)
    if not path.exists() or _is_empty(path):
        return
    if is_being_written(path, within=True):
        raise still_being_written(path)
    if not overwrite:
        raise GaplessError(f"{path} exists; choose another name or use --overwrite")
    if kind_of(path) != kind:
        raise GaplessError(f"{path} is not a gapless {kind}, so it is kept; choose another name")
    if Path.cwd().is_relative_to(path.resolve()):
        raise GaplessError(f"{path} is or holds the current folder; replace it from outside")
    for entry in path.iterdir():
        if not _is_ours(entry):
            raise GaplessError(
                f"{path} also holds {entry.name!r}, so it is kept; move that out or choose "
                "another name"
            )


@contextlib.contextmanager
def new_folder(path: Path, kind: str, overwrite: bool) -> Iterator[Path]:
    """Lend a folder to fill, which then takes the name `path`: it opens, or is not there."""
    check_replaceable(path, kind, overwrite)
    target = path.resolve()
    # An empty folder stays itself, for it may be the current one, or where a disk is mounted.
    in_place = _is_empty(target)
    fresh = partial_path(target / kind if in_place else target)
    try:
        with explaining_write_failure(path):
            fresh.mkdir(parents=True)
            yield fresh
            (_move_content if in_place else _swap)(fresh, target)
    finally:
        shutil.rmtree(fresh, ignore_errors=True)


def _move_content(source: Path, target: Path) -> None:
    """The description goes last, since it makes the folder one that opens."""
    for entry in sorted(source.iterdir(), key=lambda entry: entry.name == "zarr.json"):
        retried(partial(entry.rename, target / entry.name))
    sync_folder(target)


def _swap(fresh: Path, target: Path) -> None:
    """No system renames over a full folder, so an old one steps aside until the new one is in."""
    old = partial_path(target)
    try:
        if target.exists():
            retried(lambda: target.rename(old))
        retried(lambda: fresh.rename(target))
    finally:
        if old.exists() and not target.exists():
            retried(lambda: old.rename(target))
    sync_folder(target.parent)
    shutil.rmtree(old, ignore_errors=True)
    if old.exists():
        _log.warning("What %s held before could not be deleted; delete %s", target, old)


def _is_empty(path: Path) -> bool:
    return path.is_dir() and not any(path.iterdir())


def _is_ours(entry: Path) -> bool:
    """Whether it belongs to a recording or a reconstruction, or is a file manager's litter."""
    if entry.name.isdigit():
        return (entry / "zarr.json").is_file()
    return entry.name in _OUR_NAMES or (entry.name.startswith(".") and entry.is_file())
