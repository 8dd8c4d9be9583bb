"""The coarse solve, which decides which of the copies is the real one.

Light only adds, so a dark pixel vetoes every point that has a copy on it. Weighting the data by
1 / light gives those vetoes their force. Among the explanations that remain, an L1 penalty that is
lighter where the surroundings are lit prefers few, connected objects to scattered ghosts.

The solve works in rounds on a set of tiles. Tiles that go dark are dropped, and light that stays
unexplained wakes every tile that could be its source. A solve from nothing is the case in which
all light is unexplained.
"""

from __future__ import annotations

import math
from typing import Protocol

import numpy as np

from gapless.recon.backends.interface import Array, Data, Ghosts, Sensors, Thresholds
from gapless.recon.backends.tiling import TileSet
from gapless.recon.solver.copies import whole_copies
from gapless.recon.solver.fit import Fit, Problem, motion, nothing_folded
from gapless.recon.solver.level import Level

# Brightness, in standard deviations of a dark coarse pixel.
_DARK = 2.0  # data below this veto
_SPILLING = 3.0  # an object above this at a tile's edge is about to enter the next
_LIT = 5.0  # an object above this is worth refining
_SIGNIFICANT = 6.0  # noise does not reach this in a million pixels
_FAINT = 10.0  # below this the weights level off, as noise there is the sensor's own
_HALF_PENALTY = 15.0  # surroundings this bright halve the L1 penalty

# The priors follow the brightness, not the noise, of a specimen with more contrast than this.
# Otherwise they would fade away on it, and leave its ghosts standing.
_BEST_CONTRAST = 200.0
_RESAMPLED_NOISE = 0.6  # what the B-spline leaves of the binned pixels' noise
_L1 = 0.15  # the misfit's slope is about 1 for each copy left wholly unexplained
_TV = 0.012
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
_STEPS_PER_ROUND = 7
_FIRST_WARM_STEPS, _FIRST_PREVIEW_STEPS = 9, 4  # one round then settles, at the full frame rate
_RAMP_STEPS = 24
_SETTLED = 0.002  # see `motion`
# One ghost that is still draining into its animal moves only this little of a whole field's light.
# A warm start has had the earlier frames for that; a solve from nothing has to wait for it.
_SETTLED_AFRESH = 0.0004
_LAGGING = 0.02  # the motion times the steps, which depends little on how many they were
# Light that a warm preview leaves in more motion than this lodges on wrong copies, and grows there.
_ADRIFT = 0.008
_COLD_PREVIEW_ROUNDS, _MAX_ROUNDS = 7, 40
# From nothing, most tiles hold only a glimmer that is on its way out. For some rounds, those under
# this share of the typical brightness are dropped at once; a dim animal wakes its own again.
_GLIMMER, _CULLING_ROUNDS = 0.1, 3
_NEWS = 0.001  # unexplained light that is worth another round in a preview
_LITTLE_NEWS = 0.0001  # and in a full solve
_ELECTED = 0.1  # the votes that wake a tile; a copy casts up to its weight
# From nothing, all light is unexplained and elects far too many. So at first a veto counts this
# many votes; a true source that it excludes is woken by the light that then remains.
_FIRST_VETO = 4.0
_HISTORY, _REOPENING_ROUNDS = 0.4, 2  # see `reconsider`
_STALE = 0.1  # a warm start that leaves this share unexplained is of another scene


class Binned(Protocol):
    """A frame at the resolution of the solve."""

    @property
    def binned(self) -> Sensors: ...
    @property
    def binned_noise(self) -> float: ...


class CoarseModel:
    """What the coarse solves of one instrument share."""

    def __init__(self, level: Level) -> None:
        self.level, self.copies = level, whole_copies(level, level.instrument)
        self.place_penalty = level.backend.to_device(1 + _BEYOND_HULL * level.beyond_hull)


class CoarseSolve:
    """The coarse object of one frame, improved a round at a time."""

    tiles: TileSet
    estimate: Array

    def __init__(
        self,
        model: CoarseModel,
        measurement: Binned,
        l1: float,
        previous: CoarseSolve | None,
        shown: Array | None = None,
    ) -> None:
        """`shown` is a boolean pool of the data to be used, which by default all are."""
        level, backend = model.level, model.level.backend
        self.level, self._model, self._l1 = level, model, l1
        self.noise = noise = _RESAMPLED_NOISE * measurement.binned_noise
        self._levels = Thresholds(_DARK * noise, _SIGNIFICANT * noise, _FAINT * noise, _MODEL_ERROR)
        light, trust, weight, self._misfit = level.sensed.pools(4)
        level.sample(measurement.binned, level.sensed, 1.0, light, trust)
        if shown is not None:
            light *= shown
            trust *= shown
        self.data = Data(level.sensed.places, level.transmission, light, trust, weight)
        self._tile_sums = backend.empty((len(level.sensed), 5))
        backend.weigh_coarse(self.data, self._levels, self._tile_sums)

        self.rounds = self._steps = 0
        self._motion = np.inf
        self.unexplained = 1.0
        """The share of the light that is far more than the estimate predicts."""
        self.warm, self._culling = previous is not None, False
        self._lagging: bool = previous is not None and (
            previous.rounds > 1 or previous._motion * previous._steps > _LAGGING
        )
        self._before: Array | None = None
        if previous is None:
            self._note_sums(backend.to_host(self._tile_sums))
            self.restart()
        else:
            # The first round borrows the last frame's brightness, which spares a GPU one wait.
            self.typical: float = previous.typical
            """The brightness of the lit data, weighted by itself."""
            self.tiles, self.estimate = previous.tiles, previous.estimate
            self._next: Array = previous._next

    def _note_sums(self, tile_sums: Array) -> None:
        total, squares, dark, trusted, saturated = tile_sums.sum(axis=0, dtype=float).tolist()
        self._total = max(total, 1e-9)
        self.typical = squares / self._total
        self.lit_data_share: float = 1 - dark / trusted if trusted else 0.0
        """The share of the sensors' area that is not dark."""
        self.saturated_share: float = saturated / self._total if total else 0.0
        """The share of the light that lies in or beside saturated pixels."""

    def sketch(self) -> bool:
        """Advance as far as a preview needs, and say whether the estimate settled.

        A warm preview that is nearly settled after one round leaves the rest to the next frame's.
        That round is longer while the animals move too far between previews for a short one.
        """
        before = np.inf
        while self.rounds < _COLD_PREVIEW_ROUNDS:
            passable = self.warm and self.rounds == 1 and self._motion <= _ADRIFT
            moving = not (self.settled or passable)
            gaining = _NEWS < self.unexplained < before / 2
            if not (moving or gaining):
                break
            before = self.unexplained if self.rounds else np.inf
            self._advance(_STEPS_PER_ROUND if self._lagging else _FIRST_PREVIEW_STEPS)
        return self.settled

    @property
    def settled(self) -> bool:
        """Whether the estimate is steady enough for a preview."""
        return self._motion <= 1.5 * _SETTLED

    def finish(self, max_rounds: int = _MAX_ROUNDS) -> bool:
        """Advance until the estimate settles, and say whether it did."""
        while self.rounds < max_rounds:
            # A second round tries the tiles that the first has woken, if they hold much.
            tried = self.rounds >= 2 or self.unexplained <= _LITTLE_NEWS
            if tried and self._motion <= (_SETTLED if self.warm else _SETTLED_AFRESH):
                break
            self._advance()
        return self._motion <= _SETTLED

    def reconsider(self) -> None:
        """Reopen the choice among copies, with the earlier frames as evidence.

        The first rounds of a solve from nothing leave doubtful light spread over all the places
        that could be its source. Mixed with the warm start, each of those competes again.
        """
        tiles, estimate, chosen = self.tiles, self.estimate, self._next
        self.restart()
        self._culling = False  # the glimmers are the very places that are to compete
        self.finish(_REOPENING_ROUNDS)
        both = TileSet(tiles.backend, chosen | self._next)
        earlier, fresh = both.pools(2)
        both.adopt(estimate, tiles, earlier)
        both.adopt(self.estimate, self.tiles, fresh)
        fresh += np.float32(_HISTORY) * (earlier - fresh)
        self.tiles, self.estimate, self._next = both, fresh, both.chosen
        self._before, self._motion, self._steps = None, np.inf, 0

    def tiles_lit(self, level: Level) -> Array:
        """The boolean table of a level's tiles that hold more than noise could put there."""
        chosen, zoom = (
            level.backend.zeros(level.object_tiles, bool),
            self.level.factor // level.factor,
        )
        level.backend.mark_under(self.estimate, self.tiles.places, _LIT * self.noise, zoom, chosen)
        return chosen

    def _advance(self, first_warm_steps: int = _FIRST_WARM_STEPS) -> None:
        """Reweight, take some steps, and choose the next round's tiles."""
        backend, copies = self.level.backend, self._model.copies
        tiles = TileSet(backend, self._next)
        scale = max(self.noise, self.typical / _BEST_CONTRAST)
        fit = Fit(tiles, _FAINT * scale)
        tiles.adopt(self.estimate, self.tiles, fit.estimate)
        before = self.estimate if self._before is None else self._before
        tiles.adopt(before, self.tiles, fit.previous)
        forward = copies.forward.between(tiles.table, self.level.sensed)
        adjoint = copies.adjoint.between(self.level.sensed.table, tiles)
        problem = Problem(self.data, forward, adjoint, self._misfit, nothing_folded(backend))
        self._reweight(fit, problem, scale)
        count = first_warm_steps if self.warm and not self.rounds else _STEPS_PER_ROUND
        fit.advance(problem, range(self._steps, self._steps + count), _RAMP_STEPS)
        self.tiles, self.estimate, self._before = tiles, fit.estimate, fit.previous

        backend.gather(forward, fit.estimate, self._misfit)
        left = self._cast_ballots()
        lit = (fit.estimate > _LIT * self.noise).sum(dtype=np.float32)
        survey, found, tile_sums, lit = backend.download(fit.survey(), left, self._tile_sums, lit)
        if not self.rounds:
            self._note_sums(tile_sums)
        self.rounds, self._steps = self.rounds + 1, self._steps + count
        self._motion, self.unexplained = motion(survey), float(found.sum()) / self._total
        self.lit_share = float(lit) / math.prod(self.level.object_grid.shape)
        if self.warm and self.unexplained > _STALE:
            self.restart()
            return
        self._next = backend.zeros(self.level.object_tiles, bool)
        dark, spilling = _DARK * self.noise, _SPILLING * self.noise
        if self._culling and self.rounds <= _CULLING_ROUNDS:
            dark, spilling = max(dark, _GLIMMER * self.typical), math.inf
        backend.mark_lit(self.estimate, tiles.places, dark, spilling, self._next)
        if self.unexplained:
            self._wake(left)

    def restart(self) -> None:
        """Forget the previous frame's estimate."""
        backend = self.level.backend
        self._next = backend.zeros(self.level.object_tiles, bool)
        self.tiles = TileSet(backend, self._next)
        self.estimate, self._before = self.tiles.pool(), None
        self.warm, self._motion, self.rounds, self._steps = False, np.inf, 0, 0
        self.unexplained, self._culling = 1.0, True
        self._misfit.fill(0)
        left = self._cast_ballots()
        backend.xp.minimum(self._misfit, np.float32(_FIRST_VETO) * self._misfit, out=self._misfit)
        self._wake(left)

    def _reweight(self, fit: Fit, problem: Problem, scale: float) -> None:
        backend, tiles = self.level.backend, fit.tiles
        copies = tiles.pool()
        backend.gather(problem.adjoint, self.data.trust, copies)
        ghosts = Ghosts(
            place_penalty=self._model.place_penalty,
            l1=self._l1 * _L1 * _HALF_PENALTY * scale,
            half=_HALF_PENALTY * scale,
            wide_share=_WIDE_SURROUNDINGS,
            wide_limit=_WIDE_LIMIT * scale,
            half_body=_HALF_BODY * scale,
            speck_power=_SPECK_COPIES_POWER,
            body_power=_BODY_COPIES_POWER,
            floor=_DARK * self.noise,
            tv=_TV,
        )
        backend.reweight_coarse(
            tiles.places, tiles.table, fit.estimate, fit.survey(1), copies, ghosts, fit.priors
        )
        fit.choose_steps(problem)

    def _cast_ballots(self) -> Array:
        """Turn the prediction in `_misfit` into ballots; give each tile's unexplained light."""
        left = self.level.backend.empty((len(self.level.sensed),))
        self.level.backend.cast_ballots(self.data, self._levels, self._misfit, left)
        return left

    def _wake(self, left: Array) -> None:
        """Add the tiles with a point that has unexplained light on its copies, and no veto."""
        level, backend, copies = self.level, self.level.backend, self._model.copies
        suspects = TileSet(backend, copies.forward.reach(level.sensed, level.object_tiles, left))
        votes = suspects.pool()
        backend.gather(copies.adjoint.between(level.sensed.table, suspects), self._misfit, votes)
        backend.mark_under(votes, suspects.places, _ELECTED, 1, self._next)
