"""The part of a sensor's static image that cannot be an animal's.

A chip's pillars form a lattice, and a sum of shifted lattices is one lattice. So each place is
predicted by the places that lie whole periods away. Near the chip's edge some of those lack a copy,
and some hold an animal, so the ones that look most alike count most.
"""

import itertools

import numpy as np
from numpy.typing import NDArray
from scipy import fft, ndimage

from gapless.storage.cells import CELL_AREA, CELL_PX, Floats, cell_sums, counts_of
from gapless.storage.static.landmarks import commonest
from gapless.storage.static.learning import blend
from gapless.storage.static.posing import in_pose

_Shifts = NDArray[np.float64]

_PERIODS = 20  # the nearest, of which the best are chosen
_LEAST_CORRELATION = 0.15
_SURROUNDINGS_CELLS = 13  # wider than an animal


def haze(image: Floats, least: float) -> Floats:
    """The light that varies too slowly to be any object's. Noise lowers it by under `least`."""
    means = ndimage.uniform_filter(cell_sums(image) / CELL_AREA, 3)
    floor = ndimage.uniform_filter(ndimage.grey_opening(means, 4 * _SURROUNDINGS_CELLS), 25)
    floor += np.float32(min(commonest((means - floor)[::4, ::4].flatten())[0], least))
    return np.asarray(floor.repeat(CELL_PX, 0).repeat(CELL_PX, 1)[: len(image), : image.shape[1]])


def repeated(image: Floats) -> Floats | None:
    """The light that repeats along two directions, with the black level. None if none does."""
    if not len(periods := _periods(image)):
        return None
    shape = counts_of(image.shape, CELL_PX)
    others = [in_pose(image, np.array([0, 1, *period], np.float32)) for period in periods]
    # At a corner of the chip no place is alike, but three that span a rectangle with this one are.
    level, upright = (np.argsort(np.abs(periods) @ way) for way in ((9, 1), (1, 9)))
    for one, other in itertools.product(level[:2], upright[:2]):
        periods = np.vstack([periods, periods[one] + periods[other]])
        opposite = in_pose(image, np.array([0, 1, *periods[-1]], np.float32))
        others.append(others[one] + others[other] - opposite)
    misfits, own = np.full((len(periods), *shape), np.inf, np.float32), cell_sums(image)
    for misfit, other, period in zip(misfits, others, periods, strict=True):
        cells = np.sign(period) * np.ceil((np.abs(period) + 1) / CELL_PX)
        ends = zip(cells.astype(int), shape, strict=True)
        box = tuple(slice(max(step, 0), length + min(step, 0)) for step, length in ends)
        if (np.abs(cells) >= shape).any():
            continue
        excess = (cell_sums(other) - own)[box] / CELL_AREA
        # Fine detail tells the pillars of a missing copy from an animal's smooth light.
        errors = ndimage.laplace(excess) ** 2 + 4 * np.maximum(excess, 0) ** 2
        misfit[box] = ndimage.uniform_filter(errors, _SURROUNDINGS_CELLS)
    best, total, mean = misfits.min(axis=0), np.zeros(shape, np.float32), image.copy()
    usual = np.quantile(best[np.isfinite(best)], 0.25) + np.float32(1e-6)
    for misfit, other in zip(misfits, others, strict=True):
        weight = np.exp((np.minimum(best, 1e30) - misfit) / usual)
        total += weight
        blend(mean, other, weight / np.maximum(total, np.float32(1e-30)))
    return mean


def _periods(image: Floats) -> _Shifts:
    """Sharp peaks of the autocorrelation, nearest first, if they form a lattice."""
    height, width = np.array(image.shape) // 2
    half = image[: 2 * height, : 2 * width]
    half = half[::2, ::2] + half[::2, 1::2] + half[1::2, ::2] + half[1::2, 1::2]
    detail = ndimage.gaussian_filter(half, 0.7) - ndimage.uniform_filter(half, 5)
    bound = np.quantile(np.abs(detail[::4, ::4]), 0.99)  # lest a few bright things decide
    reach = np.array([height, width]) * 2 // 3
    size = [fft.next_fast_len(length, real=True) for length in reach + half.shape]
    sums = fft.irfft2(np.abs(fft.rfft2(np.clip(detail, -bound, bound), size)) ** 2, size)
    y, x = (np.arange(-length, length + 1) for length in reach)
    overlaps = np.outer(1 - np.abs(y) / height, 1 - np.abs(x) / width)
    matches = sums[np.ix_(y, x)] / max(sums[0, 0], 1e-9) / overlaps
    places = np.argwhere(matches[4:-4, 4:-4] > _LEAST_CORRELATION) + 4
    around = np.lib.stride_tricks.sliding_window_view(matches, (min(9, *matches.shape),) * 2)
    windows = around[*(places - 4).T]
    if not len(windows):
        return np.empty((0, 2))
    peaks, rims = windows[:, 4, 4], windows.copy()
    rims[:, 1:-1, 1:-1] = 0
    # Parallel lines give ridges, and may be a ruling that is to be seen.
    sharp = (peaks == windows.max(axis=(1, 2))) & (rims.max(axis=(1, 2)) < 0.7 * peaks)
    sharp &= (places != reach).any(axis=1)
    sharp &= peaks > 0.5 * peaks[sharp].max(initial=0)
    profiles = np.stack([windows[sharp, 3:6, 4], windows[sharp, 4, 3:6]], axis=1)
    before, top, after = np.moveaxis(np.log(np.maximum(profiles, 1e-3)), -1, 0)
    fractions = (after - before) / np.maximum(4 * top - 2 * (before + after), 1e-9)
    shifts = places[sharp] - reach + fractions
    shifts = shifts[np.argsort(np.hypot(*shifts.T), kind="stable")]
    # The copies of one animal match each other too, but do not fill a lattice.
    areas = np.abs(shifts[:, 0] * shifts[:1, 1] - shifts[:, 1] * shifts[:1, 0])
    across = shifts[areas > (shifts[:1] ** 2).sum() / 4]
    if not len(across):
        return np.empty((0, 2))
    due = (np.indices((5, 5)).reshape(2, -1).T - 2) @ np.array([shifts[0], across[0]])
    due = due[(np.abs(due) < reach - 4).all(axis=1) & due.any(axis=1)]
    found = np.abs(due[:, None] - shifts).max(axis=2).min(axis=1) < 1.5
    return np.asarray(2 * shifts[: _PERIODS if found.sum() >= max(0.8 * len(due), 8) else 0])
