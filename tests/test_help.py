"""Every public name has a docstring, and every command's help an example."""

import importlib
import inspect
import re

import typer

from gapless.app.cli import cli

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


def documented(name, value):
    """Each public function, class and method under a name, and whether it has a docstring."""
    if inspect.isfunction(value):
        yield name, bool(value.__doc__)
    elif inspect.isclass(value):
        # A dataclass or a named tuple without a docstring is given its signature as one.
        yield name, not (value.__doc__ or f"{value.__name__}(").startswith(f"{value.__name__}(")
        for member, method in inspect.getmembers(value, inspect.isroutine):
            ours = (getattr(method, "__module__", None) or "").startswith("gapless")
            if ours and not member.startswith("_"):
                yield f"{name}.{member}", bool(inspect.getdoc(method))


def test_public_functions_classes_and_methods_are_documented():
    found = dict(entry for pair in public_objects() for entry in documented(*pair))
    assert [name for name, has_text in found.items() if not has_text] == []


def test_every_commands_help_has_an_example(gapless):
    for path, _ in commands():
        text = re.sub(r"\x1b\[[\d;]*m|\s+", " ", gapless(*path.split()[1:], "--help").out)
        assert re.search(rf"Examples?:.*{path}", re.sub(" +", " ", text)), path
