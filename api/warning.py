"""Warnings as values: each step returns its own, and what is stored keeps them."""

import logging
from collections.abc import Iterable, Mapping
from typing import Any, Self

OTHER = "other"
"""The kind of a warning that was given as plain text, or stored before warnings had kinds."""

_log = logging.getLogger("gapless")


class WarningText(str):
    """A sentence that says what is wrong and what to do. It is a `str` with a `kind`.

    Attributes:
        kind: A name for the cause, such as "saturated", which stays when the wording changes.
    """

    kind: str

    def __new__(cls, kind: str, text: str) -> Self:
        warning = super().__new__(cls, text)
        warning.kind = kind
        return warning

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.kind, str(self))

    @classmethod
    def of(cls, text: str, kind: str = OTHER) -> Self:
        """Plain text as a warning of this kind. A warning keeps its own."""
        return text if isinstance(text, cls) else cls(kind, text)

    def after(self, words: str) -> Self:
        """With some words in front, such as the frame or the plate that it is about."""
        return type(self)(self.kind, f"{words}: {self}")


Warnings = tuple[WarningText, ...]


def announce(warnings: Iterable[WarningText]) -> Warnings:
    """Tell the user now, since the results that keep them may be hours away."""
    warnings = tuple(warnings)
    for warning in warnings:
        _log.warning("%s", warning)
    return warnings


def kinds(warnings: Iterable[str]) -> dict[str, list[str]]:
    """For a record that lists these warnings' texts. Readers that know no kinds pass it over."""
    return {"warning_kinds": [WarningText.of(warning).kind for warning in warnings]}


def with_kinds(texts: Iterable[str], record: Mapping[str, Any]) -> Warnings:
    """Stored texts as warnings, with the `kinds` that their record holds, if any."""
    texts = list(texts)
    stored = record.get("warning_kinds", [OTHER] * len(texts))
    return tuple(WarningText(str(kind), text) for kind, text in zip(stored, texts, strict=True))
