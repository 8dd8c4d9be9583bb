"""Arrays that are read from disk only when, and only where, their values are asked for."""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

Window = tuple[slice, ...]


class LazyArray:
    """Frames on disk. Indexing with integers and slices is free; `np.asarray` reads.

    Args:
        read: Given a frame's index and a window of plain ascending slices, returns its values.
        shape: Time comes first.
        dtype: The type of the values.
    """

    def __init__(
        self, read: Callable[[int, Window], NDArray[Any]], shape: tuple[int, ...], dtype: DTypeLike
    ) -> None:
        self._read = read
        self._picks: tuple[range | int, ...] = tuple(range(length) for length in shape)
        self.shape = shape
        self.dtype = np.dtype(dtype)

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def __len__(self) -> int:
        return self.shape[0]

    def __repr__(self) -> str:
        return f"LazyArray(shape={self.shape}, dtype={self.dtype})"

    def __getitem__(self, key: Any) -> Any:
        keys = list(key) if isinstance(key, tuple) else [key]
        if not any(item is Ellipsis for item in keys):
            keys.append(Ellipsis)
        if len(keys) - 1 > self.ndim:
            raise IndexError(f"too many indices for {self.ndim} dimensions")
        rest = [item is Ellipsis for item in keys].index(True)
        keys[rest : rest + 1] = [slice(None)] * (self.ndim - len(keys) + 1)
        picks = tuple(
            pick if isinstance(pick, int) else _narrow(pick, keys.pop(0)) for pick in self._picks
        )
        shape = tuple(len(pick) for pick in picks if isinstance(pick, range))
        view = LazyArray(self._read, shape, self.dtype)
        view._picks = picks
        return view if shape else np.asarray(view)[()]

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> NDArray[Any]:
        times, *spans = (range(p, p + 1) if isinstance(p, int) else p for p in self._picks)
        if not self.size:
            return np.zeros(self.shape, dtype or self.dtype)
        window = tuple(slice(min(s[0], s[-1]), max(s[0], s[-1]) + 1) for s in spans)
        steps = tuple(slice(None, None, span.step) for span in spans)
        frames = [self._read(index, window)[steps] for index in times]
        values = frames[0] if len(frames) == 1 else np.stack(frames)
        return np.asarray(values.reshape(self.shape), dtype)


def _narrow(span: range, key: Any) -> range | int:
    if isinstance(key, slice):
        return span[key]
    if isinstance(key, bool) or np.ndim(key) or not hasattr(key, "__index__"):
        raise IndexError("a lazy array takes integers and slices; for more, use np.asarray first")
    return span[operator.index(key)]
