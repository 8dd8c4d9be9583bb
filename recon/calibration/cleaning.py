"""One sensor's image without all that is not the specimen's light."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from gapless.jit import kernel
from gapless.recon.backends.interface import COARSE
from gapless.recon.solver.noise import BINNED_NOISE, lowest_peaks
from gapless.storage.cells import Floats
from gapless.storage.saturation import piled_ceilings
from gapless.storage.static.learning import black_level
from gapless.storage.static.posing import in_pose, without_hot_pixels

_DARK_SIGMAS = 4.0
_FEW_PX = 30  # a line with fewer dark pixels cannot show its own black level


def own_light(
    pixels: NDArray[Any], noise: float, static: Floats | None, pose: Floats | None, factor: int
) -> Floats:
    """Binned, less the background, hot pixels and each line's black level."""
    image = without_hot_pixels(pixels, black_level(pixels), noise)
    if static is not None:
        static = without_hot_pixels(static, black_level(static), noise)
        # What a drift left of a chip's pillars would match itself all over the array.
        image -= static if pose is None else in_pose(static, pose)
    for _ in range(factor.bit_length() - 1):
        image = halved(image)
    smooth, least = halved(halved(image)), noise * BINNED_NOISE * COARSE / (4 * factor)
    black, _, spread = lowest_peaks(np.sort(smooth.reshape(1, -1)), np.array([least]))[:, 0]
    image -= black
    dark = np.zeros(image.shape, np.float32)
    quiet = ndimage.maximum_filter(smooth, 3) < black + _DARK_SIGMAS * spread
    dark[: 4 * len(quiet), : 4 * quiet.shape[1]] = quiet.repeat(4, axis=0).repeat(4, axis=1)
    image -= (np.einsum("yx,yx->y", image, dark) / (dark.sum(axis=1) + _FEW_PX))[:, None]
    image -= np.einsum("yx,yx->x", image, dark) / (dark.sum(axis=0) + _FEW_PX)
    return image


def clipped(pixels: NDArray[Any]) -> Floats | None:
    """1 where it saturates, lone hot pixels aside; or None if it does nowhere."""
    if (ceiling := piled_ceilings(pixels.reshape(1, -1))[0]) == np.inf:
        return None
    full = pixels >= ceiling
    full[1:] &= full[:-1]
    return np.asarray(full, np.float32)


@kernel
def halved(image: Floats) -> Floats:
    """Through 1 3 3 1, since plain blocks would blur a bead by where it falls in one."""
    height, width = image.shape
    out, line = np.empty((height // 2, width // 2), np.float32), np.empty(width + 2, np.float32)
    three = np.float32(3)
    for y in range(height // 2):
        above, below = image[max(2 * y - 1, 0)], image[min(2 * y + 2, height - 1)]
        for x in range(width):
            line[x + 1] = above[x] + below[x] + three * (image[2 * y, x] + image[2 * y + 1, x])
        line[0], line[-1] = line[1], line[-2]
        for x in range(width // 2):
            inner = line[2 * x + 1] + line[2 * x + 2]
            out[y, x] = (line[2 * x] + line[2 * x + 3] + three * inner) * np.float32(1 / 64)
    return out
