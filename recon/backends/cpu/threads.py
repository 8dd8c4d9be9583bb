"""Running one kernel on all cores.

Every thread runs the same kernel and claims items from a shared counter, so a core that is busy
with the camera or the window simply takes fewer. Numba's own parallel loops split work evenly,
spin while they wait, and are not safe to call from two threads on every platform.
"""

import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

import numba
import numpy as np
from numba import types
from numba.core import cgutils
from numba.core.imputils import RefType, iternext_impl
from numba.extending import intrinsic, lower_builtin, models, register_model
from numpy.typing import NDArray

from gapless.jit import compiled

Queue = NDArray[np.int64]
"""The next unclaimed item, how many a thread claims at once, and how many there are."""

_Function = TypeVar("_Function", bound=Callable[..., Any])
_CORES = int(numba.config.NUMBA_NUM_THREADS or os.cpu_count() or 1)
_CLAIMS_PER_THREAD = 8  # below this, waking a thread costs more than it saves
_MOST_CLAIMS = 32  # for each thread; neighbouring tiles share what is in its cache
_pool = ThreadPoolExecutor(_CORES, thread_name_prefix="gapless-solver")
_spare_cores = ContextVar("spare_cores", default=0)


@contextmanager
def reserve_cores(count: int) -> Iterator[None]:
    """Within this, the calling thread's kernels leave some cores to others.

    A thread that loses its core to the camera or the window holds up the kernel that it works on,
    so on a busy machine fewer threads finish sooner.
    """
    token = _spare_cores.set(count)
    try:
        yield
    finally:
        _spare_cores.reset(token)


def _compile(function: _Function, **options: Any) -> _Function:
    # Without numba's runtime, threads do not contend for the arrays' reference counts.
    return compiled(function, _nrt=False, **options)


def shared_kernel(function: _Function) -> _Function:
    """Compile a kernel for `run`. Its first argument is the queue, and it may not allocate."""
    return _compile(function, cache=True)


def helper(function: _Function) -> _Function:
    """Compile a function into the kernels that call it."""
    return _compile(function, forceinline=True, no_cpython_wrapper=True, no_cfunc_wrapper=True)


def subroutine(function: _Function) -> _Function:
    """Compile a large helper once, for kernels to call. Its arguments cannot be rows."""
    return _compile(function, no_cpython_wrapper=True, no_cfunc_wrapper=True)


class _ClaimsType(types.SimpleIteratorType):  # type: ignore[misc]
    def __init__(self) -> None:
        super().__init__("gapless.Claims", types.int64)


class _ClaimsModel(models.StructModel):  # type: ignore[misc]
    def __init__(self, manager: Any, claims_type: Any) -> None:
        members = [("queue", types.CPointer(types.int64)), ("item", types.CPointer(types.int64))]
        super().__init__(manager, claims_type, members)


register_model(_ClaimsType)(_ClaimsModel)
_CLAIMS = _ClaimsType()


def _start_claims(typing: Any, queue: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        claims = context.make_helper(builder, _CLAIMS)
        claims.queue = context.make_array(queue)(context, builder, values[0]).data
        claims.item = cgutils.alloca_once_value(builder, context.get_constant(types.int64, 0))
        return claims._getvalue()

    return _CLAIMS(queue), build


def _next_claim(context: Any, builder: Any, signature: Any, values: Any, result: Any) -> None:
    claims = context.make_helper(builder, _CLAIMS, values[0])
    batch, items = (builder.load(cgutils.gep(builder, claims.queue, i)) for i in (1, 2))
    with builder.if_then(cgutils.is_null(builder, builder.srem(builder.load(claims.item), batch))):
        builder.store(builder.atomic_rmw("add", claims.queue, batch, "monotonic"), claims.item)
    item = builder.load(claims.item)
    builder.store(builder.add(item, item.type(1)), claims.item)
    result.yield_(item)
    result.set_valid(builder.icmp_signed("<", item, items))


lower_builtin("iternext", _ClaimsType)(iternext_impl(RefType.UNTRACKED)(_next_claim))
claimed: Callable[[Queue], Iterator[int]] = intrinsic(_start_claims)
"""In a kernel, the items that this thread wins from the queue."""


def run(kernel: Callable[..., None], items: int, batch: int, *arguments: Any) -> None:
    """Run a kernel over `items` items, of which a thread claims `batch` or more at a time."""
    threads = min(_CORES - _spare_cores.get(), items // (batch * _CLAIMS_PER_THREAD))
    batch = max(batch, items // (max(threads, 1) * _MOST_CLAIMS))
    queue = np.array([0, batch, items], np.int64)
    others = [_pool.submit(kernel, queue, *arguments) for _ in range(threads - 1)]
    try:
        kernel(queue, *arguments)
    finally:
        for other in others:
            if not other.cancel():
                other.result()
