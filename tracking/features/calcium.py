"""ΔF/F of a pharynx, and its pumps."""

import numpy as np
from scipy import ndimage, signal

from gapless.tracking.curves import Floats
from gapless.tracking.observations import CONTACT, SEEN, Rows
from gapless.tracking.settings import TrackingSettings

_BASELINE_S, _BASELINE_PERCENTILE = 2.0, 20
_SMOOTHING_S = 0.01
_RISE_AND_FALL_S = 0.25  # a pump does each within this; a step in the gain does only one
_LEAST_WIDTH_S = 0.03  # no indicator is quicker, so anything narrower is a bad frame


def delta_f_over_f(times_s: Floats, light: Floats) -> Floats:
    """The light relative to a running low percentile of itself, less 1; NaN stays NaN."""
    known = np.isfinite(light)
    if not known.any():
        return light.copy()
    even_s, step_s = _even_times(times_s[known])
    even = np.interp(even_s, times_s[known], light[known])
    size = min(len(even), int(_BASELINE_S / step_s) | 1)
    low = ndimage.percentile_filter(even, _BASELINE_PERCENTILE, size, mode="reflect")
    baseline = np.interp(times_s, even_s, ndimage.uniform_filter1d(low, max(size // 2, 1)))
    return np.asarray(light / np.where(baseline > 0, baseline, np.nan) - 1)


def with_pumps(rows: Rows, settings: TrackingSettings) -> Rows:
    """A track with each calcium peak marked on its nearest row."""
    rows = rows.copy()
    dff = delta_f_over_f(rows["t_s"], rows["light"])
    known = np.isfinite(dff)
    if known.sum() < 5:
        return rows
    even_s, step_s = _even_times(rows["t_s"][known])
    even = np.interp(even_s, rows["t_s"][known], dff[known])
    noise = 1.48 * np.median(np.abs(np.diff(even, 2))) / np.sqrt(6)
    least = max(settings.min_pump_dff, min(6 * noise, 3 * settings.min_pump_dff))
    smooth = ndimage.gaussian_filter1d(even, _SMOOTHING_S / step_s, mode="nearest")
    peaks, shapes = signal.find_peaks(
        smooth,
        height=least,
        prominence=least,
        distance=max(1, 0.8 / settings.max_pump_rate_hz / step_s),
        width=max(_LEAST_WIDTH_S / step_s, 1.0) if step_s < _LEAST_WIDTH_S else 0,
        wlen=max(3, 2 * _RISE_AND_FALL_S / step_s),
    )
    nearest = np.round(np.interp(even_s[peaks], rows["t_s"], np.arange(len(rows)))).astype(int)
    sizes, states = shapes["prominences"], rows["state"][nearest]
    # In a contact some of a neighbour's pump leaks in, so more is asked of a peak there.
    alone = sizes[states == SEEN]
    usual = np.median(alone) if len(alone) else 0.0
    wanted = np.where(states == CONTACT, max(2 * least, 0.4 * usual), 0.25 * usual)
    left, top, right = (smooth[peaks + shift] for shift in (-1, 0, 1))
    vertex = 0.5 * (right - left) / np.maximum(2 * top - left - right, 1e-12)
    rows["pump_t_s"][nearest[sizes >= wanted]] = (even_s[peaks] + vertex * step_s)[sizes >= wanted]
    return rows


def _even_times(times_s: Floats) -> tuple[Floats, float]:
    """Steps of the usual size across lost frames, but not millions across a long pause."""
    span_s = float(times_s[-1] - times_s[0])
    if span_s <= 0:
        return times_s[:1], 1.0
    step_s = max(float(np.median(np.diff(times_s))), span_s / (1000 * len(times_s)))
    return np.linspace(times_s[0], times_s[-1], round(span_s / step_s) + 1), step_s
