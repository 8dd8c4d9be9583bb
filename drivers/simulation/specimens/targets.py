"""Test objects that stand still: beads, a lithography mask and bar targets."""

import math

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from gapless.drivers.simulation.specimens.specimen import (
    Sprite,
    StillSpecimen,
    half_hull_um,
    sample_pixel_um,
    scatter_um,
)
from gapless.errors import GaplessError
from gapless.optics import Instrument
from gapless.optics.geometry import sensor_centres_um

_Pixels = NDArray[np.float32]

_BEAD_SIGMA_PX = 1.2  # with a pixel's own width, 3 pixels at half height
_BEAD_OVERSAMPLING = 3
_MASK_CELL_PX = 160
_MASK_MOTIFS = 48
_MASK_CELLS_TAKEN = 0.52
_BAR_PIXEL_UM = 0.2
_BAR_GROUPS = range(6, 10)


def beads(instrument: Instrument, count: int, brightness: float, seed: int) -> StillSpecimen:
    """Dots 3 pixels wide, whose peaks are 15 to 40 counts at `brightness` 1."""
    rng = np.random.default_rng([seed, 7])
    line = np.arange(-13, 14) / _BEAD_OVERSAMPLING / _BEAD_SIGMA_PX
    dot = np.exp(-(line[:, None] ** 2 + line**2) / 2)
    kinds = [(dot * peak * brightness).astype(np.float32) for peak in np.linspace(15, 40, 26)]
    pixel_um = sample_pixel_um(instrument) / _BEAD_OVERSAMPLING
    return StillSpecimen(
        Sprite.centred(kinds[rng.integers(len(kinds))], centre_um, pixel_um)
        for centre_um in scatter_um(instrument, count, rng)
    )


def mask(instrument: Instrument, count: int | None, brightness: float, seed: int) -> StillSpecimen:
    """Pads, frames, gratings and wires of 20 counts, each in its own cell of a grid over the hull.

    By default they light about 6% of the hull, and with every cell taken 12%.
    """
    rng = np.random.default_rng([seed, 8])
    motifs = [_motif(kind % 4, rng) * np.float32(20 * brightness) for kind in range(_MASK_MOTIFS)]
    pixel_um = sample_pixel_um(instrument)
    cell_um = _MASK_CELL_PX * pixel_um
    counts = np.maximum((1.8 * half_hull_um(instrument) / cell_um).astype(int), 1)
    cells = rng.permutation(np.argwhere(np.ones(counts)))
    if count is not None and count > len(cells):
        raise GaplessError(f"count is {count}, but this mask has room for at most {len(cells)}")
    return StillSpecimen(
        Sprite.centred(
            motifs[rng.integers(len(motifs))], (place - (counts - 1) / 2) * cell_um, pixel_um
        )
        for place in cells[: math.ceil(_MASK_CELLS_TAKEN * len(cells)) if count is None else count]
    )


def bars(instrument: Instrument, brightness: float) -> StillSpecimen:
    """Groups 6 to 9 of a negative USAF 1951 target, 100 counts bright, on each sensor's centre."""
    chart = _bar_chart() * np.float32(100 * brightness)
    centres_um = sensor_centres_um(instrument).reshape(-1, 2)
    return StillSpecimen(
        Sprite.centred(chart, centre_um, _BAR_PIXEL_UM) for centre_um in centres_um
    )


def _motif(kind: int, rng: np.random.Generator) -> _Pixels:
    cell = np.zeros((_MASK_CELL_PX, _MASK_CELL_PX), np.float32)
    height, width = rng.integers(60, 130, 2)
    top, left = (rng.integers(6, _MASK_CELL_PX - 6 - size) for size in (height, width))
    shape, line = cell[top : top + height, left : left + width], rng.integers(6, 16)
    if kind == 0:
        shape[: height * 3 // 4, : width * 3 // 4] = 1
    elif kind == 1:
        shape[:] = 1
        shape[line:-line, line:-line] = 0
    elif kind == 2:
        shape[:, np.arange(width) // line % 2 == 0] = 1
    else:
        shape[:line] = shape[:, :line] = shape[-3 * line :, : 3 * line] = 1
    return np.asarray(ndimage.gaussian_filter(np.rot90(cell, int(rng.integers(4))), 1.0))


def _bar_chart() -> _Pixels:
    """A column for each group and a row for each element: three bars along x, three along y."""
    line_um = np.arange(1250) * _BAR_PIXEL_UM

    def cover(starts_um: NDArray[np.float64], length_um: float) -> NDArray[np.float64]:
        inside_um = length_um / 2 - np.abs(line_um[:, None] - starts_um - length_um / 2)
        return np.asarray(np.clip(inside_um / _BAR_PIXEL_UM + 0.5, 0, 1).sum(axis=1))

    rows, columns, left_um = [], [], 2.0
    for group in _BAR_GROUPS:
        top_um = 2.0
        for element in range(6):
            bar_um = 500 / 2 ** (group + element / 6)
            three_um, beside_um = np.arange(3) * 2 * bar_um, np.array([left_um + 7 * bar_um])
            rows += [cover(top_um + three_um, bar_um), cover(np.array([top_um]), 5 * bar_um)]
            columns += [cover(np.array([left_um]), 5 * bar_um), cover(beside_um + three_um, bar_um)]
            top_um += 6.8 * bar_um
        left_um += 14 * 500 / 2**group + 6
    return (np.array(rows).T @ np.array(columns)).astype(np.float32)
