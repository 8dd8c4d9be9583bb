"""One sensor's image without all that is not the specimen's light."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from gapless.jit import kernel
from gapless.storage.saturation import piled_ceilings
from gapless.storage.static.learning import black_level
from gapless.storage.static.posing import in_pose, without_hot_pixels

_Floats = NDArray[np.float32]

_DARK_REACH = 2.0
_FEW_PX = 30  # a line with fewer dark pixels cannot show its own black level
_SAMPLED_LINES, _STRETCH_PX = 48, 24
_QUIET_BENDS = 4.3  # that quartile for white noise of variance 1


def own_light(
    pixels: NDArray[Any], static: _Floats | None, pose: _Floats | None, factor: int
) -> tuple[_Floats, float]:
    """Binned, less the background, hot pixels and each line's black level; and the raw noise."""
    noise = _noise(pixels[:: max(len(pixels) // _SAMPLED_LINES, 1)])
    image = without_hot_pixels(pixels, black_level(pixels), max(noise, 0.5))
    if static is not None:
        static = without_hot_pixels(static, black_level(static), max(noise, 0.5))
        # What a drift left of a chip's pillars would match itself all over the array.
        image -= static if pose is None else in_pose(static, pose)
    for _ in range(factor.bit_length() - 1):
        image = halved(image)
    smooth = halved(halved(image))
    black, reach = _black_level(smooth)
    image -= black
    _level_lines(image, ndimage.maximum_filter(smooth, 3) < black + _DARK_REACH * reach)
    return image, noise


def clipped(pixels: NDArray[Any]) -> _Floats | None:
    """1 where it saturates, lone hot pixels aside; or None if it does nowhere."""
    if (ceiling := piled_ceilings(pixels.reshape(1, -1))[0]) == np.inf:
        return None
    full = pixels >= ceiling
    full[1:] &= full[:-1]
    return np.asarray(full, np.float32)


@kernel
def halved(image: _Floats) -> _Floats:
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


def _noise(lines: NDArray[Any]) -> float:
    """From the finest detail in the quieter stretches, where the specimen has little."""
    bends = np.diff(lines.astype(np.float32), 2, axis=1).ravel()
    stretches = bends[: len(bends) // _STRETCH_PX * _STRETCH_PX].reshape(-1, _STRETCH_PX)
    return float(np.sqrt(np.quantile(np.square(stretches).mean(axis=1), 0.25) / _QUIET_BENDS))


def _black_level(image: _Floats) -> tuple[np.float32, np.float32]:
    """The lowest strong peak among the values, and twice its standard deviation."""
    values = np.sort(image, axis=None)
    run = len(values) // 20 + 1
    widths = values[run:] - values[:-run]
    level = values[np.argmax(widths <= 2 * widths.min()) + run // 2]
    reach = level - values[run // 10]
    for _ in range(4):
        middle = min(
            np.searchsorted(values, (level - reach, level + reach)).sum() // 2, len(values) - 1
        )
        level = values[middle]
        reach = max(reach, 2 * (level - values[int(middle * 0.317)]))
    return level, reach


@kernel
def _level_lines(image: _Floats, dark: NDArray[np.bool_]) -> None:
    """Take from each row, then each column, its mean where `dark`, which is binned by 4, is set."""
    height, width = image.shape
    sums, counts = np.zeros(width, np.float32), np.full(width, _FEW_PX, np.float32)
    used = np.zeros(width, np.float32)
    for y in range(height):
        if y % 4 == 0 and y // 4 < len(dark):
            for x in range(4 * dark.shape[1]):
                used[x] = dark[y // 4, x // 4]
        row, total, count = image[y], np.float32(0), np.float32(_FEW_PX)
        for x in range(width):
            total, count = total + used[x] * row[x], count + used[x]
        for x in range(width):
            row[x] -= total / count
            sums[x], counts[x] = sums[x] + used[x] * row[x], counts[x] + used[x]
    image -= sums / counts
