"""File operations that survive a kill, a full disk, a brief lock and another run."""

import contextlib
import errno
import glob
import itertools
import json
import os
import time
import uuid
import zlib
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import TypeVar

import locket

from gapless.errors import GaplessError

_Result = TypeVar("_Result")

PARTIAL_SUFFIX = ".partial"
_LOCK_SUFFIX = ".writing"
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


def hidden_beside(path: Path, suffix: str) -> Path:
    """A hidden name that belongs to `path` alone, however long its name is."""
    mark = f"{zlib.crc32(os.fsencode(path.name)):08x}" if len(path.name) > 48 else ""
    return path.with_name(f".{path.name[:48]}{mark}{suffix}")


def partial_path(path: Path) -> Path:
    """A hidden name beside `path` that no other process uses."""
    return hidden_beside(path, f".{uuid.uuid4().hex[:8]}{PARTIAL_SUFFIX}")


def _lock_path(path: Path, within: bool) -> Path:
    return path / _LOCK_SUFFIX if within else hidden_beside(path, _LOCK_SUFFIX)


@contextlib.contextmanager
def writing_lock(path: Path, *, within: bool = False) -> Iterator[None]:
    """Refuse an output that another run is writing, or keep others out. A kill lets go of it.

    The lock lies beside `path`, or `within` a folder that is never swapped for another. Folders
    that are made for it go again if they stay empty.
    """
    lock = _lock_path(path, within)
    with contextlib.ExitStack() as held:
        for folder in reversed([folder for folder in lock.parents if not folder.exists()]):
            with explaining_write_failure(path):
                folder.mkdir(exist_ok=True)
            held.callback(_if_possible, folder.rmdir)
        try:
            holder = locket.lock_file(lock, timeout=1)
            holder.acquire()
        except locket.LockError:
            raise still_being_written(path) from None
        except PermissionError:  # the writing itself will say so, if it matters
            pass
        except OSError:  # some network drives cannot lock
            held.callback(_if_possible, lock.unlink)
        else:
            held.callback(_if_possible, lock.unlink)
            held.callback(holder.release)
            drafts = f"{glob.escape(lock.stem)}.{'?' * 8}{PARTIAL_SUFFIX}"
            for left_by_kill in () if within else path.parent.glob(drafts):
                _if_possible(left_by_kill.unlink)
        yield


def is_being_written(path: Path, *, within: bool = False) -> bool:
    """Whether a run, in any process, holds the `writing_lock`."""
    try:
        if (lock := _lock_path(path, within)).is_file():
            # Another reader may be testing it.
            with locket.lock_file(lock, timeout=0.05, retry_period=0.01):
                return False
    except locket.LockError:
        return True
    except OSError:  # a folder that we may only read
        pass
    return False


def still_being_written(path: Path) -> GaplessError:
    return GaplessError(f"{path} is still being written; let it finish or choose another name")


def _if_possible(action: Callable[[], object]) -> None:
    with contextlib.suppress(OSError):
        action()


def check_folder_writable(folder: Path) -> None:
    """Refuse, before any work, a folder that cannot be made or written to. Only a try can tell."""
    with explaining_write_failure(folder):
        nearest = next(place for place in (folder, *folder.absolute().parents) if place.exists())
        if not nearest.is_dir():
            raise GaplessError(f"{nearest} is a file, so it cannot hold more; choose another name")
        (trial := partial_path(nearest / "trial")).touch()
        retried(trial.unlink)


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
    with explaining_write_failure(path):
        path.parent.stat()  # the lock would make a folder that is misspelt or gone
        with writing_lock(path), _replacing(path) as partial:
            yield partial


def replace_file(path: Path, parts: list[bytes], *, durable: bool = False) -> None:
    """Write a file so that a reader finds the old one or the new one, never a part."""
    with _replacing(path) as partial:
        retried(lambda: write_at(partial, 0, parts, durable=durable))


def _names_gapless(path: Path) -> bool:
    with path.open("rb") as file:
        head = file.read(_HEAD_BYTES)
    mark = "gapless_version"
    return mark.encode() in head or mark in unicode_text(head, "ignore")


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
    check_folder_writable(path.parent)
    if is_being_written(path):
        raise still_being_written(path)
    if not path.exists():
        return
    for given in inputs:
        if isinstance(given, str | Path) and Path(given).exists() and path.samefile(given):
            raise GaplessError(f"{path} is an input; choose another name for the output")
    if not overwrite:
        raise GaplessError(f"{path} exists; choose another name or use --overwrite")
    if not (path.is_file() and is_ours(path)):
        raise GaplessError(f"{path} {foreign}, so it stays; choose another name")


def unicode_text(data: bytes, errors: str = "strict") -> str:
    """Text in whichever form of Unicode an editor saved it, with or without a byte-order mark."""
    # charset-normalizer, which guesses by the letters, garbles a short UTF-8 table with "ΔF".
    return data.decode(json.detect_encoding(data), errors)


def unused_path(path: Path, mark: str) -> Path:
    """The first free name with `mark` and a number before the suffix: ``edits.kept1.json``."""
    names = (path.with_stem(f"{path.stem}{mark}{number}") for number in itertools.count(1))
    return next(name for name in names if not name.exists())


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
