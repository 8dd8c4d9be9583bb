"""What stands in for the module `cupy`. It has no name that the installed CuPy lacks."""

import threading
from collections import Counter
from functools import partial
from types import SimpleNamespace

import cupy
import numpy as np

from support.gpu.host_kernels import compile_kernels
from support.gpu.strict_array import StrictArray, check_call, compute, unwrapped


class Ledger:
    """What a GPU would have been asked to do, by kind of work."""

    def __init__(self):
        self.launches, self.waits, self.bytes = Counter(), Counter(), Counter()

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
        self.current = type("Current", (threading.local,), {"device": 0, "stream": null})()
        stream = _checked(cupy.cuda.Stream, self._new_stream)
        stream.null = null
        self.cuda = _namespace(
            cupy.cuda,
            Device=_checked(cupy.cuda.Device, partial(_Current, self, "device")),
            Stream=stream,
            alloc_pinned_memory=_checked(cupy.cuda.alloc_pinned_memory, _Pinned),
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

    def allocate(self, size_bytes):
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
        kernel.run(grid, block, plain, shared_mem, self.backwards)
        self.ledger.note(kernel.name.partition("<")[0], 1, 0, 0)
        self.after_launch(kernel, grid, plain)


class _Pinned(bytearray):
    pass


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

    @property
    def _current(self):
        assert self._device in (None, self._gpu.current.device), "the stream is another GPU's"
        return self._gpu.current

    def copy_later(self, target, source, on_host):
        memory = on_host
        while isinstance(memory, np.ndarray):
            memory = memory.base
        assert isinstance(memory, _Pinned), "only a copy from pinned memory overlaps with work"
        self._copies.append((target, source))

    def record(self):
        return _Event(self._gpu, self, len(self._copies))

    def synchronize(self):
        self.record().synchronize()

    def wait_event(self, event):
        event.stream.finish(event.copies)

    def finish(self, count):
        with self._lock:
            for index in range(self.finished, count):
                np.copyto(*self._copies[index])
                self._copies[index] = None
            self.finished = max(self.finished, count)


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


assert all(hasattr(cupy.cuda.Stream.null, name) for name in ("record", "wait_event", "synchronize"))
assert all(hasattr(cupy.cuda.Event, name) for name in ("done", "synchronize"))
