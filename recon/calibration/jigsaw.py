"""The order of the sensors, from the evidence that pairs of them are neighbours."""

import itertools
from collections import defaultdict
from typing import NamedTuple

import numpy as np

from gapless.recon.calibration.images import Flags, Indices, Points

_STEPS = np.eye(2, dtype=np.int64)
HINT = 0.1  # the least evidence that joins two pieces which were expected to be neighbours
_DOUBT = 0.35  # and any others, once those are joined
_PROOF = 1.2  # this much goes before them


class Layout(NamedTuple):
    sources: Indices
    """(row, column): the image that belongs in each place."""
    doubtful: Flags
    """The places that were guessed: the order is none of the usual ones, and they show no seam."""


def solve_jigsaw(evidence: Points, shape: tuple[int, int]) -> Layout:
    """Join the images into rigid pieces, the surest seams first, and fit those into the array.

    What the seams leave open follows the usual order of cabling that agrees best with them.
    """
    orders = _usual_orders(shape)
    support = np.array([np.minimum(on_seams(evidence, order), _PROOF).sum() for order in orders])
    order = orders[support.argmax() if support.max() >= support[0] + 2 * _PROOF else 0]
    expected = np.stack(np.divmod(np.argsort(order.ravel()), shape[1]), axis=-1)
    proved = np.argwhere(evidence >= _PROOF)
    agreeing = (expected[proved[:, 2]] - expected[proved[:, 1]] == _STEPS[proved[:, 0]]).all(axis=1)
    orderly = 2 * agreeing.sum() >= len(proved)
    piece, places = _join(evidence, shape, expected if orderly else None)
    sources = _fit_in(piece, places, expected, shape)
    return Layout(sources, (piece[sources] != np.bincount(piece).argmax()) & (not orderly))


def neighbours(shape: tuple[int, ...]) -> Indices:
    """Each seam of an array as its axis and the places on both sides, shaped (3, seams)."""
    places = np.arange(np.prod(shape)).reshape(shape)
    down, across = (places[:-1], places[1:]), (places[:, :-1], places[:, 1:])
    return np.hstack(
        [(np.full(a.size, n), a.ravel(), b.ravel()) for n, (a, b) in enumerate((down, across))]
    )


def on_seams(table: Points, sources: Indices) -> Points:
    """A table's entries (axis, a, b) for the `neighbours` of a layout."""
    axis, first, second = neighbours(sources.shape)
    return np.asarray(table[axis, sources.flat[first], sources.flat[second]])


def _usual_orders(shape: tuple[int, int]) -> list[Indices]:
    """By rows or by columns, straight or to and fro, from any corner. The first is as given."""
    orders = []
    for by_column, winding, down, across in itertools.product((0, 1), (0, 1), (1, -1), (1, -1)):
        order = np.arange(np.prod(shape)).reshape(shape[:: -1 if by_column else 1])
        order[1::2] = order[1::2, :: -1 if winding else 1]
        orders.append((order.T if by_column else order)[::down, ::across])
    return orders


def _join(
    evidence: Points, shape: tuple[int, int], expected: Indices | None
) -> tuple[Indices, Indices]:
    """Each image's piece, and its place within that."""
    piece, places = np.arange(evidence.shape[1]), np.zeros((evidence.shape[1], 2), np.int64)
    seams = np.argwhere(evidence > 0)
    while len(seams := seams[piece[seams[:, 1]] != piece[seams[:, 2]]]):
        axis, a, b = seams.T
        moves = places[a] + _STEPS[axis] - places[b]
        usual = np.zeros(len(a), bool)
        if expected is not None:
            usual = (expected[b] - expected[a] == _STEPS[axis]).all(axis=1)
            usual &= evidence[axis, a, b] >= HINT
        swapped = (piece[a] > piece[b])[:, None]
        keys = np.column_stack([piece[a], piece[b], moves])
        keys = np.where(swapped, keys[:, [1, 0, 2, 3]] * (1, 1, -1, -1), keys)
        totals: dict[tuple[int, ...], float] = defaultdict(float)
        amounts = evidence[axis, a, b] + usual * (_PROOF - HINT)
        for key, amount in zip(keys.tolist(), amounts, strict=True):
            totals[tuple(key)] += amount
        least = HINT if expected is None else _DOUBT
        for stays, moved, *move in sorted(totals, key=totals.__getitem__, reverse=True):
            if totals[stays, moved, *move] < least:
                return piece, places
            both = np.vstack([places[piece == stays], places[piece == moved] + move])
            if (np.ptp(both, axis=0) < shape).all() and len(np.unique(both, axis=0)) == len(both):
                places[piece == moved] += move
                piece[piece == moved] = stays
                break
            seams = seams[(keys != (stays, moved, *move)).any(axis=1)]
            keys = keys[(keys != (stays, moved, *move)).any(axis=1)]
    return piece, places


def _fit_in(piece: Indices, places: Indices, expected: Indices, shape: tuple[int, int]) -> Indices:
    """The largest piece first, each where most of its images were expected."""
    sources = np.full(shape, -1)
    corners = np.argwhere(sources < 0)

    def put(members: Indices, only_if_expected: bool) -> bool:
        spots = places[members] - places[members].min(axis=0) + corners[:, None]
        spots = spots[(spots < shape).all(axis=(1, 2))]
        spots = spots[(sources[spots[..., 0], spots[..., 1]] < 0).all(axis=1)]
        distances = np.abs(spots - expected[members]).sum(axis=2)
        if not len(spots) or (only_if_expected and distances.all()):
            return False
        best = np.lexsort([distances.sum(axis=1), (distances > 0).sum(axis=1)])[0]
        sources[*spots[best].T] = members
        return True

    pieces = [np.flatnonzero(piece == name) for name in np.unique(piece)]
    for members in sorted(pieces, key=len, reverse=True):
        put(members, len(members) == 1)
    for only_if_expected in (True, False):
        for image in np.setdiff1d(np.arange(len(piece)), sources):
            put(np.array([image]), only_if_expected)
    return sources
