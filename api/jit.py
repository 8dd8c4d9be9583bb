"""Numba compilation with the project's options, keeping each function's type annotations."""

import hashlib
import re
import sys
from collections.abc import Callable
from functools import lru_cache, partial
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic

_Function = TypeVar("_Function", bound=Callable[..., Any])

# Everything that lets loops vectorise, but infinities and NaN keep their meaning.
_FAST_MATH = {"nsz", "arcp", "contract", "afn", "reassoc"}
_OWN_IMPORT = re.compile(rb"^from (gapless[\w.]*) import", re.MULTILINE)


def compiled(function: _Function, *, cache: bool = False, **options: Any) -> _Function:
    """`numba.njit` without the GIL, which does without the cache if no folder can hold it."""
    compiler = partial(numba.njit, nogil=True, error_model="numpy", **options)
    if cache:
        # Numba watches a kernel's own file only, and an upgrade leaves its cache in place. It names
        # the cache after the function, so this keeps it from running code with outdated helpers.
        function.__qualname__ += "_" + _digest_with_imports(function.__module__)
    try:
        return cast(_Function, compiler(cache=cache)(function))
    except RuntimeError:  # neither the package nor the user's cache folder may be written
        return cast(_Function, compiler(cache=False)(function))


@lru_cache
def _digest_with_imports(module: str) -> str:
    """Of the project's modules that one imports from, directly or through others."""
    modules = [module]
    for name in modules:
        imported = map(bytes.decode, _OWN_IMPORT.findall(_source(name)))
        modules += [each for each in imported if each not in modules]
    return hashlib.sha256(b"".join(map(_source, modules[1:]))).hexdigest()[:8]


@lru_cache
def _source(module: str) -> bytes:
    path = getattr(sys.modules.get(module), "__file__", None)
    return Path(path).read_bytes() if path and Path(path).is_file() else b""


def kernel(function: _Function) -> _Function:
    """Compile for one core, cached on disk. It releases the GIL, so threads can share work."""
    return compiled(function, fastmath=_FAST_MATH, cache=True)


def inlined(function: _Function) -> _Function:
    """Compile a helper into each kernel that calls it."""
    return compiled(function, fastmath=_FAST_MATH, forceinline=True)


def _prefetch(typing: Any, array: Any, index: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, values: Any) -> None:
        first = context.make_array(array)(context, builder, values[0]).data
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, *[cgutils.int32_t] * 3])
        call = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        address = builder.bitcast(builder.gep(first, [values[1]]), cgutils.voidptr_t)
        builder.call(call, [address, *map(cgutils.int32_t, (0, 3, 1))])

    return numba.void(array, numba.intp), build


prefetch: Callable[[Any, int], None] = intrinsic(_prefetch)
"""In a kernel, start fetching an array's element into the cache. Any flat index is harmless."""
