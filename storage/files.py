"""File operations that survive a kill, a full disk and a file that is briefly locked."""

import contextlib
import errno
import json
import os
import time
import uuid
import zlib
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from gapless.errors import GaplessError

_Result = TypeVar("_Result")

PARTIAL_SUFFIX = ".partial"
# On Windows a virus scanner, an indexer or a reader holds a file for a moment.
_RETRY_WAITS_S = (0.005, 0.02, 0.05, 0.1, 0.2, 0.5, 1.0)


def retried(action: Callable[[], _Result]) -> _Result:
    """Run an action that is safe to repeat, waiting out a brief `PermissionError`."""
    for wait_s in _RETRY_WAITS_S:
        with contextlib.suppress(PermissionError):
            return action()
        time.sleep(wait_s)
    return action()


def write_at(path: Path, offset: int, parts: Iterable[bytes], *, durable: bool = False) -> None:
    """Make `parts` the file's content from `offset` on; if `durable`, wait for the disk."""
    with path.open("r+b" if offset else "wb") as file:
        if offset:
            file.truncate(offset)
            file.seek(offset)
        file.writelines(parts)
        if durable:
            file.flush()
            os.fsync(file.fileno())


def partial_path(path: Path) -> Path:
    """A hidden name beside `path` that no other process uses."""
    return path.with_name(f".{path.name[:80]}.{uuid.uuid4().hex[:8]}{PARTIAL_SUFFIX}")


def replace_file(path: Path, parts: list[bytes], *, durable: bool = False) -> None:
    """Write a file so that a reader finds the old one or the new one, never a part."""
    partial = partial_path(path)
    try:
        retried(lambda: write_at(partial, 0, parts, durable=durable))
        retried(lambda: partial.replace(path))
    except BaseException:
        with contextlib.suppress(OSError):
            partial.unlink()
        raise


def sync_folder(folder: Path) -> None:
    """Put a folder's new names on the disk. Windows has no such call, and needs none."""
    with contextlib.suppress(OSError):
        handle = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(handle)
        finally:
            os.close(handle)


def to_json(value: Any) -> bytes:
    """One line of JSON, from values that may hold paths, arrays and settings."""

    def plain(item: Any) -> Any:
        if isinstance(item, np.ndarray | np.generic):
            return item.tolist()
        return item.model_dump(mode="json") if hasattr(item, "model_dump") else str(item)

    return json.dumps(value, default=plain).encode() + b"\n"


def sealed(record: Mapping[str, Any]) -> dict[str, Any]:
    """A record in plain values with its checksum, since a changed digit is still valid JSON."""
    plain: dict[str, Any] = json.loads(to_json(dict(record)))
    return plain | {"crc32": _checksum(plain)}


def unsealed(record: Mapping[str, Any]) -> dict[str, Any]:
    """A sealed record without its checksum. One that was changed raises `ValueError`."""
    plain = dict(record)
    if plain.pop("crc32", None) != _checksum(plain):
        raise ValueError("its description does not match its checksum")
    return plain


def _checksum(plain: dict[str, Any]) -> int:
    return zlib.crc32(json.dumps(plain, sort_keys=True).encode())


def read_json(path: Path) -> Any:
    return json.loads(retried(path.read_bytes))


@contextlib.contextmanager
def explaining_damage(what: str | Path) -> Iterator[None]:
    """Turn whatever a parser raises on a bad file into one line that names the file."""
    try:
        yield
    except GaplessError:
        raise
    except PermissionError:
        raise GaplessError(f"{what} may not be read; check its permissions") from None
    except Exception as error:  # parsers of binary formats raise every kind
        cause = " ".join(f"{type(error).__name__}: {error}".split())[:200]
        raise GaplessError(
            f"{what} is damaged or cut short ({cause}); copy it again from the original"
        ) from error


@contextlib.contextmanager
def explaining_write_failure(path: Path, kept: str = "") -> Iterator[None]:
    """Turn a failed write into one line, which ends with what was `kept`."""
    try:
        yield
    except OSError as error:
        if error.errno in (errno.ENOSPC, errno.EDQUOT):
            problem = f"the disk that holds {path} is full; free some space or use another disk"
        else:
            problem = f"cannot write {path} ({error.strerror or error}); check the disk and folder"
        raise GaplessError(f"{problem}. {kept}" if kept else problem) from error
