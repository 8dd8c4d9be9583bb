"""The commands in a Micro-Manager configuration file, however an editor saved it."""

import re
from dataclasses import dataclass
from pathlib import Path

from gapless.errors import GaplessError
from gapless.files import unicode_text

_MAX_BYTES = 1 << 22
_PYTHON_PREFIX = "#py "  # hides a Python device's lines from Micro-Manager itself


@dataclass(frozen=True)
class ConfigLine:
    """One command, with its line's number in the file."""

    number: int
    text: str
    label: str | None = None
    """The device that it loads, if it loads one."""
    adapter: str | None = None


def read_config(path: Path) -> list[ConfigLine]:
    """The file's commands, without comments, blank lines or spaces round the commas."""
    if not path.is_file():
        raise GaplessError(f"there is no configuration file {path}; check the path")
    if path.stat().st_size > _MAX_BYTES:
        raise GaplessError(f"{path} is over 4 MB, so it is no configuration file; check the path")
    lines = []
    for number, raw in enumerate(re.split(r"\r\n|\r|\n", read_text(path)), start=1):
        text = raw.strip().removeprefix(_PYTHON_PREFIX).strip()
        if not text or text.startswith("#"):
            continue
        if "\ufffd" in text or not "".join(text.split()).isprintable() or text.splitlines()[1:]:
            raise GaplessError(f"{path}, line {number}, is not UTF-8 text; save the file as UTF-8")
        lines.append(_parse(number, text))
    if not any(line.label is not None for line in lines):
        raise GaplessError(
            f"{path} has no line 'Device,LABEL,ADAPTER,NAME'; "
            "save a configuration with Micro-Manager's Hardware Configuration Wizard"
        )
    _check_devices(path, lines)
    return lines


def _check_devices(path: Path, lines: list[ConfigLine]) -> None:
    """The mistakes that pymmcore-plus lets pass, or reports without their line."""
    labels, unstarted = {""}, None
    for line in lines:
        where, fields = f"{path}, line {line.number} ({line.text:.80})", line.text.split(",")
        if line.label is not None:
            if line.label in labels:
                raise GaplessError(f"{where}: the label is taken; give each device its own")
            labels.add(line.label)
            unstarted = unstarted or where
        elif line.text == "Property,Core,Initialize,1":
            unstarted = None
        elif fields[:3] == ["Property", "Core", "Focus"] and ",".join(fields[3:]) not in labels:
            raise GaplessError(f"{where}: no device above has that label; correct it")
    if unstarted:
        raise GaplessError(
            f"{unstarted}: the device is never started; put 'Property,Core,Initialize,1' after "
            "the last Device line"
        )


def read_text(path: Path) -> str:
    """Bytes that do not decode are marked, so that they are harmless in a comment."""
    data = path.read_bytes()
    return unicode_text(data, errors="replace").removesuffix("\x1a")


def _parse(number: int, text: str) -> ConfigLine:
    raw = text.split(",")
    fields = [each.strip() for each in raw]
    # Some adapters' values begin with a space, which counts unless all commas are spaced.
    takes_value = fields[0] in ("Property", "ConfigGroup") and fields[1:2] != ["Core"]
    if takes_value and raw[:-1] == fields[:-1]:
        fields[-1] = raw[-1]
    if fields[0] in ("Device", "pyDevice") and len(fields) == 4:
        return ConfigLine(number, ",".join(fields), label=fields[1], adapter=fields[2])
    return ConfigLine(number, ",".join(fields))
