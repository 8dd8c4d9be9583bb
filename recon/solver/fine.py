"""The fine solve, which recovers the detail of what the coarse solve found.

It starts from the coarse object and not from the previous frame: animals move by about a pixel
between frames, which makes the old detail no better a start, and this way it cannot leave trails.
"""

import math

import numpy as np

from gapless.recon.backends.interface import COARSE, TILE, Array
from gapless.recon.backends.tiling import TileSet, restricted
from gapless.recon.settings import SolverSettings
from gapless.recon.solver.coarse import CoarseSolve
from gapless.recon.solver.fit import Data, Fit
from gapless.recon.solver.level import Level
from gapless.recon.solver.measurement import Measurement

# In standard deviations of a dark pixel. Both priors weaken as 1 / (local mean + half): texture
# grows with brightness, so what is faint is smoothed most, and what is dark stays zero.
_L1, _L1_HALF = 0.5, 0.25
_TV, _TV_HALF = 8.0, 2.0
_TV_KNEE = 2.5  # steps smaller than this are smoothed as noise, and larger ones kept as edges
_FIRST_STEPS, _STEPS_PER_ROUND = 4, 5
_MAX_MOMENTUM = 0.65
_SETTLED = 0.0045  # see Fit.motion
_MAX_ROUNDS = 8
_SAMPLED_TILES = 2048


class FineSolve:
    """The full-resolution object of one frame, improved a round at a time."""

    def __init__(
        self,
        level: Level,
        measurement: Measurement,
        coarse: CoarseSolve,
        settings: SolverSettings,
        wanted: tuple[slice, slice] | None = None,
    ) -> None:
        """`wanted` limits the work to the object's tiles in those rows and columns."""
        backend, self._settings = level.backend, settings
        self._noise = np.float32(measurement.noise)
        chosen = _lit_tiles(coarse, level)
        self.tiles = TileSet(
            backend, chosen if wanted is None else restricted(backend, chosen, wanted)
        )
        if wanted is None:
            sensed = _data_seeing(level, self.tiles)
        else:
            # Whatever shines on the same pixels must be fitted too, from its own other copies, and
            # whatever shines on those must at least be accounted for.
            for _ in range(2):
                sensed = _data_seeing(level, self.tiles)
                self.tiles = TileSet(backend, chosen & level.forward.reach(sensed, chosen.shape))
        self.estimate = self.tiles.pool()
        backend.enlarge(coarse.estimate, coarse.tiles.table, self.tiles.places, self.estimate)
        light, weight = sensed.pool(), sensed.pool()
        backend.sample_sensors(measurement.sensors, level.sensor_warp(sensed, 0.0), light, weight)
        self._fit = Fit(
            level,
            Data(sensed, light, weight),
            self.tiles,
            self.estimate,
            _TV_KNEE * measurement.noise,
            non_negative=settings.non_negative,
        )
        variance = self._fit.predicted()[1:-1]  # the slot of absent tiles must stay zero
        variance *= np.float32(measurement.shot_noise / measurement.noise**2)
        variance += np.float32(1)
        weight[1:-1] /= variance
        self.rounds = self._steps = 0
        self.motion = np.inf

    def advance(self) -> None:
        """Reweight, and take some steps."""
        fit, noise, xp = self._fit, self._noise, self.tiles.backend.xp
        local = fit.blurred(fit.estimate, 1)
        if not self._settings.non_negative:
            xp.abs(local, out=local)
        local += _L1_HALF * noise
        xp.divide(self._settings.l1 * _L1 * noise**2, local, out=fit.penalty)
        local += (_TV_HALF - _L1_HALF) * noise
        xp.divide(self._settings.tv * _TV * noise**2, local, out=fit.tv)
        fit.scale_steps(local)
        steps = range(
            self._steps, self._steps + (_STEPS_PER_ROUND if self.rounds else _FIRST_STEPS)
        )
        fit.advance(steps, _MAX_MOMENTUM)
        self.rounds, self._steps, self.motion = self.rounds + 1, steps.stop, fit.motion()

    def finish(self) -> bool:
        """Advance until the estimate settles, and say whether it did."""
        while self.motion > _SETTLED and self.rounds < _MAX_ROUNDS:
            self.advance()
        return self.motion <= _SETTLED

    def unexplained(self) -> float:
        """The residual as a share of the light, both as root mean squares, without the noise.

        Residuals two pixels apart are multiplied: noise averages out of that, a misfit does not.
        """
        data, xp = self._fit.data, self.tiles.backend.xp
        every = len(data.tiles) // _SAMPLED_TILES + 1
        light, weight = data.light[::every], xp.maximum(data.weight[::every], np.float32(0))
        residual = (self._fit.predicted()[::every] - light) * xp.sqrt(weight)
        shared = (residual[:, 2:] * residual[:, :-2]).sum()
        shared += (residual[:, :, 2:] * residual[:, :, :-2]).sum()
        energy = 2 * (1 - 2 / TILE) * float((light * light * weight).sum())
        return math.sqrt(max(float(shared), 0) / energy) if energy else 0.0


def _lit_tiles(coarse: CoarseSolve, level: Level) -> Array:
    """The boolean table of the full-resolution tiles under a lit coarse pixel (2 × 2 each)."""
    lit = coarse.lit()
    lit = lit[:, ::2] | lit[:, 1::2]
    lit = lit[:, :, ::2] | lit[:, :, 1::2]
    rows, columns = coarse.tiles.table.shape
    table = lit.take(coarse.tiles.table, axis=0).swapaxes(1, 2)
    table = table.reshape(rows * COARSE, columns * COARSE)
    return table[: level.object_tiles[0], : level.object_tiles[1]].copy()


def _data_seeing(level: Level, tiles: TileSet) -> TileSet:
    return TileSet(level.backend, level.adjoint.reach(tiles, level.data_tiles) & level.on_sensors)
