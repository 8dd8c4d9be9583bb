"""Fitting an object's tiles to the data by accelerated proximal gradient descent (FISTA).

It descends on

    ½ Σ |weight| · (A x − light)²  +  Σ penalty · |x|  +  Σ tv · sqrt(|∇x|² + knee²)

where A sums the shifted copies. A negative weight marks a lower bound.
"""

from dataclasses import dataclass

import numpy as np

from gapless.recon.backends.interface import Array, Descent, no_array
from gapless.recon.backends.tiling import TileSet
from gapless.recon.solver.level import Level

_SAMPLED_TILES = 1024  # enough to judge convergence by


@dataclass(frozen=True)
class Data:
    """Pools of measured light, and of the weight that each value has in the fit."""

    tiles: TileSet
    light: Array
    weight: Array


class Fit:
    """An estimate on a set of tiles. Fill `penalty` and `tv`, scale the steps, then advance."""

    def __init__(
        self,
        level: Level,
        data: Data,
        tiles: TileSet,
        estimate: Array,
        tv_knee: float,
        *,
        non_negative: bool = True,
    ) -> None:
        self.data, self.tiles, self.estimate = data, tiles, estimate
        self.ahead, self.penalty, self.tv = tiles.pool(), tiles.pool(), tiles.pool()
        self.ahead[...] = estimate
        self._non_negative, self._tv_knee = non_negative, float(tv_knee)
        self._backend = level.backend
        self._forward = level.forward.between(tiles, data.tiles)
        self._adjoint = level.adjoint.between(data.tiles, tiles)
        self._blur = level.blur.between(tiles, tiles)
        self._misfit, self._spare, self._step = data.tiles.pool(), tiles.pool(), tiles.pool()

    def blurred(self, pool: Array, times: int) -> Array:
        """A local mean: `times` passes of a 3 × 3 box."""
        for _ in range(times):
            source, pool = pool, self.tiles.pool()
            self._backend.gather(self._blur, source, pool)
        return pool

    def predicted(self) -> Array:
        """A x, in a pool that the next step overwrites."""
        self._backend.gather(self._forward, self.estimate, self._misfit)
        return self._misfit

    def back_projected(self, pool: Array) -> Array:
        """Aᵀ applied to a pool of the data's tiles."""
        out = self.tiles.pool()
        self._backend.gather(self._adjoint, pool, out)
        return out

    def scale_steps(self, size: Array) -> None:
        """Choose each pixel's step from a positive guess of how far it has to move.

        size / (Aᵀ W A size) is a safe step for any such guess. Giving the long steps to pixels
        that are lit, not to the dark ones that share their data, converges sooner.
        """
        backend, xp, step = self._backend, self._backend.xp, self._step
        size[0] = 0
        backend.misfit(self._forward, size, no_array(backend, 3), self.data.weight, self._misfit)
        backend.gather(self._adjoint, self._misfit, step)
        step[1:-1] /= size[1:-1]
        step += xp.multiply(self.tv, np.float32(8 / self._tv_knee), out=size)
        # A pixel that no sensor sees has no curvature, and may move as far as it likes.
        xp.maximum(step, np.float32(1e-12), out=step)
        xp.reciprocal(step, out=step)

    def advance(self, steps: range, max_momentum: float) -> None:
        """Take some steps, numbered from 0 at the start of the solve."""
        backend, data = self._backend, self.data
        for number in steps:
            backend.misfit(self._forward, self.ahead, data.light, data.weight, self._misfit)
            descent = Descent(
                self.tiles.table,
                self.estimate,
                self.ahead,
                self._spare,
                self._step,
                self.penalty,
                self.tv,
                min(number / (number + 3), max_momentum),
                self._tv_knee,
                self._non_negative,
            )
            backend.descend(self._adjoint, self._misfit, descent)
            self.ahead, self._spare = self._spare, self.ahead

    def motion(self) -> float:
        """The share of the light that momentum will move in the next step."""
        xp, every = self._backend.xp, len(self.tiles) // _SAMPLED_TILES + 1
        estimate, ahead = self.estimate[::every], self.ahead[::every]
        return float(xp.abs(ahead - estimate).sum() / (xp.abs(estimate).sum() + np.float32(1e-9)))
