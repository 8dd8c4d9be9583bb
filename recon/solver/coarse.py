"""The coarse solve, which decides which of the copies is the real one.

Light only adds, so a dark pixel vetoes every point that has a copy on it. Weighting the data by
1 / light gives those vetoes their force. Among the explanations that remain, an L1 penalty that is
lighter where the surroundings are lit prefers few, connected objects to scattered ghosts.

The solve works in rounds on a set of tiles. Tiles that go dark are dropped, and light that stays
unexplained wakes every tile that could be its source. A solve from nothing is the case in which
all light is unexplained.
"""

from __future__ import annotations

import numpy as np

from gapless.recon.backends.interface import TILE, Array
from gapless.recon.backends.tiling import TileSet, tile_peaks
from gapless.recon.solver.fit import Data, Fit
from gapless.recon.solver.level import Level
from gapless.recon.solver.measurement import Measurement

# Brightness, in standard deviations of a dark coarse pixel.
_DARK = 2.0  # data below this veto
_LIT = 5.0  # an object above this is worth refining
_SIGNIFICANT = 6.0  # noise does not reach this in a million pixels
_FAINT = 10.0  # below this the weights level off, as noise there is the sensor's own
_HALF_PENALTY = 15.0  # surroundings this bright halve the L1 penalty

# The priors follow the brightness, not the noise, of a specimen with more contrast than this.
# Otherwise they would fade away on it, and leave its ghosts standing.
_BEST_CONTRAST = 200.0
_RESAMPLED_NOISE = 0.6  # what the B-spline leaves of the binned pixels' noise
_L1 = 0.15  # the misfit's slope is about 1 for each copy left wholly unexplained
_TV = 0.008
_WIDE_SURROUNDINGS = 8.0  # how much the neighbouring tiles count beside the nearest pixels
# Up to about what one animal gives them: beyond it, a crowd's light would gather in clumps.
_WIDE_LIMIT = 16.0
# With a flat penalty, points seen by many copies steal from those seen once. One in proportion to
# the copies cannot tell an object from its several ghosts. These powers lie between. A speck has
# no body to vouch for it, so its power is lower: the fewest specks are the likeliest.
_BODY_COPIES_POWER, _SPECK_COPIES_POWER = 0.9, 0.4
_HALF_BODY = 1.0  # the neighbouring tiles' mean at which the power is half way
_BEYOND_HULL = 0.2  # more penalty, so that of two places that fit alike the one inside wins
_MODEL_ERROR = 0.3  # the coarse model can fall this far short at a sharp point
_STEPS_PER_ROUND = 10
_FIRST_WARM_STEPS = 6  # enough to follow what moves between frames at full rate
_MAX_MOMENTUM = 0.97
_SETTLED = 0.0008  # see Fit.motion
# One ghost that is still draining into its animal moves only this little of a whole field's light.
# A warm start has had the earlier frames for that; a solve from nothing has to wait for it.
_SETTLED_AFRESH = 0.0002
_WARM_PREVIEW_ROUNDS, _COLD_PREVIEW_ROUNDS, _MAX_ROUNDS = 2, 6, 30
_NEWS = 0.001  # unexplained light that is worth another round in a preview
_STALE = 0.1  # a warm start that leaves this share unexplained is of another scene


class CoarseSolve:
    """The coarse object of one frame, improved a round at a time."""

    tiles: TileSet
    estimate: Array

    def __init__(
        self, level: Level, measurement: Measurement, l1: float, previous: CoarseSolve | None
    ) -> None:
        backend, xp, sensed = level.backend, level.backend.xp, level.sensed
        self.level, self._l1 = level, l1
        self.noise = np.float32(_RESAMPLED_NOISE * measurement.binned_noise)
        light, trust, weight, seen = (sensed.pool() for _ in range(4))
        backend.sample_sensors(measurement.binned, level.sensor_warp(sensed, 1.0), light, trust)
        xp.maximum(light, np.float32(0), out=weight)
        weight += _FAINT * self.noise
        xp.divide(trust, weight, out=weight)
        # Near a sensor's edge a value is the mean of one side only, so its weight falls fast.
        xp.abs(trust, out=trust)
        for _ in range(3):
            weight *= trust
        self._data, self._trust = Data(sensed, light, weight), trust
        self._seen = xp.multiply(light, trust, out=seen)
        self._dark = (light < _DARK * self.noise) & (trust > 0.9)
        significant = seen[seen > _SIGNIFICANT * self.noise]
        self._total = float(significant.sum())
        typical = float((significant * significant).sum()) / max(self._total, 1e-9)
        self._prior_scale = max(self.noise, np.float32(typical / _BEST_CONTRAST))

        self.rounds = self._steps = 0
        self._motion = np.inf
        self.unexplained = 1.0
        """The share of the light that is far more than the estimate predicts."""
        self.warm = previous is not None
        self._ahead: Array | None = None
        if previous is None:
            self.restart()
        else:
            self.tiles, self.estimate = previous.tiles, previous.estimate
            self._next: Array = previous._next

    def sketch(self) -> bool:
        """Advance as far as a preview needs, and say whether the estimate settled.

        A warm preview stops early whatever remains, since the next frame's carries on from it.
        """
        before = np.inf
        while self.rounds < _COLD_PREVIEW_ROUNDS:
            moving = not (self.settled or (self.warm and self.rounds >= _WARM_PREVIEW_ROUNDS))
            gaining = _NEWS < self.unexplained < before / 2
            if not (moving or gaining):
                break
            before = self.unexplained if self.rounds else np.inf
            self._advance()
        return self.settled

    @property
    def settled(self) -> bool:
        """Whether the estimate is steady enough for a preview."""
        return self._motion <= 2 * _SETTLED

    def finish(self, max_rounds: int = _MAX_ROUNDS) -> bool:
        """Advance until the estimate settles, and say whether it did."""
        # The second round tries the tiles that the first has woken.
        while self.rounds < max_rounds:
            if self.rounds >= 2 and self._motion <= (_SETTLED if self.warm else _SETTLED_AFRESH):
                break
            self._advance()
        return self._motion <= _SETTLED

    def lit(self) -> Array:
        """A boolean pool: the object's pixels that hold more than noise could put there."""
        return self.estimate > _LIT * self.noise

    def lit_data_share(self) -> float:
        """The share of the sensors' area that is not dark."""
        count = self.level.backend.xp.count_nonzero
        return 1 - int(count(self._dark)) / max(int(count(self._trust > 0.9)), 1)

    def saturated_share(self) -> float:
        """The share of the light that lies in or beside saturated pixels."""
        return float(self._seen[self._data.weight < 0].sum()) / max(self._total, 1e-9)

    def _advance(self) -> None:
        """Reweight, take some steps, and choose the next round's tiles."""
        tiles = TileSet(self.level.backend, self._next)
        estimate = tiles.adopt(self.estimate, self.tiles)
        fit = Fit(self.level, self._data, tiles, estimate, _FAINT * float(self._prior_scale))
        if self._ahead is not None:
            fit.ahead = tiles.adopt(self._ahead, self.tiles)
        self._reweight(fit)
        count = _FIRST_WARM_STEPS if self.warm and not self.rounds else _STEPS_PER_ROUND
        fit.advance(range(self._steps, self._steps + count), _MAX_MOMENTUM)
        self.tiles, self.estimate, self._ahead = tiles, fit.estimate, fit.ahead
        self.rounds, self._steps = self.rounds + 1, self._steps + count
        self._motion = fit.motion()
        self._next = self._near_light() | self._wake(fit.predicted())
        if self.warm and self.unexplained > _STALE:
            self.restart()

    def restart(self) -> None:
        """Forget the previous frame's estimate."""
        backend = self.level.backend
        self.tiles = TileSet(backend, backend.xp.zeros(self.level.object_tiles, bool))
        self.estimate, self._ahead = self.tiles.pool(), None
        self.warm, self._motion, self.rounds, self._steps = False, np.inf, 0, 0
        self._next = self._wake(backend.xp.zeros_like(self._seen))

    def _reweight(self, fit: Fit) -> None:
        xp = self.level.backend.xp
        nearest = fit.blurred(fit.estimate, 2)
        surroundings = fit.blurred(nearest, 2)
        wide = xp.minimum(_neighbourhood_means(fit), _WIDE_LIMIT * self._prior_scale)
        surroundings[1:-1] += _WIDE_SURROUNDINGS * wide[:, None, None]
        surroundings += _HALF_PENALTY * self._prior_scale
        copies = fit.back_projected(self._trust)
        xp.maximum(copies, np.float32(1), out=copies)
        body = wide / (wide + _HALF_BODY * self._prior_scale)
        power = _SPECK_COPIES_POWER + (_BODY_COPIES_POWER - _SPECK_COPIES_POWER) * body
        xp.log(copies, out=copies)  # with exp, several times quicker than NumPy's power
        copies[1:-1] *= power[:, None, None]
        xp.exp(copies, out=copies)
        strength = 1 + _BEYOND_HULL * fit.tiles.pick(self.level.beyond_hull)
        strength *= self._l1 * _L1 * _HALF_PENALTY * self._prior_scale
        copies[1:-1] *= strength[:, None, None]
        xp.divide(copies, surroundings, out=fit.penalty)
        fit.tv.fill(_TV)
        nearest += _DARK * self.noise
        fit.scale_steps(nearest)

    def _near_light(self) -> Array:
        """The tiles that hold light, or that it is about to enter."""
        level, backend = self.level, self.level.backend
        lit = TileSet(backend, self.tiles.where(tile_peaks(self.estimate) > _DARK * self.noise))
        near = TileSet(backend, level.blur.reach(lit, level.object_tiles))
        spread = near.pool()
        backend.gather(level.blur.between(self.tiles, near), self.estimate, spread)
        return near.where(tile_peaks(spread) > self.noise)

    def _wake(self, predicted: Array) -> Array:
        """The tiles with a point that has unexplained light on its copies, and no veto."""
        level, backend, sensed = self.level, self.level.backend, self._data.tiles
        left = predicted
        left *= np.float32(-1 - _MODEL_ERROR)
        left += self._seen
        significant = left > _SIGNIFICANT * self.noise
        left *= significant
        sums = left[1:-1].sum(axis=(1, 2))
        self.unexplained = float(sums.sum()) / max(self._total, 1e-9)
        unexplained = TileSet(backend, sensed.where(sums > 0))
        suspects = TileSet(backend, level.forward.reach(unexplained, level.object_tiles))
        ballots = backend.xp.subtract(significant, self._dark, out=left, dtype=np.float32)
        votes = suspects.pool()
        backend.gather(level.adjoint.between(sensed, suspects), ballots, votes)
        return suspects.where(tile_peaks(votes) > 0.1)


def _neighbourhood_means(fit: Fit) -> Array:
    """For each tile, the estimate's mean over it and its eight neighbours, weighted 1 2 1."""
    xp = fit.tiles.backend.xp
    sums = xp.pad(fit.estimate.sum(axis=(1, 2)).take(fit.tiles.table), 1)
    rows = sums[:-2] + 2 * sums[1:-1] + sums[2:]
    around = rows[:, :-2] + 2 * rows[:, 1:-1] + rows[:, 2:]
    return fit.tiles.pick(around) / np.float32(16 * TILE * TILE)
