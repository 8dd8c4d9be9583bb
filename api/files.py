"""File operations that survive a kill, a full disk and a file that is briefly locked."""

import codecs
import contextlib
import errno
import os
import time
import uuid
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import TypeVar

from gapless.errors import GaplessError

_Result = TypeVar("_Result")

PARTIAL_SUFFIX = ".partial"
_HEAD_BYTES = 1 << 13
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
    return path.with_name(f".{path.name[:48]}.{uuid.uuid4().hex[:8]}{PARTIAL_SUFFIX}")


@contextlib.contextmanager
def _replacing(path: Path) -> Iterator[Path]:
    partial = partial_path(path)
    try:
        yield partial
        retried(lambda: partial.replace(path))
    except BaseException:
        with contextlib.suppress(OSError):
            partial.unlink()
        raise


@contextlib.contextmanager
def atomic_write(path: Path) -> Iterator[Path]:
    """Lend a name to write to, which takes the place of `path` only if the writing succeeds."""
    with explaining_write_failure(path), _replacing(path) as partial:
        yield partial


def replace_file(path: Path, parts: list[bytes], *, durable: bool = False) -> None:
    """Write a file so that a reader finds the old one or the new one, never a part."""
    with _replacing(path) as partial:
        retried(lambda: write_at(partial, 0, parts, durable=durable))


def _names_gapless(path: Path) -> bool:
    with path.open("rb") as file:
        head = file.read(_HEAD_BYTES)
    mark = "gapless_version"
    return mark.encode() in head or mark in head.decode(text_encoding(head), "ignore")


def check_new_file(
    path: Path,
    overwrite: bool,
    inputs: Iterable[object] = (),
    *,
    is_ours: Callable[[Path], bool] = _names_gapless,
    foreign: str = "was not written by gapless",
) -> None:
    """Refuse, before any work, a file that exists, unless it is ours, no input, and may go."""
    if not path.parent.is_dir():
        raise GaplessError(f"the folder {path.parent} does not exist; create it first")
    if not path.exists():
        return
    for given in inputs:
        if isinstance(given, str | Path) and Path(given).exists() and path.samefile(given):
            raise GaplessError(f"{path} is an input; choose another name for the output")
    if not overwrite:
        raise GaplessError(f"{path} exists; choose another name or use --overwrite")
    if not (path.is_file() and is_ours(path)):
        raise GaplessError(f"{path} {foreign}, so it stays; choose another name")


def text_encoding(data: bytes) -> str:
    """UTF-16 or UTF-8, with or without a byte-order mark, as an editor may have saved it."""
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    if b"\0" in data[:2]:
        return "utf-16-be" if data[0] == 0 else "utf-16-le"
    return "utf-8-sig"


def sync_folder(folder: Path) -> None:
    """Put a folder's new names on the disk. Windows has no such call, and needs none."""
    with contextlib.suppress(OSError):
        handle = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(handle)
        finally:
            os.close(handle)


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
            problem = (
                f"cannot write {path} ({error.strerror or error}); "
                "close it in other programs, and check the disk and folder"
            )
        raise GaplessError(f"{problem}. {kept}" if kept else problem) from error
