"""The back end that runs on an NVIDIA GPU, through CuPy."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gapless.recon.backends.cuda.kernels import BIN_THREADS, PIXEL_TYPES, STRIP, Kernels
from gapless.recon.backends.cuda.transfers import Transfers
from gapless.recon.backends.interface import COARSE, TILE, Array, Descent, Sensors, Stencil, Warp

_STRIPS, _PIXELS = (TILE, TILE // STRIP), (TILE, TILE)  # the two shapes of a tile's block
_TILES_PER_BLOCK = 128  # in the kernels that have a thread for each tile


class CudaBackend:
    """`Backend` on the CuPy arrays of one device."""

    def __init__(self, cupy: Any, device: int) -> None:
        self.name, self.xp, self._device = f"cuda:{device}", cupy, device
        self.failures: tuple[type[Exception], ...] = (
            MemoryError,  # what its sort raises, and the base of its OutOfMemoryError
            cupy.cuda.runtime.CUDARuntimeError,
            cupy.cuda.driver.CUDADriverError,
            cupy.cuda.compiler.CompileException,  # CuPy compiles its own kernels at first use
        )
        with self.in_use():
            self._launch = Kernels(cupy).launch
            self._transfers = Transfers(cupy, device)

    @contextmanager
    def in_use(self) -> Iterator[None]:
        with self.xp.cuda.Device(self._device), self.xp.cuda.Stream.null:
            yield

    def empty(self, shape: tuple[int, ...]) -> Array:
        return self.xp.empty(shape, np.float32)

    def to_device(self, array: NDArray[Any]) -> Array:
        return self.xp.asarray(np.ascontiguousarray(array))

    def upload(self, pixels: NDArray[Any]) -> Callable[[], Array]:
        return self._transfers.upload(pixels)

    def to_host(self, array: Array) -> NDArray[Any]:
        return self._transfers.download(array)

    def bin_sensors(self, sensors: Sensors, means: Array, peaks: Array) -> None:
        pixels, (rows, columns, height, width) = sensors.pixels, means.shape
        grid = (-(-width // (BIN_THREADS // COARSE - 1)), height, rows * columns)
        arguments = (pixels, *pixels.shape[2:], sensors.hot_above, means, peaks)
        self._launch(_for_pixels("bin_sensors", pixels), grid, (BIN_THREADS,), *arguments)

    def sample_sensors(self, sensors: Sensors, warp: Warp, light: Array, trust: Array) -> None:
        self._launch(
            _for_pixels("sample_sensors", sensors.pixels),
            (len(warp.places),),
            _PIXELS,
            *_shaped(sensors.pixels),
            *_optional(sensors.background),
            sensors.black,
            sensors.hot_above,
            float(sensors.saturation),
            *_whole_and_rest(sensors.pitch_y),
            *_whole_and_rest(sensors.pitch_x),
            *_warp(warp),
            light,
            trust,
        )

    def resample(self, source: Array, table: Array, warp: Warp, out: Array) -> None:
        arguments = (source, *_shaped(table), *_warp(warp), out)
        self._launch("resample", (len(warp.places),), _PIXELS, *arguments)

    def enlarge(self, source: Array, table: Array, places: Array, out: Array) -> None:
        self._launch("enlarge", (len(places),), _STRIPS, source, *_shaped(table), places, out)

    def number_tiles(self, flat: Array, shape: tuple[int, int]) -> tuple[Array, Array]:
        places, table = self.xp.empty((len(flat), 2), np.int32), self.xp.zeros(shape, np.int32)
        self._for_each_tile(
            "number_tiles", self.xp.ascontiguousarray(flat), shape[1], places, table
        )
        return places, table

    def mark_reach(self, places: Array, offsets: Array, reached: Array) -> None:
        self._for_each_tile("mark_reach", places, offsets, len(offsets), *_shaped(reached))

    def link(self, stencil: Stencil) -> None:
        arguments = (*_shaped(stencil.table), stencil.offsets, len(stencil.offsets), stencil.links)
        self._for_each_tile("link_tiles", stencil.places, *arguments)

    def gather(self, stencil: Stencil, source: Array, out: Array) -> None:
        self._apply("gather", stencil, source, out)

    def misfit(
        self, stencil: Stencil, source: Array, data: Array, weight: Array, out: Array
    ) -> None:
        self._apply("misfit", stencil, source, *_optional(data), weight, out)

    def descend(self, stencil: Stencil, misfit: Array, descent: Descent) -> None:
        self._apply(
            "descend",
            stencil,
            misfit,
            *_shaped(descent.table),
            descent.estimate,
            descent.ahead,
            descent.next_ahead,
            descent.step,
            descent.penalty,
            descent.tv,
            float(descent.momentum),
            float(descent.tv_knee),
            descent.non_negative,
        )

    def _apply(self, name: str, stencil: Stencil, *arguments: Any) -> None:
        terms = (stencil.links, *_shaped(stencil.table), stencil.offsets, stencil.taps)
        self._launch(name, (len(stencil.places),), _STRIPS, stencil.places, *terms, *arguments)

    def _for_each_tile(self, name: str, tiles: Array, *arguments: Any) -> None:
        grid = (-(-len(tiles) // _TILES_PER_BLOCK),)
        self._launch(name, grid, (_TILES_PER_BLOCK,), tiles, len(tiles), *arguments)


def _for_pixels(name: str, pixels: Array) -> str:
    return f"{name}<{PIXEL_TYPES[pixels.dtype.name]}>"


def _shaped(array: Array) -> tuple[Any, ...]:
    return array, *array.shape


def _optional(array: Array) -> tuple[Array, bool]:
    return array, array.size > 0


def _whole_and_rest(length_px: float) -> tuple[int, float]:
    return int(length_px), float(length_px % 1)


def _warp(warp: Warp) -> tuple[Any, ...]:
    return warp.places, warp.lattice, warp.lattice.shape[1], warp.spacing, float(warp.softness)
