"""The small JSON records that describe what gapless stores, and their format versions."""

import json
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from gapless.errors import GaplessError
from gapless.files import retried


def plain_values(value: Any) -> Any:
    """Paths, arrays and settings as JSON's types. NaN and infinity, which it lacks, become None."""

    def plain(item: Any) -> Any:
        if isinstance(item, np.ndarray | np.generic):
            return item.tolist()
        return item.model_dump(mode="json") if hasattr(item, "model_dump") else str(item)

    return json.loads(json.dumps(value, default=plain), parse_constant=lambda _: None)


def to_json(value: Any) -> bytes:
    """One line of JSON."""
    return json.dumps(plain_values(value)).encode() + b"\n"


def with_checksum(record: Mapping[str, Any]) -> dict[str, Any]:
    """A record in plain values with its checksum, since a changed digit is still valid JSON."""
    plain: dict[str, Any] = plain_values(dict(record))
    return plain | {"crc32": _checksum(plain)}


def verified(record: Mapping[str, Any]) -> dict[str, Any]:
    """A record without its checksum. One that was changed raises `ValueError`."""
    plain = dict(record)
    if plain.pop("crc32", None) != _checksum(plain):
        raise ValueError("its description does not match its checksum")
    return plain


def _checksum(plain: dict[str, Any]) -> int:
    return zlib.crc32(json.dumps(plain, sort_keys=True).encode())


def read_json(path: Path) -> Any:
    return json.loads(retried(path.read_bytes))


def check_format_version(version: object, newest: int) -> None:
    if type(version) is not int or version < 1:
        raise GaplessError(f"its format_version is {version!r:.40}; it must be 1 to {newest}")
    if version > newest:
        raise GaplessError(
            f"its format_version is {version} and this gapless reads up to {newest}; "
            "a newer gapless may open it"
        )
