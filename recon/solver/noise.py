"""The noise and the black level of each sensor, from one frame alone."""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gapless.jit import kernel, prefetch
from gapless.recon.trust import DENSE_SHARE
from gapless.storage.cells import Floats

LIT = 5.5
"""In standard deviations of a dark pixel: noise does not reach this in a million pixels."""
FAR_MORE = 2.5
"""Working sensors differ in gain and in noise by less than this factor."""
BINNED_NOISE = 1 / 12
"""What binning to coarse pixels leaves of white noise."""

_PATCH = 6
_PATCHES = 1536  # sampled from each frame to measure its noise
_ROUNDING_NOISE = 12**-0.5


class _Patches(NamedTuple):
    """Small patches scattered over each sensor; each array is (row, column, patch)."""

    means: Floats
    variances: Floats
    """The noise's, from the finest detail, which optics hardly pass."""


class Noise(NamedTuple):
    """What patches of a frame show."""

    patches: _Patches
    floors: Floats
    """(row, column): the rough black levels."""
    sigma: float
    """The standard deviation of a dark pixel, in counts."""
    excess: Floats
    """(row, column): how many times that a sensor has, if it is clearly noisier; else 1."""

    @classmethod
    def of(cls, pixels: NDArray[Any], missing: NDArray[np.bool_]) -> "Noise":
        patches = _patches(pixels)
        excess = _noisiness(pixels, patches, missing)
        return cls(patches, *_dark_patches(patches, missing | (excess > FAR_MORE)), excess)


@lru_cache(maxsize=4)
def _patch_corners(shape: tuple[int, ...]) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
    rng, count = np.random.default_rng(0), max(_PATCHES // (shape[0] * shape[1]), 16)
    return rng.integers(shape[2] - _PATCH, size=count), rng.integers(shape[3] - _PATCH, size=count)


def _patches(pixels: NDArray[Any]) -> _Patches:
    pixels = np.ascontiguousarray(pixels).view()
    pixels.flags.writeable = False  # or numba would compile for both kinds
    return _Patches(*_summarise(pixels, *_patch_corners(pixels.shape)))


@kernel
def _summarise(pixels: NDArray[Any], tops: NDArray[np.int64], lefts: NDArray[np.int64]) -> Floats:
    rows, columns, height, width = pixels.shape
    found = np.empty((2, rows, columns, len(tops)), np.float32)
    patch = np.empty((_PATCH, _PATCH), np.float32)
    for row, column in np.ndindex(rows, columns):
        for index in range(len(tops)):
            ahead = ((row * columns + column + 1) * height + tops[index]) * width + lefts[index]
            total, energy = np.float64(0), 0.0
            for y in range(_PATCH):
                prefetch(pixels, ahead + y * width)  # the next sensor's
                for x in range(_PATCH):
                    value = np.float32(pixels[row, column, tops[index] + y, lefts[index] + x])
                    patch[y, x] = value
                    total += value
                for x in range(_PATCH - 2):
                    patch[y, x] += patch[y, x + 2] - 2 * patch[y, x + 1]
            for y in range(_PATCH - 2):
                for x in range(_PATCH - 2):
                    energy += (patch[y, x] - 2 * patch[y + 1, x] + patch[y + 2, x]) ** 2
            found[0, row, column, index] = total / _PATCH**2
            found[1, row, column, index] = energy / (36 * (_PATCH - 2) ** 2)
    return found


def _noisiness(pixels: NDArray[Any], patches: _Patches, missing: NDArray[np.bool_]) -> Floats:
    """Each sensor's noise in the dark over the others', where that is clearly more, and else 1."""
    noisiness = np.ones(missing.shape, np.float32)
    rough = np.sort(patches.variances)[..., patches.variances.shape[2] // 4]
    usual = max(_quantile(rough[~missing], 0.49), _ROUNDING_NOISE**2) if not missing.all() else 0
    suspects = (rough > FAR_MORE * usual) & ~missing
    if not suspects.any():
        return noisiness
    others = _Patches(
        *(each[~missing & ~suspects].reshape(1, -1, each.shape[2]) for each in patches)
    )
    for row, column in np.argwhere(suspects):
        own = _patches(pixels[row, column][None, None])
        # Light has noise too, so a sensor that lacks the dark places of the others proves nothing.
        if _unevenness(own) < max(2 * _unevenness(others), 1):
            noisiness[row, column] = _dark_patches(own)[1] / _dark_patches(others)[1]
    return noisiness


def _unevenness(patches: _Patches) -> float:
    """How far the darker part of the typical sensor rises above its floor, in its own noise."""
    floors, noise = _dark_patches(patches)
    return float(np.median(np.quantile(patches.means, 1 - DENSE_SHARE, axis=2) - floors)) / noise


def _dark_patches(
    patches: _Patches, missing: NDArray[np.bool_] | None = None
) -> tuple[Floats, float]:
    """Each sensor's rough black level, and the noise of the patches that are near it."""
    means, variances = patches
    floors = np.sort(means)[..., means.shape[2] // 8]
    usable = np.ones(floors.shape, bool) if missing is None else ~missing
    if not usable.any():
        return floors, _ROUNDING_NOISE
    rough = np.sqrt(_quantile(variances[usable], 0.5))
    dark = variances[usable[..., None] & (means <= floors[..., None] + rough)]
    # A mean is unbiased where a median of so few pixels is not; hot pixels must not sway it.
    typical = dark[dark <= 8 * _quantile(dark, 0.75)]
    return floors, max(float(np.sqrt(typical.mean())), _ROUNDING_NOISE)


def _quantile(values: Floats, share: float) -> float:
    """By nearest rank; NumPy's own takes ten times as long on so few values."""
    return float(np.sort(values, axis=None)[int(share * values.size)])


def black_levels(
    ordered: Floats, missing: NDArray[np.bool_], noise: float, noisiness: Floats
) -> tuple[Floats, float]:
    """The lowest strong peak in each sensor's sorted values, and the spread below those peaks."""
    levels, shares, spreads = lowest_peaks(ordered, noise * noisiness.astype(float))
    black, found = np.where(missing, np.float32(np.nan), levels), ~missing & (shares > 0.03)
    if found.any():
        # A sensor that is lit all over cannot show its own black level.
        black[~found & ~missing] = np.minimum(
            black[~found & ~missing], _quantile(black[found], 0.5)
        )
    return black, noise if missing.all() else max(_quantile(spreads[~missing], 0.5), noise)


@kernel
def lowest_peaks(ordered: Floats, noises: NDArray[np.float64]) -> Floats:
    """Each row's peak, the share of its values in that peak, and their spread below it."""
    count, peaks = ordered.shape[1], np.empty((3, len(ordered)), np.float32)
    for sensor in range(len(ordered)):
        values, noise = ordered[sensor], noises[sensor]
        probes = values[:: max(count // 128, 1)]
        crowds, low, high = np.empty(len(probes), np.int64), 0, 0
        for index, probe in enumerate(probes):  # both ends only rise, so this beats searching
            while low < count and values[low] < probe - 2 * noise:
                low += 1
            while high < count and values[high] < probe + 2 * noise:
                high += 1
            crowds[index] = high - low
        level = probes[np.argmax(crowds >= crowds.max() / 3)]
        for _ in range(4):
            low = np.searchsorted(values, level - 2.5 * noise)
            high = np.searchsorted(values, level + 2.5 * noise)
            middle = min((low + high) // 2, count - 1)
            level = values[middle]
        peaks[0, sensor], peaks[1, sensor] = level, (high - low) / count
        peaks[2, sensor] = level - values[int(middle * 0.317)]
    return peaks
