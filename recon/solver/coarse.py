"""The coarse solve, which decides which of the copies is the real one.

Light only adds, so a dark pixel vetoes every point that has a copy on it. Weighting the data by
1 / light gives those vetoes their force. Among the explanations that remain, an L1 penalty decides.
It is lightest along a ridge of light, so that a piece goes to the body which it continues and not
to one that it would only thicken. In a video the first ridges are those of the frame before.

The solve works in rounds on a set of tiles. Tiles that go dark are dropped, and light that stays
unexplained wakes every tile that could be its source. A solve from nothing is the case in which
all light is unexplained.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from gapless.recon.backends.interface import Array, Data, Ghosts, Sensors, Thresholds
from gapless.recon.backends.operations import nothing_folded
from gapless.recon.backends.tiling import TileSet
from gapless.recon.solver.copies import whole_copies
from gapless.recon.solver.descent import Problem, Sequel, TileFit, motion
from gapless.recon.solver.level import Level
from gapless.recon.solver.noise import LIT

# Brightness, in standard deviations of a dark coarse pixel.
_DARK = 2.0  # data below this veto
FAINT = 12.0  # the weights level off below this, and so much support halves the L1 penalty
_LONE = 1.5  # an object whose surroundings have less is a speck

# The priors follow the brightness, not the noise, of a specimen with more contrast than this.
# Otherwise they would fade away on it, and leave its ghosts standing.
_BEST_CONTRAST = 200.0
_RESAMPLED_NOISE = 0.6  # what the B-spline leaves of the binned pixels' noise
_L1 = 0.12  # the misfit's slope is about 1 for each copy left wholly unexplained
_TV = 0.016
# Of the typical brightness. More makes no better ridge, or bright bodies would rob dim ones.
BODY = 0.4
_RIDGE, _NEAR = 4.0, 0.4  # how much each supports; broad shapes have only the light that is near
# A body pays for each copy. A speck has nothing to vouch for it, so it pays less for further ones:
# the fewest specks are the likeliest.
_SPECK_RELIEF = 0.6
_BEYOND_HULL = 0.2  # more penalty, so that of two places that fit alike the one inside wins
_MODEL_ERROR = 0.3  # the coarse model can fall this far short at a sharp point
_STEPS, _RAMP_STEPS = 8, 24
_SETTLED = 0.002  # see `motion`
# From nothing, most tiles hold only a glimmer that is on its way out. While the steps lengthen,
# those under this share of the typical brightness are dropped; a dim animal wakes its own again.
_GLIMMER = 0.1
_STALE = 0.1  # a warm start that leaves this share unexplained is of another scene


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
        binned: Sensors,
        binned_noise: float,
        l1: float,
        previous: CoarseSolve | None,
        shown: Array | None = None,
        quick: bool = False,
    ) -> None:
        """`shown` is a boolean pool of the data to be used, which by default all are.

        A `quick` video's frames follow each other within a moment.
        """
        level, backend = model.level, model.level.backend
        self.level, self._model, self._l1, self._quick = level, model, l1, quick
        self.noise = noise = _RESAMPLED_NOISE * binned_noise
        self._levels = Thresholds(_DARK * noise, LIT * noise, FAINT * noise, _MODEL_ERROR)
        with backend.batched():
            light, trust, weight, self._misfit = level.sensed.pools(4)
            level.sample(binned, level.sensed, 1.0, light, trust)
            if shown is not None:
                backend.flush()
                light *= shown
                trust *= shown
            self.data = Data(level.sensed.places, level.transmission, light, trust, weight)
            self._tile_sums = backend.empty((len(level.sensed), 5))
            backend.weigh_coarse(self.data, self._levels, self._tile_sums)

        self.rounds = 0
        self.unrest, self.unexplained = math.inf, 1.0
        """The share of the light that is far more than the estimate predicts."""
        self.warm = previous is not None
        self._before: Array | None = None
        if previous is None:
            self._note_sums(backend.to_host(self._tile_sums))
            self._restart()
        else:
            # The first round borrows the last frame's brightness, which spares a GPU one wait.
            self.typical: float = previous.typical
            """The brightness of the lit data, weighted by itself."""
            self.tiles, self.estimate = previous.tiles, previous.estimate
            self._next: TileSet = previous._next

    def _note_sums(self, tile_sums: Array) -> None:
        total, squares, dark, trusted, saturated = tile_sums.sum(axis=0, dtype=float).tolist()
        self._total = max(total, 1e-9)
        self.typical = squares / self._total
        self.lit_data_share: float = 1 - dark / trusted if trusted else 0.0
        """The share of the sensors' area that is not dark."""
        self.saturated_share: float = saturated / self._total if total else 0.0
        """The share of the light that lies in or beside saturated pixels."""

    def move_to(self, level: Level) -> None:
        """Bring the result to the same level on another back end. No round can follow."""
        if level is not self.level:
            found = self.level.backend.download(self.tiles.chosen, self.estimate)
            chosen, self.estimate = map(level.backend.to_device, found)
            self.level, self.tiles = level, TileSet(level.backend, chosen)

    def tiles_lit(self, level: Level) -> Array:
        """The boolean table of a level's tiles that hold more than noise could put there."""
        zoom = self.level.factor // level.factor
        return self.tiles.under(self.estimate, LIT * self.noise, zoom, level.object_tiles)

    def advance(self, sequel: Sequel[Any] | None = None) -> None:
        """Reweight, take some steps, and choose the next round's tiles."""
        backend = self.level.backend
        with backend.batched():
            survey = self._take_steps()
            left, chosen = self._cast_ballots(), backend.zeros(self.level.object_tiles, bool)
            dark = spilling = _DARK * self.noise
            if not self.warm and (self.rounds + 1) * _STEPS <= _RAMP_STEPS:
                dark, spilling = max(dark, _GLIMMER * self.typical), math.inf
            backend.mark_lit(self.estimate, self.tiles.places, dark, spilling, chosen)
            self._next = self._with_woken(chosen, left)
            if sequel:
                sequel.foresee(backend.remote and self.warm)
        lit = (self.estimate > LIT * self.noise).sum(dtype=np.float32)
        survey, found, tile_sums, lit = backend.download(survey, left, self._tile_sums, lit)
        if not self.rounds:
            self._note_sums(tile_sums)
        self.rounds, self.unexplained = self.rounds + 1, float(found.sum()) / self._total
        # What is new in the frame has yet to move, and deserves a round on the tiles that it wakes.
        news = 20 * self.unexplained if self.rounds == 1 else 0
        # A ghost that is still draining into its animal moves little of a whole field's light. That
        # can be left to the next frame if it comes soon, or if this one hardly differs.
        strictness = 1 if self.warm and (self._quick or self.rounds == 1) else 5
        self.unrest = max(strictness * motion(survey), news) / _SETTLED
        self.lit_share = float(lit) / math.prod(self.level.object_grid.shape)
        if self.warm and self.unexplained > _STALE:
            self._restart()

    def _take_steps(self) -> Array:
        """Leave the prediction in `_misfit`, and give the last step's survey."""
        backend, copies, tiles = self.level.backend, self._model.copies, self._next
        scale = max(self.noise, self.typical / _BEST_CONTRAST)
        fit = TileFit(tiles, FAINT * scale)
        tiles.adopt(self.estimate, self.tiles, out=fit.estimate)
        before = self.estimate if self._before is None else self._before
        tiles.adopt(before, self.tiles, out=fit.previous)
        forward = copies.forward.between(tiles.table, self.level.sensed)
        adjoint = copies.adjoint.between(self.level.sensed.table, tiles)
        problem = Problem(self.data, forward, adjoint, self._misfit, nothing_folded(backend))
        self._reweight(fit, problem, scale)
        fit.advance(problem, range(self.rounds * _STEPS, (self.rounds + 1) * _STEPS), _RAMP_STEPS)
        self.tiles, self.estimate, self._before = tiles, fit.estimate, fit.previous
        backend.gather(forward, fit.estimate, self._misfit)
        return fit.survey()

    def _restart(self) -> None:
        """Forget the previous frame's estimate."""
        backend, shape = self.level.backend, self.level.object_tiles
        self.warm, self.unrest, self.rounds, self.unexplained = False, math.inf, 0, 1.0
        self._misfit.fill(0)
        with backend.batched():
            self.tiles = TileSet(backend, backend.zeros(shape, bool))
            self._next = self._with_woken(backend.zeros(shape, bool), self._cast_ballots())
            self.estimate, self._before = self.tiles.pool(), None

    def _reweight(self, fit: TileFit, problem: Problem, scale: float) -> None:
        backend, tiles = self.level.backend, fit.tiles
        copies = tiles.pool()
        backend.gather(problem.adjoint, self.data.trust, copies)
        ghosts = Ghosts(
            place_penalty=self._model.place_penalty,
            l1=self._l1 * _L1 * FAINT * scale,
            half=FAINT * scale,
            body=BODY * self.typical,
            ridge_share=_RIDGE,
            near_share=_NEAR,
            lone=_LONE * scale,
            relief=_SPECK_RELIEF,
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

    def _with_woken(self, chosen: Array, left: Array) -> TileSet:
        """Add the tiles with a point whose copies have more unexplained light than vetoes."""
        level, backend, copies = self.level, self.level.backend, self._model.copies
        if backend.remote:  # counting the suspects would take a wait
            suspects = level.everywhere
        else:
            reached = copies.forward.reach(level.sensed, level.object_tiles, left)
            suspects = TileSet(backend, reached)
        votes = copies.adjoint.apply(self._misfit, level.sensed, suspects)
        backend.mark_under(votes, suspects.places, 0.0, 1, chosen)
        return TileSet(backend, chosen)
