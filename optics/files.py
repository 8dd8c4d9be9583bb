"""Writing single files without harm to what is there, and reading their version."""

import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from gapless.errors import GaplessError

_SIGNATURE = b"gapless_version"
_HEAD_BYTES = 1 << 13


def check_new_file(path: Path, overwrite: bool, inputs: Iterable[object] = ()) -> None:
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
    if path.is_file():
        with path.open("rb") as file:
            if _SIGNATURE in file.read(_HEAD_BYTES):
                return
    raise GaplessError(f"{path} was not written by gapless, so it stays; choose another name")


@contextmanager
def new_file(path: Path, overwrite: bool) -> Iterator[Path]:
    """A name to write to, which becomes `path` only if the writing succeeds."""
    check_new_file(path, overwrite)
    partial = path.with_name(f".{uuid.uuid4().hex[:12]}.partial")
    try:
        yield partial
        partial.replace(path)
    except OSError as error:
        cause = error.strerror or error
        raise GaplessError(f"cannot write {path} ({cause}); check the disk and folder") from error
    finally:
        partial.unlink(missing_ok=True)


def check_format_version(version: object, newest: int) -> None:
    if type(version) is not int or version < 1:
        raise GaplessError(f"its format_version is {version!r:.40}; it must be 1 to {newest}")
    if version > newest:
        raise GaplessError(
            f"its format_version is {version} and this gapless reads up to {newest}; "
            "a newer gapless may open it"
        )
