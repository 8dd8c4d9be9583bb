"""The geometry of midlines: arrays shaped (..., NODES, 2) of evenly spaced (y, x) points."""

import math

import numpy as np
from numpy.typing import NDArray

from gapless.jit import kernel

Floats = NDArray[np.float64]

NODES = 25
_TOUCH = 0.09  # of the length, which is a little over a width


def norm(vectors: Floats) -> Floats:
    return np.asarray(np.sqrt(vectors[..., 0] ** 2 + vectors[..., 1] ** 2))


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


def touches_itself(midlines: Floats) -> NDArray[np.bool_]:
    """Whether an end of each body (n, NODES, 2) lies against its far half."""
    half = NODES // 2 - 2
    gaps = [
        norm(line[:, half:] - line[:, :1]).min(axis=1) for line in (midlines, midlines[:, ::-1])
    ]
    return np.asarray(np.minimum(*gaps) < _TOUCH * lengths(midlines))


def opposed(first: Floats, second: Floats) -> NDArray[np.bool_]:
    """Whether midlines are more alike, wherever they lie, when one of them is reversed."""
    return np.asarray(np.einsum("...ij,...ij", first - first[..., ::-1, :], second) < 0)


def turned_round(midlines: Floats) -> NDArray[np.bool_]:
    """Which of one body's successive midlines run the other way than its first."""
    return np.asarray(np.append(0, np.cumsum(opposed(midlines[:-1], midlines[1:]))) % 2 == 1)


def facing(midline: Floats, like: Floats) -> Floats:
    """The midline, or its reverse if that is more like another."""
    return midline[::-1] if opposed(midline, like) else midline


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
    distances = lengths(before) / (NODES - 1)
    _spacings_to_slides(np.ascontiguousarray(before), np.ascontiguousarray(after), distances)
    return distances


@kernel
def _spacings_to_slides(before: Floats, after: Floats, values: Floats) -> None:
    for k in range(len(values)):
        spacing, distance = max(values[k], 1e-9), 0.0
        for _ in range(3):  # a long slide is an arc, of which one projection sees only the chord
            total = count = 0.0
            for node in range(NODES):
                place = node - distance / spacing
                if 0 <= place <= NODES - 1:
                    low, ahead, behind = min(int(place), NODES - 2), max(node - 1, 0), node + 1
                    behind, along, square = min(behind, NODES - 1), 0.0, 1e-18
                    for axis in range(2):
                        old = before[k, low, axis]
                        old += (place - low) * (before[k, low + 1, axis] - old)
                        forwards = after[k, ahead, axis] - after[k, behind, axis]
                        along += (after[k, node, axis] - old) * forwards
                        square += forwards**2
                    total, count = total + along / math.sqrt(square), count + 1
            distance += total / max(count, 1.0)
        values[k] = distance


def _at(midlines: Floats, places: Floats) -> Floats:
    low = np.minimum(places.astype(np.intp), NODES - 2)
    body, share = np.arange(len(midlines))[:, None], (places - low)[..., None]
    return np.asarray(midlines[body, low] * (1 - share) + midlines[body, low + 1] * share)
