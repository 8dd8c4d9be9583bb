"""Fitting an object's tiles to the data by proximal gradient descent with momentum.

It descends on

    ½ Σ |weight| · (A x − light)²  +  Σ penalty · |x|  +  Σ tv · sqrt(|∇x|² + knee²)

where A sums the shifted copies, and blurs them on soft sensors. A negative weight marks a lower
bound. Some of the data may have been folded into the object's frame, and then cost a step nothing
but a small kernel.
"""

from collections.abc import Callable
from typing import Any, Generic, NamedTuple, Protocol, TypeVar

import numpy as np

from gapless.recon.backends.interface import Array, Data, Descent, Fold, Priors, Stencil
from gapless.recon.backends.operations import no_array
from gapless.recon.backends.tiling import TileSet
from gapless.recon.solver.softness import SoftData

SAMPLED_TILES = 1024  # enough to judge a whole field by
_LIVE_ROUNDS, _MOST_ROUNDS = 6, 40

_Made = TypeVar("_Made")


class Problem(NamedTuple):
    """The data of a fit, and the stencils between them and the object."""

    data: Data
    forward: Stencil
    adjoint: Stencil
    misfit: Array
    """A pool of the data's tiles, which each step overwrites."""
    fold: Fold
    soft: SoftData | None = None


class Sequel(Generic[_Made]):
    """What is made of a solve once it has settled.

    In a video the first round is mostly the last. So a GPU is given this work before the host waits
    to judge the round, and that one wait serves both.
    """

    def __init__(self, make: Callable[[], _Made]) -> None:
        self._make = make
        self._made: _Made | None = None

    def foresee(self, worthwhile: bool) -> None:
        """Call it in each round, once the estimate has changed."""
        self._made = self._make() if worthwhile else None

    def result(self) -> _Made:
        return self._make() if self._made is None else self._made


class Solve(Protocol):
    """An estimate that is improved in rounds, each of which begins by reweighting the priors."""

    rounds: int
    unrest: float
    """How much the last round still moved, as a multiple of what is taken for settled."""

    def advance(self, sequel: Sequel[Any] | None = None) -> None: ...


def settle(
    solve: Solve, sequel: Sequel[Any] | None = None, *, live: bool = False, slack: float = 1.0
) -> bool:
    """The one stopping rule. Someone who watches `live` does not wait for a hopeless frame."""
    while solve.unrest > slack and solve.rounds < (_LIVE_ROUNDS if live else _MOST_ROUNDS):
        solve.advance(sequel)
    return solve.unrest <= slack


def _momentum_and_stride(number: int, ramp: int) -> tuple[float, float]:
    """Those of Brakhage's nu-method for linear problems, with nu = 1, for a step counted from 0.

    It takes the slope at the estimate itself, which allows strides three times as long as FISTA's.
    They stop growing after `ramp` steps, since the priors keep changing.
    """
    k = min(number + 1, ramp)
    shared = (2 * k + 1) / ((k + 1) * (2 * k + 3))
    stride = 4 * k * shared
    return shared * (k - 1) * (2 * k - 3) / (2 * k - 1), stride


class TileFit:
    """An estimate on a set of tiles. Fill it, `previous` and the priors; choose steps; advance."""

    def __init__(self, tiles: TileSet, tv_knee: float, *, non_negative: bool = True) -> None:
        self.tiles, self._backend = tiles, tiles.backend
        self.estimate, self.previous, self._step, *priors = tiles.pools(6)
        self.priors = Priors(*priors)
        self._non_negative, self._tv_knee = non_negative, float(tv_knee)

    def choose_steps(self, problem: Problem) -> None:
        """Choose each pixel's step from the priors' guess of how far it has to move.

        size / (Aᵀ W A size) is a safe step for any such guess. Giving the long steps to pixels
        that are lit, not to the dark ones that share their data, converges sooner.
        """
        backend, (data, forward, adjoint, misfit, fold, soft) = self._backend, problem
        (soft or backend).misfit(
            forward, self.priors.size, no_array(backend, 3), data.weight, misfit
        )
        backend.choose_steps(adjoint, misfit, fold, self.priors, self._tv_knee, self._step)

    def advance(self, problem: Problem, steps: range, ramp: int, *, fresh: bool = False) -> None:
        """Take some steps, numbered from 0 at the start of the solve.

        If the problem's misfit is `fresh`, it is already the estimate's.
        """
        backend, (data, forward, adjoint, misfit, fold, soft) = self._backend, problem
        for number in steps:
            if not (fresh and number == steps.start):
                (soft or backend).misfit(forward, self.estimate, data.light, data.weight, misfit)
            descent = Descent(
                self.tiles.table,
                self.estimate,
                self.previous,
                self._step,
                self.priors.penalty,
                self.priors.tv,
                *_momentum_and_stride(number, ramp),
                self._tv_knee,
                self._non_negative,
            )
            backend.descend(adjoint, misfit, fold, descent)
            self.estimate, self.previous = self.previous, self.estimate

    def survey(self, every: int | None = None) -> Array:
        """`Backend.survey` of some tiles; by default, of enough to judge convergence by."""
        every = every or len(self.tiles) // SAMPLED_TILES + 1
        sums = self._backend.empty((-(-len(self.tiles) // every), 2))
        self._backend.survey(self.estimate, self.previous, every, sums)
        return sums


def motion(sums: Array) -> float:
    """The share of the light that the last step moved, from a survey."""
    light, moved = np.reshape(sums, (-1, 2)).sum(axis=0, dtype=float)
    return float(moved / (light + 1e-9))
