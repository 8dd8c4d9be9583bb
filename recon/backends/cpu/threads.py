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
from numba.extending import intrinsic
from numpy.typing import NDArray

from gapless.jit import compiled

Queue = tuple[NDArray[np.int64], int]
"""A table with a row for each thread's part of the items, and this thread's number."""
_NEXT, _END, _BATCH = range(3)
CACHE_LINE = 64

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


def _fetch_add(typing: Any, counter: Any, amount: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        first = context.make_array(counter)(context, builder, values[0]).data
        return builder.atomic_rmw("add", first, values[1], "monotonic")

    return numba.int64(counter, numba.int64), build


_take: Callable[[NDArray[np.int64], int], int] = intrinsic(_fetch_add)
"""Add to a part's `_NEXT` atomically, and give what it was."""


@helper
def claimed(queue: Queue) -> Iterator[int]:
    """In a kernel, the items that this thread wins from the queue."""
    table, thread = queue
    for turn in range(len(table)):
        part = table[(thread + turn) % len(table)]
        first = _take(part, part[_BATCH])
        while first < part[_END]:
            for item in range(first, min(first + part[_BATCH], part[_END])):  # noqa: UP028 (numba)
                yield item
            first = _take(part, part[_BATCH])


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
    table = np.zeros((threads, 2 * CACHE_LINE // 8), np.int64)  # no two threads write to one line
    for k in range(threads):
        table[k, : _BATCH + 1] = items * k // threads, items * (k + 1) // threads, batch
    offers = [_Offer(kernel, (table, k), *arguments) for k in range(1, threads)]
    try:
        kernel((table, 0), *arguments)
    finally:
        for offer in offers:
            offer.close()
    for offer in offers:
        if offer.error:
            raise offer.error
