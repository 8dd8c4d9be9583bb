"""Small patches of a background that can show where it lies and how bright it is.

Each patch is summed up by three *probes*: its smoothed image, and that image's slopes along y
and x. Being smooth, they hardly respond to noise or to a sensor's fixed pattern, which stays behind
when the chip moves. They ignore any offset or ramp, and stripes along rows and columns.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from gapless.recon.background.blocks import Floats, noise_variances

PATCH_PX = 16
REACH_PX = 6
"""The largest drift along y or x that is looked for."""

_RIM_PX = 3  # round a patch, for smoothing and interpolating it
_SMOOTHING_PX = 1.2
_CANDIDATES = 1536
_MOST = 512
_ABOVE_NOISE = 8  # in variance; smoothed noise reaches this in fewer than one patch in a million
_ABOVE_STRIPES = 25  # in variance; a straight wall, where a sensor's stripes are not
_LEAST_VARIANCE = 0.01  # counts²: a background without noise still meets frames that have some


@dataclass(frozen=True, eq=False)
class Landmarks:
    """The patches, in scattered order."""

    corners: NDArray[np.int64]
    """Each one's (row, column, y, x) in a frame."""
    probes: Floats
    """(patch, probe, y, x). A patch's probes are orthogonal."""
    responses: NDArray[np.float64]
    """(patch, probe, 5, 5): each probe's sum over the background read -2 to 2 pixels away."""
    coverage: float
    """The share of the background that has structure."""


def find_landmarks(counts: NDArray[Any]) -> Landmarks:
    """Choose patches with structure from counts shaped (row, column, y, x)."""
    corners, size = _scatter(counts.shape), PATCH_PX + 2 * _RIM_PX
    if not len(corners):
        return Landmarks(corners, np.empty((0, 3, 0, 0), np.float32), np.empty((0, 3, 5, 5)), 0.0)
    windows = sliding_window_view(counts, (size, size), axis=(2, 3))
    patches = windows[*(corners - (0, 0, _RIM_PX, _RIM_PX)).T].astype(np.float32)
    usable = ~_saturated(patches)
    patches -= patches.mean(axis=(1, 2), keepdims=True)

    offsets = np.arange(size) - _RIM_PX - np.arange(PATCH_PX)[:, None]
    smooth = np.exp(-0.5 * (offsets / _SMOOTHING_PX) ** 2) * (np.abs(offsets) <= _RIM_PX)
    smooth = (smooth / smooth.sum(axis=1, keepdims=True)).astype(np.float32)
    slope = (smooth * offsets).astype(np.float32)
    left, right = _stripe_filters(patches)
    images = _levelled(left @ (smooth @ patches @ smooth.T) @ right)
    variances = (images**2).mean(axis=(1, 2))

    # A hot pixel raises this far enough to rule its patch out, unless the structure outweighs it.
    noise = noise_variances(patches)
    noise = np.maximum(noise, max(float(np.median(noise)), _LEAST_VARIANCE))
    usable &= variances > _ABOVE_NOISE * noise * (smooth[0] ** 2).sum() ** 2
    # The weakest tell little, but the very strongest may be animals.
    ordered = np.sort(variances[usable])
    weakest = ordered[min(len(ordered) // 3, max(len(ordered) - _MOST, 0)) :].min(initial=np.inf)
    chosen = np.flatnonzero(usable & (variances >= weakest))[:_MOST]

    patches, left, right = patches[chosen], left[chosen], right[chosen]
    slopes = [left @ (y @ patches @ x.T) @ right for y, x in ((slope, smooth), (smooth, slope))]
    # Without the nearest pixels, a probe shares no noise with what it is summed over.
    core = smooth * (np.abs(offsets) <= 1)
    hollow = left @ (smooth @ patches @ smooth.T - core @ patches @ core.T) @ right
    probes = _orthonormal(np.stack([_levelled(each) for each in (hollow, *slopes)], axis=1))
    if len(chosen):  # a few bright patches, which may be animals, must not outvote the rest
        probes /= np.sqrt(1 + variances[chosen] / np.median(variances[chosen]))[:, None, None, None]
    around = patches[:, _RIM_PX - 2 : 2 - _RIM_PX, _RIM_PX - 2 : 2 - _RIM_PX]
    moved = sliding_window_view(around, (PATCH_PX, PATCH_PX), axis=(1, 2))
    responses = probes.reshape(-1, 3, PATCH_PX**2) @ moved.reshape(-1, 25, PATCH_PX**2).swapaxes(
        1, 2
    )
    responses = responses.reshape(-1, 3, 5, 5).astype(np.float64)
    return Landmarks(corners[chosen], probes, responses, float(usable.mean()))


def _scatter(shape: tuple[int, ...]) -> NDArray[np.int64]:
    """Corners of patches that do not overlap, and stay on their sensor however they drift."""
    lattice = [*shape[:2], *(max((length - 2 * REACH_PX) // PATCH_PX, 0) for length in shape[2:])]
    count = int(np.prod(lattice))
    if not count:
        return np.empty((0, 4), np.int64)
    cells = np.random.default_rng(0).choice(count, min(count, _CANDIDATES), replace=False)
    corners = np.column_stack(np.unravel_index(cells, lattice)).astype(np.int64)
    corners[:, 2:] = corners[:, 2:] * PATCH_PX + REACH_PX
    return corners


def _saturated(patches: Floats) -> NDArray[np.bool_]:
    """Patches with a plateau at the highest count, which does not follow the lamp."""
    highest = patches.max()
    return np.asarray((highest > 250) & ((patches > 0.995 * highest).sum(axis=(1, 2)) > 3))


def _stripe_filters(patches: Floats) -> tuple[Floats, Floats]:
    """For each patch, matrices L and R such that L · image · R is free of stripes.

    Where a patch has a wall along an axis, they keep what looks like that axis's stripes.
    """
    keep_all = np.eye(PATCH_PX, dtype=np.float32)
    centring = keep_all - np.float32(1 / PATCH_PX)
    filters = []
    for axis in (1, 2):
        profiles = patches.mean(axis=axis)
        stripes = np.median((np.diff(profiles, 4) ** 2).mean(axis=1)) / 70
        curved = (np.diff(profiles[:, ::3], 2) ** 2).mean(axis=1) / 6
        wall = curved > _ABOVE_STRIPES * max(stripes, _LEAST_VARIANCE)
        filters.append(np.where(wall[:, None, None], keep_all, centring))
    return filters[0], filters[1]


def _levelled(images: Floats) -> Floats:
    """Each less the plane that fits it best."""
    y, x = np.indices((PATCH_PX, PATCH_PX)).reshape(2, -1) - (PATCH_PX - 1) / 2
    planes = np.stack([np.ones_like(y), y, x]).astype(np.float32)
    planes /= np.linalg.norm(planes, axis=1, keepdims=True)
    flat = images.reshape(-1, PATCH_PX**2)
    return np.asarray(flat - flat @ planes.T @ planes).reshape(images.shape)


def _orthonormal(probes: Floats) -> Floats:
    flat = probes.reshape(-1, 3, PATCH_PX**2).astype(np.float64)
    products = flat @ flat.swapaxes(1, 2)
    # Along a straight edge one slope is nothing, and must not be blown up.
    products += 1e-3 * np.trace(products, axis1=1, axis2=2)[:, None, None] * np.eye(3)
    flat = np.linalg.inv(np.linalg.cholesky(products)) @ flat
    return np.asarray(flat.reshape(probes.shape), np.float32)
