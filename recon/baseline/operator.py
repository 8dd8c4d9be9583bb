"""The shift-variant forward model on the whole, dense field, with nearest-pixel lookup.

    I(r) = Σ_i weight_i · Object(nearest pixel to where copy i of r comes from)

Along a sensor's row the lookup slips by a pixel only every few hundred pixels, so the operator is
stored as *runs* of consecutive pixels, and both it and its adjoint are plain vector additions.
"""

import os
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import pairwise
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from gapless.jit import kernel
from gapless.optics import Instrument, field_grid, sensor_origins_um, sensor_to_sample
from gapless.optics.geometry import to_built
from gapless.storage.cells import Floats

_Runs = NDArray[np.int64]  # (n, 4): first sensor pixel, first field pixel, length, spot
_Item = TypeVar("_Item")
_Result = TypeVar("_Result")
_KNOT_PX = 32  # positions are exact this often, and linear between
_BANDS = 64


class ShiftVariantOperator:
    """From a field shaped `field_shape` to a frame shaped `frame_shape`, and back."""

    def __init__(self, instrument: Instrument) -> None:
        self.grid = field_grid(instrument)
        self.field_shape, self.frame_shape = self.grid.shape, instrument.frame_shape
        self._weights = np.array(instrument.doe.weights, np.float32)
        height, width = instrument.sensor_shape
        knots = np.moveaxis(np.indices((height // _KNOT_PX + 2, width // _KNOT_PX + 2)), 0, -1)
        origins_um = sensor_origins_um(instrument).reshape(-1, 2)

        def sensor_runs(sensor: int) -> _Runs:
            drawn_um = origins_um[sensor] + knots * _KNOT_PX * instrument.pixel_um
            points_um = to_built(instrument, sensor, drawn_um)
            sources = self.grid.to_pixels(sensor_to_sample(instrument, points_um))
            return _find_runs(sources, sensor * height * width, (height, width), self.field_shape)

        # Each piece of work writes to pixels of its own: a sensor, or a band of the field.
        self._by_sensor = on_all_cores(sensor_runs, range(len(origins_um)))
        runs = np.concatenate(self._by_sensor)
        runs = runs[np.argsort(runs[:, 1], kind="stable")]
        edges = np.array(row_bands(self.field_shape[0])) * self.field_shape[1]
        self._by_band = [runs[first:end] for first, end in runs[:, 1].searchsorted(edges)]

    def forward(self, field: Floats, out: Floats) -> Floats:
        """Add the frame that a field gives to `out`."""
        return self._add(field, out, self._by_sensor, 0)

    def adjoint(self, frame: Floats, out: Floats) -> Floats:
        """Add the transpose of `forward` to `out`."""
        return self._add(frame, out, self._by_band, 1)

    def _add(self, source: Floats, out: Floats, pieces: list[_Runs], target: int) -> Floats:
        work = partial(_add_runs, out.reshape(-1), source.reshape(-1), target, self._weights)
        on_all_cores(work, pieces)
        return out


def row_bands(height: int) -> list[tuple[int, int]]:
    return list(pairwise(np.linspace(0, height, _BANDS + 1).astype(int).tolist()))


def on_all_cores(work: Callable[[_Item], _Result], items: Iterable[_Item]) -> list[_Result]:
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        return list(pool.map(work, items))


@kernel
def _find_runs(
    sources: NDArray[np.float64], first: int, shape: tuple[int, int], field: tuple[int, int]
) -> _Runs:
    """`sources` (knot y, knot x, spot, 2) are the field positions that one sensor sees."""
    runs = [(0, 0, 0, 0)]
    for y in range(shape[0]):
        row, below = y // _KNOT_PX, y % _KNOT_PX / _KNOT_PX
        for spot in range(sources.shape[2]):
            line = sources[row, :, spot] * (1 - below) + sources[row + 1, :, spot] * below
            start, target = 0, -1
            for x in range(shape[1] + 1):
                knot, after = x // _KNOT_PX, x % _KNOT_PX / _KNOT_PX
                i = int(np.rint(line[knot, 0] * (1 - after) + line[knot + 1, 0] * after))
                j = int(np.rint(line[knot, 1] * (1 - after) + line[knot + 1, 1] * after))
                inside = x < shape[1] and 0 <= i < field[0] and 0 <= j < field[1]
                pixel = i * field[1] + j if inside else -1
                if target < 0 or pixel != target + x - start:
                    if target >= 0:
                        runs.append((first + y * shape[1] + start, target, x - start, spot))
                    start, target = x, pixel
    return np.array(runs)[1:]


@kernel
def _add_runs(out: Floats, source: Floats, target: int, weights: Floats, runs: _Runs) -> None:
    for run in runs:
        into, taken = out[run[target] :], source[run[1 - target] :]
        weight = weights[run[3]]
        for i in range(run[2]):
            into[i] += weight * taken[i]
