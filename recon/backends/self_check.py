"""A small problem that runs every kernel, to compare a device with the CPU before trusting it."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from gapless.recon.backends.cpu import CpuBackend
from gapless.recon.backends.interface import (
    COARSE,
    TILE,
    Array,
    Backend,
    Descent,
    Sensors,
    Warp,
    no_array,
)
from gapless.recon.backends.tiling import Shifts, TileSet

_Results = Iterator[tuple[str, Array]]

_TILES = (7, 22)  # enough for the kernels that have a thread for each tile to need two blocks
_FRAME = (2, 2, 43, 141)  # no multiple of a tile, and wider than one block of the binning
_SPACING_PX = 2 * TILE
_TOLERANCE = 1e-3  # of a result's largest value


def disagreement(backend: Backend) -> str | None:
    """The first kernel whose result is not the CPU's, if there is one."""
    for (kernel, found), (_, expected) in zip(results(backend), results(CpuBackend()), strict=True):
        allowed = _TOLERANCE * np.abs(expected).max() if expected.dtype.kind == "f" else 0
        if found.shape != expected.shape or not np.allclose(found, expected, 0, allowed):
            return kernel
    return None


def results(backend: Backend, seed: int = 0) -> list[tuple[str, NDArray[np.generic]]]:
    """Each kernel's name and what it computes from seeded random input."""
    rng = np.random.default_rng(seed)
    with backend.in_use():
        return [
            (kernel, backend.to_host(result).copy())
            for part in (_stencil_results, _sampling_results)
            for kernel, result in part(backend, rng)
        ]


def _stencil_results(backend: Backend, rng: np.random.Generator) -> _Results:
    objects, data = _some_tiles(backend, rng, 0.2), _some_tiles(backend, rng, 0.9)
    copies = Shifts.of_spots(rng.uniform(-40, 40, (5, 2)), rng.uniform(0.5, 2, 5))
    forward = copies.on(backend).between(objects, data)
    adjoint = copies.adjoint().on(backend).between(data, objects)
    flat = backend.xp.flatnonzero(data.chosen)
    yield from (("number_tiles", part) for part in backend.number_tiles(flat, _TILES))
    yield "link", forward.links
    yield "mark_reach", copies.on(backend).reach(objects, _TILES)

    x, light, weight = _pool(objects, rng), _pool(data, rng), _pool(data, rng)
    out = backend.xp.zeros_like(light)
    backend.gather(forward, x, out)
    yield "gather", out
    for measured in (no_array(backend, 3), light):
        backend.misfit(forward, x, measured, weight, out)
        yield "misfit", out

    step, penalty, tv = (backend.xp.abs(_pool(objects, rng)) for _ in range(3))
    for non_negative in (True, False):
        estimate, ahead = _pool(objects, rng), objects.pool()
        descent = Descent(
            objects.table, estimate, x, ahead, step, penalty, tv, 0.6, 0.5, non_negative
        )
        backend.descend(adjoint, out, descent)
        yield from (("descend", estimate), ("descend", ahead))

    backend.enlarge(light, data.table, objects.places, x)
    yield "enlarge", x
    backend.resample(light, data.table, _warp(objects, 0.35), x)
    yield "resample", x


def _sampling_results(backend: Backend, rng: np.random.Generator) -> _Results:
    tiles = _some_tiles(backend, rng, 0.9)
    rows, columns, height, width = _FRAME
    black = np.array([[3, 4], [np.nan, 5]], np.float32)
    hot_above = np.broadcast_to(np.array([4, 25], np.float32), (rows, columns, 2))
    for dtype, softness in ((np.uint8, 0.0), (np.uint16, 0.0), (np.float32, 1.0)):
        pixels = rng.integers(0, 30, _FRAME).astype(dtype)
        pixels.flat[rng.integers(pixels.size, size=20)] = 200
        pixels[:, :, 20:24, 50:55] = 255
        background = backend.to_device(rng.random(_FRAME, np.float32))
        sensors = Sensors(
            backend.upload(pixels)(),
            no_array(backend, 4) if dtype is np.uint16 else background,
            backend.to_device(black),
            backend.to_device(hot_above.copy()),
            255.0,
            height + 9.3,
            width + 30.6,
        )
        binned = (rows, columns, height // COARSE, width // COARSE)
        means, peaks = backend.empty(binned), backend.empty(binned)
        backend.bin_sensors(sensors, means, peaks)
        yield from (("bin_sensors", means), ("bin_sensors", peaks))

        light, trust = tiles.pool(), tiles.pool()
        backend.sample_sensors(sensors, _warp(tiles, softness), light, trust)
        yield from (("sample_sensors", light), ("sample_sensors", trust))


def _some_tiles(backend: Backend, rng: np.random.Generator, share: float) -> TileSet:
    return TileSet(backend, backend.to_device(rng.random(_TILES) < share))


def _pool(tiles: TileSet, rng: np.random.Generator) -> Array:
    pool = rng.standard_normal((len(tiles) + 2, TILE, TILE), np.float32)
    pool[[0, -1]] = 0
    return tiles.backend.to_device(pool)


def _warp(tiles: TileSet, softness: float) -> Warp:
    """A lens that shifts, turns, stretches and bends."""
    y, x = np.indices([count * TILE // _SPACING_PX + 2 for count in _TILES]) * _SPACING_PX
    bend = 2e-5 * x * y
    lattice = np.stack([1.01 * y + 0.013 * x + bend - 7.3, 0.98 * x - 0.02 * y - bend - 4.6], -1)
    nodes = tiles.backend.to_device(lattice.astype(np.float32))
    return Warp(tiles.places, nodes, _SPACING_PX, softness)
