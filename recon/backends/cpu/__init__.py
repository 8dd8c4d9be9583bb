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

from gapless.recon.backends.cpu import sampling, stencils
from gapless.recon.backends.cpu.threads import run
from gapless.recon.backends.interface import Array, Descent, Sensors, Stencil, Warp
from gapless.storage.buffers import BufferPool

_TILES_PER_CLAIM = 16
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


class CpuBackend:
    """`Backend` on NumPy arrays."""

    name = "cpu"
    xp: Any = np
    failures: tuple[type[Exception], ...] = ()

    def __init__(self) -> None:
        self._memory: dict[int, BufferPool] = defaultdict(lambda: BufferPool(spare=12))

    def in_use(self) -> AbstractContextManager[None]:
        return nullcontext()

    def empty(self, shape: tuple[int, ...]) -> Array:
        count = math.prod(shape)
        room = 1 << count.bit_length()
        return self._memory[room].take((room,), np.dtype(np.float32))[:count].reshape(shape)

    def to_device(self, array: NDArray[Any]) -> Array:
        return np.ascontiguousarray(array)

    def upload(self, pixels: NDArray[Any]) -> Callable[[], Array]:
        return lambda: self.to_device(pixels)

    def to_host(self, array: Array) -> NDArray[Any]:
        return np.asarray(array)

    def bin_sensors(self, sensors: Sensors, means: Array, peaks: Array) -> None:
        run(sampling.bin_sensors, means[..., 0].size, 16, _read_only(sensors), means, peaks)

    def sample_sensors(self, sensors: Sensors, warp: Warp, light: Array, trust: Array) -> None:
        _over_tiles(sampling.sample_sensors, warp.places, _read_only(sensors), warp, light, trust)

    def resample(self, source: Array, table: Array, warp: Warp, out: Array) -> None:
        _over_tiles(sampling.resample, warp.places, source, table, warp, out)

    def enlarge(self, source: Array, table: Array, places: Array, out: Array) -> None:
        _over_tiles(stencils.enlarge, places, source, table, places, out)

    def number_tiles(self, flat: Array, shape: tuple[int, int]) -> tuple[Array, Array]:
        table = np.zeros(shape, np.int32)
        table.reshape(-1)[flat] = np.arange(1, len(flat) + 1, dtype=np.int32)
        return np.stack(np.divmod(flat, shape[1]), axis=1).astype(np.int32), table

    def mark_reach(self, places: Array, offsets: Array, reached: Array) -> None:
        run(stencils.mark_reach, len(places), 256, places, offsets, reached)

    def link(self, stencil: Stencil) -> None:
        run(stencils.link, len(stencil.places), 256, stencil)

    def gather(self, stencil: Stencil, source: Array, out: Array) -> None:
        self.misfit(stencil, source, _NOTHING, _NOTHING, out)

    def misfit(
        self, stencil: Stencil, source: Array, data: Array, weight: Array, out: Array
    ) -> None:
        _over_tiles(stencils.misfit, stencil.places, stencil, source, data, weight, out)

    def descend(self, stencil: Stencil, misfit: Array, descent: Descent) -> None:
        _over_tiles(stencils.descend, stencil.places, stencil, misfit, descent)


def _read_only(sensors: Sensors) -> Sensors:
    """Numba would compile once more for each mix of writable and read-only frames."""
    pixels, background = sensors.pixels.view(), sensors.background.view()
    pixels.flags.writeable = background.flags.writeable = False
    return sensors._replace(pixels=pixels, background=background)
