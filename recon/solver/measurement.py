"""A raw frame made ready for the solver, with its black level and noise measured from itself."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from gapless.jit import kernel
from gapless.recon.backends.interface import COARSE, Array, Backend, Sensors, no_array
from gapless.storage import Frame

_Floats = NDArray[np.float32]

_PATCH = 6
_PATCHES = 1536  # sampled from each frame to measure its noise
_ROUNDING_NOISE = 12**-0.5
_HOT_SIGMAS = 8.0
_BINNED_NOISE = 1 / 12  # what triangle binning leaves of white noise


@dataclass(frozen=True)
class Background:
    """Static counts on the device, as they are and binned."""

    counts: Array
    binned: Array


@dataclass(frozen=True)
class Arrival:
    """A frame on its way to the device, and what the host has measured from patches of it."""

    pixels: Callable[[], Array]
    missing: NDArray[np.bool_]
    floors: _Floats
    noise: float
    shot_noise: float


@dataclass(frozen=True)
class Measurement:
    """One frame on the device."""

    sensors: Sensors
    binned: Sensors
    """At the coarse resolution, less the background. Saturated pixels hold `saturation` or more."""
    missing: NDArray[np.bool_]
    saturated: bool
    noise: float
    """The standard deviation of a dark pixel, in counts."""
    binned_noise: float
    """That of a dark coarse pixel, which includes what is uneven in the black level."""
    shot_noise: float
    """The variance that each count of light adds."""


def prepare_background(backend: Backend, counts: _Floats, mend_hot: bool) -> Background:
    """Bin a background once, the way that frames are binned."""
    patches = _patches(counts)
    floors, noise = _dark_patches(patches)
    noise = max(noise, 1.0) if mend_hot else np.inf
    sensors = _as_sensors(backend, backend.to_device(counts), floors, noise)
    return Background(sensors.pixels, _bin(backend, sensors)[0])


def send(backend: Backend, frame: Frame) -> Arrival:
    """Start a frame's upload, and measure its noise meanwhile. Any thread may call this."""
    pixels, patches = backend.upload(frame.pixels), _patches(frame.pixels)
    missing = _dead_sensors(patches)
    if frame.missing is not None:
        missing |= frame.missing
    floors, noise = _dark_patches(patches, missing)
    shot_noise = _shot_noise(patches[~missing], floors[~missing], noise)
    return Arrival(pixels, missing, floors, noise, shot_noise)


def measure(
    backend: Backend,
    frame: Frame | Arrival,
    background: Background | None,
    pitch_px: NDArray[np.float64],
    mend_hot: bool,
) -> Measurement:
    """Bin a frame, and measure what the solver's thresholds come from."""
    arrival = frame if isinstance(frame, Arrival) else send(backend, frame)
    xp, missing, noise = backend.xp, arrival.missing, arrival.noise
    sensors = _as_sensors(backend, arrival.pixels(), arrival.floors, noise if mend_hot else np.inf)
    means, peaks = _bin(backend, sensors)
    if background is not None:
        means -= background.binned
        sensors = sensors._replace(background=background.counts)

    sample = backend.to_host(xp.sort(means[..., ::2, ::2].reshape(missing.size, -1), axis=1))
    black, binned_noise = _black_levels(sample, missing.ravel(), noise * _BINNED_NOISE)
    brightest = backend.to_host(peaks.max(axis=(2, 3)))[~missing].max(initial=0)
    sensors = sensors._replace(
        black=backend.to_device(black.reshape(missing.shape)),
        saturation=_saturation(int(brightest)),
        pitch_y=float(pitch_px[0]),
        pitch_x=float(pitch_px[1]),
    )
    saturated = bool(brightest >= sensors.saturation)
    return Measurement(
        sensors,
        _binned_sensors(backend, sensors, means, peaks, saturated),
        missing,
        saturated,
        noise,
        binned_noise,
        arrival.shot_noise,
    )


@lru_cache(maxsize=4)
def _patch_corners(shape: tuple[int, ...]) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
    rng, count = np.random.default_rng(0), max(_PATCHES // (shape[0] * shape[1]), 16)
    return rng.integers(shape[2] - _PATCH, size=count), rng.integers(shape[3] - _PATCH, size=count)


def _patches(pixels: NDArray[Any]) -> _Floats:
    """Small patches scattered over each sensor: (row, column, patch, y, x)."""
    windows = sliding_window_view(pixels, (_PATCH, _PATCH), axis=(2, 3))
    return np.asarray(windows[:, :, *_patch_corners(pixels.shape)], np.float32)


def _variances(patches: _Floats) -> _Floats:
    """The noise variance of each patch, from its finest detail, which optics hardly pass."""
    detail = np.diff(np.diff(patches, 2, axis=-1), 2, axis=-2)
    return np.asarray((detail**2).mean(axis=(-2, -1)) / 36)


def _dead_sensors(patches: _Floats) -> NDArray[np.bool_]:
    """Sensors that show one value throughout, while most others show noise in the dark."""
    flat = np.ptp(patches, axis=(3, 4)) == 0
    return np.asarray(flat.all(axis=2) & ((~flat).mean(axis=2).max() > 0.9))


def _dark_patches(
    patches: _Floats, missing: NDArray[np.bool_] | None = None
) -> tuple[_Floats, float]:
    """Each sensor's rough black level, and the noise of the patches that are near it."""
    means = patches.mean(axis=(3, 4))
    order = np.argsort(means, axis=2)
    floors = np.take_along_axis(means, order[..., order.shape[2] // 8, None], axis=2)
    variances = _variances(patches)
    usable = (
        np.ones(means.shape, bool)
        if missing is None
        else np.broadcast_to(~missing[..., None], means.shape)
    )
    if not usable.any():
        return floors[..., 0], _ROUNDING_NOISE
    rough = np.sqrt(np.median(variances[usable]))
    dark = variances[usable & (means <= floors + rough)]
    # A mean is unbiased where a median of so few pixels is not; hot pixels must not sway it.
    typical = dark[dark <= 8 * np.quantile(dark, 0.75)]
    return floors[..., 0], max(float(np.sqrt(typical.mean())), _ROUNDING_NOISE)


def _shot_noise(patches: _Floats, floors: _Floats, noise: float) -> float:
    light = patches[..., 1:-1, 1:-1].mean(axis=(2, 3)) - floors[:, None]
    lit = light > 3 * noise
    if lit.sum() < 10:
        return 0.0
    return max(float(np.median((_variances(patches[lit]) - noise**2) / light[lit])), 0.0)


def _as_sensors(backend: Backend, pixels: Array, floors: _Floats, noise: float) -> Sensors:
    hot_above = np.stack([floors, floors + _HOT_SIGMAS * noise], axis=-1).astype(np.float32)
    return Sensors(
        pixels,
        no_array(backend, 4),
        backend.to_device(floors),
        backend.to_device(hot_above),
        np.inf,
        0.0,
        0.0,
    )


def _bin(backend: Backend, sensors: Sensors) -> tuple[Array, Array]:
    rows, columns, height, width = sensors.pixels.shape
    means = backend.xp.empty((rows, columns, height // COARSE, width // COARSE), np.float32)
    peaks = backend.xp.empty_like(means)
    backend.bin_sensors(sensors, means, peaks)
    return means, peaks


def _black_levels(
    ordered: _Floats, missing: NDArray[np.bool_], noise: float
) -> tuple[_Floats, float]:
    """The lowest strong peak in each sensor's sorted values, and the spread below those peaks."""
    levels, shares, spreads = _lowest_peaks(ordered, noise)
    black, found = np.where(missing, np.float32(np.nan), levels), ~missing & (shares > 0.03)
    if found.any():
        # A sensor that is lit all over cannot show its own black level.
        black[~found & ~missing] = np.minimum(black[~found & ~missing], np.median(black[found]))
    return black, noise if missing.all() else max(float(np.median(spreads[~missing])), noise)


@kernel
def _lowest_peaks(ordered: _Floats, noise: float) -> _Floats:
    """Each row's peak, the share of its values in that peak, and their spread below it."""
    count, peaks = ordered.shape[1], np.empty((3, len(ordered)), np.float32)
    for sensor in range(len(ordered)):
        values = ordered[sensor]
        probes = values[:: max(count // 128, 1)]
        crowds = np.searchsorted(values, probes + 2 * noise)
        crowds -= np.searchsorted(values, probes - 2 * noise)
        level = probes[np.argmax(crowds >= crowds.max() / 3)]
        for _ in range(4):
            low = np.searchsorted(values, level - 2.5 * noise)
            high = np.searchsorted(values, level + 2.5 * noise)
            middle = min((low + high) // 2, count - 1)
            level = values[middle]
        peaks[0, sensor], peaks[1, sensor] = level, (high - low) / count
        peaks[2, sensor] = level - values[int(middle * 0.317)]
    return peaks


def _saturation(brightest: int) -> float:
    """The brightest count if it is all ones in 8 bits or more, however the file aligns them."""
    digits = f"{brightest:b}".rstrip("0")
    return float(brightest) if len(digits) >= 8 and "0" not in digits else np.inf


def _binned_sensors(
    backend: Backend, sensors: Sensors, means: Array, peaks: Array, any_saturated: bool
) -> Sensors:
    lift = no_array(backend, 4)
    if any_saturated:
        # Lifting a pixel and subtracting as much marks it as saturated, and keeps its value.
        lift = (peaks >= sensors.saturation) * np.float32(2 * sensors.saturation)
        means += lift
    return Sensors(
        means,
        lift,
        sensors.black,
        backend.xp.full_like(sensors.hot_above, 1e30),
        sensors.saturation,
        sensors.pitch_y / COARSE,
        sensors.pitch_x / COARSE,
    )
