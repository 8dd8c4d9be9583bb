"""Letting a function take a command's options one by one, as well as the settings they make."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

from gapless.errors import GaplessError

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


def options_for(
    argument: str, make: Callable[..., object]
) -> Callable[[Callable[_Arguments, _Result]], Callable[_Arguments, _Result]]:
    """Give a function the keywords of `make`, which turns them into its `argument`.

    An option that is None counts as left out. If all are, `argument` stays as it is.
    """
    options = [
        option.replace(kind=option.KEYWORD_ONLY)
        for option in inspect.signature(make).parameters.values()
    ]

    def extend(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
        own = inspect.signature(function)

        @functools.wraps(function)
        def extended(*values: Any, **named: Any) -> _Result:
            taken = {option.name: named.pop(option.name, None) for option in options}
            if given := {name: value for name, value in taken.items() if value is not None}:
                if argument in own.bind_partial(*values).arguments or named.get(argument):
                    raise GaplessError(f"{argument} holds {next(iter(given))} too; leave one out")
                named[argument] = make(**given)
            return function(*values, **named)

        parameters = sorted([*own.parameters.values(), *options], key=lambda each: each.kind)
        extended.__signature__ = own.replace(parameters=parameters)  # type: ignore[attr-defined]
        return extended

    return extend
