"""Copying an image into the ring past the processor's cache.

An ordinary copy first reads each line of the target from memory, only to overwrite it. The ring is
far larger than the cache, so that read is wasted.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from gapless.drivers.buffer.ring import Pixels
from gapless.jit import kernel

_LINE_BYTES = 64
_SMALLEST_BYTES = 1 << 18  # below this, the call costs what it saves

_intrinsic: Callable[[Callable[..., Any]], Callable[..., Any]] = intrinsic


def copy_image(image: Pixels, target: Pixels) -> None:
    """`target[:] = image`, for unsigned pixels."""
    large = image.nbytes == target.nbytes >= _SMALLEST_BYTES and image.shape == target.shape
    if large and image.flags.c_contiguous and target.flags.c_contiguous:
        _stream(image, target)
    else:
        target[:] = image


def prepare_to_copy(shape: tuple[int, int], dtype: np.dtype[Any]) -> None:
    """Compile now what images of this size need, so that the first does not wait for it."""
    copy_image(np.zeros(shape, dtype), np.empty(shape, dtype))


@_intrinsic
def _stream_line(_: Any, source: Any, target: Any) -> Any:
    """Copy one cache line between two addresses. The target's must be aligned."""

    def generate(context: Any, builder: Any, signature: Any, addresses: Any) -> None:
        line = ir.VectorType(ir.IntType(64), _LINE_BYTES // 8).as_pointer()
        origin, goal = (builder.inttoptr(address, line) for address in addresses)
        store = builder.store(builder.load(origin, align=1), goal, align=_LINE_BYTES)
        store.set_metadata("nontemporal", builder.module.add_metadata([ir.IntType(32)(1)]))

    return types.void(source, target), generate


@_intrinsic
def _finish_stores(_: Any) -> Any:
    """Streamed lines are not ordered with later stores, such as the one that publishes them."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.fence("seq_cst")

    return types.void(), generate


@kernel
def _stream(image: Pixels, into: Pixels) -> None:
    source, target = image.reshape(-1).view(np.uint8), into.reshape(-1).view(np.uint8)
    origin, goal = np.int64(source.ctypes.data), np.int64(target.ctypes.data)
    first = int(-goal % _LINE_BYTES)
    last = target.size - (target.size - first) % _LINE_BYTES
    for at in range(first):
        target[at] = source[at]
    for at in range(first, last, _LINE_BYTES):
        _stream_line(origin + at, goal + at)
    for at in range(last, target.size):
        target[at] = source[at]
    _finish_stores()
