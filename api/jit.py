"""Numba compilation with the project's options, keeping each function's type annotations."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

_Function = TypeVar("_Function", bound=Callable[..., Any])

# Everything that lets loops vectorise, but infinities and NaN keep their meaning.
_FAST_MATH = {"nsz", "arcp", "contract", "afn", "reassoc"}


def _compile(function: _Function, **options: Any) -> _Function:
    compiler = numba.njit(nogil=True, fastmath=_FAST_MATH, error_model="numpy", **options)
    return cast(_Function, compiler(function))


def kernel(function: _Function) -> _Function:
    """Compile for one core, cached on disk. It releases the GIL, so threads can share work.

    The cache notices changes to the kernel's own file only, so keep its helpers beside it.
    """
    return _compile(function, cache=True)


def inlined(function: _Function) -> _Function:
    """Compile a helper into each kernel that calls it."""
    return _compile(function, forceinline=True)
