"""What a preview can afford besides the solve, if it is to keep up with the camera."""

import time
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from gapless.optics import Bounds
from gapless.storage import TiledImage

_BUDGET_S = 0.25
_ALWAYS_TILES = 64  # a few animals: refined whatever it costs, so zooming in never fails
_FORGETTING = 0.98


def lit_tiles(preview: TiledImage, region: Bounds) -> int:
    """How many of a preview's tiles lie in a region; refining costs in proportion."""
    first, last = preview.grid.to_pixels(np.reshape(region, (2, 2))) // preview.tile_size
    return int(((preview.places >= first) & (preview.places <= last)).all(axis=1).sum())


class DetailBudget:
    """Learns what refining costs on this back end, under the present load."""

    def __init__(self) -> None:
        self._s_per_tile = 0.0

    def allows(self, tiles: int) -> bool:
        if tiles <= _ALWAYS_TILES or tiles * self._s_per_tile <= _BUDGET_S:
            return True
        # One slow moment must not rule out detail for ever.
        self._s_per_tile *= _FORGETTING
        return False

    def spent(self, tiles: int, seconds: float) -> None:
        cost = min(seconds, 4 * _BUDGET_S) / max(tiles, _ALWAYS_TILES)
        self._s_per_tile = (self._s_per_tile + cost) / 2 if self._s_per_tile else cost


class TimeShare:
    """Keeps a task within a share of the time. A fast computer does it for every preview."""

    def __init__(self, share: float, longest_wait_s: float) -> None:
        self._share, self._longest_wait_s = share, longest_wait_s
        self._due_s = 0.0

    @property
    def due(self) -> bool:
        return time.perf_counter() >= self._due_s

    @contextmanager
    def spending(self) -> Iterator[None]:
        start_s = time.perf_counter()
        yield
        wait_s = (time.perf_counter() - start_s) / self._share
        self._due_s = start_s + min(wait_s, self._longest_wait_s)
