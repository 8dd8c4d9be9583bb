"""The back end that runs on all cores of the processor, through numba."""

import logging
import math
from collections import defaultdict
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from functools import cache
from inspect import signature
from typing import Any

import numpy as np
from numba.core import event
from numpy.typing import NDArray

from gapless.recon.backends.cpu import binning, sampling, stencils, tiles, weights
from gapless.recon.backends.cpu.threads import run
from gapless.recon.backends.interface import Array, Numbering, Sensors, Static, Stencil, Warp
from gapless.storage.buffers import BufferPool

_TILES_PER_CLAIM = 16
_LIGHT_TILES_PER_CLAIM = 256  # for kernels that do little with each
_WIDE_TAPS = 2000  # with more in all, even a few tiles are worth a second thread
_WORTH_KEEPING_BYTES, _CACHE_LINE = 1 << 15, 64
_NOTHING = np.empty((0, 0, 0), np.float32)


@cache
def _announce_compilation() -> None:
    logging.getLogger(__name__).info("Compiling the solver for this processor; this happens once.")


class _CompilationNotice(event.Listener):  # type: ignore[misc]
    def on_start(self, started: Any) -> None:
        if started.data["dispatcher"].py_func.__module__.startswith(__name__):
            _announce_compilation()

    def on_end(self, ended: Any) -> None:
        pass


event.register("numba:compile", _CompilationNotice())


def _for_each(name: str, kernel: Any, batch: int = _LIGHT_TILES_PER_CLAIM) -> Callable[..., None]:
    """The operation that runs a kernel on each item of its argument `name`, or on its places."""
    index = list(signature(kernel.py_func).parameters).index(name)

    def operation(*arguments: Any) -> None:  # the back end stands where the kernel has its queue
        items = arguments[index]
        run(kernel, len(getattr(items, "places", items)), batch, *arguments[1:])

    return operation


def _over_stencil(kernel: Callable[..., None]) -> Callable[..., None]:
    def operation(_: object, stencil: Stencil, *arguments: Any) -> None:
        batch = 4 if stencil.kernels.size > _WIDE_TAPS else _TILES_PER_CLAIM
        run(kernel, len(stencil.places), batch, stencil, *arguments)

    return operation


class CpuBackend:
    """`Backend` on NumPy arrays."""

    name = "cpu"
    xp: Any = np
    failures: tuple[type[Exception], ...] = ()
    remote = False

    resample = _for_each("warp", sampling.resample, _TILES_PER_CLAIM)
    enlarge = _for_each("places", tiles.enlarge)
    shrink = _for_each("places", tiles.shrink)
    filter_tiles = _for_each("places", tiles.filter_tiles, _TILES_PER_CLAIM)
    mark_lit = _for_each("places", tiles.mark_lit)
    mark_under = _for_each("places", tiles.mark_under)
    link = _for_each("stencil", tiles.link)
    survey = _for_each("sums", tiles.survey)
    weigh_coarse = _for_each("sums", weights.weigh_coarse)
    cast_ballots = _for_each("sums", weights.cast_ballots)
    reweight_coarse = _for_each("places", weights.reweight_coarse, _TILES_PER_CLAIM)
    reweight_fine = _for_each("places", weights.reweight_fine, _TILES_PER_CLAIM)
    correlate_residual = _for_each("out", stencils.correlate_residual, _TILES_PER_CLAIM)
    misfit = _over_stencil(stencils.misfit)
    descend = _over_stencil(stencils.descend)
    choose_steps = _over_stencil(stencils.choose_steps)
    weigh_fine = _over_stencil(stencils.weigh_fine)
    fold = _over_stencil(stencils.fold)

    def __init__(self) -> None:
        self._memory: dict[int, BufferPool] = defaultdict(lambda: BufferPool(spare=6))

    def in_use(self) -> AbstractContextManager[None]:
        return nullcontext()

    def batched(self) -> AbstractContextManager[None]:
        return nullcontext()

    def flush(self) -> None:
        pass

    def empty(self, shape: tuple[int, ...]) -> Array:
        return self._take(shape, np.dtype(np.float32))

    def zeros(self, shape: tuple[int, ...], dtype: type) -> Array:
        array = self._take(shape, np.dtype(dtype))
        array.fill(0)
        return array

    def clear_ends(self, pools: Array) -> None:
        pools[:, :: pools.shape[1] - 1] = 0

    def _take(self, shape: tuple[int, ...], dtype: np.dtype[Any]) -> Array:
        size = math.prod(shape) * dtype.itemsize
        if size < _WORTH_KEEPING_BYTES:
            return np.empty(shape, dtype)
        room = 1 << (size + _CACHE_LINE).bit_length()
        memory = self._memory[room].take((room,), np.dtype(np.uint8))
        start = -memory.ctypes.data % _CACHE_LINE  # so that a tile's row is one line
        return memory[start : start + size].view(dtype).reshape(shape)

    def to_device(self, array: NDArray[Any]) -> Array:
        return np.ascontiguousarray(array)

    def upload(self, pixels: NDArray[Any]) -> Callable[[], Array]:
        return lambda: self.to_device(pixels)

    def to_host(self, array: Array) -> NDArray[Any]:
        return np.asarray(array)

    def download(self, *arrays: Array) -> list[NDArray[Any]]:
        return list(arrays)

    def download_lit(
        self, places: Array, pixels: Array, lit: Array
    ) -> Callable[[], list[NDArray[Any]]]:
        kept = np.flatnonzero(lit)
        out = self.empty((len(kept), *pixels.shape[1:]))
        run(tiles.pick, len(kept), _LIGHT_TILES_PER_CLAIM, pixels, kept, out)
        return lambda: [places.take(kept, axis=0), out]

    def bin_sensors(
        self, sensors: Sensors, shift: tuple[int, int], static: Static, means: Array, peaks: Array
    ) -> None:
        rows, columns, height, _ = means.shape
        items = rows * columns * -(-height // binning.BAND)
        run(binning.bin_sensors, items, 1, _read_only(sensors), shift, static, means, peaks)

    def sample_sensors(self, sensors: Sensors, warp: Warp, light: Array, trust: Array) -> None:
        arguments = _read_only(sensors), warp, light, trust
        run(sampling.sample_sensors, len(warp.places), _TILES_PER_CLAIM, *arguments)

    def number_tiles(self, chosen: Array) -> Numbering:
        flat = np.flatnonzero(chosen)
        places, table = np.empty((len(flat), 2), np.int32), self.zeros(chosen.shape, np.int32)
        run(tiles.number_tiles, len(flat), _LIGHT_TILES_PER_CLAIM, flat, places, table)
        return Numbering(table, lambda: places)

    def mark_reach(self, marking: Numbering, amounts: Array, boxes: Array, reached: Array) -> None:
        places = marking.places()
        run(tiles.mark_reach, len(places), _LIGHT_TILES_PER_CLAIM, places, amounts, boxes, reached)

    def gather(self, stencil: Stencil, source: Array, out: Array) -> None:
        self.misfit(stencil, source, _NOTHING, _NOTHING, out)


def _read_only(sensors: Sensors) -> Sensors:
    """Numba would compile once more for each mix of writable and read-only frames."""
    pixels, background = sensors.pixels.view(), sensors.background.view()
    pixels.flags.writeable = background.flags.writeable = False
    return sensors._replace(pixels=pixels, background=background)
