"""A results folder: the automatic result and the edits, from which the exports are made."""

import contextlib
import hashlib
import json
import os
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from functools import partial
from itertools import starmap
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray
from pydantic import TypeAdapter

from gapless.errors import GaplessError
from gapless.files import atomic_write, explaining_write_failure, retried, unused_path
from gapless.optics import Instrument
from gapless.records import check_format_version
from gapless.storage import Record
from gapless.tracking.evidence import LeftOut
from gapless.tracking.features.heads import UncertainHead
from gapless.tracking.features.regions import Region, load_regions, save_regions
from gapless.tracking.footage.footage import FootageSettings
from gapless.tracking.linking.identity import PossibleSwitch
from gapless.tracking.observations import ROW, STATES, Rows, Tracks, blank_rows, by_particle
from gapless.tracking.results.automatic import Automatic
from gapless.tracking.results.edits import Edit
from gapless.tracking.settings import TrackingSettings
from gapless.tracking.spool import spooled_stream
from gapless.version import VERSION
from gapless.warning import kinds, with_kinds

FORMAT_VERSION = 3
_EDITS_VERSION = 1
HEADER, OBSERVATIONS, EDITS, CHECKSUMS = "results.json", "automatic.npz", "edits.json", ".exports"
REGIONS, SAVED = "regions.json", ".saved"
EXPORTS = (
    "tracks.csv", "traces.csv", "pumps.csv", "summary.csv", "population.csv",
    "doubtful_joins.csv", "tracks.wcon", "bursts.csv", "responses.csv", "response_curves.csv",
    "region_times.csv", "uncertain_heads.csv", "left_out.csv",
)  # fmt: skip

_SINCE_FORMAT_2: dict[str, TypeAdapter[Any]] = {
    "images_identity": TypeAdapter(str | None),
    "warnings": TypeAdapter(tuple[str, ...]),
    "caveats": TypeAdapter(tuple[str, ...]),
    "left_out": TypeAdapter(tuple[LeftOut, ...]),
    "uncertain_heads": TypeAdapter(tuple[UncertainHead, ...]),
}
_KIND = "gapless tracking results"
_DAMAGE = (
    ValueError, KeyError, TypeError, AttributeError, EOFError, OSError, RuntimeError,
    zipfile.BadZipFile, zlib.error,
)  # fmt: skip


def is_results(folder: str | Path) -> bool:
    """Whether a folder holds tracking results."""
    return all((Path(folder) / name).is_file() for name in (HEADER, OBSERVATIONS))


def check_writable(folder: Path, *, overwrite: bool) -> None:
    """Refuse a folder in which results would replace something that they may not."""
    for place in (folder, *folder.parents):
        if place.exists() and not place.is_dir():
            raise GaplessError(f"{place} is a file; name a folder for the results")
    if any((parent / "zarr.json").exists() for parent in (folder, *folder.parents)):
        raise GaplessError(f"{folder} is within an OME-Zarr image; name a folder outside it")
    taken = [name for name in (HEADER, OBSERVATIONS, EDITS, *EXPORTS) if (folder / name).exists()]
    if taken and not (folder / OBSERVATIONS).is_file():
        raise GaplessError(
            f"{folder / taken[0]} exists and is no part of gapless results; choose another folder"
        )
    if taken and not overwrite:
        raise GaplessError(f"{folder} holds results; choose another folder or use --overwrite")


def set_aside(path: Path) -> Path:
    """Rename a file that holds somebody's work to an unused name, and return that."""
    with explaining_write_failure(path):  # as when a spreadsheet holds it open on Windows
        return retried(lambda: path.rename(unused_path(path, ".kept")))


def create(
    folder: Path,
    automatic: Automatic,
    edits: Sequence[Edit],
    regions: Sequence[Region] = (),
    *,
    overwrite: bool,
) -> None:
    check_writable(folder, overwrite=overwrite)
    with explaining_write_failure(folder):
        folder.mkdir(parents=True, exist_ok=True)
    arrays: dict[str, Any] = {"numbers": automatic.numbers, "times_s": automatic.times_s}
    if automatic.drift_um is not None:
        arrays["drift_um"] = automatic.drift_um
    with atomic_write(folder / OBSERVATIONS) as draft:
        with draft.open("wb") as file:
            np.savez(file, rows=_all_rows(automatic.tracks), **arrays)
        # The header goes first and comes back last, so that no mixture of two results opens.
        (folder / HEADER).unlink(missing_ok=True)
    if (folder / EDITS).exists() and b'"action"' in (folder / EDITS).read_bytes():
        set_aside(folder / EDITS)
    write_edits(folder, edits)
    if (folder / REGIONS).exists() and not _holds(folder, regions):
        set_aside(folder / REGIONS)
    write_regions(folder, regions)
    write_header(folder, automatic)


def _all_rows(tracks: Tracks) -> Rows:
    def named(particle: int, rows: Rows) -> Rows:
        rows = rows.copy()
        rows["particle"] = particle
        return rows

    count = sum(map(len, tracks.values()))
    return spooled_stream(starmap(named, tracks.items()), blank_rows(0), count)


def _read_rows(file: IO[bytes], size: int) -> Rows:
    """Piece by piece, since they may not fit in memory."""
    np.lib.format.read_magic(file)
    shape, _, dtype = np.lib.format.read_array_header_1_0(file)
    if dtype != ROW or shape != ((size - file.tell()) / ROW.itemsize,):
        raise ValueError("its rows are of another type or number")
    pieces = iter(partial(file.read, ROW.itemsize << 14), b"")
    return spooled_stream((np.frombuffer(each, ROW) for each in pieces), blank_rows(0), shape[0])


def write_header(folder: Path, automatic: Automatic) -> None:
    source = automatic.reconstruction_path
    header = {
        "instrument": automatic.instrument.model_dump(mode="json"),
        "settings": automatic.settings.model_dump(mode="json"),
        "reconstruction": [_relative(source, folder), str(source)] if source else [],
        "images_identity": automatic.images_identity,
        "footage": automatic.footage and automatic.footage.model_dump(),
        "record": automatic.record.to_json(),
        "notice": automatic.notice,
        "warnings": automatic.warnings,
        **kinds(automatic.warnings),
        "caveats": automatic.caveats,
        "left_out": [each._asdict() for each in automatic.left_out],
        "doubtful_joins": [each._asdict() for each in automatic.switches],
        "uncertain_heads": [each._asdict() for each in automatic.uncertain_heads],
    }
    _write_json(folder / HEADER, FORMAT_VERSION, header)


def read_regions(folder: Path) -> tuple[Region, ...]:
    return load_regions(folder / REGIONS) if (folder / REGIONS).exists() else ()


def _holds(folder: Path, regions: Sequence[Region]) -> bool:
    with contextlib.suppress(GaplessError):
        return read_regions(folder) == tuple(regions)
    return False


def write_regions(folder: Path, regions: Sequence[Region]) -> None:
    if regions or (folder / REGIONS).exists():
        save_regions(regions, folder / REGIONS)


def fingerprint(folder: Path) -> str:
    """Changes when anything replaces the results, their edits or their regions."""
    digest = hashlib.sha256()
    for path in (folder / HEADER, folder / EDITS, folder / REGIONS, folder / OBSERVATIONS):
        if path.exists():
            with path.open("rb") as file:
                if path.name == OBSERVATIONS:  # a zip file ends with its members' checksums
                    file.seek(max(path.stat().st_size - 1024, 0))
                digest.update(file.read())
    return digest.hexdigest()


def read_edits(folder: Path) -> list[Edit]:
    if not (folder / EDITS).exists():
        return []
    with _reading(folder / EDITS, "correct it, or remove it to drop the edits"):
        return [Edit(**edit) for edit in _read_json(folder / EDITS)["edits"]]


def read_automatic(folder: Path) -> Automatic:
    if not is_results(folder):
        raise GaplessError(
            f"{folder} is no results folder, which holds {HEADER} and {OBSERVATIONS}; "
            "name one that 'gapless track' wrote"
        )
    remedy = "restore it from a copy, or track again"
    with _reading(folder / HEADER, remedy):
        header = _read_json(folder / HEADER)
        instrument = Instrument(**header["instrument"])
        settings = TrackingSettings(**header["settings"])
        switches = TypeAdapter(tuple[PossibleSwitch, ...]).validate_python(header["doubtful_joins"])
        notice: str | None = TypeAdapter(str | None).validate_python(header["notice"])
        names = TypeAdapter(list[str]).validate_python(header["reconstruction"])
        places = [(folder / name).resolve() for name in names]
        source = next((place for place in places if place.exists()), places[-1] if places else None)
        newer = {
            name: adapter.validate_python(header[name])
            for name, adapter in _SINCE_FORMAT_2.items()
            if header["format_version"] > 1
        } or {"warnings": (notice,) if notice else ()}
        newer["warnings"] = with_kinds(newer["warnings"], header)
        newer["record"] = Record.from_json(header.get("record"))
        if header.get("footage") is not None:
            newer["footage"] = FootageSettings(**header["footage"])
    with _reading(folder / OBSERVATIONS, remedy), (folder / OBSERVATIONS).open("rb") as file:
        with zipfile.ZipFile(file) as archive:
            if archive.testzip():
                raise ValueError("its checksum is wrong")
            with archive.open("rows.npy") as member:
                rows = _read_rows(member, archive.getinfo(member.name).file_size)
        file.seek(0)
        with np.load(file, allow_pickle=False) as arrays:
            numbers, times_s = arrays["numbers"], arrays["times_s"]
            newer["drift_um"] = drift_um = arrays.get("drift_um")
        _check_rows(rows, numbers, times_s)
        if drift_um is not None and drift_um.shape != (len(numbers), 2):
            raise ValueError("its drift is of another length")
    tracks = by_particle(rows)
    return Automatic(
        tracks, switches, numbers, times_s, settings, instrument, source, notice, **newer
    )


def _check_rows(rows: NDArray[Any], numbers: NDArray[Any], times_s: NDArray[Any]) -> None:
    if numbers.dtype != np.int64 or times_s.dtype != np.float64:
        raise ValueError("its arrays are of other types")
    if numbers.ndim != 1 or numbers.shape != times_s.shape:
        raise ValueError("its arrays are of other shapes")
    if (np.diff(numbers) <= 0).any() or not np.isin(rows["frame"], numbers).all():
        raise ValueError("its frame numbers disagree")
    if not (np.isfinite(times_s).all() and np.isfinite(rows["centre_um"]).all()):
        raise ValueError("it holds times or positions that are not numbers")
    if not np.isin(rows["state"], range(len(STATES))).all() or (rows["particle"] < 0).any():
        raise ValueError("it holds unknown states or particles")


@contextlib.contextmanager
def _reading(path: Path, remedy: str) -> Iterator[None]:
    try:
        yield
    except GaplessError as error:
        raise GaplessError(f"{path}: {error}") from None
    except _DAMAGE as error:
        cause = f"{error} is missing" if isinstance(error, KeyError) else str(error)
        raise GaplessError(
            f"{path} is damaged ({' '.join(cause.split()):.120}); {remedy}"
        ) from None


def _read_json(path: Path) -> Any:
    content = json.loads(path.read_bytes())  # which tells UTF-8, -16 and -32 apart
    if content["format"] != _KIND:
        raise ValueError("it is of another format")
    check_format_version(content["format_version"], FORMAT_VERSION)
    return content


def write_edits(folder: Path, edits: Sequence[Edit]) -> None:
    listed = [edit.model_dump(exclude_none=True) for edit in edits]
    _write_json(folder / EDITS, _EDITS_VERSION, {"edits": listed})


def _write_json(path: Path, version: int, content: dict[str, Any]) -> None:
    versions = {"format": _KIND, "format_version": version, "gapless_version": VERSION}
    with atomic_write(path) as draft, draft.open("w", encoding="utf-8") as file:
        json.dump(versions | content, file, indent=1)
        file.flush()
        os.fsync(file.fileno())


def _relative(source: Path, folder: Path) -> str:
    """So that results still find their reconstruction when the two are moved together."""
    try:
        return Path(os.path.relpath(source, folder)).as_posix()
    except ValueError:  # on another Windows drive
        return str(source)
