"""What programs may rely on. Later releases may add to `interface.txt`, but not take from it.

Run this file as a script to record additions. `released/` keeps each release's own list.
"""

import functools
import importlib
import inspect
import pkgutil
import re
from pathlib import Path

import pytest
import typer
from pydantic import BaseModel

from gapless.app.cli import cli

PINNED = Path(__file__).with_name("interface.txt")
RELEASED = sorted(Path(__file__).with_name("released").glob("*.txt"))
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


def lines_of(path):
    return set(path.read_text(encoding="utf-8").splitlines())


def takes_every_call(function, listed):
    """Whether each call that the listed parameters allow gives the same names the same values."""
    old = inspect.signature(eval(f"lambda {re.sub(r'=(?=,|$)', '=0', listed)}: 0")).parameters
    new = inspect.signature(function)
    named = [p for p in old.values() if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]
    by_place = [p.name for p in named if p.kind != p.KEYWORD_ONLY]
    by_name = {p.name: p.name for p in named if p.kind != p.POSITIONAL_ONLY}
    only_by_place = by_place[: len(named) - len(by_name)]
    required = {name: name for name in by_name if old[name].default is old[name].empty}
    extra = {"any_other": 0} if any(p.kind == p.VAR_KEYWORD for p in old.values()) else {}
    try:
        bound = new.bind(*by_place, **{n: n for n in by_name if n not in by_place}).arguments
        new.bind(*only_by_place, **by_name, **extra)
        new.bind(*only_by_place, **required)
    except TypeError:
        return False
    return all(bound.get(name) == name for name in by_name)


@functools.cache
def all_commands():
    return dict(commands())


def holds(line):
    if line.startswith("gapless "):
        words = line.split()
        path = [word for word in words if word.islower() and not word.startswith("-")]
        command, rest = all_commands().get(" ".join(path)), words[len(path) :]
        if command is None:
            return False
        if rest and rest[0].startswith("-"):
            return any(rest[0] in (*p.opts, *p.secondary_opts) for p in command.params)
        arguments = [p for p in command.params if p.param_type_name == "argument"]
        return sum(p.required for p in arguments) <= len(rest) <= len(arguments)
    name, called, listed = line.partition("(")
    home, _, last = name.rpartition(".")
    try:
        owner = pkgutil.resolve_name(home)
        value = getattr(owner, "model_fields", {}).get(last) or getattr(owner, last)
    except AttributeError:
        return False
    return not called or takes_every_call(value, listed[:-1])


def test_every_public_name_is_pinned():
    assert set(interface()) - lines_of(PINNED) == set()


@pytest.mark.parametrize("release", RELEASED, ids=lambda path: path.stem)
def test_nothing_released_has_left_the_list(release):
    assert lines_of(release) - lines_of(PINNED) == set()


def test_everything_on_the_list_still_works():
    assert sorted(line for line in lines_of(PINNED) if not holds(line)) == []


@pytest.mark.parametrize(
    ("function", "compatible"),
    [
        (lambda a, b=0, d=0, *, c=0, e=0: 0, True),
        (lambda a, d=0, b=0, *, c=0: 0, False),
        (lambda a, b, *, c=0: 0, False),
        (lambda x, b=0, *, c=0: 0, False),
        (lambda a, b=0: 0, False),
        (lambda a, b=0, *, c=0, e: 0, False),
    ],
)
def test_a_changed_signature_is_judged_by_the_calls_that_it_takes(function, compatible):
    assert takes_every_call(function, "a, b=, *, c=") == compatible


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


if __name__ == "__main__":
    lines = sorted(lines_of(PINNED) | set(interface()))
    PINNED.write_text("\n".join(lines) + "\n", encoding="utf-8")
