"""Sets of tiles, and the sum of shifted copies between two of them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from gapless.optics.psf import spline_taps
from gapless.recon.backends.interface import TILE, Array, Stencil
from gapless.recon.backends.operations import Backend, no_array


class TileSet:
    """Some of a plane's tiles, in row order. `interface` describes places, tables and pools."""

    def __init__(self, backend: Backend, chosen: Array) -> None:
        self.backend, self.chosen = backend, chosen
        self.numbering = backend.number_tiles(chosen)
        self.table = self.numbering.table
        self._places: Array | None = None

    @property
    def places(self) -> Array:
        if self._places is None:
            self._places = self.numbering.places()
        return self._places

    def __len__(self) -> int:
        return len(self.places)

    def pool(self) -> Array:
        """A pool whose tiles a kernel has yet to fill."""
        return self.pools(1)[0]

    def pools(self, count: int) -> list[Array]:
        pools = self.backend.empty((count, len(self) + 2, TILE, TILE))
        self.backend.clear_ends(pools)
        return [pools[index] for index in range(count)]

    def adopt(self, pool: Array, owner: "TileSet", zoom: int = 1, out: Array = None) -> Array:
        """Another set's pool on these tiles, binned by `zoom`; tiles that it lacks are zero."""
        out = self.pool() if out is None else out
        self.backend.shrink(pool, owner.table, self.places, zoom, out)
        return out

    def enlarged(self, pool: Array, owner: "TileSet", zoom: int, out: Array = None) -> Array:
        """The same, from a set whose pixels are `zoom` times as large."""
        if zoom == 1:
            return self.adopt(pool, owner, out=out)
        out = self.pool() if out is None else out
        self.backend.enlarge(pool, owner.table, self.places, zoom, out)
        return out

    def under(self, pool: Array, least: float, zoom: int, shape: tuple[int, int]) -> Array:
        """The boolean table of the tiles, `zoom` times smaller, under a value above `least`."""
        chosen = self.backend.zeros(shape, bool)
        self.backend.mark_under(pool, self.places, least, zoom, chosen)
        return chosen


@dataclass(frozen=True)
class Shifts:
    """A sum of shifted copies, each with a kernel of its own. `Stencil` describes the arrays."""

    boxes: Array
    taps: Array
    kernels: Array
    spans: Array

    @classmethod
    def sharp(cls, shifts_px: NDArray[np.float64], weights: ArrayLike) -> "Shifts":
        """out(p) = Σ_k weights[k] · source(p + shifts_px[k]), through `spline_taps`."""
        nearest = np.rint(shifts_px)
        taps = spline_taps(shifts_px - nearest).astype(np.float32)
        taps[:, 0] *= np.asarray(weights)[:, None]
        boxes = np.hstack([nearest - 1, np.full_like(nearest, 3)]).astype(np.int32)
        return cls(boxes, taps, np.empty((0, 0, 0), np.float32), np.empty((0, 0, 0), np.int32))

    @classmethod
    def blurred(cls, corners: ArrayLike, kernels: Sequence[NDArray[Any]]) -> "Shifts":
        """out(p) = Σ_k Σ_u kernels[k][u] · source(p + corners[k] + u)."""
        shapes = np.array([kernel.shape for kernel in kernels])
        packed = np.zeros((len(kernels), *shapes.max(axis=0)), np.float32)
        for room, kernel in zip(packed, kernels, strict=True):
            room[: len(kernel), : kernel.shape[1]] = kernel
        used = packed != 0
        ends = (used * np.arange(1, used.shape[2] + 1)).max(axis=2)
        spans = np.stack([used.argmax(axis=2), ends], axis=-1).astype(np.int32)
        boxes = np.hstack([np.asarray(corners), shapes]).astype(np.int32)
        return cls(boxes, np.empty((0, 0, 0), np.float32), packed, spans)

    def each_kernel(self) -> list[NDArray[np.float32]]:
        """The terms' kernels, while the arrays are on the host."""
        if not self.kernels.size:
            return [np.outer(*taps) for taps in self.taps]
        sized = zip(self.kernels, self.boxes[:, 2:], strict=True)
        return [kernel[:height, :width] for kernel, (height, width) in sized]

    def adjoint(self) -> "Shifts":
        corners, shapes = 1 - self.boxes[:, :2] - self.boxes[:, 2:], self.boxes[:, 2:]
        if self.kernels.size:
            return Shifts.blurred(corners, [kernel[::-1, ::-1] for kernel in self.each_kernel()])
        return replace(self, boxes=np.hstack([corners, shapes]), taps=self.taps[..., ::-1])

    def on(self, backend: Backend) -> "Shifts":
        return Shifts(*map(backend.to_device, (self.boxes, self.taps, self.kernels, self.spans)))

    def between(self, table: Array, out: TileSet) -> Stencil:
        """The stencil that fills the tiles `out` from a source with that table."""
        links = out.backend.xp.empty(len(out), np.uint64)
        stencil = Stencil(out.places, links, table, self.boxes, self.taps, self.kernels, self.spans)
        out.backend.link(stencil)
        return stencil

    def apply(self, pool: Array, owner: TileSet, out: TileSet) -> Array:
        """The sum of a pool's copies, on the tiles `out`."""
        sums = out.pool()
        out.backend.gather(self.between(owner.table, out), pool, sums)
        return sums

    def reach(self, out: TileSet, shape: tuple[int, int], amounts: Array | None = None) -> Array:
        """The boolean table, of `shape`, of the source's tiles that the tiles `out` read.

        Given an amount for each of those, only the tiles with a positive one count.
        """
        backend = out.backend
        reached = backend.zeros(shape, bool)
        amounts = no_array(backend, 1) if amounts is None else amounts
        backend.mark_reach(out.numbering, amounts, self.boxes, reached)
        return reached
