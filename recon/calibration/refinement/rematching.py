"""Matches between the copies of a reconstructed object, which their different blurs do not bias.

In each cell of the object, every copy's residual is explained as a small shift and a change of
brightness. What the object itself has wrong is common to its copies, and cancels between two.
"""

import itertools
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from gapless.optics.geometry import nearest_sensor, sensor_gains, to_drawn
from gapless.recon.backends.interface import TILE, Stencil
from gapless.recon.backends.tiling import Shifts, TileSet
from gapless.recon.calibration.matching import Matches
from gapless.recon.calibration.refinement.scenes import Pool
from gapless.recon.solver.copies import Copies
from gapless.recon.solver.level import Level

_Floats = NDArray[np.float64]

_CELL_PX = 128  # in full-resolution pixels
_SLOPE = np.outer([1, 2, 1], [-1, 0, 1]).astype(np.float32) / 8
_LEAST_SIGNAL = 8.0  # a copy's light in a cell, over its noise
_LEAST_COVER = 0.25  # of what the best seen copy has of the cell, for its weight


@dataclass(frozen=True, eq=False)
class Solution:
    """An object on some tiles, and what it leaves of the data."""

    level: Level
    copies: Copies
    tiles: TileSet
    estimate: Pool
    sensed: TileSet
    weight: Pool
    residual: Pool


def rematch(solution: Solution, frame: int) -> Matches:
    """One match for each two copies of each cell. `frame` is the number that they are to bear."""
    level, instrument = solution.level, solution.level.instrument
    corners = solution.tiles.places * (TILE * level.factor) // _CELL_PX
    cells = np.unique(corners, axis=0, return_inverse=True)[1].ravel()
    pulls, curvatures = _normal_equations(solution, cells)
    weights = np.array(instrument.doe.weights)
    variance = np.average(solution.residual**2, weights=solution.weight + 1e-12) + 1e-12
    strength = curvatures[..., 2, 2]
    cover = strength / weights**2
    seen = strength > _LEAST_SIGNAL**2 * variance
    seen &= cover > _LEAST_COVER * cover.max(axis=1, keepdims=True)
    ends = np.array(list(itertools.combinations(range(len(weights)), 2)))
    cell, pair = np.nonzero(seen[:, ends].all(axis=2))
    pairs = ends[pair]

    pulls, curvatures = pulls[cell[:, None], pairs], curvatures[cell[:, None], pairs]
    slopes = curvatures[..., :2, :2]
    sizes, axes = np.linalg.eigh((slopes + slopes.swapaxes(-1, -2)) / 2)
    sizes = np.maximum(sizes, 0.02 * np.abs(sizes[..., 1:]) + 1e-9)
    spreads = axes / sizes[..., None, :] @ axes.swapaxes(-1, -2)
    shifts_um = (spreads @ pulls[..., :2, None])[..., 0] * level.object_grid.pixel_um
    relay_um = _centres_um(solution, cells)[cell, None] - instrument.doe.offsets_um[pairs]
    built_um = instrument.tube_lens.undistort(relay_um - shifts_um)
    sensors = nearest_sensor(instrument, built_um)
    drawn_um = to_drawn(instrument, sensors, built_um)

    brightness = 1 + pulls[..., 2] / curvatures[..., 2, 2]
    brightness *= weights[pairs] * sensor_gains(instrument)[sensors]
    brightness *= instrument.vignetting.transmission(built_um)
    noise = np.sqrt((variance / curvatures[..., 2, 2]).sum(axis=1))
    return Matches(
        anchor=cell,
        frame=np.full(len(cell), frame),
        pairs=pairs,
        sensors=sensors,
        from_um=drawn_um[:, 0],
        to_um=drawn_um[:, 1],
        similarity=np.clip(1 - 4 * noise, 0.05, 1),
        information=np.linalg.inv(spreads.sum(axis=1)) / variance,
        brightness=np.where(
            brightness.min(axis=1) > 0, brightness[:, 1] / brightness[:, 0], np.nan
        ),
    )


def _normal_equations(solution: Solution, cells: NDArray[np.int64]) -> tuple[_Floats, _Floats]:
    """For each cell and copy: mᵀ Aᵀ W residual and mᵀ Aᵀ W A m, m being (∂x/∂y, ∂x/∂x, x)."""
    tiles, sensed, backend = solution.tiles, solution.sensed, solution.tiles.backend
    effects = [*tiles.pools(2), solution.estimate]
    for slope, out in zip((_SLOPE.T, _SLOPE), effects, strict=False):
        stencil = Shifts.blurred([(-1, -1)], [slope]).between(tiles.table, tiles)
        backend.gather(stencil, solution.estimate, out)
    forward = solution.copies.forward.between(tiles.table, sensed)
    adjoint = solution.copies.adjoint.between(sensed.table, tiles)
    weighted, spare, back = solution.weight * solution.residual, sensed.pool(), tiles.pool()
    spots, nothing = len(forward.boxes), np.empty((0, 0, 0), np.float32)
    sums = np.zeros((cells.max(initial=-1) + 1, spots, 3, 4))
    for spot, column in np.ndindex(spots, 4):
        if column < 3:
            backend.misfit(_only(forward, spot), effects[column], nothing, solution.weight, spare)
        backend.gather(_only(adjoint, spot), spare if column < 3 else weighted, back)
        for row, effect in enumerate(effects):
            sums[:, spot, row, column] = np.bincount(
                cells, np.einsum("nyx,nyx->n", effect, back)[1:-1]
            )
    return sums[..., 3], sums[..., :3]


def _only(stencil: Stencil, term: int) -> Stencil:
    return stencil._replace(links=stencil.links & np.uint64(1 << term))


def _centres_um(solution: Solution, cells: NDArray[np.int64]) -> _Floats:
    """The middle of each cell's light, in the plane between the lenses."""
    light = np.square(solution.estimate[1:-1]).sum(axis=(1, 2)) + 1e-12
    middles_px = solution.tiles.places * TILE + (TILE - 1) / 2
    sums = np.stack([np.bincount(cells, light * axis) for axis in middles_px.T], axis=-1)
    return solution.level.object_grid.to_um(sums / np.bincount(cells, light)[:, None])
