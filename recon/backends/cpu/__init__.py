"""The back end that runs on all cores of the processor, through numba."""

import logging
import math
from collections import defaultdict
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from functools import cache
from typing import Any

import numpy as np
from numba.core import event
from numpy.typing import NDArray

from gapless.recon.backends.cpu import binning, sampling, stencils, tiles, weights
from gapless.recon.backends.cpu.threads import run
from gapless.recon.backends.interface import (
    Array,
    Data,
    Descent,
    Filters,
    Fold,
    Ghosts,
    Numbering,
    Priors,
    Sensors,
    Sharing,
    Static,
    Stencil,
    Texture,
    Thresholds,
    Warp,
)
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


def _over_tiles(kernel: Callable[..., None], places: Array, *arguments: Any) -> None:
    run(kernel, len(places), _TILES_PER_CLAIM, *arguments)


def _quickly(kernel: Callable[..., None], places: Array, *arguments: Any) -> None:
    run(kernel, len(places), _LIGHT_TILES_PER_CLAIM, *arguments)


def _over_stencil(kernel: Callable[..., None], stencil: Stencil, *arguments: Any) -> None:
    batch = 4 if stencil.kernels.size > _WIDE_TAPS else _TILES_PER_CLAIM
    run(kernel, len(stencil.places), batch, stencil, *arguments)


class CpuBackend:
    """`Backend` on NumPy arrays."""

    name = "cpu"
    xp: Any = np
    failures: tuple[type[Exception], ...] = ()
    remote = False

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
        _quickly(tiles.pick, kept, pixels, kept, out)
        return lambda: [places.take(kept, axis=0), out]

    def bin_sensors(
        self, sensors: Sensors, shift: tuple[int, int], static: Static, means: Array, peaks: Array
    ) -> None:
        rows, columns, height, _ = means.shape
        items = rows * columns * -(-height // binning.BAND)
        run(binning.bin_sensors, items, 1, _read_only(sensors), shift, static, means, peaks)

    def sample_sensors(self, sensors: Sensors, warp: Warp, light: Array, trust: Array) -> None:
        _over_tiles(sampling.sample_sensors, warp.places, _read_only(sensors), warp, light, trust)

    def resample(
        self, source: Array, table: Array, warp: Warp, floor: float, out: Array, lit: Array
    ) -> None:
        _over_tiles(sampling.resample, warp.places, source, table, warp, floor, out, lit)

    def enlarge(self, source: Array, table: Array, places: Array, zoom: int, out: Array) -> None:
        _quickly(tiles.enlarge, places, source, table, places, zoom, out)

    def shrink(self, source: Array, table: Array, places: Array, zoom: int, out: Array) -> None:
        _quickly(tiles.shrink, places, source, table, places, zoom, out)

    def filter_tiles(
        self, source: Array, table: Array, places: Array, filters: Filters, out: Array
    ) -> None:
        _over_tiles(tiles.filter_tiles, places, source, table, places, filters, out)

    def number_tiles(self, chosen: Array) -> Numbering:
        flat = np.flatnonzero(chosen)
        places, table = np.empty((len(flat), 2), np.int32), self.zeros(chosen.shape, np.int32)
        _quickly(tiles.number_tiles, places, flat, places, table)
        return Numbering(table, lambda: places)

    def mark_reach(self, marking: Numbering, amounts: Array, boxes: Array, reached: Array) -> None:
        places = marking.places()
        _quickly(tiles.mark_reach, places, places, amounts, boxes, reached)

    def mark_lit(
        self, pool: Array, places: Array, least: float, spill: float, chosen: Array
    ) -> None:
        _quickly(tiles.mark_lit, places, pool, places, least, spill, chosen)

    def mark_under(
        self, pool: Array, places: Array, least: float, zoom: int, chosen: Array
    ) -> None:
        _quickly(tiles.mark_under, places, pool, places, least, zoom, chosen)

    def link(self, stencil: Stencil) -> None:
        _quickly(tiles.link, stencil.places, stencil)

    def gather(self, stencil: Stencil, source: Array, out: Array) -> None:
        self.misfit(stencil, source, _NOTHING, _NOTHING, out)

    def misfit(
        self, stencil: Stencil, source: Array, data: Array, weight: Array, out: Array
    ) -> None:
        _over_stencil(stencils.misfit, stencil, source, data, weight, out)

    def descend(self, stencil: Stencil, misfit: Array, fold: Fold, descent: Descent) -> None:
        _over_stencil(stencils.descend, stencil, misfit, fold, descent)

    def choose_steps(
        self, stencil: Stencil, misfit: Array, fold: Fold, priors: Priors, knee: float, step: Array
    ) -> None:
        _over_stencil(stencils.choose_steps, stencil, misfit, fold, priors, knee, step)

    def survey(self, estimate: Array, previous: Array, every: int, sums: Array) -> None:
        _quickly(tiles.survey, sums, estimate, previous, every, sums)

    def weigh_coarse(self, data: Data, levels: Thresholds, sums: Array) -> None:
        _quickly(weights.weigh_coarse, sums, data, levels, sums)

    def cast_ballots(self, data: Data, levels: Thresholds, predicted: Array, sums: Array) -> None:
        _quickly(weights.cast_ballots, sums, data, levels, predicted, sums)

    def reweight_coarse(
        self,
        places: Array,
        table: Array,
        estimate: Array,
        sums: Array,
        copies: Array,
        ghosts: Ghosts,
        out: Priors,
    ) -> None:
        arguments = (places, table, estimate, sums, copies, ghosts, out)
        _over_tiles(weights.reweight_coarse, places, *arguments)

    def reweight_fine(
        self, places: Array, table: Array, estimate: Array, texture: Texture, out: Priors
    ) -> None:
        _over_tiles(weights.reweight_fine, places, places, table, estimate, texture, out)

    def weigh_fine(
        self, stencil: Stencil, source: Array, data: Data, shot: float, out: Array, sharing: Sharing
    ) -> None:
        _over_stencil(stencils.weigh_fine, stencil, source, data, shot, out, sharing)

    def fold(
        self,
        stencil: Stencil,
        misfit: Array,
        weight: Array,
        normals: Array,
        table: Array,
        estimate: Array,
        out: Fold,
    ) -> None:
        _over_stencil(stencils.fold, stencil, misfit, weight, normals, table, estimate, out)

    def correlate_residual(
        self, stencil: Stencil, source: Array, data: Data, every: int, sums: Array
    ) -> None:
        _over_tiles(stencils.correlate_residual, sums, stencil, source, data, every, sums)


def _read_only(sensors: Sensors) -> Sensors:
    """Numba would compile once more for each mix of writable and read-only frames."""
    pixels, background = sensors.pixels.view(), sensors.background.view()
    pixels.flags.writeable = background.flags.writeable = False
    return sensors._replace(pixels=pixels, background=background)
