"""Sets of tiles, and the sum of shifted copies between two of them."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from gapless.recon.backends.interface import TILE, Array, Backend, Stencil


class TileSet:
    """Some of a plane's tiles, in row order. `Backend` describes places, tables and pools."""

    def __init__(self, backend: Backend, chosen: Array) -> None:
        self.backend, self.chosen = backend, chosen
        self._flat = backend.xp.flatnonzero(chosen)
        self.places, self.table = backend.number_tiles(self._flat, chosen.shape)

    def __len__(self) -> int:
        return len(self._flat)

    def pool(self) -> Array:
        """A pool whose tiles a kernel has yet to fill."""
        pool = self.backend.empty((len(self) + 2, TILE, TILE))
        pool[:: len(self) + 1] = 0  # the first slot and the last
        return pool

    def adopt(self, pool: Array, owner: "TileSet") -> Array:
        """Another set's pool, rearranged for this set; tiles that it lacks are zero."""
        slots = self.backend.xp.zeros(len(self) + 2, np.int32)
        slots[1:-1] = self.pick(owner.table)
        return pool.take(slots, axis=0)

    def pick(self, table: Array) -> Array:
        """A table's entry for each tile."""
        return table.reshape(-1)[self._flat]

    def where(self, flags: Array) -> Array:
        """The boolean table of the tiles whose flag is set, given one flag for each tile."""
        chosen = self.backend.xp.zeros(self.chosen.shape, bool)
        chosen.reshape(-1)[self._flat] = flags
        return chosen


def restricted(backend: Backend, chosen: Array, within: tuple[slice, slice]) -> Array:
    """A boolean table with everything outside some rows and columns cleared."""
    inside = backend.xp.zeros_like(chosen)
    inside[within] = chosen[within]
    return inside


def tile_peaks(pool: Array) -> Array:
    """The largest value in each tile."""
    return pool[1:-1].reshape(-1, TILE * TILE).max(axis=1)


@dataclass(frozen=True)
class Shifts:
    """A sum of shifted copies, each filtered by three taps along y and three along x."""

    offsets: Array
    taps: Array

    @classmethod
    def of_spots(cls, shifts_px: NDArray[np.float64], weights: ArrayLike) -> "Shifts":
        """out(p) = Σ_k weights[k] · source(p + shifts_px[k]), the source being a quadratic spline.

        Linear interpolation would blur each copy differently, by where its shift falls between
        pixels. This spline blurs every copy by the same 1/4 px².
        """
        nearest = np.rint(shifts_px)
        t = shifts_px - nearest
        taps = np.stack([(0.5 - t) ** 2 / 2, 0.75 - t**2, (0.5 + t) ** 2 / 2], axis=-1)
        taps[:, 0] *= np.asarray(weights)[:, None]
        return cls(nearest.astype(np.int32) - 1, taps.astype(np.float32))

    @classmethod
    def box_blur(cls) -> "Shifts":
        """The mean over 3 × 3 pixels."""
        return cls(np.full((1, 2), -1, np.int32), np.full((1, 2, 3), 1 / 3, np.float32))

    def adjoint(self) -> "Shifts":
        return Shifts(-self.offsets - 2, self.taps[..., ::-1])

    def on(self, backend: Backend) -> "Shifts":
        return Shifts(backend.to_device(self.offsets), backend.to_device(self.taps))

    def between(self, source: TileSet, out: TileSet) -> Stencil:
        """The stencil that fills the tiles `out` from the tiles `source`."""
        links = out.backend.xp.empty(len(out), np.uint64)
        stencil = Stencil(out.places, links, source.table, self.offsets, self.taps)
        out.backend.link(stencil)
        return stencil

    def reach(self, out: TileSet, shape: tuple[int, int]) -> Array:
        """The boolean table, of `shape`, of the source's tiles that the tiles `out` read."""
        reached = out.backend.xp.zeros(shape, bool)
        out.backend.mark_reach(out.places, self.offsets, reached)
        return reached
