"""What programs may rely on. Later releases may add to `interface.txt`, but not take from it.

Run this file as a script to record additions.
"""

import importlib
import inspect
import re
from pathlib import Path

import typer
from pydantic import BaseModel

from gapless.app.cli import cli

PINNED = Path(__file__).with_name("interface.txt")
PACKAGES = [
    "gapless",
    "gapless.app.characterization",
    "gapless.app.design",
    "gapless.app.export",
    "gapless.drivers",
    "gapless.drivers.simulation",
    "gapless.optics",
    "gapless.optics.design",
    "gapless.recon",
    "gapless.recon.background",
    "gapless.recon.calibration",
    "gapless.storage",
    "gapless.tracking",
    "gapless.tracking.plots",
]


def parameters(function):
    """Names, order and kinds, with a mark on those that may be left out."""
    bare = [
        parameter.replace(
            annotation=parameter.empty,
            default=parameter.empty if parameter.default is parameter.empty else ...,
        )
        for parameter in inspect.signature(function).parameters.values()
    ]
    return str(inspect.Signature(bare)).replace("=Ellipsis", "=")


def members(cls):
    if issubclass(cls, BaseModel):
        yield from (f".{field}" for field in cls.model_fields)
    elif not issubclass(cls, Exception):
        yield parameters(cls)
    for base in cls.__mro__:
        for name in vars(base) if base.__module__.startswith("gapless") else ():
            if name.startswith(("_", "model_")):
                continue
            value = getattr(cls, name)
            yield f".{name}{parameters(value) if callable(value) else ''}"


def public_objects():
    for package in PACKAGES:
        module = importlib.import_module(package)
        yield from ((f"{package}.{name}", getattr(module, name)) for name in module.__all__)


def commands(group=None, path="gapless"):
    for name, command in (group or typer.main.get_command(cli)).commands.items():
        if hasattr(command, "commands"):
            yield from commands(command, f"{path} {name}")
        else:
            yield f"{path} {name}", command


def interface():
    lines, described = set(), set()
    for name, value in public_objects():
        first = id(value) not in described
        described.add(id(value))
        lines.add(name + (parameters(value) if inspect.isfunction(value) else ""))
        if inspect.isclass(value) and first:
            lines.update(name + member for member in members(value))
    for path, command in commands():
        arguments = [p.name.upper() for p in command.params if p.param_type_name == "argument"]
        lines.add(" ".join([path, *arguments]))
        options = [p for p in command.params if p.param_type_name == "option"]
        lines.update(f"{path} {flag}" for p in options for flag in [*p.opts, *p.secondary_opts])
    return sorted(lines)


def test_the_interface_is_the_pinned_one():
    assert interface() == PINNED.read_text(encoding="utf-8").splitlines()


def test_public_functions_and_classes_are_documented():
    documentable = (inspect.isfunction, inspect.isclass)
    assert [
        name
        for name, value in public_objects()
        if any(test(value) for test in documentable) and not value.__doc__
    ] == []


def test_every_commands_help_has_an_example(gapless):
    for path, _ in commands():
        text = re.sub(r"\x1b\[[\d;]*m|\s+", " ", gapless(*path.split()[1:], "--help").out)
        assert re.search(rf"Examples?:.*{path}", re.sub(" +", " ", text)), path


if __name__ == "__main__":
    PINNED.write_text("\n".join(interface()) + "\n", encoding="utf-8")
