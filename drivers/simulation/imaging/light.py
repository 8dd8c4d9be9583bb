"""The light on the sensors, held as runs of lit pixels."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from gapless.drivers.simulation.imaging.painting import STRIP
from gapless.jit import kernel
from gapless.optics.psf import gaussian_taps
from gapless.optics.wiring import Wiring

_Counts = NDArray[np.unsignedinteger[Any]]


@dataclass(frozen=True, eq=False)
class Light:
    """Noise-free counts above the black level. Every pixel outside the runs is dark."""

    shape: tuple[int, int, int, int]
    """The frame's: (row, column, y, x)."""
    runs: NDArray[np.int64]
    """Each run's first pixel in the flattened frame, and its length; none overlap."""
    counts: NDArray[np.float32]
    """The runs' pixels, one after another."""
    ceiling: int = 255
    """Where the sensors saturate."""

    @property
    def indices(self) -> NDArray[np.int64]:
        """Where each of `counts` lies in the flattened frame."""
        starts, lengths = self.runs.T
        shifts = np.repeat(starts - (np.cumsum(lengths) - lengths), lengths)
        return np.asarray(shifts + np.arange(len(self.counts)))

    def dense(self) -> NDArray[np.float32]:
        pixels = np.zeros(self.shape, np.float32)
        pixels.reshape(-1)[self.indices] = self.counts
        return pixels

    def put(self, pixels: _Counts, counts: NDArray[np.float32]) -> None:
        """Replace the lit pixels of a contiguous frame by `counts`, rounding and saturating."""
        shifted = counts + np.float32(0.5)
        np.clip(shifted, 0, self.ceiling, out=shifted)
        _lay(pixels.reshape(-1), self.runs, shifted.astype(pixels.dtype))


class Readout(NamedTuple):
    """What the sensors, row by row in their true places, make of the light that falls on them."""

    blurs_px: NDArray[np.float64]
    response: NDArray[np.float32] | None
    """A factor (sensor, y, x), given every `STRIP` pixels."""
    wiring: Wiring


def collect_light(
    sensors: Iterable[tuple[int, NDArray[np.float32], NDArray[np.bool_]]],
    shape: tuple[int, int, int, int],
    ceiling: int,
    readout: Readout,
) -> Light:
    """Gather what `paint` yields, as the cameras deliver it."""
    taken = {-1: (np.empty((0, 2), np.int64), np.empty(0, np.float32))}
    for place, canvas, painted in sensors:
        if sigma_px := readout.blurs_px[place]:
            taps = gaussian_taps(sigma_px, math.ceil(4 * sigma_px))
            blurred = ndimage.correlate1d(ndimage.correlate1d(canvas, taps, 0), taps, 1)
            _repaint(canvas, painted, blurred)
        if readout.response is not None:
            _dim(canvas, painted, readout.response[place])
        if axes := tuple(np.flatnonzero(readout.wiring.flips[place]).tolist()):
            _repaint(canvas, painted, np.flip(canvas, axes))
        number = int(readout.wiring.sources[place])
        strips = np.count_nonzero(painted)
        runs, counts = np.empty((strips, 2), np.int64), np.empty(strips * STRIP, np.float32)
        run_count, pixel_count = _take(canvas, painted, number * canvas.size, runs, counts)
        taken[number] = runs[:run_count], counts[:pixel_count]
    all_runs, all_counts = zip(*(taken[number] for number in sorted(taken)), strict=True)
    return Light(shape, np.concatenate(all_runs), np.concatenate(all_counts), ceiling)


def blend_rows(lights: Iterable[Light], shares: NDArray[np.float64]) -> Light:
    """The sum of some lights, each with its own share of every row of the frame."""
    places, counts = [], []
    for light, by_row in zip(lights, shares, strict=True):
        weights = by_row[(indices := light.indices) // light.shape[3]]
        places.append(indices[weights > 0])
        counts.append((light.counts * weights)[weights > 0])
    lit, owners = np.unique(np.concatenate(places), return_inverse=True)
    firsts = np.flatnonzero(np.diff(lit, prepend=-2) > 1)
    runs = np.column_stack([lit[firsts], np.diff(firsts, append=len(lit))])
    sums = np.bincount(owners, np.concatenate(counts)).astype(np.float32)
    return Light(light.shape, runs, sums, light.ceiling)


def _repaint(
    canvas: NDArray[np.float32], painted: NDArray[np.bool_], image: NDArray[np.float32]
) -> None:
    canvas[...] = image
    painted[...] = np.logical_or.reduceat(canvas != 0, range(0, canvas.shape[1], STRIP), axis=1)


@kernel
def _dim(
    canvas: NDArray[np.float32], painted: NDArray[np.bool_], knots: NDArray[np.float32]
) -> None:
    """canvas[y, x] *= knots(y / STRIP, x / STRIP), bilinear."""
    for y in range(len(canvas)):
        above, below = knots[y // STRIP], knots[y // STRIP + 1]
        down = np.float32(y % STRIP / STRIP)
        for strip in range(painted.shape[1]):
            if painted[y, strip]:
                left = above[strip] + down * (below[strip] - above[strip])
                right = above[strip + 1] + down * (below[strip + 1] - above[strip + 1])
                pixels = canvas[y, strip * STRIP : (strip + 1) * STRIP]
                for x in range(len(pixels)):
                    pixels[x] *= left + (right - left) * np.float32(x / STRIP)


@kernel
def _take(
    canvas: NDArray[np.float32],
    painted: NDArray[np.bool_],
    offset: int,
    runs: NDArray[np.int64],
    counts: NDArray[np.float32],
) -> tuple[int, int]:
    """Move the painted strips into runs, leaving the canvas blank."""
    height, width = canvas.shape
    run_count, pixel_count, end = 0, 0, -1
    for y in range(height):
        for strip in range(painted.shape[1]):
            if not painted[y, strip]:
                continue
            painted[y, strip] = False
            source = canvas[y, strip * STRIP : (strip + 1) * STRIP]
            target = counts[pixel_count:]
            for x in range(len(source)):
                target[x] = source[x]
                source[x] = 0
            start = offset + y * width + strip * STRIP
            if start != end:
                runs[run_count, 0], runs[run_count, 1] = start, 0
                run_count += 1
            runs[run_count - 1, 1] += len(source)
            end = start + len(source)
            pixel_count += len(source)
    return run_count, pixel_count


@kernel
def _lay(pixels: _Counts, runs: NDArray[np.int64], counts: _Counts) -> None:
    done = 0
    for run in range(len(runs)):
        target, source = pixels[runs[run, 0] : runs[run, 0] + runs[run, 1]], counts[done:]
        for x in range(len(target)):
            target[x] = source[x]
        done += len(target)
