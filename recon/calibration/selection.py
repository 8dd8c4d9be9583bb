"""Robust least squares, and which groups of parameters help it to predict held-out data.

The rows fall into blocks, and the blocks into folds. Each fold is predicted from the others, with
a group and without it.
"""

from collections.abc import Collection, Mapping

import numpy as np
from scipy import linalg, sparse

from gapless.recon.calibration.images import Indices, Points
from gapless.recon.calibration.pairs import CHANNELS
from gapless.recon.calibration.parameters import Group

_FOLDS = 5
_REWEIGHTINGS = 4
_SIGMAS = 2.0
_OVERWHELMING = 0.5  # so much more loss without a group is no chance, however few the blocks
_TAIL = 4.0  # a pair with so many times the typical squared error has half the weight
_SHARED_NOISE = 3.0  # pairs are not independent: each copy takes part in about this many
_WITNESSES = {"gains": 3, "weights": 3, "shifts": 2, "rotations": 2}
_NARROWEST = 0.01  # of a group's plausible width


def is_clear(gains: Points, sigmas: float = _SIGMAS) -> bool:
    """Whether independent blocks' gains add up to more than chance gives, whatever their sizes."""
    return bool(gains.sum() > sigmas * np.linalg.norm(gains))


class Regression:
    """`design @ changes ≈ measured`, where `start` holds the changes made so far."""

    def __init__(
        self,
        design: sparse.csr_array,
        measured: Points,
        blocks: Indices,
        start: Points,
        groups: Mapping[str, Group],
        free: Collection[str],
    ) -> None:
        self._design, self._measured, self._groups = design, measured, groups
        self._blocks, self._free = np.unique(blocks, return_inverse=True)[1], free
        self._widths, changes = np.zeros(len(start)), start
        for group in groups.values():
            self._widths[group.columns] = group.widths
        # Two objects that pass for copies of one would set a gain or a place all by themselves.
        in_block = np.repeat(self._blocks, CHANNELS), np.arange(len(measured))
        summing = sparse.csr_array((np.ones(len(measured)), in_block))
        witnesses = (summing @ abs(design) > 1e-9).sum(axis=0)
        for name, least in _WITNESSES.items():
            self._widths[groups[name].columns] *= witnesses[groups[name].columns] >= least
        for _ in range(_REWEIGHTINGS):
            squares = _squares(measured - design @ changes)
            self._typical = max(float(np.median(squares)), 1e-6)
            self.trust: Points = 1 / (1 + squares / (_TAIL * self._typical))
            """For each pair, from 1 down to 0 for one that fits far worse than most."""
            self.weights: Points = self.trust * CHANNELS / (self._typical * _SHARED_NOISE)
            self._matrix, self._vector = self._normal_equations(slice(None))
            self._hold_mean(groups["rotations"])
            changes = self.changes(free)

    def changes(self, used: Collection[str]) -> Points:
        """The likeliest, which are exactly 0 for the groups that are not used."""
        return _solve(self._matrix, self._vector, self._widths_of(used))

    def covariance(self, used: Collection[str]) -> Points:
        return _solve(self._matrix, np.eye(len(self._matrix)), self._widths_of(used))

    def select(self, required: Collection[str], among: Collection[str]) -> list[str]:
        """Leave out the weakest group, again and again, until each one left is clearly of use."""
        used = list(among)
        if set(used) <= set(required):
            return used
        folds = np.random.default_rng(0).permutation(self._blocks.max() + 1) % _FOLDS
        rows = [
            np.flatnonzero(np.repeat(folds[self._blocks] == n, CHANNELS)) for n in range(_FOLDS)
        ]
        parts = [(each, self._design[each], *self._normal_equations(each)) for each in rows]

        def losses(used: Collection[str]) -> Points:
            errors, widths = self._measured.copy(), self._widths_of(used)
            for each, design, matrix, vector in parts:
                errors[each] -= design @ _solve(
                    self._matrix - matrix, self._vector - vector, widths
                )
            each_pair = np.log1p(_squares(errors) / (_TAIL * self._typical))
            return np.bincount(self._blocks, each_pair).astype(float)

        while used:
            whole = losses(used)
            gains = {
                name: losses({*used} - {name}) - whole for name in used if name not in required
            }
            doubtful = {
                name: gain.sum()
                for name, gain in gains.items()
                if not (is_clear(gain) or gain.sum() > _OVERWHELMING * whole.sum())
            }
            if not doubtful:
                break
            used.remove(min(doubtful, key=doubtful.__getitem__))
        return used

    def _normal_equations(self, rows: Indices | slice) -> tuple[Points, Points]:
        weights = np.repeat(self.weights, CHANNELS)
        design = self._design[rows]
        weighted = (sparse.diags_array(weights[rows]) @ design).T
        return (weighted @ design).toarray(), weighted @ self._measured[rows]

    def _hold_mean(self, group: Group) -> None:
        """Turning the whole array with the DOE changes no image, so the DOE takes such a turn."""
        information = self._matrix[group.columns, group.columns]
        shown = information / (information + group.widths**-2)
        holding = information.sum() * np.outer(shown, shown)
        self._matrix[np.ix_(group.columns, group.columns)] += holding

    def _widths_of(self, used: Collection[str]) -> Points:
        widths = np.zeros_like(self._widths)
        for name in used:
            widths[self._groups[name].columns] = self._widths[self._groups[name].columns]
        return widths

    def learn_widths(self) -> None:
        """A kind's spread is its changes' size over how many the data determine (MacKay's rule)."""
        for _ in range(2 * _REWEIGHTINGS):
            covariance = self.covariance(self._free)
            changes = covariance @ self._vector
            for columns, plausible, alike in map(self._groups.__getitem__, self._free):
                free = self._widths[columns] > 0
                columns, plausible = columns[free], plausible[free]
                determined = np.sum(1 - covariance[columns, columns] / self._widths[columns] ** 2)
                if alike and determined > 0.1:
                    spread = np.sqrt(np.square(changes[columns] / plausible).sum() / determined)
                    self._widths[columns] = np.clip(spread, _NARROWEST, 2) * plausible


def _squares(errors: Points) -> Points:
    return np.asarray(np.square(errors).reshape(-1, CHANNELS).sum(axis=1))


def _solve(matrix: Points, vector: Points, widths: Points) -> Points:
    """The likeliest changes under a Gaussian prior. Those with a width of 0 are exactly 0."""
    scaled = widths[:, None] * matrix * widths + np.eye(len(widths))
    solved = linalg.cho_solve(linalg.cho_factor(scaled, check_finite=False), (widths * vector.T).T)
    return np.asarray((widths * solved.T).T)
