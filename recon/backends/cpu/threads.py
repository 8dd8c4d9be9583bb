"""Running one kernel on all cores.

Every thread runs the same kernel. It claims the items of its own part first, which its cache still
holds from the last kernel, and then what is left of the others'. So a core that is busy with the
camera or the window simply takes fewer. Numba's own parallel loops split work evenly, spin while
they wait, and are not safe to call from two threads on every platform.
"""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from queue import SimpleQueue
from typing import Any, TypeVar

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.imputils import RefType, iternext_impl
from numba.extending import intrinsic, lower_builtin, models, register_model
from numpy.typing import NDArray

from gapless.jit import compiled

Queue = NDArray[np.int64]
"""A thread's own part of the items: a row, in a table of all parts, of these numbers."""
_NEXT, _END, _BATCH, _OTHER_PARTS, _TO_NEXT_PART = range(5)
_ROW = 16  # numbers, so that each counter has cache lines of its own

_Function = TypeVar("_Function", bound=Callable[..., Any])
_CORES = int(numba.config.NUMBA_NUM_THREADS)
_CLAIMS_PER_THREAD = 8  # below this, waking a thread costs more than it saves
_MOST_CLAIMS = 32  # for each thread; neighbouring tiles share what is in its cache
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
    """A generator in its place is not inlined, and slows a frame by 4%."""

    def __init__(self) -> None:
        super().__init__("gapless.Claims", types.int64)


_COUNTS = "item", "stop", "parts_left"


class _ClaimsModel(models.StructModel):  # type: ignore[misc]
    def __init__(self, manager: Any, claims_type: Any) -> None:
        number = types.CPointer(types.int64)
        members = [("part", types.CPointer(number)), *((name, number) for name in _COUNTS)]
        super().__init__(manager, claims_type, members)


register_model(_ClaimsType)(_ClaimsModel)
_CLAIMS, _INT = _ClaimsType(), ir.IntType(64)


def _read(builder: Any, part: Any, column: int) -> Any:
    return builder.load(cgutils.gep(builder, part, column))


def _start_claims(typing: Any, queue: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        claims = context.make_helper(builder, _CLAIMS)
        part = context.make_array(queue)(context, builder, values[0]).data
        claims.part = cgutils.alloca_once_value(builder, part)
        claims.item, claims.stop, claims.parts_left = (
            cgutils.alloca_once_value(builder, number)
            for number in (_INT(0), _INT(0), _read(builder, part, _OTHER_PARTS))
        )
        return claims._getvalue()

    return _CLAIMS(queue), build


def _next_claim(context: Any, builder: Any, signature: Any, values: Any, result: Any) -> None:
    claims = context.make_helper(builder, _CLAIMS, values[0])
    claim, elsewhere, done = map(builder.append_basic_block, ("claim", "elsewhere", "done"))

    def holds_one() -> Any:
        return builder.icmp_signed("<", builder.load(claims.item), builder.load(claims.stop))

    builder.cbranch(holds_one(), done, claim)
    with builder.goto_block(claim):
        part, left = builder.load(claims.part), builder.load(claims.parts_left)
        batch, end = _read(builder, part, _BATCH), _read(builder, part, _END)
        first = builder.atomic_rmw("add", cgutils.gep(builder, part, _NEXT), batch, "monotonic")
        stop = builder.add(first, batch)
        builder.store(first, claims.item)
        builder.store(builder.select(builder.icmp_signed("<", stop, end), stop, end), claims.stop)
        builder.cbranch(builder.or_(holds_one(), cgutils.is_null(builder, left)), done, elsewhere)
    with builder.goto_block(elsewhere):
        builder.store(builder.gep(part, [_read(builder, part, _TO_NEXT_PART)]), claims.part)
        builder.store(builder.sub(left, _INT(1)), claims.parts_left)
        builder.branch(claim)
    builder.position_at_end(done)
    item = builder.load(claims.item)
    result.yield_(item)
    result.set_valid(holds_one())
    builder.store(builder.add(item, _INT(1)), claims.item)


lower_builtin("iternext", _ClaimsType)(iternext_impl(RefType.UNTRACKED)(_next_claim))
claimed: Callable[[Queue], Iterator[int]] = intrinsic(_start_claims)
"""In a kernel, the items that this thread wins from the queue."""


class _Offer:
    """A call that a spare thread may make. A `Future` in its place slows a preview by 7%."""

    def __init__(self, kernel: Callable[..., None], *arguments: Any) -> None:
        self._kernel, self._arguments, self._taken = kernel, arguments, threading.Lock()
        self.error: Exception | None = None
        _offers().put(self)

    def accept(self) -> None:
        if self._taken.acquire(blocking=False):
            try:
                self._kernel(*self._arguments)
            except Exception as error:
                self.error = error
            finally:
                self._taken.release()

    def close(self) -> None:
        """Withdraw it, or wait for the thread that has accepted it."""
        self._taken.acquire()
        self._arguments = ()


@cache
def _offers() -> SimpleQueue[_Offer]:
    offers: SimpleQueue[_Offer] = SimpleQueue()

    def serve() -> None:
        while True:
            offers.get().accept()

    for number in range(_CORES - 1):
        threading.Thread(target=serve, name=f"gapless-solver_{number}", daemon=True).start()
    return offers


def run(kernel: Callable[..., None], items: int, batch: int, *arguments: Any) -> None:
    """Run a kernel over `items` items, of which a thread claims `batch` or more at a time."""
    threads = max(min(_CORES - _spare_cores.get(), items // (batch * _CLAIMS_PER_THREAD)), 1)
    batch = max(batch, items // (threads * _MOST_CLAIMS))
    queue = np.empty((threads, _ROW), np.int64)
    for k in range(threads):
        first, end, onward = items * k // threads, items * (k + 1) // threads, (k + 1) % threads - k
        queue[k, :5] = first, end, batch, threads - 1, onward * _ROW
    offers = [_Offer(kernel, queue[k], *arguments) for k in range(1, threads)]
    try:
        kernel(queue[0], *arguments)
    finally:
        for offer in offers:
            offer.close()
    for offer in offers:
        if offer.error:
            raise offer.error
