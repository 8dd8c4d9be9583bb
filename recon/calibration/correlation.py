"""Where a small template lies in a slightly larger window, to a fraction of a pixel."""

from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage

from gapless.recon.calibration.images import Floats, Indices, Points

_MODEL_ERROR = 0.03  # even a perfect match differs this much, by sampling and by distortion


@dataclass(frozen=True, eq=False)
class Peaks:
    """The best match in each of n windows."""

    shifts_px: Points
    """From the window's centre, (n, 2)."""
    similarity: Points
    """The normalised correlation; 0 where there is no peak inside the window."""
    information: Points
    """In proportion to the shift's inverse covariance, (n, 2, 2). An edge fixes one direction."""
    centres_px: Points
    """Where the template's structure lies, from its centre. On a turned sensor it matters."""


def find_peaks(templates: Floats, windows: Floats, bounds: Indices) -> Peaks:
    """ρ(s) = Σ w·a·b(s) / √(Σ w·a² · Σ w·b(s)²), for stacks of square images.

    The taper w spans each template's `bounds`, which are shaped (n, axis, start and stop).
    """
    count, size, whole = len(windows), templates.shape[-1], windows.shape[-1]
    span = whole - size + 1
    tapers = _taper(size, bounds[..., :1], bounds[..., 1:])
    tapered = templates * tapers[:, 0, :, None] * tapers[:, 1, None]
    spectrum = fft.rfft2(windows) * fft.rfft2(tapered, (whole, whole)).conj()
    products = fft.irfft(fft.ifft(spectrum, axis=1)[:, :span], whole)[..., :span]
    sliding = np.zeros((2, count, span, whole), np.float32)
    for shift in range(span):
        sliding[:, :, shift, shift : shift + size] = tapers.swapaxes(0, 1)
    energies = sliding[0] @ np.square(windows) @ sliding[1].swapaxes(1, 2) + 1e-12
    own_energy = np.einsum("nyx,nyx->n", tapered, templates) + 1e-12
    similarity = products / np.sqrt(energies * own_energy[:, None, None])

    each = np.arange(count)
    best = np.stack(np.divmod(similarity.reshape(count, span * span).argmax(axis=1), span), axis=1)
    inner = np.clip(best, 1, span - 2)
    around = np.lib.stride_tricks.sliding_window_view(similarity, (3, 3), axis=(1, 2))
    around = around[each, *(inner - 1).T].astype(np.float64)
    offsets, curvature = _summit(
        np.log(np.maximum(around, 0.05 * np.abs(around[:, 1:2, 1:2]) + 1e-9))
    )
    found = (best == inner).all(axis=1) & (np.abs(offsets) < 1.5).all(axis=1)
    peak = np.clip(around[:, 1, 1], 0, 1) * found

    structure, across = tapered * templates, np.arange(size) - (size - 1) / 2
    moments = np.column_stack([structure.sum(axis=2) @ across, structure.sum(axis=1) @ across])
    area = np.diff(bounds).prod(axis=(1, 2)) / size**2
    return Peaks(
        inner + offsets * found[:, None] - (span - 1) / 2,
        peak,
        curvature * (area * peak**2 / (1 - peak + _MODEL_ERROR))[:, None, None],
        moments / own_energy[:, None],
    )


def brightness_ratios(templates: Floats, windows: Floats, shifts_px: Points) -> Points:
    """Each match's brightness over its template's, from shapes so broad that blur spares them."""
    size, reach = templates.shape[-1], (windows.shape[-1] - templates.shape[-1]) // 2
    first = np.clip(np.rint(shifts_px).astype(int) + reach, 0, 2 * reach)
    views = np.lib.stride_tricks.sliding_window_view(windows, (size, size), axis=(1, 2))
    smooth = ndimage.gaussian_filter1d(np.eye(size, dtype=np.float32), size / 27, axis=0)[::2]
    taper = _taper(len(smooth), 0, len(smooth))
    a, b = (smooth @ p @ smooth.T for p in (templates, views[np.arange(len(first)), *first.T]))
    weights = np.outer(taper, taper) / taper.sum() ** 2
    a, b = (p - (p * weights).sum(axis=(1, 2), keepdims=True) for p in (a, b))
    aa, ab, bb = ((weights * p).sum(axis=(1, 2), dtype=np.float64) for p in (a * a, a * b, b * b))
    # Both hold noise and other objects, so neither is regressed on the other.
    return np.where(ab > 0, np.sqrt(bb / np.maximum(aa, 1e-12)), np.nan)


def _taper(size: int, start: Indices | int, stop: Indices | int) -> Floats:
    across = np.clip((np.arange(size) + 0.5 - start) / (stop - start), 0, 1)
    return np.asarray(np.sin(np.pi * across), np.float32)


def _summit(values: Points) -> tuple[Points, Points]:
    """The top of the parabola through (n, 3, 3) values, and its positive definite curvature."""
    along_y, along_x = values[:, :, 1], values[:, 1]
    slope = np.stack([along_y @ (-0.5, 0, 0.5), along_x @ (-0.5, 0, 0.5)], axis=1)
    mixed = (values[:, 0, 2] + values[:, 2, 0] - values[:, 0, 0] - values[:, 2, 2]) / 4
    entries = [along_y @ (-1, 2, -1), mixed, mixed, along_x @ (-1, 2, -1)]
    sizes, axes = np.linalg.eigh(np.stack(entries, axis=1).reshape(-1, 2, 2))
    sizes = np.maximum(sizes, 0.01 * np.abs(sizes[:, 1:]) + 1e-9)
    curvature = axes * sizes[:, None] @ axes.swapaxes(1, 2)
    return np.linalg.solve(curvature, slope[..., None])[..., 0], curvature
