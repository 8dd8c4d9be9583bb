"""A saved background: a NumPy ``.npz`` archive of ``counts.npy`` and ``header.json``."""

import json
import zipfile
import zlib
from collections.abc import Mapping
from pathlib import Path
from tokenize import TokenError
from typing import IO, Any

import numpy as np

from gapless.errors import GaplessError
from gapless.files import atomic_write, check_new_file
from gapless.optics import Instrument
from gapless.recon.reconstructor import check_shape
from gapless.records import check_format_version
from gapless.storage.cells import Floats
from gapless.version import VERSION

FORMAT_VERSION = 1
_KIND = "gapless background"
_MAX_HEADER_BYTES = 1 << 20
_DAMAGE = (
    zipfile.BadZipFile, zlib.error, EOFError, KeyError, NotImplementedError, OSError,
    RuntimeError, SyntaxError, TokenError, TypeError, ValueError,
)  # fmt: skip


def save_background(
    counts: Floats,
    path: str | Path,
    instrument: Instrument,
    *,
    settings: Mapping[str, Any] | None = None,
    overwrite: bool = False,
) -> None:
    """Write counts shaped (row, column, y, x). The file appears whole or not at all.

    Args:
        counts: The static light, black level included.
        path: The file to write.
        instrument: The one whose frames the counts fit.
        settings: How the counts were made, to store with them.
        overwrite: Whether an earlier background may be replaced.
    """
    path = Path(path)
    check_counts(counts, instrument)
    check_new_file(path, overwrite, is_ours=_is_background, foreign="is not a saved background")
    header = {
        "kind": _KIND,
        "format_version": FORMAT_VERSION,
        "gapless_version": VERSION,
        "instrument": instrument.model_dump(mode="json"),
        "settings": dict(settings or {}),
    }
    with atomic_write(path) as partial, zipfile.ZipFile(partial, "x") as archive:
        archive.writestr("header.json", json.dumps(header))
        with archive.open("counts.npy", "w", force_zip64=True) as member:
            np.lib.format.write_array(member, np.ascontiguousarray(counts, "<f4"), (1, 0))


def load_background(path: str | Path, instrument: Instrument) -> Floats:
    """Read counts shaped (row, column, y, x), which must fit the instrument's frames.

    Args:
        path: What `save_background` wrote.
        instrument: The one that the counts will be used with.
    """
    if not Path(path).is_file():
        raise GaplessError(f"there is no file {path}; check the path")
    try:
        with zipfile.ZipFile(path) as archive:
            check_format_version(_read_header(archive)["format_version"], FORMAT_VERSION)
            with archive.open("counts.npy") as member:
                return _read_counts(member, instrument)
    except GaplessError as error:
        raise GaplessError(f"{path}: {error}") from None
    except _DAMAGE:
        raise GaplessError(f"{path} is damaged or is no saved background; save it again") from None


def _read_header(archive: zipfile.ZipFile) -> Any:
    with archive.open("header.json") as member:
        header = json.loads(member.read(_MAX_HEADER_BYTES))
    if header["kind"] != _KIND:
        raise ValueError("another kind of archive")
    return header


def _is_background(path: Path) -> bool:
    try:
        with zipfile.ZipFile(path) as archive:
            _read_header(archive)
    except _DAMAGE:
        return False
    return True


def _read_counts(member: IO[bytes], instrument: Instrument) -> Floats:
    # The shape is checked before anything is allocated for it.
    np.lib.format.read_magic(member)
    shape, _, dtype = np.lib.format.read_array_header_1_0(member)
    check_shape("background", shape, instrument)
    if dtype.kind != "f":
        raise ValueError("not counts")
    member.seek(0)
    counts = np.ascontiguousarray(np.lib.format.read_array(member), np.float32)
    if member.read(1) or not _is_finite(counts):  # reading to the end checks the checksum
        raise ValueError("not counts")
    return counts


def check_counts(counts: Floats, instrument: Instrument) -> None:
    check_shape("background", counts.shape, instrument)
    if not _is_finite(counts):
        raise GaplessError("the background holds NaN or infinity; give counts for every pixel")


def _is_finite(counts: Floats) -> bool:
    return all(np.isfinite(row).all() for row in counts)  # in parts, to spare memory
