"""Launching kernels, a run of them as one CUDA graph.

Each kernel reads its arguments from a buffer on the device. A graph therefore depends only on which
kernels it holds, and the graphs of one frame serve the next, with its other tiles and arrays. A run
of kernels costs one copy of their arguments and one launch.
"""

import math
import struct
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gapless.recon.backends.cuda.kernels import ENTRIES, OPTIONS, source

_WORD_BYTES, _BUFFER_WORDS = 8, 4096
_MOST_GRAPHS = 64
# A graph's grids have room for more tiles to come. Blocks that are not needed end at once, but with
# far too many of them the graph is captured anew.
_ROOM, _MOST_ROOM, _FEW_BLOCKS = 1.5, 8, 2048


class _Node(NamedTuple):
    """What a graph fixes of a launch, but for the blocks along x."""

    kernel: str
    first_word: int
    grid_y_z: tuple[int, ...]
    block: tuple[int, ...]
    shared_bytes: int


class _Graph(NamedTuple):
    captured: Any
    blocks: list[int]

    def suits(self, blocks: list[int]) -> bool:
        pairs = zip(blocks, self.blocks, strict=True)
        return all(asked <= room <= _MOST_ROOM * asked + _FEW_BLOCKS for asked, room in pairs)


class Launcher:
    """Puts kernels on the current stream of one device. It serves one thread at a time."""

    def __init__(self, cupy: Any) -> None:
        names = tuple(ENTRIES.values())
        module = cupy.RawModule(code=source(), options=OPTIONS, name_expressions=names)
        self._functions = {name: module.get_function(entry) for name, entry in ENTRIES.items()}
        self._cupy, self._buffer = cupy, cupy.empty(_BUFFER_WORDS, np.uint64)
        # Another thread may record an event on the working stream, which a capture would swallow.
        self._capturing = cupy.cuda.Stream(non_blocking=True)
        self._graphs: dict[tuple[_Node, ...], _Graph] = {}
        self._held: list[tuple[_Node, int, tuple[Any, ...]]] = []
        self._words, self._batching = bytearray(), False
        self._in_flight: list[Any] = []  # what must not be freed before the device has used it
        self.waits = 0

    @contextmanager
    def batched(self) -> Iterator[None]:
        if self._batching:
            yield
            return
        self._batching = True
        try:
            yield
            self.flush()
        finally:
            self._held, self._words, self._batching = [], bytearray(), False

    def launch(
        self,
        kernel: str,
        grid: tuple[int, ...],
        block: tuple[int, ...],
        *arguments: Any,
        shared_bytes: int = 0,
    ) -> None:
        """Queue a kernel, unless there is nothing for it to do. NumPy arrays must be pinned."""
        if not all(grid):
            return
        layout, on_device, on_host = _layout(tuple(map(type, arguments)))
        if len(self._words) + layout.size > _WORD_BYTES * _BUFFER_WORDS:
            self.flush()
        values = list(arguments)
        for index in on_device:
            values[index] = arguments[index].data.ptr
        for index in on_host:
            values[index] = arguments[index].ctypes.data
            self._in_flight.append(arguments[index])
        node = _Node(kernel, len(self._words) // _WORD_BYTES, grid[1:], block, shared_bytes)
        # Until the launch, CuPy must not give the arguments' memory to another array.
        self._held.append((node, grid[0], arguments))
        self._words += layout.pack(grid[0], *values)
        if not self._batching:
            self.flush()

    def flush(self) -> None:
        held, words, self._held, self._words = self._held, self._words, [], bytearray()
        if not held:
            return
        staging = pinned(self._cupy, (len(words) // _WORD_BYTES,), np.uint64)
        staging[:] = np.frombuffer(words, np.uint64)
        self._in_flight.append(staging)
        self._buffer[: len(staging)].set(staging, stream=self._cupy.cuda.get_current_stream())
        nodes, blocks = tuple(each[0] for each in held), [each[1] for each in held]
        if len(nodes) == 1:
            self._launch(nodes, blocks)
        else:
            self._graph(nodes, blocks).launch()

    def wait(self) -> None:
        """For everything that has been asked of the stream."""
        self.flush()
        self._cupy.cuda.get_current_stream().synchronize()
        self._in_flight.clear()
        self.waits += 1

    def _graph(self, nodes: tuple[_Node, ...], blocks: list[int]) -> Any:
        graph = self._graphs.pop(nodes, None)
        if graph is None or not graph.suits(blocks):
            room = [math.ceil(_ROOM * count) for count in blocks]
            with self._capturing:
                self._capturing.begin_capture()
                try:
                    self._launch(nodes, room)
                finally:
                    graph = _Graph(self._capturing.end_capture(), room)
        self._graphs[nodes] = graph  # as the newest
        if len(self._graphs) > _MOST_GRAPHS:
            del self._graphs[next(iter(self._graphs))]
        self._in_flight.append(graph)
        return graph.captured

    def _launch(self, nodes: tuple[_Node, ...], blocks: list[int]) -> None:
        for node, count in zip(nodes, blocks, strict=True):
            grid, call = (count, *node.grid_y_z), self._buffer[node.first_word :]
            self._functions[node.kernel](grid, node.block, (call,), shared_mem=node.shared_bytes)


def pinned(cupy: Any, shape: tuple[int, ...], dtype: Any) -> NDArray[Any]:
    """Host memory that kernels can address too. CuPy takes it back when its last view goes."""
    size = max(math.prod(shape), 1) * np.dtype(dtype).itemsize
    return np.ndarray(shape, dtype, cupy.cuda.alloc_pinned_memory(size))


@cache
def _layout(types: tuple[type, ...]) -> tuple[struct.Struct, list[int], list[int]]:
    """How to pack a call's words, and which arguments are arrays on the device and on the host."""
    codes, on_device, on_host = "<Q", list[int](), list[int]()
    for index, kind in enumerate(types):
        if issubclass(kind, float | np.floating):
            codes += "4xf"
        elif issubclass(kind, int | np.integer):
            codes += "i4x"
        else:
            codes += "Q"
            (on_host if issubclass(kind, np.ndarray) else on_device).append(index)
    return struct.Struct(codes), on_device, on_host
