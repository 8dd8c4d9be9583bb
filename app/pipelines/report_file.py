"""The JSON report of an acquisition or a live run."""

import json
from collections.abc import Mapping
from pathlib import Path

from gapless.files import (
    atomic_write,
    check_folder_writable,
    check_new_file,
    explaining_write_failure,
)
from gapless.records import plain_values
from gapless.version import VERSION

FORMAT_VERSION = 1
_MAX_BYTES = 1 << 20


def check_report(path: Path, overwrite: bool) -> None:
    """Refuse, before any work is done, to replace a file unasked, or one that is no report."""
    check_folder_writable(path.parent)
    if path.exists():
        check_new_file(path, overwrite, is_ours=_is_report, foreign="is not a report")


def write_report(path: Path, values: Mapping[str, object]) -> None:
    """Write `values`, which hold `frames_acquired`, after the versions."""
    record = {"format_version": FORMAT_VERSION, "gapless_version": VERSION, **values}
    with explaining_write_failure(path):
        path.parent.mkdir(parents=True, exist_ok=True)
    with atomic_write(path) as partial:
        partial.write_text(json.dumps(plain_values(record), indent=2) + "\n", encoding="utf-8")


def _is_report(path: Path) -> bool:
    try:
        size = path.stat().st_size
        if not 0 < size < _MAX_BYTES:
            return size == 0
        return "frames_acquired" in json.loads(path.read_bytes())
    except (OSError, ValueError, TypeError):
        return False
