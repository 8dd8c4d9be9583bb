"""A mostly dark image, held as its lit tiles."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from gapless.errors import GaplessError
from gapless.optics.grid import Grid

_Pixels = NDArray[np.float32]
_CACHED_PIXELS = 1 << 17


@dataclass(frozen=True, eq=False)
class TiledImage:
    """Square tiles on a grid in sample µm. Every pixel outside them is zero.

    Args:
        grid: The whole image's pixels.
        places: Each tile's (row, column), counted in tiles and shaped (n, 2). None occurs twice.
        tiles: Shaped (n, size, size); the size is a power of two.
    """

    grid: Grid
    places: NDArray[np.int32]
    tiles: _Pixels

    def __post_init__(self) -> None:
        shape, size = self.tiles.shape, self.tile_size
        if shape != (len(self.places), size, size) or size.bit_count() != 1:
            raise GaplessError(
                f"the tiles are shaped {shape}; give {len(self.places)} squares, one for each "
                "place, whose size is a power of two"
            )

    @classmethod
    def from_dense(cls, grid: Grid, pixels: _Pixels, size: int = 16) -> "TiledImage":
        """Keep the tiles of a whole image that are not all zero.

        Args:
            grid: Where its pixels lie.
            pixels: Shaped (y, x).
            size: A tile's side, a power of two.
        """
        padded = np.pad(pixels, [(0, -length % size) for length in pixels.shape])
        blocks = padded.reshape(-1, size, padded.shape[1] // size, size).swapaxes(1, 2)
        lit = blocks.any(axis=(2, 3))
        return cls(grid, np.argwhere(lit).astype(np.int32), blocks[lit].astype(np.float32))

    @property
    def tile_size(self) -> int:
        return int(self.tiles.shape[-1])

    def crop(self, top: int, left: int, height: int, width: int) -> _Pixels:
        """A dense window, in pixels. It may reach outside the grid.

        Args:
            top: Its first row.
            left: Its first column.
            height: Its rows.
            width: Its columns.
        """
        size = self.tile_size
        first = np.array([top, left]) // size
        count = -(-np.array([top + height, left + width]) // size) - first
        local = self.places - first
        inside = ((local >= 0) & (local < count)).all(axis=1)
        window = _assemble(local[inside], self.tiles[inside], count)
        return window[top % size :, left % size :][:height, :width]

    def dense(self) -> _Pixels:
        """The whole image, which takes 840 MB at the instrument's full size."""
        return self.crop(0, 0, *self.grid.shape)

    def binned(self, factor: int) -> "TiledImage":
        """The means of `factor` × `factor` blocks.

        Args:
            factor: A power of two.
        """
        if factor < 1 or (factor := int(factor)).bit_count() != 1:
            raise GaplessError(f"the factor is {factor}, but it must be a power of two")
        image = self
        for _ in range(factor.bit_length() - 1):
            image = image._halved()
        return image

    def patches(self) -> Iterator[tuple[Grid, _Pixels]]:
        """Each group of touching tiles as a dense image, with the grid that places it."""
        size = self.tile_size
        occupied = np.zeros([-(-length // size) for length in self.grid.shape], bool)
        occupied[*self.places.T] = True
        labels, _ = ndimage.label(occupied, np.ones((3, 3)))
        groups = ndimage.value_indices(labels[*self.places.T]) if len(self.places) else {}
        for (members,) in groups.values():
            first = self.places[members].min(axis=0)
            local = self.places[members] - first
            pixels = _assemble(local, self.tiles[members], local.max(axis=0) + 1)
            top_um, left_um = self.grid.to_um(first * size).tolist()
            yield (
                Grid((len(pixels), pixels.shape[1]), (top_um, left_um), self.grid.pixel_um),
                pixels,
            )

    def _halved(self) -> "TiledImage":
        half = self.tile_size // 2
        parents, quarter = np.divmod(self.places.astype(np.int64), 2)
        _, first, parent = np.unique(
            parents[:, 0] << 32 | parents[:, 1], return_index=True, return_inverse=True
        )
        merged = np.zeros((len(first), 2, half, 2, half), np.float32)
        step = max(_CACHED_PIXELS // self.tile_size**2, 1)
        for part in (slice(start, start + step) for start in range(0, len(parent), step)):
            # Flat, since NumPy is slow along short axes.
            rows = (self.tiles[part, ::2] + self.tiles[part, 1::2]).ravel()
            small = ((rows[::2] + rows[1::2]) * np.float32(0.25)).reshape(-1, half, half)
            merged[parent[part], quarter[part, 0], :, quarter[part, 1]] = small
        tiles = merged.reshape(-1, 2 * half, 2 * half)
        return TiledImage(self.grid.coarser(2), parents[first].astype(np.int32), tiles)


def _assemble(places: NDArray[np.int32], tiles: _Pixels, count: NDArray[np.int32]) -> _Pixels:
    size = tiles.shape[-1]
    blocks = np.zeros((count[0], size, count[1], size), np.float32)
    blocks[places[:, 0], :, places[:, 1]] = tiles
    return blocks.reshape(count[0] * size, count[1] * size)
