"""A pyramid's next level, in a third of the time of `TiledImage.binned`.

That stays in NumPy, since the window needs it while numba is busy compiling the solver.
"""

import numpy as np
from numpy.typing import NDArray

from gapless.jit import kernel
from gapless.storage.tiles import TiledImage


def halved(image: TiledImage) -> TiledImage:
    parents, quarters = np.divmod(image.places.astype(np.int64), 2)
    keys = parents[:, 0] << 32 | parents[:, 1]
    _, firsts, slots = np.unique(keys, return_index=True, return_inverse=True)
    tiles = np.zeros((len(firsts), *image.tiles.shape[1:]), np.float32)
    _halve_tiles(np.ascontiguousarray(image.tiles, np.float32), slots, quarters, tiles)
    return TiledImage(image.grid.coarser(2), parents[firsts].astype(np.int32), tiles)


@kernel
def _halve_tiles(
    tiles: NDArray[np.float32],
    parents: NDArray[np.int64],
    quarters: NDArray[np.int64],
    out: NDArray[np.float32],
) -> None:
    """Put each tile's 2 × 2 means into its quarter (row, column) of its parent in `out`."""
    size = tiles.shape[1]
    half, sums = size // 2, np.empty(size * size, np.float32)
    means = np.empty(len(sums) // 2, np.float32)
    for tile in range(len(tiles)):
        # Whole tiles at once, since a row is too short for a loop to be vectorised.
        upper = tiles[tile].reshape(-1)
        lower, count = upper[size:], size * size - size
        for at in range(count):
            sums[at] = upper[at] + lower[at]
        for at in range(count // 2):
            means[at] = (sums[2 * at] + sums[2 * at + 1]) * np.float32(0.25)
        top, left = quarters[tile, 0] * half, quarters[tile, 1] * half
        for y in range(half):
            row, line = out[parents[tile], top + y, left:], means[y * size :]
            for x in range(half):
                row[x] = line[x]
