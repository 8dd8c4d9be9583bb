"""How two copies of one piece of the specimen differ from what the instrument predicts.

What a reconstruction leaves of a copy is explained as a small shift, a change of brightness and a
blur. What the object itself has wrong is common to its copies, and cancels between two of them.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Self

import numpy as np
from scipy import signal

from gapless.jit import kernel
from gapless.optics.geometry import nearest_sensor, to_drawn
from gapless.optics.psf import copy_kernels
from gapless.recon.backends.interface import TILE
from gapless.recon.backends.tiling import Shifts
from gapless.recon.calibration.images import WIDEST_BLUR_PX, Floats, Indices, Points
from gapless.recon.calibration.microscope import WARM_STEPS, LeastSquares, LitFrame
from gapless.recon.solver.copies import Copies
from gapless.recon.solver.noise import LIT

CHANNELS = 4
"""A copy's shift along y and x in µm, its log brightness, and its blur's variance in µm²."""

_CELLS_PER_SPAN = 12  # the spots' extent over the side of the piece that one pair compares
_OVERLAP_ERROR = 0.2  # how wrong the light of other objects on the same pixel may be
_STRAY_SHARE = 0.3  # a pixel with more of its light from lone points is left out
_MOTTLE = 0.03  # of a line's contrast: the solver leaves so much along it, which places nothing
_CORRELATED_PX = 6.0  # binning and two splines make about so many pixels share their noise
_LEAST_ERRORS = np.array([0.02, 0.02, 0.02, 0.02])  # of any pair; in pixels, not µm
_SPLINE = np.outer([1, 6, 1], [1, 6, 1]) / 64
_SLOPE = np.outer([0, 1, 0], [-0.5, 0, 0.5])
_DIFFUSION = np.array([(0, 1, 0), (1, -4, 1), (0, 1, 0)]) / 2
_SUMS = (CHANNELS + 1) ** 2 + 3
_ENERGY, _EXCESS = 2 * (CHANNELS + 1) + np.array([2, CHANNELS])  # object², and object · difference
_MOST_EXCESS = 0.7  # a copy that is so much brighter than another is not of the same object


@dataclass(frozen=True, eq=False)
class Pairs:
    """Each says that `whitening @ (first copy's channels − second's)` is `measured` ± 1 too low."""

    spots: Indices
    """(n, 2)."""
    sensors: Indices
    drawn_um: Points
    """(n, 2, 2): where on the drawing of their sensors the two copies lie."""
    blocks: Indices
    """Pairs of one block may share an error, since they show the same part of the field."""
    whitening: Points
    measured: Points

    def __len__(self) -> int:
        return len(self.spots)

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        return cls(*(np.concatenate([getattr(p, f.name) for p in parts]) for f in fields(cls)))


def compare_copies(frame: LitFrame, copies: Copies) -> Pairs:
    """One pair for each two copies of each small cell of the object."""
    level, instrument = frame.level, frame.level.instrument
    spots, tiles, sums = _sum_over_tiles(frame, copies)
    corners_px = frame.tiles.places[tiles] * TILE
    light = sums[:, _ENERGY]
    sums[:, -2:] += corners_px * light[:, None]
    cell_um = np.ptp(instrument.doe.spots_um, axis=0).max() / _CELLS_PER_SPAN
    cells = (level.object_grid.to_um(corners_px) // cell_um).astype(np.int64)

    def locate(sums: Points, spots: Indices) -> tuple[Points, Points]:
        centres_um = level.object_grid.to_um(sums[:, -2:] / (sums[:, [_ENERGY]] + 1e-9))
        relay_um = centres_um[:, None] - instrument.doe.offsets_um[spots]
        return centres_um, instrument.tube_lens.undistort(relay_um)

    keys = np.column_stack([cells, spots, nearest_sensor(instrument, locate(sums, spots)[1])])
    keys, group = np.unique(keys, axis=0, return_inverse=True)
    totals = np.array([np.bincount(group.ravel(), each, len(keys)) for each in sums.T], float).T
    clear = totals[:, _ENERGY] > np.maximum(LIT**2, np.abs(totals[:, _EXCESS]) / _MOST_EXCESS)
    totals, (_, spots, sensors) = totals[clear], np.hsplit(keys[clear], 3)
    centres_um, built_um = locate(totals, spots)
    blocks = (centres_um // (2 * cell_um)).astype(np.int64) @ (1 << 20, 1)
    whitening, measured = _whitened(totals)
    pixel_um = level.object_grid.pixel_um
    whitening /= (pixel_um, pixel_um, 1, pixel_um**2)
    drawn_um = to_drawn(instrument, sensors, built_um)
    return Pairs(spots, sensors, drawn_um, blocks, whitening, measured)


def _sum_over_tiles(frame: LitFrame, copies: Copies) -> tuple[Indices, Indices, Points]:
    """The two spots, the tile and `_sum_pairs` of each pair of copies that a tile has."""
    tiles, instrument, backend = frame.tiles, frame.level.instrument, frame.tiles.backend
    stencil = frame.level.counting.between(frame.sensed.table, tiles)
    _without_lone_points(frame, copies)
    residual = LeastSquares(frame, copies).solve(frame.light, frame.estimate, WARM_STEPS)
    linked = (stencil.links[:, None] >> np.arange(len(stencil.boxes), dtype=np.uint64)) % 2 > 0
    linked &= linked.sum(axis=1, keepdims=True) > 1
    slots = np.cumsum(linked.T).reshape(linked.T.shape).T * linked
    seen = backend.empty((3, int(linked.sum()) + 2, TILE, TILE))
    sources = frame.weight, residual * frame.weight, (frame.light - residual) * frame.weight
    for spot in np.flatnonzero(linked.any(axis=0)):
        chosen = linked[:, spot]
        links = np.full(chosen.sum(), 1 << int(spot), np.uint64)
        only = stencil._replace(places=stencil.places[chosen], links=links)
        for source, out in zip(sources, seen, strict=True):
            backend.gather(only, source, out[slots[chosen, spot].min() - 1 :])
    counts = linked.sum(axis=1)
    rows = np.empty((int(counts @ (counts - 1)) // 2, 3), np.int64)
    sums, weights = np.empty((len(rows), _SUMS)), np.array(instrument.doe.weights, np.float32)
    _sum_pairs(slots, seen, weights, _effects(frame), frame.support, frame.noise, rows, sums)
    return rows[:, :2], rows[:, 2], sums


def _without_lone_points(frame: LitFrame, copies: Copies) -> None:
    """A point that only one copy sees could absorb any misfit, so its light counts as an error."""
    known = (frame.weight > 0).astype(np.float32)
    seen = frame.level.counting.apply(known, frame.sensed, frame.tiles)
    frame.support *= seen > 1.5
    stray = frame.predicted(copies, frame.estimate * (1 - frame.support))
    frame.estimate *= frame.support
    frame.weight /= 1 + (stray / (_STRAY_SHARE * np.abs(frame.light) + frame.noise)) ** 4


def _effects(frame: LitFrame) -> Floats:
    """What each channel would leave of a typical copy, in the object's frame."""
    blur = copy_kernels(frame.level.instrument, frame.level.object_grid.pixel_um).mean(axis=0)
    cut = max(len(blur) // 2 - WIDEST_BLUR_PX, 0)
    blur = signal.convolve2d(blur[cut : len(blur) - cut, cut : len(blur) - cut], _SPLINE)

    def filtered(taps: Points, source: Floats) -> Floats:
        shifts = Shifts.blurred([(-(len(taps) // 2),) * 2], [taps * (np.abs(taps) > 1e-5)])
        return np.asarray(shifts.apply(source, frame.tiles, frame.tiles))

    light = filtered(blur, frame.estimate)
    along_y, along_x, blurred = (filtered(taps, light) for taps in (_SLOPE.T, _SLOPE, _DIFFUSION))
    return np.stack([along_y, along_x, light, blurred])


@kernel
def _sum_pairs(
    slots: Indices,
    seen: Floats,
    weights: Floats,
    effects: Floats,
    support: Floats,
    noise: float,
    rows: Indices,
    sums: Points,
) -> None:
    """With v = (effects, r_j − r_k) and u = W_j W_k / Σ W for the copies' inverse variances W:
    Σ u v vᵀ, the pixels that have a u, and Σ u · object² · (y, x)."""
    area, size, row = TILE * TILE, CHANNELS + 1, 0
    precision, left = np.empty((2, len(weights), area), np.float32)
    values, (total, u) = np.empty((size, area), np.float32), np.empty((2, area), np.float32)
    y, x = (np.arange(area) // TILE).astype(np.float32), (np.arange(area) % TILE).astype(np.float32)
    for tile in range(len(slots)):
        spots, lit = np.flatnonzero(slots[tile]), support[tile + 1].ravel()
        for channel in range(CHANNELS):
            values[channel] = effects[channel, tile + 1].ravel()
        total[:] = 1e-20
        for k in spots:
            known, residual = seen[0, slots[tile, k]].ravel(), seen[1, slots[tile, k]].ravel()
            predicted, weight = seen[2, slots[tile, k]].ravel(), weights[k]
            for i in range(area):
                share = np.float32(1) / max(known[i], np.float32(1e-6))
                others = np.float32(_OVERLAP_ERROR) * (predicted[i] * share - weight * values[2, i])
                variance = np.float32(noise**2) * share + others * others
                precision[k, i] = lit[i] * (known[i] > 0) * weight * weight / variance
                left[k, i] = residual[i] * share / weight
                total[i] += precision[k, i]
        for first, j in enumerate(spots):
            for k in spots[first + 1 :]:
                count = along_y = along_x = np.float32(0)
                for i in range(area):
                    u[i] = precision[j, i] * precision[k, i] / total[i]
                    values[CHANNELS, i], light = left[j, i] - left[k, i], u[i] * values[2, i] ** 2
                    count += u[i] > 0
                    along_y, along_x = along_y + light * y[i], along_x + light * x[i]
                for a in range(size):
                    for b in range(a + 1):
                        product = np.float32(0)
                        for i in range(area):
                            product += u[i] * values[a, i] * values[b, i]
                        sums[row, a * size + b] = sums[row, b * size + a] = product
                sums[row, -3], sums[row, -2], sums[row, -1] = count, along_y, along_x
                rows[row, 0], rows[row, 1], rows[row, 2] = j, k, tile
                row += 1


def _whitened(sums: Points) -> tuple[Points, Points]:
    """A pair counts for less the more of its difference the channels leave unexplained."""
    moments = sums[:, :-3].reshape(-1, CHANNELS + 1, CHANNELS + 1)
    matrix = moments[:, :-1, :-1] * np.outer(_LEAST_ERRORS, _LEAST_ERRORS)
    sizes, axes = np.linalg.eigh(matrix)
    sizes = np.maximum(sizes, 1e-6 * sizes[:, -1:])
    pulls = np.einsum("nij,ni->nj", axes, moments[:, -1, :-1] * _LEAST_ERRORS)
    unexplained = np.maximum(moments[:, -1, -1] - (pulls**2 / sizes).sum(axis=1), 0)
    variance = _CORRELATED_PX * (unexplained + _CORRELATED_PX) / (sums[:, -3] + _CORRELATED_PX)
    roots = np.sqrt(sizes / (sizes + variance[:, None] + _MOTTLE * sizes[:, -1:]))
    return roots[..., None] * axes.swapaxes(1, 2) / _LEAST_ERRORS, roots * pulls / sizes
