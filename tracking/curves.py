"""The geometry of midlines: arrays shaped (..., NODES, 2) of evenly spaced (y, x) points."""

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]

NODES = 25


def norm(vectors: Floats) -> Floats:
    return np.asarray(np.hypot(vectors[..., 0], vectors[..., 1]))


def unit(vectors: Floats) -> Floats:
    return vectors / np.maximum(norm(vectors), 1e-9)[..., None]


def lengths(midlines: Floats) -> Floats:
    return np.asarray(norm(np.diff(midlines, axis=-2)).sum(axis=-1))


def resampled(points: Floats) -> Floats:
    """One polyline as a midline."""
    along = np.concatenate([[0], np.cumsum(norm(np.diff(points, axis=0)))])
    wanted = np.linspace(0, along[-1], NODES)
    return np.stack([np.interp(wanted, along, axis) for axis in points.T], axis=-1)


def bends(midlines: Floats) -> Floats:
    """The angle in radians through which the line turns at each inner node."""
    steps = np.diff(midlines[..., 1] + 1j * midlines[..., 0], axis=-1)
    return np.asarray(np.angle(steps[..., 1:] * steps[..., :-1].conj()))


def opposed(first: Floats, second: Floats) -> NDArray[np.bool_]:
    """Whether midlines are more alike, wherever they lie, when one of them is reversed."""
    return np.asarray(np.einsum("...ij,...ij", first - first[..., ::-1, :], second) < 0)


def slid(midlines: Floats, distances: Floats) -> Floats:
    """Bodies (n, NODES, 2) after crawling along their own line; positive is towards node 0.

    The leading end goes on as it points at first, and then as the whole body points.
    """
    spacing = np.maximum(lengths(midlines), 1e-9) / (NODES - 1)
    places = np.arange(NODES) - (distances / spacing)[:, None]
    inside = np.clip(places, 0, NODES - 1)
    beyond = (places - inside)[..., None]
    tip = np.where(beyond < 0, midlines[:, 1:2] - midlines[:, :1], np.diff(midlines[:, -2:], 1, 1))
    axis = (midlines[:, -1:] - midlines[:, :1]) / (NODES - 1)
    swing = 1 - np.exp(-np.abs(beyond) / (NODES / 4))
    return np.asarray(_at(midlines, inside) + beyond * ((1 - swing) * tip + swing * axis))


def slides(before: Floats, after: Floats) -> Floats:
    """How far bodies (n, NODES, 2) crawled along their own line; positive is towards node 0."""
    spacing = np.maximum(lengths(before), 1e-9) / (NODES - 1)
    forwards = -unit(np.gradient(after, axis=1))
    distances = np.zeros(len(before))
    for _ in range(3):  # a long slide is an arc, of which one projection sees only the chord
        places = np.arange(NODES) - (distances / spacing)[:, None]
        shared = (places >= 0) & (places <= NODES - 1)
        left = ((after - _at(before, np.clip(places, 0, NODES - 1))) * forwards).sum(axis=-1)
        distances += (left * shared).sum(axis=1) / np.maximum(shared.sum(axis=1), 1)
    return distances


def _at(midlines: Floats, places: Floats) -> Floats:
    low = np.minimum(places.astype(np.intp), NODES - 2)
    body, share = np.arange(len(midlines))[:, None], (places - low)[..., None]
    return np.asarray(midlines[body, low] * (1 - share) + midlines[body, low + 1] * share)
