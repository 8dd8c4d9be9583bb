"""A small problem that takes every path of every kernel, to compare a device with the CPU.

No kernel's input is another's rounded result, so that one that is wrong is the one that is named.
"""

from collections.abc import Iterator
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gapless.recon.backends.cpu import CpuBackend
from gapless.recon.backends.interface import (
    COARSE,
    TILE,
    WIDEST_KERNEL,
    WIDEST_NORMAL,
    Array,
    Data,
    Descent,
    Filters,
    Fold,
    Ghosts,
    Priors,
    Sensors,
    Sharing,
    Static,
    Texture,
    Thresholds,
    Warp,
)
from gapless.recon.backends.operations import Backend, no_array, nothing_folded
from gapless.recon.backends.tiling import Shifts, TileSet

_Results = Iterator[tuple[str, list[Array]]]

_TILES = (7, 22)  # enough for the kernels that have a thread for each tile to need two blocks
_LARGE_TABLE = (259, 263)  # numbered by more blocks than a block has threads
_FRAME = (2, 2, 43, 141)  # no multiple of a tile, and wider than one block of the binning
_SPACING_PX = 2 * TILE
_TOLERANCE = 1e-3  # of a result's largest value
_TERMS = 4


def disagreement(backend: Backend) -> str | None:
    """The first kernel whose result is not the CPU's, if there is one."""
    for (kernel, found), (_, expected) in zip(results(backend), _on_the_cpu(), strict=True):
        allowed = _TOLERANCE * np.abs(expected).max() if expected.dtype.kind == "f" else 0
        if found.shape != expected.shape or not np.allclose(found, expected, 0, allowed):
            return kernel
    return None


def results(backend: Backend, seed: int = 0) -> list[tuple[str, NDArray[Any]]]:
    """Each kernel's name and what it computes from seeded random input."""
    with backend.in_use(), backend.batched():
        check = _Check(backend, np.random.default_rng(seed))
        return [
            (kernel, backend.to_host(array).copy())
            for part in (check.tiles, check.stencils, check.weights, check.sampling)
            for kernel, arrays in part()
            for array in arrays
        ]


@cache
def _on_the_cpu() -> list[tuple[str, NDArray[Any]]]:
    return results(CpuBackend())


class _Check:
    """Random sets of an object's and of data tiles, and the kernels' results on them."""

    def __init__(self, backend: Backend, rng: np.random.Generator) -> None:
        self._backend, self._rng = backend, rng
        self._objects, self._sensed = (
            TileSet(backend, backend.to_device(rng.random(_TILES) < share)) for share in (0.15, 0.9)
        )

    def tiles(self) -> _Results:
        backend, objects, sensed = self._backend, self._objects, self._sensed
        yield "number_tiles", [objects.places, objects.table, sensed.places, sensed.table]
        large = backend.to_device(self._rng.random(_LARGE_TABLE) < 0.3)
        numbering = backend.number_tiles(large)
        yield "number_tiles", [numbering.places(), numbering.table]
        pool, out = self._pool(sensed), sensed.pool()
        lit = backend.to_device(np.arange(len(sensed)) % 3 == 1)
        packed = backend.download_lit(sensed.places, pool[1:-1], lit)()
        yield "download_lit", [*map(backend.to_device, packed)]
        for zoom in (2, 4, 8):
            backend.enlarge(pool, sensed.table, sensed.places, zoom, out)
            yield "enlarge", [out]
        for zoom in (1, 2, 8):
            backend.shrink(pool, sensed.table, sensed.places, zoom, out)
            yield "shrink", [out]
            chosen = backend.zeros((zoom * _TILES[0] - 1, zoom * _TILES[1] - 1), bool)
            backend.mark_under(pool, sensed.places, 0.99, zoom, chosen)
            yield "mark_under", [chosen]
        distances = np.abs(np.arange(WIDEST_KERNEL) - WIDEST_KERNEL // 2)
        taps = np.maximum(1 - distances / np.array([[1], [4], [30]]), 0).astype(np.float32)
        choices = self._rng.integers(len(taps), size=_TILES, dtype=np.int32)
        filters = Filters(backend.to_device(choices), backend.to_device(taps))
        backend.filter_tiles(pool, sensed.table, sensed.places, filters, out)
        yield "filter_tiles", [out]
        for spill in (-1.0, 0.9):
            chosen = backend.zeros(_TILES, bool)
            backend.mark_lit(self._pool(objects), objects.places, 0.997, spill, chosen)
            yield "mark_lit", [chosen]
        sums = backend.empty((-(-len(sensed) // 3), 2))
        backend.survey(pool, self._pool(sensed), 3, sums)
        yield "survey", [sums]

    def stencils(self) -> _Results:
        rng = self._rng
        sharp = Shifts.sharp(rng.uniform(-40, 40, (_TERMS, 2)), rng.uniform(0.5, 2, _TERMS))
        shapes = [(WIDEST_KERNEL, 6), (2, WIDEST_KERNEL), (11, 9), (1, 1)]
        # Rows of different spans, of which the first is empty.
        kernels = [np.tril(rng.random(shape, np.float32), max(shape) - 8) for shape in shapes[:3]]
        kernels[2][0] = 0
        kernels.append(np.ones(shapes[3], np.float32))
        blurred = Shifts.blurred(rng.integers(-40, 20, (_TERMS, 2)), kernels)
        for copies, sides in ((sharp, (3, WIDEST_NORMAL)), (blurred, (5,))):
            yield from self._forward(copies.on(self._backend))
            for side in (0, *sides):
                yield from self._adjoint(copies.adjoint().on(self._backend), side)

    def _forward(self, copies: Shifts) -> _Results:
        backend, objects, sensed = self._backend, self._objects, self._sensed
        forward = copies.between(objects.table, sensed)
        yield "link", [forward.links]
        for amounts in (None, self._uniform(-2, 1, len(objects))):
            yield "mark_reach", [copies.reach(objects, _TILES, amounts)]
        x, data, out = self._pool(objects), self._data(), sensed.pool()
        backend.gather(forward, x, out)
        yield "gather", [out]
        for measured in (no_array(backend, 3), data.light):
            backend.misfit(forward, x, measured, data.weight, out)
            yield "misfit", [out]
        sums = backend.empty((-(-len(sensed) // 2), 2))
        backend.correlate_residual(forward, x, data, 2, sums)
        yield "correlate_residual", [sums[:, 0], sums[:, 1]]
        tables = backend.zeros((2, *_TILES), np.int32)
        sharing = Sharing(tables[0], tables[1], backend.xp.empty_like(forward.links))
        backend.weigh_fine(forward, x, data, 0.3, out, sharing)
        yield "weigh_fine", [data.light, data.weight, out, *sharing]

    def _adjoint(self, copies: Shifts, side: int) -> _Results:
        """With a fold whose kernels have that side, or with none."""
        backend, objects, sensed = self._backend, self._objects, self._sensed
        adjoint, fold = copies.between(sensed.table, objects), nothing_folded(backend)
        misfit, positive, x = self._pool(sensed), self._pool(sensed, 0.1), self._pool(objects)
        if side:
            fold = Fold(objects.pool(), objects.pool(), backend.empty((len(objects), side, side)))
            normals = self._uniform(0, 1, _TERMS, side, side)
            backend.fold(adjoint, misfit, positive, normals, objects.table, x, fold)
            yield "fold", list(fold)
            blends = self._uniform(0, 1, len(objects), side, side)
            fold = Fold(self._pool(objects, 0), self._pool(objects), blends)
        priors, step = Priors(*(self._pool(objects, 0.1) for _ in range(3))), objects.pool()
        backend.choose_steps(adjoint, positive, fold, priors, 4.0, step)
        yield "choose_steps", [step]
        for non_negative in (True, False):
            pools = x, self._pool(objects), priors.size, priors.penalty, priors.tv
            descent = Descent(objects.table, *pools, 0.6, 1.3, 0.5, non_negative)
            backend.descend(adjoint, misfit, fold, descent)
            yield "descend", [descent.previous]

    def weights(self) -> _Results:
        backend, tiles, levels = self._backend, self._sensed, Thresholds(0.1, 0.3, 0.5, 0.25)
        data, sums = self._data(), backend.empty((len(tiles), 5))
        backend.weigh_coarse(data, levels, sums)
        yield "weigh_coarse", [data.light, data.trust, data.weight, *(sums[:, i] for i in range(5))]
        predicted, left = self._pool(tiles), backend.empty((len(tiles),))
        backend.cast_ballots(self._data(), levels, predicted, left)
        yield "cast_ballots", [predicted, left]

        priors, sums = Priors(*tiles.pools(3)), self._uniform(0, TILE**2, len(tiles), 2)
        ghosts = Ghosts(self._uniform(1, 2, *_TILES), 2.0, 0.3, 0.7, 3.0, 0.5, 0.4, 0.6, 0.1, 0.6)
        estimate, copies = self._pool(tiles, 0), self._pool(tiles, 0, 6)
        backend.reweight_coarse(tiles.places, tiles.table, estimate, sums, copies, ghosts, priors)
        yield "reweight_coarse", list(priors)
        texture = Texture(2.0, 0.3, 0.7, 0.5)
        backend.reweight_fine(tiles.places, tiles.table, self._pool(tiles), texture, priors)
        yield "reweight_fine", list(priors)

    def sampling(self) -> _Results:
        backend, tiles = self._backend, self._sensed
        for floor in (0.0, -np.inf):
            out = backend.zeros((len(tiles), TILE, TILE), np.float32)
            lit, source = backend.xp.empty(len(tiles), bool), self._pool(self._objects)
            backend.resample(source, self._objects.table, self._warp(0.35), floor, out, lit)
            yield "resample", [out, lit]
        binned = (*_FRAME[:2], _FRAME[2] // COARSE, _FRAME[3] // COARSE)
        means, peaks, (light, trust) = backend.empty(binned), backend.empty(binned), tiles.pools(2)
        for dtype, softness, drift, shift, images in (
            (np.uint8, 0.0, (1.3, -0.6), (0, 0), 4),
            (np.uint16, 0.0, None, (0, 0), 0),
            (np.float32, 1.0, (0.0, 0.0), (3, -14), 1),
        ):
            sensors = self._sensors(dtype, drift)
            static = Static(self._uniform(0, 9, images, *binned), (0.4, 0.3, 0.2, 0.1))
            backend.bin_sensors(sensors, shift, static, means, peaks)
            yield "bin_sensors", [means, peaks]
            backend.sample_sensors(sensors, self._warp(softness), light, trust)
            yield "sample_sensors", [light, trust]

    def _sensors(self, dtype: type, drift: tuple[float, float] | None) -> Sensors:
        """Out of place, one missing, with hot and saturated pixels; with a drift, a background."""
        backend, rng, (rows, columns, height, width) = self._backend, self._rng, _FRAME
        pixels: NDArray[Any] = rng.integers(0, 30, _FRAME).astype(dtype)
        pixels.flat[rng.integers(pixels.size, size=20)] = 200
        pixels[:, :, 20:24, 50:55] = 255
        placements = rng.uniform((-2, -2, 0, 0.8), (2, 2, 0.02, 1.2), (rows, columns, 4))
        return Sensors(
            backend.upload(pixels)(),
            no_array(backend, 4) if drift is None else self._uniform(0, 9, *_FRAME),
            backend.to_device(np.array([[3, 4], [np.nan, 5]], np.float32)),
            backend.to_device(np.full((rows, columns, 2), (4, 25), np.float32)),
            255.0,
            height + 9.3,
            width + 30.6,
            backend.to_device(placements.astype(np.float32)),
            5.0,
            1.1,
            *(drift or (0.0, 0.0)),
            (0.0, 0.0, 0.0, 0.0) if drift is None else (6e-4, 21.0, 4e-5, 70.0),
        )

    def _warp(self, softness: float) -> Warp:
        """A lens that shifts, turns, stretches and bends, too much for the CPU to linearise it."""
        y, x = np.indices([count * TILE // _SPACING_PX + 2 for count in _TILES]) * _SPACING_PX
        bend = 2e-5 * x * y
        lattice = np.stack(
            [1.01 * y + 0.013 * x + bend - 7.3, 0.98 * x - 0.03 * y - bend - 4.6], -1
        )
        nodes = self._backend.to_device(lattice.astype(np.float32))
        return Warp(self._sensed.places, nodes, _SPACING_PX, softness)

    def _data(self) -> Data:
        """Few weights are negative, so that many tiles have none."""
        tiles = self._sensed
        pools = self._pool(tiles), self._pool(tiles), self._pool(tiles, -0.002)
        return Data(tiles.places, self._uniform(0.5, 1, *_TILES), *pools)

    def _pool(self, tiles: TileSet, low: float = -1, high: float = 1) -> Array:
        pool = self._uniform(low, high, len(tiles) + 2, TILE, TILE)
        pool[:: len(tiles) + 1] = 0
        return pool

    def _uniform(self, low: float, high: float, *shape: int) -> Array:
        return self._backend.to_device(self._rng.uniform(low, high, shape).astype(np.float32))
