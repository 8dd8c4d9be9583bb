"""Help with exposure and focus, worked out from raw frames."""

import logging
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from gapless.drivers.array import SensorArray
from gapless.drivers.controls import Controls, round_down
from gapless.drivers.health import saturated_share
from gapless.errors import GaplessError
from gapless.progress import Progress, no_progress
from gapless.storage import Frame

_STEP_PX = 16  # between sampled pixels: less than a worm's width
_BINS = 64
_PATCH_SAMPLES = 4
_PATCHES = 96
_FOCUS_STEPS = 9
_FOCUS_ROUNDS = 2
_EXPOSURE_ROUNDS = 8
_PEAK_QUANTILE = 0.99999  # above nearly all of a specimen as sparse as beads
_WANTED_PEAK, _CLOSE_ENOUGH = 0.6, 1.15  # of full scale, which leaves room for copies that overlap
_EXPOSED_SHARE = 0.95  # of a frame's period
_LEAST_CONTRAST = 1.15  # between the best and worst score of a sweep

_log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Exposure:
    """How a frame is exposed and focused."""

    edges: NDArray[np.float64]
    """Of the histogram's bins, in counts, up to the sensors' full scale."""
    shares: NDArray[np.float64]
    saturated_share: float
    focus_score: float


def measure_exposure(frame: Frame, bit_depth: int) -> Exposure:
    """Judge a frame by an even sample of the pixels of the sensors that delivered."""
    samples = frame.pixels[:, :, ::_STEP_PX, ::_STEP_PX].copy()
    delivered = samples.reshape(-1, *samples.shape[2:])[frame.present_sensors()]
    # A camera that claims 16 bits may fill only 10, 12 or 14.
    used_bits = int(delivered.max(initial=0)).bit_length()
    bits = max(10, used_bits + used_bits % 2) if bit_depth == 16 else max(bit_depth, used_bits, 6)
    shares = np.bincount(delivered.ravel(), minlength=2**bits) / max(delivered.size, 1)
    return Exposure(
        edges=np.linspace(0, 2**bits, _BINS + 1),
        shares=shares.reshape(_BINS, -1).sum(axis=1),
        saturated_share=saturated_share(delivered, bit_depth) if delivered.size else 0.0,
        focus_score=_sharpness(frame, samples),
    )


def _sharpness(frame: Frame, samples: NDArray[np.generic]) -> float:
    """The root-mean-square step, in counts, across 4 pixels of the brightest patches.

    Over the whole frame, which is nearly all dark, noise would drown the specimen's edges.
    """
    n, side = _PATCH_SAMPLES, _PATCH_SAMPLES * _STEP_PX
    if min(frame.pixels.shape[2:]) < side:
        return 0.0
    patches = sliding_window_view(frame.pixels, (side, side), axis=(2, 3))[:, :, ::side, ::side]
    rows, columns, down, across = patches.shape[:4]
    light = _block_sums(samples[:, :, : down * n, : across * n], n)
    if frame.missing is not None:
        light[frame.missing] = -1
    count = min(_PATCHES, max(1, light.size // 50))
    brightest = np.argpartition(light, -count, axis=None)[-count:]
    chosen = patches[np.unravel_index(brightest, (rows, columns, down, across))]
    binned = _block_sums(chosen, 2) / 4
    steps = binned[:, 2:] - binned[:, :-2], binned[:, :, 2:] - binned[:, :, :-2]
    return float(np.sqrt(sum(np.mean(step**2) for step in steps)))


def _block_sums(pixels: NDArray[np.generic], side: int) -> NDArray[np.float32]:
    parts = [pixels[..., y::side, x::side] for y, x in np.ndindex(side, side)]
    return np.asarray(np.sum(parts, axis=0, dtype=np.float32))


def auto_exposure(array: SensorArray, progress: Progress = no_progress) -> float:
    """Expose the brightest of the specimen to 60% of full scale, as far as the frame rate allows.

    Return the share of full scale that it has then.
    """
    shortest_ms, longest_ms = array.limits().get("exposure_ms", (0.01, np.inf))
    longest_ms = min(longest_ms, 1e3 * _EXPOSED_SHARE / array.instrument.frame_rate_fps)
    asked_ms = start_ms = array.controls.exposure_ms
    for done in range(_EXPOSURE_ROUNDS):
        progress("Setting the exposure", done, _EXPOSURE_ROUNDS)
        frame = array.snap()
        exposure = measure_exposure(frame, array.bit_depth)
        # The lesser of two neighbours, since a hot pixel stands alone.
        sample = np.minimum(frame.pixels[:, :, ::2, :-1:2], frame.pixels[:, :, ::2, 1::2])
        sample = sample.reshape(sample[..., 0, 0].size, -1)[frame.present_sensors()]
        dark, black, peak = np.quantile(sample, (1 - _PEAK_QUANTILE, 0.5, _PEAK_QUANTILE))
        factor = (_WANTED_PEAK * exposure.edges[-1] - black) / max(peak - black, 1)
        if saturated := exposure.saturated_share > 0.001 or peak >= exposure.edges[-1] - 1:
            factor = 0.3  # the peak is unknown
        wanted_ms = round_down(min(max(factor * asked_ms, shortest_ms), longest_ms))
        if 1 / _CLOSE_ENOUGH < factor < _CLOSE_ENOUGH or wanted_ms == asked_ms:
            break
        array.apply(Controls(exposure_ms=max(asked_ms := wanted_ms, shortest_ms)))
    if peak - black <= 2 * max(black - dark, 1) and not saturated:
        array.apply(Controls(exposure_ms=start_ms))
        raise GaplessError(
            "nothing is lit, so the exposure stays; check the light and the specimen"
        )
    return float(peak / exposure.edges[-1])


def autofocus(
    array: SensorArray, reach_um: float = 400.0, progress: Progress = no_progress
) -> float:
    """Move the stage to the sharpest place within `reach_um` of where it is, and return that.

    It keeps within the stage's travel. If it finds none, or is cancelled, the stage goes back.
    """
    start_um = best_um = array.controls.focus_um
    ends_um = array.focus_reach_um(start_um - reach_um, start_um + reach_um)
    try:
        for sweep in range(_FOCUS_ROUNDS):
            low_um, high_um = np.clip((best_um - reach_um, best_um + reach_um), *ends_um)
            places_um = np.linspace(low_um, high_um, _FOCUS_STEPS)
            scores = np.zeros(_FOCUS_STEPS)
            for step, place_um in enumerate(places_um):
                progress("Focusing", sweep * _FOCUS_STEPS + step, _FOCUS_ROUNDS * _FOCUS_STEPS)
                array.apply(Controls(focus_um=float(place_um)))
                places_um[step] = array.controls.focus_um
                scores[step] = measure_exposure(array.snap(), array.bit_depth).focus_score
            if sweep == 0:
                _check_sweep(scores)
            # The middle of the peak is steadier than its highest point.
            weights = np.maximum(scores - (scores.max() + np.median(scores)) / 2, 1e-12)
            best_um = round(float(np.average(places_um, weights=weights)), 1)
            reach_um *= 2 / (_FOCUS_STEPS - 1)
    except BaseException:
        if array.controls.focus_um != start_um:
            array.apply(Controls(focus_um=start_um))
        raise
    array.apply(Controls(focus_um=best_um))
    return array.controls.focus_um


def _check_sweep(scores: NDArray[np.float64]) -> None:
    if scores.max() <= _LEAST_CONTRAST * scores.min():
        raise GaplessError(
            "autofocus found nothing sharp; check the light and the specimen, or focus roughly "
            "by hand first"
        )
    if scores.argmax() in (0, len(scores) - 1):
        _log.warning("The focus may lie beyond the range searched; run Autofocus again.")
