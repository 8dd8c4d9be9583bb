"""Least squares that learns how far each kind of parameter lies from its design (empirical Bayes).

With a Gaussian prior of widths S on parameters x, and a cost ½ xᵀHx − bᵀx from the data,

    log evidence = ½ (Sb)ᵀ (I + SHS)⁻¹ (Sb) − ½ log det(I + SHS).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import linalg

from gapless.recon.calibration.images import Flags, Indices, Points

_CONVINCING = 8.0  # in log evidence: odds of 3000 to 1
_WIDTHS_TRIED = 9


class Kind(NamedTuple):
    """Parameters that share one spread, and the range in which that is sought."""

    members: slice | Indices
    least: float
    most: float
    optional: bool = True
    """Whether an instrument may well have none of it."""


@dataclass(frozen=True, eq=False)
class NormalEquations:
    """H and b, for parameters that are 0 by design."""

    matrix: Points
    vector: Points

    def solve(self, widths: Points) -> Points:
        """The likeliest parameters. Those with a width of 0 stay exactly 0."""
        return np.asarray(widths * linalg.cho_solve(self._factor(widths), widths * self.vector))

    def covariance(self, widths: Points) -> Points:
        return np.asarray(widths[:, None] * linalg.cho_solve(self._factor(widths), np.diag(widths)))

    def learn(self, widths: Points, kinds: Sequence[Kind], *, sceptical: bool) -> Points:
        """`widths` with each kind's likeliest spread. If `sceptical`, 0 unless the data insist."""
        widths = widths.copy()
        for kind in kinds:
            widths[kind.members] = kind.most
        for dropping in (False, True) if sceptical else (False,):
            for kind in reversed(kinds):
                spreads = [*np.geomspace(kind.least, kind.most, _WIDTHS_TRIED), 0.0]
                scores = []
                for spread in spreads[: None if dropping and kind.optional else -1]:
                    widths[kind.members] = spread
                    scores.append(self._log_evidence(widths) + _CONVINCING * (spread == 0))
                widths[kind.members] = spreads[np.argmax(scores)]
        return widths

    def _log_evidence(self, widths: Points) -> float:
        factor, pull = self._factor(widths), widths * self.vector
        return float(pull @ linalg.cho_solve(factor, pull) / 2 - np.log(np.diag(factor[0])).sum())

    def _factor(self, widths: Points) -> tuple[Points, bool]:
        scaled = widths[:, None] * self.matrix * widths + np.eye(len(widths))
        factor, lower = linalg.cho_factor(scaled, check_finite=False)
        return factor, lower


def shares(errors: Points, weights: Points, overlap: Indices, telling: Flags) -> Points:
    """How much of its weight each match keeps, given an error that all of an overlap's share.

    A copy's own blur shifts and dims all its matches alike, and no number of them averages that
    out. Its size comes from the `telling` matches, which no parameter of a sensor can explain.
    """
    shared = shared_variance(errors, weights * telling, overlap)
    return np.asarray(1 / (1 + shared * np.bincount(overlap, weights))[overlap])


def shared_variance(errors: Points, weights: Points, group: Indices) -> float:
    """From products between different members of a group, in which independent errors cancel."""
    pulls = errors.reshape(len(errors), -1).T * weights
    products = np.mean([(np.bincount(group, pull) ** 2).sum() - pull @ pull for pull in pulls])
    total = (np.bincount(group, weights) ** 2).sum() - weights @ weights
    return float(max(products, 0) / max(total, 0.1 * weights @ weights, 1e-30))
