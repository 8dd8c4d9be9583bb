"""Sending a device only those pixels of a frame from which a footprint's data are sampled."""

from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from gapless.optics import sensor_origins_um
from gapless.optics.geometry import placement_reach_um
from gapless.recon.backends.interface import TILE, Array
from gapless.recon.solver.footprint import Footprint

_STRETCH = 1.5  # of a tile, by the lens; resampling takes no more taps than this needs
_BEYOND_PX = 3  # two for the cubic, and one for a hot pixel's neighbours


class Excerpt:
    """Blocks of a tile's size. The last of each row and column end with their sensor."""

    def __init__(self, footprint: Footprint) -> None:
        level = footprint.model.level
        self._backend = backend = level.backend
        instrument, pixel_um = level.instrument, level.instrument.pixel_um
        middles = backend.to_host(footprint.sensed.places) * TILE + (TILE - 1) / 2
        middles_um = instrument.tube_lens.undistort(level.data_grid.to_um(middles))
        reach_px = _STRETCH * level.factor * TILE / 2 + _BEYOND_PX
        reach_um = reach_px * pixel_um + placement_reach_um(instrument)

        origins_um, starts, spans = sensor_origins_um(instrument), [], []
        for axis, firsts_um in enumerate((origins_um[:, 0, 0], origins_um[0, :, 1])):
            length = instrument.sensor_shape[axis]
            starts.append(np.minimum(np.arange(0, length, TILE), length - TILE))
            blocks_um = (firsts_um[:, None] + starts[axis] * pixel_um).ravel()
            limits_um = middles_um[:, axis] + [[-reach_um - (TILE - 1) * pixel_um], [reach_um]]
            spans.append(np.searchsorted(blocks_um, limits_um))
        # Each tile wants a box of the whole array's blocks. The sums of its corners fill it.
        rows, columns = instrument.frame_shape[:2]
        corners = np.zeros((rows * len(starts[0]) + 1, columns * len(starts[1]) + 1), np.int32)
        for i, j in np.ndindex(2, 2):
            np.add.at(corners, (spans[0][i], spans[1][j]), 1 if i == j else -1)
        down, across = np.nonzero(corners.cumsum(axis=0).cumsum(axis=1))
        (row, y), (column, x) = np.divmod(down, len(starts[0])), np.divmod(across, len(starts[1]))
        self._blocks = row, column, starts[0][y], starts[1][x]

        firsts = np.ravel_multi_index(self._blocks, instrument.frame_shape)[:, None, None]
        within = np.arange(TILE)[:, None] * instrument.sensor_shape[1] + np.arange(TILE)
        self._indices = backend.to_device(firsts) + backend.to_device(within)

    def upload(self, pixels: NDArray[Any]) -> Array:
        """A whole frame on the device, whose other pixels are undefined."""
        backend, windows = self._backend, sliding_window_view(pixels, (TILE, TILE), axis=(2, 3))
        frame = backend.xp.empty(pixels.size, pixels.dtype)
        frame[self._indices] = backend.to_device(windows[self._blocks])
        return frame.reshape(pixels.shape)
