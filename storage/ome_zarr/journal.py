"""The list of a recording's frames, losses and events: a file of JSON lines that only grows.

Each line carries a checksum, so that a line torn by a kill is told from one that is whole.
"""

import json
from pathlib import Path
from typing import Any

from gapless.files import retried, write_at
from gapless.records import to_json, verified, with_checksum

JOURNAL_NAME = "frames.jsonl"


class JournalWriter:
    """Adds lines to an empty journal, from one thread at a time."""

    def __init__(self, folder: Path) -> None:
        self._path = folder / JOURNAL_NAME
        self._content = bytearray()

    def add(self, values: dict[str, Any]) -> None:
        """Put a line on the disk. Each try starts where the last whole line ended."""
        line = to_json(with_checksum(values))
        retried(lambda: write_at(self._path, len(self._content), [line], durable=True))
        self._content += line

    def move_to(self, folder: Path) -> None:
        """Go on in another folder, with every line so far. The old disk is not touched."""
        retried(lambda: write_at(folder / JOURNAL_NAME, 0, [bytes(self._content)], durable=True))
        self._path = folder / JOURNAL_NAME


def read_journal(folder: Path) -> list[dict[str, Any]]:
    """The whole lines. The last may be torn, as by a kill; damage before it raises `ValueError`."""
    *lines, _unfinished = retried((folder / JOURNAL_NAME).read_bytes).split(b"\n")
    found = []
    for number, line in enumerate(lines, start=1):
        try:
            found.append(verified(json.loads(line)))
        except (ValueError, TypeError):
            # Only a power cut can tear a line yet keep its end, and it leaves zeros in it.
            if number < len(lines) or b"\0" not in line:
                raise ValueError(f"line {number} of {JOURNAL_NAME} fails its checksum") from None
    return found
