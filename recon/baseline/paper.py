"""The published method, as a baseline: Adam on every pixel of the field.

It takes 60 steps of rate 0.5 from zero, clamped at zero, on

    Σ (A x − data)² / (0.1 + data)  +  0.77 · Σ |x|  +  0.039 · Σ |∇x|

The data are the frame less a percentile over time and a bias, clipped at zero, and zeroed where
under half of the 9 × 9 pixels round them are lit.
"""

import math
from collections.abc import Mapping
from functools import partial
from statistics import NormalDist

import numpy as np
from scipy import ndimage

from gapless.jit import kernel
from gapless.optics import Instrument
from gapless.optics.grid import RegionLike
from gapless.recon.backends import open_backend
from gapless.recon.backends.interface import COARSE
from gapless.recon.baseline.operator import ShiftVariantOperator, on_all_cores, row_bands
from gapless.recon.settings import SolverSettings
from gapless.recon.solver.measurement import measure, send
from gapless.recon.solver.static import DeviceBackground, Motion
from gapless.recon.trust import Fault
from gapless.storage import Frame, Quality, TiledImage
from gapless.storage.cells import Floats

STEPS = 60
_RATE, _L1, _TV = 0.5, 0.77, 0.039
_PERCENTILE_AND_BIAS = {"darkfield": (0.25, 3.0), "fluorescence": (35.0, 1.9)}
_WINDOW = 9
_SETTLED = 0.01  # the share of the light that the last step may move


class PaperSolver:
    """It holds four dense copies of the field: 3.4 GB at full size."""

    def __init__(self, instrument: Instrument, settings: SolverSettings) -> None:
        self._instrument, self._settings = instrument, settings
        self.operator = ShiftVariantOperator(instrument)
        self._background: Floats | None = None
        self._result: tuple[TiledImage, Quality] | None = None
        self.faults: Mapping[int, Fault] = {}

    def set_background(self, counts: Floats | None) -> None:
        self._background = counts

    def reset(self) -> None:
        self._result = None

    def load(self, frame: Frame) -> None:
        data, weight = self._preprocess(frame)
        field, moved = self._descend(data, weight)
        left = -np.minimum(self.operator.forward(field, out=-data), 0).sum(dtype=float)
        quality = Quality(
            unexplained_light=float(left / max(data.sum(dtype=float), 1e-9)),
            lit_share=float(np.count_nonzero(field) / field.size),
            converged=bool(moved <= _SETTLED * np.abs(field).sum(dtype=float)),
        )
        self._result = TiledImage.from_dense(self.operator.grid, field), quality

    def preview(self) -> tuple[TiledImage, Quality]:
        image, quality = self.refine(None)
        return image.binned(COARSE), quality

    def refine(self, region_um: RegionLike | None) -> tuple[TiledImage, Quality]:
        assert self._result is not None
        return self._result

    def follow(
        self, frame: Frame, region_um: RegionLike, given: object
    ) -> tuple[TiledImage, Quality]:
        self.load(frame)
        return self.refine(region_um)

    def _preprocess(self, frame: Frame) -> tuple[Floats, Floats]:
        backend, counts = open_backend("cpu"), self._background
        background = None if counts is None else DeviceBackground(backend, counts, False)
        # The method takes the background to be still.
        arrival = send(backend, frame, background)._replace(motion=Motion())
        measured = measure(backend, arrival, False)
        self.faults = measured.faults
        # Our background is the mean of the dark; the method wants the percentile that lies below.
        percentile, bias = _PERCENTILE_AND_BIAS[self._instrument.mode]
        offset = bias + NormalDist().inv_cdf(percentile / 100) * arrival.noise.sigma
        data = np.zeros(frame.pixels.shape, np.float32)
        for row, column in np.argwhere(~arrival.missing):
            light = frame.pixels[row, column] - np.float32(
                measured.sensors.black[row, column] + offset
            )
            if counts is not None:
                light -= counts[row, column]
            lit = ndimage.uniform_filter(light > 0, _WINDOW, np.float32, "constant")
            data[row, column] = np.maximum(light, 0) * (lit > 0.5)
        weight = 2 / (np.float32(0.1) + data)
        weight[arrival.missing] = 0
        return data, weight

    def _descend(self, data: Floats, weight: Floats) -> tuple[Floats, float]:
        operator, settings = self.operator, self._settings
        field, slope, mean, power = np.zeros((4, *operator.grid.shape), np.float32)
        bands = row_bands(len(field))
        residual, moved = np.empty_like(data), 0.0
        floor = 0.0 if settings.non_negative else -math.inf
        for step in range(1, STEPS + 1):
            operator.forward(field, out=np.negative(data, out=residual))
            residual *= weight
            on_all_cores(
                partial(_prior_slope, field, slope, settings.l1 * _L1, settings.tv * _TV), bands
            )
            operator.adjoint(residual, out=slope)
            moved = sum(on_all_cores(partial(_adam, field, slope, mean, power, step, floor), bands))
        return field, moved


@kernel
def _prior_slope(field: Floats, slope: Floats, l1: float, tv: float, band: tuple[int, int]) -> None:
    """slope = l1 · sign(x) − tv · div(∇x / |∇x|), with forward differences."""
    height, width = field.shape
    down, across = np.zeros(width, np.float32), np.zeros(width + 1, np.float32)
    above = np.zeros(width, np.float32)
    l1_weight, tv_weight = np.float32(l1), np.float32(tv)
    for y in range(max(band[0] - 1, 0), band[1]):
        row, below = field[y], field[min(y + 1, height - 1)]
        following, flow = row[1:], across[1:]
        for x in range(width - 1):
            dy, dx = below[x] - row[x], following[x] - row[x]
            scale = tv_weight / np.sqrt(dy * dy + dx * dx + np.float32(1e-7))
            down[x], flow[x] = dy * scale, dx * scale
        if y >= band[0]:
            out = slope[y]
            for x in range(width):
                sign = np.float32(row[x] > 0) - np.float32(row[x] < 0)
                out[x] = l1_weight * sign + above[x] - down[x] + across[x] - flow[x]
        above, down = down, above


@kernel
def _adam(
    field: Floats,
    slope: Floats,
    mean: Floats,
    power: Floats,
    step: int,
    floor: float,
    band: tuple[int, int],
) -> float:
    """One step with the usual decays, 0.9 and 0.999. Returns how much light it moved."""
    rate, correction = np.float32(_RATE / (1 - 0.9**step)), np.float32(1 / (1 - 0.999**step))
    moved, lowest = 0.0, np.float32(floor)
    for y in range(*band):
        row, slopes, means, powers = field[y], slope[y], mean[y], power[y]
        row_moved = np.float32(0)
        for x in range(len(row)):
            means[x] += np.float32(0.1) * (slopes[x] - means[x])
            powers[x] += np.float32(0.001) * (slopes[x] * slopes[x] - powers[x])
            value = row[x] - rate * means[x] / (np.sqrt(powers[x] * correction) + np.float32(1e-8))
            value = value if value > lowest else lowest
            row_moved += abs(value - row[x])
            row[x] = value
        moved += float(row_moved)
    return moved
