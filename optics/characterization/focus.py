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
_TOP_HEIGHT = 0.8


def sharpness(pixels: NDArray[np.float32]) -> tuple[float, float]:
    """The mean square gradient, in (counts / pixel)², and its median over small blocks.

    Where a target covers less than half of the image, the second is what noise alone gives.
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
    if first == last:
        # The middle of the top, since its highest point wanders where two foci have nearly merged.
        middle_um = sum(_crossings_um(z_um, curve, _TOP_HEIGHT * curve.max())) / 2
        best_um = first_um if math.isnan(middle_um) else middle_um
    else:
        best_um, _ = _vertex(z_um, curve, first + int(curve[first:last].argmin()))
    rise_um, fall_um = _crossings_um(
        z_um, curve, min(max(first_height, last_height) / 2, curve.max())
    )
    return Focus(best_um, fall_um - rise_um, last_um - first_um)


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


def _crossings_um(z_um: _Floats, curve: _Floats, height: float) -> tuple[float, float]:
    """Where the curve first rises to a height and last falls from it; NaN if beyond the stack."""
    low, high = np.flatnonzero(curve >= height)[[0, -1]]
    if low == 0 or high == len(curve) - 1:
        return math.nan, math.nan
    rise_um, fall_um = (
        float(np.interp(height, curve[pair], z_um[pair]))
        for pair in ([low - 1, low], [high + 1, high])
    )
    return rise_um, fall_um


def _vertex(z_um: _Floats, curve: _Floats, index: int) -> tuple[float, float]:
    """The extreme of the parabola through a sample and its neighbours."""
    near = slice(index - 1, index + 2)
    a, b, c = np.polyfit(z_um[near] - z_um[index], curve[near], 2)
    if abs(a) < 1e-15:
        return float(z_um[index]), float(curve[index])
    return float(z_um[index] - b / (2 * a)), float(c - b**2 / (4 * a))
