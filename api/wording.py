"""Names and numbers as a person would write them, for the terminal and the report."""

import math
import re
import unicodedata
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from datetime import datetime
from numbers import Integral, Real
from typing import Any

# Longer endings come first, so that "_um_s" is not taken for "_s".
_UNITS = {
    "_um_s": "µm/s", "_mb_s": "MB/s", "_gb_s": "GB/s", "_um_per_mm": "µm/mm",
    "_per_mm": "1/mm", "_per_min": "1/min", "_um_per_nm": "µm/nm", "_percent": "%",
    "_um": "µm", "_nm": "nm", "_mm": "mm", "_px": "px", "_deg": "°", "_hz": "Hz", "_fps": "fps",
    "_ms": "ms", "_s": "s", "_mb": "MB", "_gb": "GB", "_share": "%",
}  # fmt: skip
# Released names that are not the field's words.
_WORDS = {
    "particle": "track ID",
    "other": "other ID",
    "doubtful_joins": "possible ID switches",
    "signed_speed": "forward velocity",
    "dff": "ΔF/F",
    "doe": "DOE",
    "sd": "SD of",
    "t": "time",
    "l1": "L1",
    "tv": "TV",
    "rms": "RMS",
    "dtype": "pixel type",
}
_DIGITS = 4
_CONTROLS = re.compile("[\x00-\x08\x0a-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069]")


def name_key(name: str) -> str:
    """What the spellings of one name share, whatever their case, spaces and dashes."""
    plain = unicodedata.normalize("NFKC", name).casefold()
    plain = re.sub("[\u00ad\u200b-\u200f\u2060\ufeff]", "", plain)  # which are invisible
    return " ".join(re.sub("[\u2010-\u2015\u2212]", "-", plain).split())


def spelt_alike(names: Sequence[str]) -> list[str]:
    """Each name in the commonest of its spellings."""
    counts = Counter(" ".join(name.split()) for name in names)
    usual = {name_key(name): name for name, _ in reversed(counts.most_common())}
    return [usual[name_key(name)] for name in names]


def printable(words: str, keep: str = "") -> str:
    """With the characters spelt out that would begin a line or command a terminal."""
    return _CONTROLS.sub(lambda c: c[0] if c[0] in keep else ascii(c[0])[1:-1], words)


def split_unit(name: str) -> tuple[str, str]:
    """A name's words and its unit: ("speed", "µm/s") for ``speed_um_s``."""
    ending = next((ending for ending in _UNITS if name.endswith(ending)), "")
    words = f"_{name.removesuffix(ending or '_bytes')}_"
    for ours, theirs in _WORDS.items():
        words = words.replace(f"_{ours}_", f"_{theirs}_")
    return words.replace("_", " ").strip(), _UNITS.get(ending, "")


def heading(name: str) -> str:
    """A column's heading, with its unit: "speed (µm/s)"."""
    words, unit = split_unit(name)
    return f"{words} ({unit})" if unit else words


def number(value: float, digits: int = _DIGITS) -> str:
    """With `digits` significant digits, but whole and in groups of three where it is large."""
    if isinstance(value, Integral) or (math.isfinite(value) and abs(value) >= 10 ** (digits - 1)):
        return f"{value:,.0f}" if abs(value) >= 10_000 else f"{value:.0f}"
    return "–" if math.isnan(value) else f"{value + 0.0:.{digits}g}"  # adding makes -0 a 0


def size(count_bytes: float) -> str:
    """Such as "38.5 MB", in the decimal units that disks are sold in."""
    for unit in ("bytes", "kB", "MB", "GB"):
        if count_bytes < 999.5:
            return f"{count_bytes:.3g} {unit}"
        count_bytes /= 1000
    return f"{number(count_bytes, 3)} TB"


def counted(count: int, noun: str, plural: str = "") -> str:
    """Such as "1 frame" or "1800 frames"."""
    return f"{number(count)} {noun if count == 1 else plural or noun + 's'}"


def date(moment: datetime) -> str:
    """Such as "2025-03-14 09:26:53 (UTC+01:00)": the laboratory's time, wherever it is read."""
    offset = f"{moment:%z}"
    return f"{moment:%Y-%m-%d %H:%M:%S}" + (f" (UTC{offset[:3]}:{offset[3:5]})" if offset else "")


def text(value: Any, digits: int = _DIGITS) -> str:
    """Any plain value, without Python's brackets and quotes."""
    value = value.tolist() if hasattr(value, "tolist") else value  # NumPy's
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, Real):
        return number(value, digits)  # type: ignore[arg-type]
    if isinstance(value, datetime):
        return date(value)
    if isinstance(value, Mapping):
        return ", ".join(" ".join(row) for row in rows(value) if row[1] != "–") or "none"
    if isinstance(value, list | tuple):
        nested = any(isinstance(item, Mapping | list | tuple) for item in value)
        return ("; " if nested else ", ").join(map(text, value)) or "none"
    return "–" if value is None else str(value)


def rows(
    values: Mapping[str, Any], prefix: str = "", digits: int = _DIGITS
) -> Iterator[tuple[str, str]]:
    """Named values as (words, value with its unit). Nested tables give a row for each entry."""
    for name, value in values.items():
        (words, unit), share = split_unit(str(name)), str(name).endswith("_share")
        if isinstance(value, Mapping) and value and not unit:
            yield from rows(value, f"{prefix}{words}: ", digits)
        elif not isinstance(value, Real) or isinstance(value, bool):
            # Only a single share is turned into a percentage.
            yield prefix + (f"{words} share" if share else heading(str(name))), text(value)
        elif str(name).endswith("_bytes"):
            yield prefix + words, size(float(value))
        else:
            shown = text(100 * float(value) if share else value, digits)
            gap = "" if unit in ("%", "°") else " "
            yield prefix + words, shown if shown == "–" else f"{shown}{gap}{unit}".rstrip()
