"""A first guess at the bodies in a tangle or a coil, from one image and no history."""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from gapless.tracking.curves import NODES, Floats, lengths, resampled
from gapless.tracking.detection.detection import Blob
from gapless.tracking.detection.midline import distances_inside
from gapless.tracking.linking.body import Body, Canvas

_TAPER = np.sin(np.linspace(0.1, np.pi - 0.1, NODES)) ** 0.7
_TURNS = np.linspace(-0.6, 0.6, 9)  # radians a step
_TURN_COSTS = 0.75 * _TURNS**2
_RAYS = np.outer([1, 2, 3], np.exp(1j * _TURNS))  # where to look, in pixels of the canvas


def untangle(
    blobs: Sequence[Blob], known: Sequence[Body], count: int, length_um: float, width_um: float
) -> list[Body]:
    """Up to `count` more bodies: each starts at a free tip and goes straight on at crossings."""
    canvas = Canvas(blobs, 0.4 * width_um)
    left = canvas.image - sum(canvas.draw(body) for body in known)
    ridge = float((canvas.image**2).sum() / canvas.image.sum())
    bodies = []
    for _ in range(count):
        path = _walk(np.clip(left / ridge, 0, 1), int(length_um / canvas.blur_um))
        if len(path) < 3:
            break
        midline_um = canvas.to_um(resampled(path))
        if (size_um := float(lengths(midline_um))) < length_um / 3:
            break
        drawn = canvas.draw(Body(midline_um, _TAPER, size_um, width_um * _TAPER))
        gain = max(float((left * drawn).sum() / (drawn**2).sum()), 1e-9)
        left = left - gain * drawn
        bodies.append(Body(midline_um, gain * _TAPER, size_um, width_um * _TAPER))
    return bodies


def _walk(image: Floats, most_steps: int) -> Floats:
    """Follow a ridge of height about 1 from its farthest end, a pixel at a time."""
    labels, count = ndimage.label(np.pad(image[1:-1, 1:-1] > 0.35, 1), np.ones((3, 3)))
    if not count:
        return np.empty((0, 2))
    mask = labels == 1 + np.bincount(labels.ravel())[1:].argmax()
    tip = int(distances_inside(mask, int(mask.argmax())).argmax())
    from_tip = distances_inside(mask, tip).reshape(mask.shape)
    near = np.argwhere((from_tip >= 0) & (from_tip < 2)).mean(axis=0)
    farther = np.argwhere((from_tip >= 0) & (from_tip < 6)).mean(axis=0)
    way = farther - near
    heading = np.exp(1j * np.arctan2(way[1], way[0]))  # points are y + ix, so turning multiplies
    path, heights = [complex(*near)], np.empty(_RAYS.shape)
    for _ in range(most_steps):
        ahead = path[-1] + heading * _RAYS
        ndimage.map_coordinates(image, np.array([ahead.real, ahead.imag]), heights, order=1)
        best = (heights.sum(axis=0) - _TURN_COSTS).argmax()
        if heights[:, best].max() < 0.25:
            break
        heading *= _RAYS[0, best]
        path.append(path[-1] + heading)
    return np.column_stack([np.real(path), np.imag(path)])
