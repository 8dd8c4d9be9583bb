"""The back end that runs on an NVIDIA GPU, through CuPy."""

import logging
import math
import traceback
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gapless.recon.backends.cuda.kernels import (
    BIN_THREADS,
    ENTRIES_PER_THREAD,
    PIXEL_TYPES,
    STRIP,
    THREADS,
    window_bytes,
)
from gapless.recon.backends.cuda.launching import Launcher, pinned
from gapless.recon.backends.cuda.transfers import Transfers
from gapless.recon.backends.interface import (
    COARSE,
    TILE,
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

_STRIPS, _PIXELS = (TILE, TILE // STRIP), (TILE, TILE)  # the two shapes of a tile's block
# A follower works with a preview's arrays, which know the preview's back end. As with CuPy's
# current stream, whatever a thread launches goes to the back end that it has in use.
_in_use: ContextVar[Launcher] = ContextVar("launcher")


class DeviceError(Exception):
    """The GPU, its driver or CuPy failed. The cause is what CuPy raised."""


class CudaBackend:
    """`Backend` on the CuPy arrays of one device, with a stream of its own."""

    failures: tuple[type[Exception], ...] = (DeviceError,)
    remote = True

    def __init__(self, cupy: Any, device: int) -> None:
        self.name, self.xp, self._device = f"cuda:{device}", cupy, device
        with self._on_device():
            self._stream = cupy.cuda.Stream(non_blocking=True)
            with self._stream:
                self._own_launcher = Launcher(cupy)
            self._transfers = Transfers(cupy, self._stream)

    @contextmanager
    def in_use(self) -> Iterator[None]:
        token = _in_use.set(self._own_launcher)
        try:
            with self._on_device(), self._stream:
                yield
        finally:
            _in_use.reset(token)

    @contextmanager
    def _on_device(self) -> Iterator[None]:
        try:
            with self.xp.cuda.Device(self._device):
                yield
        except Exception as error:
            if not _is_the_devices(error):
                raise
            logging.getLogger(__name__).debug("%s failed.", self.name, exc_info=True)
            raise DeviceError(str(error) or type(error).__name__) from error

    @property
    def _launcher(self) -> Launcher:
        return _in_use.get(self._own_launcher)

    def batched(self) -> AbstractContextManager[None]:
        return self._launcher.batched()

    def flush(self) -> None:
        self._launcher.flush()

    def empty(self, shape: tuple[int, ...]) -> Array:
        return self.xp.empty(shape, np.float32)

    def zeros(self, shape: tuple[int, ...], dtype: type) -> Array:
        memory = self.xp.empty(math.prod(shape) * np.dtype(dtype).itemsize, np.uint8)
        grid = (-(-memory.size // (THREADS * ENTRIES_PER_THREAD)),)
        self._launcher.launch("clear_bytes", grid, (THREADS,), memory, memory.size)
        return memory.view(dtype).reshape(shape)

    def clear_ends(self, pools: Array) -> None:
        self._launcher.launch("clear_ends", (len(pools),), (TILE**2,), pools, pools.shape[1])

    def to_device(self, array: NDArray[Any]) -> Array:
        return self.xp.asarray(np.ascontiguousarray(array))

    def upload(self, pixels: NDArray[Any]) -> Callable[[], Array]:
        with self._on_device():
            return self._transfers.upload(pixels)

    def to_host(self, array: Array) -> NDArray[Any]:
        return self.download(array)[0]

    def download(self, *arrays: Array) -> list[NDArray[Any]]:
        self.flush()
        copies = [pinned(self.xp, array.shape, array.dtype) for array in arrays]
        for array, copy in zip(arrays, copies, strict=True):
            if array.size:
                array.get(out=copy, blocking=False)
        self._launcher.wait()
        return [*map(self._transfers.to_keep, copies)]

    def download_lit(
        self, places: Array, pixels: Array, lit: Array
    ) -> Callable[[], list[NDArray[Any]]]:
        # A copy would need their number, so a kernel writes them to the host.
        kept, given = self.number_tiles(lit[None]), (places, pixels)
        packed = [pinned(self.xp, each.shape, each.dtype) for each in given]
        self._launcher.launch("pack_tiles", (len(places),), (TILE**2,), kept.table, *given, *packed)
        return lambda: [self._transfers.to_keep(each, len(kept.places())) for each in packed]

    def bin_sensors(
        self, sensors: Sensors, shift: tuple[int, int], static: Static, means: Array, peaks: Array
    ) -> None:
        pixels, (rows, columns, height, width) = sensors.pixels, means.shape
        self._launcher.launch(
            _for_pixels("bin_sensors", pixels),
            (-(-width // (BIN_THREADS // COARSE - 1)), height, rows * columns),
            (BIN_THREADS,),
            *(pixels, *pixels.shape[2:], sensors.hot_above, *shift),
            *(static.images, len(static.images), *_floats(*static.shares)),
            *(means, peaks),
        )

    def sample_sensors(self, sensors: Sensors, warp: Warp, light: Array, trust: Array) -> None:
        self._launcher.launch(
            _for_pixels("sample_sensors", sensors.pixels),
            (len(warp.places),),
            _PIXELS,
            *_shaped(sensors.pixels),
            *_optional(sensors.background),
            *_floats(sensors.lamp, sensors.drift_y, sensors.drift_x),
            *(sensors.black, sensors.hot_above, float(sensors.saturation)),
            *_whole_and_rest(sensors.pitch_y),
            *_whole_and_rest(sensors.pitch_x),
            *(sensors.placements, *_floats(sensors.reach, *sensors.shading)),
            *(*_warp(warp), light, trust),
        )

    def resample(
        self, source: Array, table: Array, warp: Warp, floor: float, out: Array, lit: Array
    ) -> None:
        arguments = (source, *_shaped(table), *_warp(warp), float(floor), out, lit)
        self._launcher.launch("resample", (len(warp.places),), _PIXELS, *arguments)

    def enlarge(self, source: Array, table: Array, places: Array, zoom: int, out: Array) -> None:
        self._over_tiles("enlarge", places, source, *_shaped(table), places, zoom, out)

    def shrink(self, source: Array, table: Array, places: Array, zoom: int, out: Array) -> None:
        self._over_tiles("shrink", places, source, *_shaped(table), places, zoom, out)

    def filter_tiles(
        self, source: Array, table: Array, places: Array, filters: Filters, out: Array
    ) -> None:
        arguments = (*_shaped(table), places, *filters, filters.taps.shape[1], out)
        self._over_tiles("filter_tiles", places, source, *arguments)

    def number_tiles(self, chosen: Array) -> Numbering:
        xp, blocks = self.xp, -(-chosen.size // (THREADS * ENTRIES_PER_THREAD))
        counts, table = xp.empty(blocks, np.int32), xp.empty(chosen.shape, np.int32)
        room, total = xp.empty((chosen.size, 2), np.int32), pinned(xp, (1,), np.int32)
        launcher, total[0] = self._launcher, 0
        with launcher.batched():
            self._over_tiles("count_tiles", counts, chosen, chosen.size, counts)
            arguments = (chosen, chosen.size, chosen.shape[1], counts, room, table, total)
            self._over_tiles("number_tiles", counts, *arguments)
        waits = launcher.waits

        def places() -> Array:
            if launcher.waits == waits:
                launcher.wait()
            return room[: int(total[0])]

        return Numbering(table, places)

    def mark_reach(self, marking: Numbering, amounts: Array, boxes: Array, reached: Array) -> None:
        arguments = (*_optional(amounts), boxes, len(boxes), *_shaped(reached))
        self._for_each("mark_reach", marking.table.size, *_shaped(marking.table), *arguments)

    def mark_lit(
        self, pool: Array, places: Array, least: float, spill: float, chosen: Array
    ) -> None:
        self._over_tiles("mark_lit", places, pool, places, *_floats(least, spill), *_shaped(chosen))

    def mark_under(
        self, pool: Array, places: Array, least: float, zoom: int, chosen: Array
    ) -> None:
        self._over_tiles("mark_under", places, pool, places, float(least), zoom, *_shaped(chosen))

    def link(self, stencil: Stencil) -> None:
        arguments = (*_shaped(stencil.table), stencil.boxes, len(stencil.boxes), stencil.links)
        count = len(stencil.places)
        self._for_each("link_tiles", count, stencil.places, count, *arguments)

    def gather(self, stencil: Stencil, source: Array, out: Array) -> None:
        self._apply("gather", stencil, source, out)

    def misfit(
        self, stencil: Stencil, source: Array, data: Array, weight: Array, out: Array
    ) -> None:
        self._apply("misfit", stencil, source, *_optional(data), weight, out)

    def descend(self, stencil: Stencil, misfit: Array, fold: Fold, descent: Descent) -> None:
        side = fold.normals.shape[1]
        self._apply(
            "descend",
            stencil,
            *(misfit, fold.curvature, fold.target, fold.normals, side),
            *(*_shaped(descent.table), descent.estimate, descent.previous),
            *(descent.step, descent.penalty, descent.tv),
            *_floats(descent.momentum, descent.stride, descent.tv_knee),
            bool(descent.non_negative),
            normal_side=0 if side == 3 else side,  # three taps need no window
        )

    def choose_steps(
        self, stencil: Stencil, misfit: Array, fold: Fold, priors: Priors, knee: float, step: Array
    ) -> None:
        arguments = (*_optional(fold.curvature), priors.size, priors.tv, float(knee), step)
        self._apply("choose_steps", stencil, misfit, *arguments)

    def survey(self, estimate: Array, previous: Array, every: int, sums: Array) -> None:
        self._over_tiles("survey", sums, estimate, previous, every, sums)

    def weigh_coarse(self, data: Data, levels: Thresholds, sums: Array) -> None:
        limits = _floats(levels.dark, levels.significant, levels.faint)
        arguments = (*_vignetted(data), data.trust, data.weight, *limits, sums)
        self._over_tiles("weigh_coarse", sums, data.places, *arguments)

    def cast_ballots(self, data: Data, levels: Thresholds, predicted: Array, sums: Array) -> None:
        limits = _floats(levels.dark, levels.significant, levels.model_error)
        arguments = (*_vignetted(data), data.trust, *limits, predicted, sums)
        self._over_tiles("cast_ballots", sums, data.places, *arguments)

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
        arguments = (estimate, sums, copies, ghosts.place_penalty, *_floats(*ghosts[1:]), *out)
        self._over_tiles("reweight_coarse", places, places, *_shaped(table), *arguments)

    def reweight_fine(
        self, places: Array, table: Array, estimate: Array, texture: Texture, out: Priors
    ) -> None:
        arguments = (*_shaped(table), estimate, *_floats(*texture), *out)
        self._over_tiles("reweight_fine", places, places, *arguments)

    def weigh_fine(
        self, stencil: Stencil, source: Array, data: Data, shot: float, out: Array, sharing: Sharing
    ) -> None:
        arguments = (*_vignetted(data), data.weight, float(shot), out, *sharing)
        self._apply("weigh_fine", stencil, source, *arguments)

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
        side = normals.shape[1]
        arguments = (misfit, weight, normals, side, *_shaped(table), estimate, *out)
        self._apply("fold", stencil, *arguments, normal_side=side)

    def correlate_residual(
        self, stencil: Stencil, source: Array, data: Data, every: int, sums: Array
    ) -> None:
        arguments = (source, data.light, data.weight, every, sums)
        self._apply("correlate_residual", stencil, *arguments, every=every)

    def _apply(
        self, name: str, stencil: Stencil, *arguments: Any, normal_side: int = 0, every: int = 1
    ) -> None:
        """Launch a block for each `every`-th tile of a stencil, with room for its widest window."""
        shape = stencil.kernels.shape[1:]
        self._launcher.launch(
            name,
            (-(-len(stencil.places) // every),),
            _STRIPS,
            *(stencil.places, stencil.links, *_shaped(stencil.table), stencil.boxes),
            *(stencil.taps, stencil.kernels, stencil.spans, *shape, *arguments),
            shared_bytes=max(window_bytes(*shape), window_bytes(normal_side, normal_side)),
        )

    def _over_tiles(self, name: str, tiles: Array, *arguments: Any) -> None:
        self._launcher.launch(name, (len(tiles),), _STRIPS, *arguments)

    def _for_each(self, name: str, count: int, *arguments: Any) -> None:
        """Launch a thread for each of so many tiles."""
        self._launcher.launch(name, (-(-count // THREADS),), (THREADS,), *arguments)


def _is_the_devices(error: Exception) -> bool:
    """CuPy reports some failures with Python's plain exceptions, which our own code may raise too.

    The other plain ones, such as a `TypeError`, mean that it was called wrongly.
    """
    if type(error).__module__.startswith("cupy"):
        return True
    *_, (raiser, _) = traceback.walk_tb(error.__traceback__)
    ours = raiser.f_globals.get("__name__", "").startswith("gapless.")
    plain = isinstance(error, RuntimeError | MemoryError | OSError | ImportError)
    return plain and not ours and not isinstance(error, NotImplementedError | RecursionError)


def _for_pixels(name: str, pixels: Array) -> str:
    return f"{name}<{PIXEL_TYPES[pixels.dtype.name]}>"


def _floats(*numbers: float) -> Iterator[float]:
    return map(float, numbers)


def _shaped(array: Array) -> tuple[Any, ...]:
    return array, *array.shape


def _optional(array: Array) -> tuple[Array, bool]:
    return array, array.size > 0


def _vignetted(data: Data) -> tuple[Array, int, Array]:
    return data.transmission, data.transmission.shape[1], data.light


def _whole_and_rest(length_px: float) -> tuple[int, float]:
    return int(length_px), float(length_px % 1)


def _warp(warp: Warp) -> tuple[Any, ...]:
    return warp.places, warp.lattice, warp.lattice.shape[1], warp.spacing, float(warp.softness)
