"""The base of every frozen, validated group of settings."""

import difflib
from typing import Any, Self

from pydantic import BaseModel, ConfigDict, ValidationError
from pydantic_core import ErrorDetails

from gapless.errors import GaplessError

_BOUNDS = {"gt": "above", "ge": "at least", "lt": "below", "le": "at most"}


class Settings(BaseModel):
    """Immutable values that refuse a misspelt name or an impossible value in one line."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    def __init__(self, /, **values: Any) -> None:
        try:
            super().__init__(**values)
        except ValidationError as error:
            # A misspelt name explains the missing value that comes with it, so it goes first.
            first = min(error.errors(), key=lambda e: e["type"] != "extra_forbidden")
            raise GaplessError(type(self)._explain(first)) from None

    def replace(self, **changes: Any) -> Self:
        """Return a validated copy with some values changed."""
        current = {name: getattr(self, name) for name in type(self).model_fields}
        return type(self)(**current | changes)

    @classmethod
    def _explain(cls, error: ErrorDetails) -> str:
        name = ".".join(map(str, error["loc"]))
        if error["type"] == "extra_forbidden":
            nearest = difflib.get_close_matches(name, cls.model_fields, n=1, cutoff=0)[0]
            return f"unknown setting {name!r}; did you mean {nearest!r}?"
        if error["type"] == "missing":
            return f"{name} is missing; give it a value"
        if error["type"] == "value_error":
            cause = str(error["ctx"]["error"])
            return f"{name}: {cause}" if name else cause
        wanted = error["msg"].replace("Input should", "it should")
        if error["type"].startswith(("greater_than", "less_than")) and name in cls.model_fields:
            limits = [
                f"{words} {getattr(limit, bound):g}"
                for bound, words in _BOUNDS.items()
                for limit in cls.model_fields[name].metadata
                if hasattr(limit, bound)
            ]
            wanted = "it must be " + " and ".join(limits)
        return f"{name} is {error['input']!r:.60}, but {wanted[0].lower()}{wanted[1:]}"
