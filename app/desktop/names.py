"""Names for new files, which count up and so never overwrite."""

import re
from pathlib import Path

from gapless.errors import GaplessError
from gapless.storage.opening import without_format

_FORBIDDEN = re.compile(r'[<>:"/\\|?*\x00-\x1f]')  # by Windows, so by us everywhere


def numbered_path(folder: Path, name: str, suffix: str = "") -> Path:
    """`folder/name-001suffix`, or with the number after the highest that is there."""
    name = name.strip()
    if not name or _FORBIDDEN.search(name):
        raise GaplessError(f"{name!r} cannot name a file; use letters, digits, spaces and dashes")
    return folder / f"{name}-{max(numbered_paths(folder, name, suffix), default=0) + 1:03d}{suffix}"


def numbered_paths(folder: Path, name: str, suffix: str = "") -> dict[int, Path]:
    """Those that are there, by their numbers."""
    pattern = re.compile(rf"{re.escape(name)}-(\d+){re.escape(suffix)}", re.IGNORECASE)
    siblings = folder.iterdir() if folder.is_dir() else ()
    return {int(match[1]): path for path in siblings if (match := pattern.fullmatch(path.name))}


def bare_name(path: Path) -> str:
    """A file's name without its format, fit to name others."""
    return _FORBIDDEN.sub("_", without_format(path)).strip() or "recording"
