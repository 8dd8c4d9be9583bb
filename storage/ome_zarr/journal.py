"""The list of a recording's committed and lost frames: a file of JSON lines that only grows.

Each line carries a checksum, so that a line torn by a kill is told from one that is whole.
"""

import json
from pathlib import Path
from typing import Any

from gapless.files import retried, write_at
from gapless.records import sealed, to_json, unsealed

JOURNAL_NAME = "frames.jsonl"


class JournalWriter:
    """Adds lines to an empty journal, from one thread at a time."""

    def __init__(self, folder: Path) -> None:
        self._path = folder / JOURNAL_NAME
        self._length = 0

    def add(self, record: dict[str, Any]) -> None:
        """Put a record on the disk. Each try starts where the last whole line ended."""
        line = to_json(sealed(record))
        retried(lambda: write_at(self._path, self._length, [line], durable=True))
        self._length += len(line)


def read_journal(folder: Path) -> list[dict[str, Any]]:
    """The whole lines. The last may be torn, as by a kill; damage before it raises `ValueError`."""
    *lines, _unfinished = retried((folder / JOURNAL_NAME).read_bytes).split(b"\n")
    records = []
    for number, line in enumerate(lines, start=1):
        try:
            records.append(unsealed(json.loads(line)))
        except (ValueError, TypeError):
            # Only a power cut can tear a line yet keep its end, and it leaves zeros in it.
            if number < len(lines) or b"\0" not in line:
                raise ValueError(f"line {number} of {JOURNAL_NAME} fails its checksum") from None
    return records
