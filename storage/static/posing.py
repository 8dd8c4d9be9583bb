"""A sensor's image in another pose: (offset, lamp, shift along y, along x)."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gapless.jit import inlined, kernel
from gapless.storage.cells import Floats

HOT_CONTRAST = 4.0
HOT_SIGMAS = 8.0


@inlined
def cubic(shift: float) -> tuple[int, Floats]:
    """The first of four taps and their Catmull-Rom weights, which sample at x − shift."""
    whole = math.floor(-shift)
    t, weights = -shift - whole, np.empty(4, np.float32)
    weights[0] = ((2 - t) * t - 1) * t / 2
    weights[1] = ((3 * t - 5) * t * t + 2) / 2
    weights[2] = ((4 - 3 * t) * t + 1) * t / 2
    weights[3] = (t - 1) * t * t / 2
    return whole - 1, weights


@kernel
def pose_row(image: Floats, pose: Floats, y: int, padded: Floats, out: Floats) -> None:
    height, width = image.shape
    (top, down), (left, across) = cubic(pose[2]), cubic(pose[3])
    left, margin = min(max(left, -width), width - 3), width
    a, b = image[min(max(y + top, 0), height - 1)], image[min(max(y + top + 1, 0), height - 1)]
    c = image[min(max(y + top + 2, 0), height - 1)]
    d = image[min(max(y + top + 3, 0), height - 1)]
    inner, w0, w1, w2, w3 = padded[margin:], down[0], down[1], down[2], down[3]
    for x in range(width):
        inner[x] = w0 * a[x] + w1 * b[x] + w2 * c[x] + w3 * d[x]
    padded[margin + min(left, 0) : margin] = inner[0]
    inner[width : width + max(left + 3, 0)] = inner[width - 1]
    a, b = padded[margin + left :], padded[margin + left + 1 :]
    c, d = padded[margin + left + 2 :], padded[margin + left + 3 :]
    offset, lamp = pose[0], pose[1]
    w0, w1, w2, w3 = lamp * across[0], lamp * across[1], lamp * across[2], lamp * across[3]
    for x in range(width):
        out[x] = offset + w0 * a[x] + w1 * b[x] + w2 * c[x] + w3 * d[x]


@kernel
def in_pose(image: Floats, pose: Floats) -> Floats:
    """offset + lamp · image(r − shift)."""
    padded, out = np.empty(3 * image.shape[1], np.float32), np.empty(image.shape, np.float32)
    for y in range(len(out)):
        pose_row(image, pose, y, padded, out[y])
    return out


def undone(pose: Floats) -> Floats:
    offset, lamp, y, x = pose
    return np.array([-offset / lamp, 1 / lamp, -y, -x], np.float32)


@kernel
def without_hot_pixels(pixels: NDArray[Any], floor: float, noise: float) -> Floats:
    """They stay where they are when the chip moves, so an image must lose them before it does.

    A pixel is hot if it is `HOT_CONTRAST` times as far above the floor as its brightest neighbour,
    and `HOT_SIGMAS` of the noise more.
    """
    image, least = pixels.astype(np.float32), floor + HOT_SIGMAS * noise
    for y in range(1, image.shape[0] - 1):
        for x in range(1, image.shape[1] - 1):
            if image[y, x] > least + HOT_CONTRAST * max(image[y - 1, x] - floor, 0):
                around = image[y - 1, x], image[y + 1, x], image[y, x - 1], image[y, x + 1]
                if image[y, x] > least + HOT_CONTRAST * max(max(around) - floor, 0):
                    image[y, x] = max(sum(around) / 4, floor)
    return image
