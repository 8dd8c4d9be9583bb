"""Sharpness through focus, and the surface on which it is best."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import signal

_Floats = NDArray[np.float64]

_BLOCK_PX = 16
_PEAK_PROMINENCE = 0.05  # of the highest: smaller bumps are noise
_SECOND_FOCUS_HEIGHT = 0.4


def sharpness(pixels: NDArray[np.float32]) -> tuple[float, float]:
    """The mean square gradient, in (counts / pixel)², and its median over small blocks.

    Where a target covers less than half of the picture, the second is what noise alone gives.
    """
    corner = pixels[:-1, :-1]
    squares = (pixels[1:, :-1] - corner) ** 2 + (pixels[:-1, 1:] - corner) ** 2
    block = min(_BLOCK_PX, *squares.shape)
    rows, columns = len(squares) // block, squares.shape[1] // block
    blocks = squares[: rows * block, : columns * block].reshape(rows, block, -1).mean(axis=1)
    return float(squares.mean()), float(
        np.median(blocks.reshape(rows, columns, block).mean(axis=2))
    )


@dataclass(frozen=True)
class Focus:
    """In µm along the stack. A figure is NaN if the stack does not reach far enough to give it."""

    best_um: float = math.nan
    depth_um: float = math.nan
    """The full width at half maximum of the sharpness."""
    astigmatism_um: float = math.nan
    """The distance between two peaks; 0 if there is one."""


def find_focus(z_um: _Floats, curve: _Floats) -> Focus:
    """Best focus is the peak or, where astigmatism splits it, the dip between the two."""
    peaks, _ = signal.find_peaks(curve, prominence=_PEAK_PROMINENCE * curve.max())
    if not len(peaks) or curve[peaks].max() < curve.max():
        return Focus()
    peaks = peaks[curve[peaks] >= _SECOND_FOCUS_HEIGHT * curve.max()]
    first, last = np.sort(peaks[np.argsort(curve[peaks])[-2:]])[[0, -1]]
    first_um, first_height = _vertex(z_um, curve, first)
    last_um, last_height = _vertex(z_um, curve, last)
    best_um, _ = _vertex(z_um, curve, first + int(curve[first : last + 1].argmin()))

    half = max(first_height, last_height) / 2
    low, high = np.flatnonzero(curve >= min(half, curve.max()))[[0, -1]]
    depth_um = math.nan
    if low > 0 and high < len(curve) - 1:
        rise, fall = [low - 1, low], [high + 1, high]
        depth_um = np.interp(half, curve[fall], z_um[fall]) - np.interp(
            half, curve[rise], z_um[rise]
        )
    return Focus(best_um, float(depth_um), last_um - first_um)


def without_tilt(points_um: _Floats, focus_um: _Floats) -> tuple[_Floats, _Floats]:
    """Best focus less its plane of best fit, and that plane's slope (y, x). NaN stays NaN."""
    known = np.isfinite(focus_um)
    if not known.any():
        return focus_um, np.full(2, np.nan)
    centred_um, mean_um = points_um - points_um[known].mean(axis=0), focus_um[known].mean()
    slope = np.linalg.lstsq(centred_um[known], focus_um[known] - mean_um, rcond=1e-2)[0]
    return focus_um - mean_um - centred_um @ slope, slope


def sag_um(points_um: _Floats, focus_um: _Floats, radius_um: float) -> float:
    """κ · radius² for the best z = a + b·y + c·x + κ·r²; NaN if the points leave κ open."""
    known = np.isfinite(focus_um)
    points = points_um[known] / radius_um
    plane = np.column_stack([np.ones(len(points)), points])
    bowl = (points**2).sum(axis=1)
    # Only the part of r² that no plane can mimic tells curvature from tilt.
    bowl -= plane @ np.linalg.lstsq(plane, bowl, rcond=1e-2)[0]
    return float(bowl @ focus_um[known] / (bowl @ bowl)) if bowl @ bowl > 1e-3 else math.nan


def _vertex(z_um: _Floats, curve: _Floats, index: int) -> tuple[float, float]:
    """The extreme of the parabola through a sample and its neighbours."""
    near = slice(index - 1, index + 2)
    a, b, c = np.polyfit(z_um[near] - z_um[index], curve[near], 2)
    if abs(a) < 1e-15:
        return float(z_um[index]), float(curve[index])
    return float(z_um[index] - b / (2 * a)), float(c - b**2 / (4 * a))
