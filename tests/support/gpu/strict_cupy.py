"""What stands in for the module `cupy`. It has no name that the installed CuPy lacks."""

import threading
import weakref
from collections import Counter, deque
from functools import partial
from types import SimpleNamespace

import cupy
import numpy as np

from support.gpu.host_kernels import compile_kernels
from support.gpu.strict_array import Pointer, StrictArray, check_call, compute, unwrapped


class Ledger:
    """What a GPU would have been asked to do, by kind of work."""

    def __init__(self):
        self.launches, self.waits, self.bytes = Counter(), Counter(), Counter()
        self.kernels, self.streams = Counter(), set()
        """What ran, alone or in a graph, and where."""

    def note(self, kind, launches, waits, moved_bytes):
        self.launches[kind] += launches
        self.waits[kind] += waits
        self.bytes[kind] += moved_bytes


class StrictCupy:
    """Uninitialised memory is NaN, and a copy on a stream happens only once it is waited for."""

    def __init__(self, devices=1, backwards=False, flags=None):
        self.devices, self.backwards, self._flags = devices, backwards, flags
        self.largest_allocation_bytes = np.inf
        self.after_launch = lambda kernel, grid, arguments: None
        self.ledger = Ledger()
        null = _Stream(self, None)
        self.current, self._pinned = _Thread(null), weakref.WeakValueDictionary()
        stream = _checked(cupy.cuda.Stream, self._new_stream)
        stream.null = null
        self.cuda = _namespace(
            cupy.cuda,
            Device=_checked(cupy.cuda.Device, partial(_Current, self, "device")),
            Stream=stream,
            alloc_pinned_memory=_checked(cupy.cuda.alloc_pinned_memory, self._pin),
            get_current_stream=lambda: self.current.stream,
            compiler=cupy.cuda.compiler,
            driver=cupy.cuda.driver,
            memory=cupy.cuda.memory,
            runtime=_namespace(
                cupy.cuda.runtime,
                CUDARuntimeError=cupy.cuda.runtime.CUDARuntimeError,
                getDeviceCount=self._count_devices,
                getDeviceProperties=lambda _: {"name": b"Stand-in", "totalGlobalMem": 24 * 10**9},
            ),
        )
        self.RawModule = _checked(cupy.RawModule, self._new_module)

    def __getattr__(self, name):
        real, function = getattr(cupy, name), getattr(np, name)

        def call(*arguments, **keywords):
            check_call(real, arguments, keywords)
            if isinstance(real, cupy.ufunc) and any(isinstance(a, list | tuple) for a in arguments):
                raise TypeError("a sequence is mixed with device arrays")
            result = compute(self, name, function, arguments, keywords)
            if name.startswith("empty"):
                result.memory.reshape(-1).view(np.uint8).fill(0xFF)
            return result

        return call

    def asarray(self, a):
        self.allocate(a.nbytes)
        self.ledger.note("upload", 1, 0, a.nbytes)
        return StrictArray(self, a.copy(order="K"))

    def refuse_capture(self, what, stream=None):
        if (stream or self.current.stream).captured is not None:
            raise RuntimeError(f"{what} is not possible while the stream is being captured")

    def refuse_overtaking(self, arrays):
        if any(each.overlaps(array) for each in self.current.addressed for array in arrays):
            raise AssertionError("CuPy is given an array whose kernel has yet to be launched")

    def _pin(self, size):
        self.refuse_capture("allocation")
        memory = _Pinned(b"\xff" * size)
        self._pinned[np.frombuffer(memory, np.uint8).ctypes.data] = memory
        return memory

    def allocate(self, size_bytes):
        self.refuse_capture("allocation")
        if size_bytes > self.largest_allocation_bytes:
            raise cupy.cuda.memory.OutOfMemoryError(size_bytes, 0, 0)

    def _count_devices(self):
        if not self.devices:
            raise cupy.cuda.runtime.CUDARuntimeError(35)  # what it says without a driver
        return self.devices

    def _new_stream(self, non_blocking=False):
        assert non_blocking, "any other stream takes turns with the default one"
        return _Stream(self, self.current.device)

    def _new_module(self, code, options, name_expressions):
        kernels = compile_kernels(code, options, name_expressions, self._flags)
        return _namespace(
            cupy.RawModule, get_function=lambda name: partial(self._launch, kernels[name])
        )

    def _launch(self, kernel, grid, block, arguments, *, shared_mem=0):
        assert all(isinstance(part, tuple) for part in (grid, block, arguments))
        plain = unwrapped(arguments, self, [])
        pointed = [Pointer(each) if isinstance(each, np.ndarray) else each for each in plain]
        node, captured = (kernel, grid, block, pointed, shared_mem), self.current.stream.captured
        self.ledger.note(kernel.name.partition("<")[0] if captured is None else "capture", 1, 0, 0)
        if captured is None:
            self.run([node])
        else:
            captured.append(node)

    def run(self, nodes):
        self.current.stream.finish_uploads()
        self.ledger.streams.add(self.current.stream)
        try:
            for node in nodes:
                self._run(*node)
        except BaseException:
            self.current.addressed.clear()
            raise

    def _run(self, kernel, grid, block, pointed, shared_bytes):
        given = arguments = [
            each.followed() if isinstance(each, Pointer) else each for each in pointed
        ]
        used, results = grid, []
        if kernel.reads_its_call:
            given = [given[0][: len(kernel.parameters) + 1].copy()]
            used, arguments = (int(given[0][0]), *grid[1:]), []
            assert used[0] <= grid[0], f"the grid of {kernel.name} is too small"
            for index, parameter in enumerate(kernel.parameters, start=1):
                arguments.append(self._read(parameter, given[0][index : index + 1], results))
        kernel.check(arguments)
        kernel.run(grid, block, given, shared_bytes, self.backwards)
        for on_host, written in results:
            self.ledger.note("download", 0, 0, 4 * np.count_nonzero(written.view("i4") != -1))
            self.current.stream.copy_later(on_host, written, on_host)
        self.ledger.kernels[kernel.name.partition("<")[0]] += 1
        self.after_launch(kernel, used, arguments)

    def _read(self, parameter, word, results):
        """The argument in one word of a call. What goes to the host is added to `results`."""
        kind = np.dtype(parameter.rstrip("*!"))
        if "*" not in parameter:
            whole, real = word.view("i4")[0], word.view("f4")[1]
            if kind == "f4":
                return whole or real
            return real or kind.type(whole)
        if (memory := self._pinned.get(int(word[0]))) is not None:
            on_host = np.ndarray(len(memory) // kind.itemsize, kind, memory)
            results.append((on_host, written := on_host.copy()))
            word[0] = written.ctypes.data
            return written
        while self.current.addressed:
            if (pointer := self.current.addressed.popleft()).address == word[0]:
                return pointer.followed()
        raise TypeError("a kernel is given an address that is neither on the device nor pinned")


class _Thread(threading.local):
    def __init__(self, stream):
        self.device, self.stream = 0, stream
        self.addressed = deque()
        """The arrays whose addresses were taken, until a kernel is given them."""


class _Pinned(bytearray):
    __slots__ = ("__weakref__",)


class _Graph:
    def __init__(self, gpu, nodes):
        self._gpu, self._nodes = gpu, nodes

    def launch(self):
        self._gpu.refuse_capture("launching a graph")
        self._gpu.ledger.note("graph", 1, 0, 0)
        self._gpu.run(self._nodes)


class _Current:
    """A context that changes this thread's device or stream."""

    def __init__(self, gpu, name, value):
        self._current, self._name, self._value = gpu.current, name, value
        assert name != "device" or 0 <= value < gpu.devices

    def __enter__(self):
        vars(self._current).setdefault("before", []).append(getattr(self._current, self._name))
        setattr(self._current, self._name, self._value)

    def __exit__(self, *_):
        setattr(self._current, self._name, self._current.before.pop())


class _Stream(_Current):
    def __init__(self, gpu, device):
        self._gpu, self._device, self._name, self._value = gpu, device, "stream", self
        self._copies, self.finished, self._lock = [], 0, threading.Lock()
        self.captured = None

    @property
    def _current(self):
        assert self._device in (None, self._gpu.current.device), "the stream is another GPU's"
        return self._gpu.current

    def copy_later(self, target, source, on_host):
        memory = on_host
        while isinstance(memory, np.ndarray):
            memory = memory.base
        assert isinstance(memory, _Pinned), "only a copy from pinned memory overlaps with work"
        self._copies.append((target, source, source is on_host))

    def begin_capture(self):
        self._gpu.refuse_capture("another capture", self)
        if self._device is None:
            raise RuntimeError("the default stream cannot be captured")
        self.captured = []

    def end_capture(self):
        nodes, self.captured = self.captured, None
        assert nodes is not None
        return _Graph(self._gpu, nodes)

    def record(self):
        self._gpu.refuse_capture("waiting", self)
        return _Event(self._gpu, self, len(self._copies))

    def synchronize(self):
        self.record().synchronize()

    def wait_event(self, event):
        event.stream.finish(event.copies)

    def finish(self, count):
        with self._lock:
            for index in range(self.finished, count):
                self._copy(index)
            self.finished = max(self.finished, count)

    def finish_uploads(self):
        """They come before this stream's next kernel."""
        with self._lock:
            for index in range(self.finished, len(self._copies)):
                if self._copies[index] and self._copies[index][2]:
                    self._copy(index)

    def _copy(self, index):
        if self._copies[index]:
            np.copyto(*self._copies[index][:2])
            self._copies[index] = None


class _Event:
    def __init__(self, gpu, stream, copies):
        self._gpu, self.stream, self.copies = gpu, stream, copies

    @property
    def done(self):
        return self.stream.finished >= self.copies

    def synchronize(self):
        self._gpu.ledger.note("streams", 0, 1, 0)
        self.stream.finish(self.copies)


def _checked(real, function):
    def call(*arguments, **keywords):
        check_call(real, arguments, keywords)
        return function(*arguments, **keywords)

    return call


def _namespace(real, **members):
    assert all(hasattr(real, name) for name in members)
    return SimpleNamespace(**members)


_STREAM_METHODS = "record", "wait_event", "synchronize", "begin_capture", "end_capture"
assert all(hasattr(cupy.cuda.Stream.null, name) for name in _STREAM_METHODS)
assert hasattr(cupy.cuda.Graph, "launch")
assert hasattr(cupy.ndarray, "data")
assert hasattr(cupy.cuda.MemoryPointer, "ptr")
assert all(hasattr(cupy.cuda.Event, name) for name in ("done", "synchronize"))
