"""Whether something covers a pixel is judged on blocks, where noise is eight times lower."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from scipy import ndimage

from gapless.jit import kernel

Floats = NDArray[np.float32]

BLOCK_PX = 8
MOST_ERASED = 0.25
"""The share of the animals' light that a background may take with it."""

_LEAST_NOISE = 0.02  # counts: what rounding to whole counts leaves in a block's mean
_CLEAR_SIGMAS = 4.5  # a low percentile lies about 1.5 σ under the mean, and noise reaches 3 σ over
_FLICKER = 0.03  # static light varies by this share, with the lamp and with its own shot noise
_LINGERING = 0.2  # about the share of the time for which a block is covered
_SURROUNDINGS_BLOCKS = 25  # several animals wide
_SAMPLED_ALONG = 8
_PLAIN_SIGMAS = 10.0
_PARTS = 4  # along each side of a sensor; an animal lies in few of them, and a chip in most
_GONE = 0.1


def block_means(pixels: NDArray[Any]) -> Floats:
    """The mean of each block of one sensor's image. Blocks at the far edges may be smaller."""
    starts = [np.arange(0, length, BLOCK_PX) for length in pixels.shape]
    heights, widths = (
        np.diff(start, append=length) for start, length in zip(starts, pixels.shape, strict=True)
    )
    sums = np.empty((len(heights), len(widths)), np.float32)
    _sum_blocks(np.ascontiguousarray(pixels), sums)
    sums /= np.outer(heights, widths)
    return sums


@kernel
def _sum_blocks(pixels: NDArray[Any], sums: Floats) -> None:
    height, width = pixels.shape
    columns = np.empty(sums.shape[1] * BLOCK_PX, np.float32)
    for block_y in range(len(sums)):
        columns[:] = 0
        for y in range(block_y * BLOCK_PX, min(height, (block_y + 1) * BLOCK_PX)):
            for x in range(width):
                columns[x] += pixels[y, x]
        for block_x in range(sums.shape[1]):
            total = np.float32(0)
            for x in range(BLOCK_PX):
                total += columns[block_x * BLOCK_PX + x]
            sums[block_y, block_x] = total


def blend(mean: Floats, pixels: NDArray[Any], shares: NDArray[np.floating[Any]]) -> None:
    """Move a sensor's running mean towards an image, by a share given for each block."""
    _blend(mean, np.ascontiguousarray(pixels), shares.astype(np.float32).repeat(BLOCK_PX, axis=1))


@kernel
def _blend(mean: Floats, pixels: NDArray[Any], shares: Floats) -> None:
    for y in range(len(mean)):
        row = shares[y // BLOCK_PX]
        for x in range(mean.shape[1]):
            mean[y, x] += row[x] * (np.float32(pixels[y, x]) - mean[y, x])


def block_noise(changes: Floats) -> float:
    """The noise of a block's mean, from changes between frames, of which most are not movement."""
    quartile_sigmas = 0.3186 * 2**0.5  # of the absolute difference of two normal values
    return max(
        float(np.quantile(np.abs(changes[..., ::2, ::2]), 0.25)) / quartile_sigmas, _LEAST_NOISE
    )


def noise_variances(images: Floats) -> Floats:
    """Of square images (..., y, x), from their finest detail, which optics hardly pass."""
    bend = np.diff(np.eye(images.shape[-1], dtype=np.float32), 2, axis=0)
    return np.asarray(((bend @ images @ bend.T) ** 2).mean(axis=(-2, -1)) / 36)


def tolerance(floor: Floats, noise: float) -> Floats:
    """How far above its floor a block may be while nothing covers it."""
    return np.asarray(_CLEAR_SIGMAS * noise + _FLICKER * _above_black(floor), np.float32)


def widened(covered: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """With the neighbouring blocks, which may hold an animal's edge that is too faint to tell."""
    rows = covered.copy()
    rows[..., 1:, :] |= covered[..., :-1, :]
    rows[..., :-1, :] |= covered[..., 1:, :]
    both = rows.copy()
    both[..., 1:] |= rows[..., :-1]
    both[..., :-1] |= rows[..., 1:]
    return both


def image_noise(pixels: NDArray[Any]) -> float:
    """The noise of a block's mean, from the finest detail in some blocks of one sensor's image."""
    windows = sliding_window_view(pixels, (min(BLOCK_PX, *pixels.shape),) * 2)
    down, across = (max(length // _SAMPLED_ALONG, 1) for length in pixels.shape)
    variance = np.median(noise_variances(windows[::down, ::across].astype(np.float32)))
    return max(float(np.sqrt(variance)) / BLOCK_PX, _LEAST_NOISE)


def plainly_lit(means: Floats, noise: float) -> NDArray[np.bool_]:
    return _above_black(means) > _PLAIN_SIGMAS * noise


def is_spread(lit: NDArray[np.bool_]) -> bool:
    """Whether some blocks lie all over their sensor, as a chip's do and an animal's do not."""
    y, x = np.nonzero(lit)
    parts = y * _PARTS // lit.shape[0] * _PARTS + x * _PARTS // lit.shape[1]
    return bool(np.count_nonzero(np.bincount(parts)) > _PARTS**2 / 2)


def has_gone_dark(lit: NDArray[np.bool_], static: NDArray[np.bool_]) -> bool:
    """Whether a sensor that saw a chip in the `static` blocks no longer does, as under a cap."""
    return bool((lit & static).sum() < _GONE * static.sum()) and is_spread(static)


def _above_black(floor: Floats) -> Floats:
    return np.asarray(np.maximum(floor - np.float32(np.quantile(floor[::2, ::2], 0.05)), 0))


@dataclass(frozen=True)
class Balance:
    """What subtracting a background would remove, in block counts per frame."""

    moving: float = 0.0
    """The light of everything that moves."""
    erased: float = 0.0
    """The part of it that lies in the background, because some blocks were never uncovered."""
    static: float = 0.0
    """The light of everything else."""

    @classmethod
    def weigh(cls, floor: Floats, mean: Floats, peak: Floats, noise: float) -> Self:
        """From one sensor's lowest, mean and highest block values over time."""
        if min(floor.shape) > 6:  # a drifting chip brings things into view along the edges
            floor, mean, peak = (each[1:-2, 1:-2] for each in (floor, mean, peak))
        light = _above_black(floor)
        visited = peak - floor > 2 * tolerance(floor, noise)
        # Only where animals lingered can the floor hold them. Once they have left, such a block
        # is no brighter than the quiet ones around it or, if there are none, than all of those.
        lingered = visited & (mean - floor - 2 * noise > _LINGERING * (peak - floor))
        quiet = np.where(widened(lingered), np.float32(0.02), np.float32(1))
        around = ndimage.uniform_filter(light * quiet, _SURROUNDINGS_BLOCKS)
        around /= ndimage.uniform_filter(quiet, _SURROUNDINGS_BLOCKS)
        erased = float((light - around)[lingered].sum())
        moving = float((mean - floor)[visited].sum()) + max(erased, 0)
        return cls(moving, erased, float(light[light > _CLEAR_SIGMAS * noise].sum()) - erased)

    def __add__(self, other: "Balance") -> "Balance":
        return Balance(
            self.moving + other.moving, self.erased + other.erased, self.static + other.static
        )

    @property
    def erased_share(self) -> float:
        return min(max(self.erased / self.moving, 0), 1) if self.moving > 0 else 0.0

    @property
    def static_share(self) -> float:
        return self.static / (self.static + max(self.moving, 0)) if self.static > 0 else 0.0

    @property
    def too_soon(self) -> bool:
        """Whether subtracting would take much of the animals, or more of them than of the rest."""
        if self.moving < 0.01 * self.static:  # a flickering speck must not decide for the field
            return False
        return self.erased_share > MOST_ERASED or (
            self.erased_share > 0.01 and self.erased > self.static
        )
