"""A guess at one more body in the light that others leave unexplained."""

import math

import numpy as np
from scipy import ndimage

from gapless.jit import kernel
from gapless.tracking.curves import NODES, Floats, lengths, resampled
from gapless.tracking.detection.midline import distances_inside, value_at
from gapless.tracking.linking.body import Blurred, Body

_TAPER = np.sin(np.linspace(0.1, np.pi - 0.1, NODES)) ** 0.7
_TURNS = np.linspace(-0.6, 0.6, 9)  # radians a step
_TURN_COST = 0.75  # for each radian squared, in heights of a ridge
_LIT = 0.35  # of a ridge's height
_SHORTEST, _LONGEST = 0.4, 1.3  # whole lengths


def next_body(picture: Blurred, residual: Floats, length_um: float, width_um: float) -> Body | None:
    """The best of the ridges that start at a free tip and go straight on at crossings."""
    left = np.clip(residual / picture.ridge, 0, 1)
    passable = np.maximum(left, _LIT * picture.image / picture.ridge)
    whole = length_um / picture.blur_um
    walks = [_walk(left, passable, *tip, whole) for tip in _tips(left, _SHORTEST * whole)]
    _, path = max(walks, key=lambda walk: walk[0], default=(0, np.empty((0, 2))))
    if len(path) < max(_SHORTEST * whole, 3):
        return None
    midline_um = picture.to_um(resampled(path))
    body = Body(midline_um, _TAPER, float(lengths(midline_um)), width_um * _TAPER)
    drawn = picture.draw(body)
    gain = max(float((residual * drawn).sum() / (drawn**2).sum()), 1e-9)
    return Body(midline_um, gain * _TAPER, body.length_um, body.widths_um)


def _tips(left: Floats, least: float) -> list[tuple[float, float, float]]:
    """(y, x) of each end of the lit ridges, and the heading that leads inwards from it."""
    labels, _ = ndimage.label(np.pad(left[1:-1, 1:-1] > _LIT, 1), np.ones((3, 3)))
    tips = []
    for label in np.flatnonzero(np.bincount(labels.ravel())[1:] > least) + 1:
        mask = labels == label
        first = int(distances_inside(mask, int(mask.argmax())).argmax())
        far = distances_inside(mask, first).reshape(mask.shape)
        ends = np.flatnonzero((far > 0) & (far == ndimage.maximum_filter(far, 5)))
        for end in (first, *ends.tolist()):
            way = distances_inside(mask, end).reshape(mask.shape)
            near, farther = (np.argwhere((way >= 0) & (way < k)).mean(axis=0) for k in (2, 6))
            tips.append((near[0], near[1], math.atan2(*(farther - near))))
    return tips


@kernel
def _walk(
    left: Floats, passable: Floats, y: float, x: float, heading: float, whole: float
) -> tuple[float, Floats]:
    """Follow a ridge a pixel at a time, and end where a body most likely does. Gives its merit."""
    path = np.zeros((int(_LONGEST * whole) + 1, 2))
    total, best_merit, best_stop = 0.0, -1e9, 0
    for step in range(len(path)):
        path[step, 0], path[step, 1] = y, x
        best, turn, highest = -1e9, 0.0, 0.0
        for each in _TURNS:
            down, right = math.sin(heading + each), math.cos(heading + each)
            height = 0.0
            for ahead in range(1, 4):
                height += value_at(passable, y + ahead * down, x + ahead * right)
            if height - _TURN_COST * each**2 > best:
                best, turn, highest = height - _TURN_COST * each**2, each, height / 3
        here = value_at(left, y, x)
        for earlier in range(step - 6):  # light that it has passed is explained
            if (path[earlier, 0] - y) ** 2 + (path[earlier, 1] - x) ** 2 < 2:
                here = 0.0
        total += (here - _LIT - 2 * turn**2) / whole
        # A body ends where the ridge falls, near the length that the others have.
        merit = total + 0.3 * (1 - highest) - 4 * max((step + 1) / whole - 1, 0) ** 2
        if merit > best_merit:
            best_merit, best_stop = merit, step + 1
        if highest < 0.15:
            break
        heading += turn
        y, x = y + math.sin(heading), x + math.cos(heading)
    return best_merit, path[:best_stop]
