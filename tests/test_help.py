"""The commands, their help and the public names agree with each other and with the manual."""

import importlib
import inspect
import re
from pathlib import Path

import pytest
import typer

import gapless
from gapless.app import design
from gapless.app.cli import cli

ROOT = Path(__file__).parents[1]
PACKAGES = re.findall(r"::: (\S+)", (ROOT / "docs/reference.md").read_text("utf-8"))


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


def types_in(value):
    """The annotations of a function, or of a class and its public members, as text."""
    parts = [value]
    if inspect.isclass(value):
        members = [m for name, m in inspect.getmembers(value) if not re.match("_(?!_init__)", name)]
        parts = [*value.__mro__, *(getattr(m, "fget", getattr(m, "func", m)) for m in members)]
    return " ".join(str(getattr(part, "__annotations__", "")) for part in parts)


def test_a_public_name_is_shown_or_is_a_type_of_something_that_is():
    pages = "".join(page.read_text("utf-8") for page in ROOT.glob("docs/*.md"))
    shown = re.findall(r"```.*?```|`[^`\n]+`", pages, re.DOTALL)
    shown += [script.read_text("utf-8") for script in ROOT.glob("examples/*.py")]
    left = dict(public_objects())
    while words := set(re.findall(r"\w+", " ".join(shown))):
        shown = [types_in(left.pop(name)) for name in list(left) if name.split(".")[-1] in words]
    assert list(left) == []


def test_every_commands_help_has_an_example(gapless):
    for path, _ in commands():
        text = re.sub(r"\x1b\[[\d;]*m|\s+", " ", gapless(*path.split()[1:], "--help").out)
        assert re.search(rf"Examples?:.*{path}", re.sub(" +", " ", text)), path


FUNCTIONS = {"gapless info": gapless.describe, "gapless note": gapless.correct_notes}
PRINTING = {"--json", "--per-sensor"}
OTHER_NAMES = {"--set": "tracking|settings", "--stimulus": "stimuli", "--z-stack": "z_um"}


@pytest.mark.parametrize("path", list(dict(commands())))
def test_each_option_is_an_argument_of_the_commands_function(path):
    command = dict(commands())[path]
    package = design if " design " in path else gapless
    arguments = inspect.signature(FUNCTIONS.get(path) or getattr(package, command.name)).parameters
    lacking = []
    for option in {each.opts[0] for each in command.params} - PRINTING:
        name = OTHER_NAMES.get(option) or option.lstrip("-").replace("-", "_")
        pattern = rf"({name})(e?s)?(_(um|px|ms|s|fps|per_mm2))?"
        if not any(re.fullmatch(pattern, argument) for argument in arguments):
            lacking.append(option)
    assert lacking == []
