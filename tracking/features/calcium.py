"""ΔF/F of a pharynx, and its pumps. `step_s` is always the video's usual time between frames."""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from scipy import ndimage, signal

from gapless.tracking.curves import Floats
from gapless.tracking.observations import CONTACT, PARTIAL, SEEN, Rows
from gapless.tracking.settings import TrackingSettings
from gapless.tracking.spool import spooled
from gapless.tracking.timeline import filmed_steps_s, stretches

_BASELINE_S, _BASELINE_PERCENTILE = 2.0, 20
_SMOOTHING_S = 0.01
_RISE_AND_FALL_S = 0.25  # a pump does each within this; a step in the gain does only one
_LEAST_WIDTH_S = 0.03  # no indicator is quicker, so anything narrower is a bad frame
_EDGE_S = 0.06  # so near a gap, a peak may not show
_RIPPLE_WINDOW_S, _SLOWEST_RIPPLE_HZ = 1.8, 1.5  # slower changes come from the animal's sway
_LEAST_RIPPLE, _RIPPLE_PURITY, _RIPPLE_SHARE = 0.01, 0.7, 0.3


class Ripple(NamedTuple):
    rate_hz: float
    dff: float
    """From trough to peak."""


def catching_fps(settings: TrackingSettings) -> float:
    """Below this rate some pumps fall between the frames, and no pump rate can be given."""
    return 4 * settings.max_pump_rate_hz


def resolves_pumps(step_s: float, settings: TrackingSettings) -> bool:
    return 0 < step_s <= 1.001 / catching_fps(settings)


def measured_steps_s(
    times_s: Floats, light: Floats, step_s: float, states: NDArray[np.int8]
) -> Floats:
    """For each row, the time since the last in which a pump would surely have been seen."""
    steps_s, known = np.zeros(len(times_s)), np.isfinite(light) & (states == SEEN)
    steps_s[known] = filmed_steps_s(times_s[known], step_s)
    return np.where(steps_s > 2 * max(step_s, _EDGE_S), 0.0, steps_s)  # as when a camera slows


def delta_f_over_f(times_s: Floats, light: Floats, step_s: float) -> Floats:
    """The light relative to a running low percentile of itself, less 1; NaN stays NaN."""
    known = np.flatnonzero(np.isfinite(light))
    baseline = np.full(len(light), np.nan)
    # A baseline outlasts a few lost frames, but each burst has its own.
    for part in stretches(times_s[known], max(step_s, _BASELINE_S / 4)) if len(known) else ():
        rows = known[part]
        even_s, even, even_step_s = _evenly(times_s[rows], light[rows], step_s)
        size = min(len(even), int(_BASELINE_S / even_step_s) | 1)
        low = ndimage.percentile_filter(even, _BASELINE_PERCENTILE, size, mode="reflect")
        low = ndimage.uniform_filter1d(low, max(size // 2, 1))
        baseline[rows] = np.interp(times_s[rows], even_s, low)
    return np.asarray(light / np.where(baseline > 0, baseline, np.nan) - 1)


def with_pumps(rows: Rows, step_s: float, settings: TrackingSettings) -> Rows:
    """A track with each calcium peak marked on its nearest row."""
    rows = spooled(rows)
    rows["light"][rows["state"] == PARTIAL] = np.nan
    dff = delta_f_over_f(rows["t_s"], rows["light"], step_s)
    pumps_s, nearest = find_pumps(rows["t_s"], dff, rows["state"] == CONTACT, step_s, settings)
    rows["pump_t_s"][nearest] = pumps_s
    return rows


def find_pumps(
    times_s: Floats,
    dff: Floats,
    touching: NDArray[np.bool_],
    step_s: float,
    settings: TrackingSettings,
) -> tuple[Floats, NDArray[np.intp]]:
    """The time of each calcium peak, and the row nearest to it.

    A slow indicator leaves only a ripple of each pump, and the threshold is then set by that.
    """
    found = _pumps(times_s, dff, touching, step_s, settings)
    if ripple := uncounted_ripple(times_s, dff, found[0], step_s, settings):
        lower = settings.replace(min_pump_dff=min(ripple.dff, settings.min_pump_dff) / 2)
        return _pumps(times_s, dff, touching, step_s, lower)
    return found


def _pumps(
    times_s: Floats,
    dff: Floats,
    touching: NDArray[np.bool_],
    step_s: float,
    settings: TrackingSettings,
) -> tuple[Floats, NDArray[np.intp]]:
    parts = [part for part in _even_stretches(times_s, dff, step_s) if len(part[0]) >= 5]
    if not parts:
        return np.empty(0), np.empty(0, np.intp)
    roughness = np.concatenate([np.diff(even, 2) for _, even, _ in parts])
    noise = 1.48 * np.median(np.abs(roughness)) / np.sqrt(6)
    least = max(settings.min_pump_dff, min(6 * noise, 3 * settings.min_pump_dff))
    pumps_s, sizes = np.hstack([_peaks(*part, least, settings) for part in parts])
    nearest = np.round(np.interp(pumps_s, times_s, np.arange(len(times_s)))).astype(np.intp)
    # In a contact some of a neighbour's pump leaks in, so more is asked of a peak there.
    alone = sizes[~touching[nearest]]
    usual = np.median(alone) if len(alone) else 0.0
    kept = sizes >= np.where(touching[nearest], max(2 * least, 0.4 * usual), 0.25 * usual)
    return pumps_s[kept], nearest[kept]


def rate_between_gaps_hz(times_s: Floats, pumps_s: Floats, step_s: float) -> float:
    """The pump rate of a trace with many gaps, or NaN if under a second of it counts.

    A peak beside a gap lacks its rise or its fall and may be missed, so that time does not count.
    """
    parts = stretches(times_s, step_s) if len(times_s) else []
    spans_s = np.reshape([(times_s[part][0], times_s[part][-1]) for part in parts], (-1, 2))
    spans_s[1:, 0] += _EDGE_S
    spans_s[:-1, 1] -= _EDGE_S
    spans_s = spans_s[spans_s[:, 1] - spans_s[:, 0] > _EDGE_S]
    counted_s = float(np.ptp(spans_s, axis=1).sum())
    pumps = int(np.ptp(np.searchsorted(pumps_s, spans_s), axis=1).sum())
    return pumps / counted_s if counted_s >= 1 else np.nan


def uncounted_ripple(
    times_s: Floats, dff: Floats, pumps_s: Floats, step_s: float, settings: TrackingSettings
) -> Ripple | None:
    """A regular ripple at a pumping rate that is too weak to count, as a slow indicator gives."""
    if not resolves_pumps(step_s, settings):
        return None
    found, windows = [np.empty((0, 2))], 0
    for even_s, even, even_step_s in _even_stretches(times_s, dff, step_s):
        size = round(_RIPPLE_WINDOW_S / even_step_s)
        if not 8 <= size <= len(even):
            continue
        quick = even - ndimage.gaussian_filter1d(even, 0.4 / _SLOWEST_RIPPLE_HZ / even_step_s)
        pieces = sliding_window_view(quick, size)[:: size // 2]
        rates_hz, density = signal.periodogram(pieces, 1 / even_step_s, "hann", 8 * size)
        density[:, rates_hz > 2 * settings.max_pump_rate_hz] = 0
        rate_hz = rates_hz[density.argmax(axis=1)]
        near = np.abs(rates_hz - rate_hz[:, None]) < 1.5 / _RIPPLE_WINDOW_S
        power = (density * near).sum(axis=1)
        height = np.sqrt(8 * power * rates_hz[1])
        starts_s = even_s[:: size // 2][: len(pieces)]
        counted = np.diff(np.searchsorted(pumps_s, [starts_s, starts_s + _RIPPLE_WINDOW_S]), axis=0)
        missed = (power > _RIPPLE_PURITY * density.sum(axis=1)) & (height > _LEAST_RIPPLE)
        missed &= (rate_hz >= _SLOWEST_RIPPLE_HZ) & (rate_hz <= 1.1 * settings.max_pump_rate_hz)
        missed &= counted[0] < 0.6 * rate_hz * _RIPPLE_WINDOW_S
        found.append(np.column_stack([rate_hz, height])[missed])
        windows += len(pieces)
    ripples = np.concatenate(found)
    if not len(ripples) or len(ripples) < _RIPPLE_SHARE * windows:
        return None
    return Ripple(*np.median(ripples, axis=0).tolist())


def _peaks(
    even_s: Floats, even: Floats, step_s: float, least: float, settings: TrackingSettings
) -> Floats:
    """The peaks' times and prominences, as two rows."""
    smooth = ndimage.gaussian_filter1d(even, _SMOOTHING_S / step_s, mode="nearest")
    peaks, shapes = signal.find_peaks(
        smooth,
        height=least,
        prominence=least,
        distance=max(1, 0.8 / settings.max_pump_rate_hz / step_s),
        width=max(_LEAST_WIDTH_S / step_s, 1.0) if step_s < _LEAST_WIDTH_S else 0,
        wlen=max(3, 2 * _RISE_AND_FALL_S / step_s),
    )
    left, top, right = (smooth[peaks + shift] for shift in (-1, 0, 1))
    vertex = 0.5 * (right - left) / np.maximum(2 * top - left - right, 1e-12)
    return np.array([even_s[peaks] + vertex * step_s, shapes["prominences"]])


def _even_stretches(
    times_s: Floats, values: Floats, step_s: float
) -> list[tuple[Floats, Floats, float]]:
    known = np.isfinite(values)
    times_s, values = times_s[known], values[known]
    parts = stretches(times_s, step_s) if len(times_s) else []
    return [_evenly(times_s[part], values[part], step_s) for part in parts]


def _evenly(times_s: Floats, values: Floats, step_s: float) -> tuple[Floats, Floats, float]:
    """Times and values at even steps near the usual one, and that step."""
    span_s = float(times_s[-1] - times_s[0])
    if span_s <= 0:
        return times_s[:1], values[:1], 1.0
    steps = max(round(span_s / max(step_s, span_s / (100 * len(times_s)))), 1)
    even_s = np.linspace(times_s[0], times_s[-1], steps + 1)
    return even_s, np.interp(even_s, times_s, values), span_s / steps
