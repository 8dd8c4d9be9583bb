"""A raw frame made ready for the solver, with its black level and noise measured from itself."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gapless.jit import kernel, prefetch
from gapless.recon.backends.interface import Array, Sensors
from gapless.recon.backends.operations import Backend
from gapless.recon.solver.sensors import as_sensors, bin_sensors, binned_sensors
from gapless.recon.solver.static import DeviceBackground, Motion
from gapless.recon.stalling import dead_sensors
from gapless.recon.trust import Fault
from gapless.storage import Frame
from gapless.storage.saturation import piled_ceilings
from gapless.storage.static.landmarks import Sighting

_Floats = NDArray[np.float32]

FAR_MORE = 2.5
"""Working sensors differ in gain and in noise by less than this factor."""

_DARK_SHARE = 0.3  # of a sensor, under any specimen that can be solved
_LIT_SIGMAS = 6.0
_PATCH = 6
_PATCHES = 1536  # sampled from each frame to measure its noise
_ROUNDING_NOISE = 12**-0.5
_BINNED_NOISE = 1 / 12  # what triangle binning leaves of white noise


class _Patches(NamedTuple):
    """Small patches scattered over each sensor; each array is (row, column, patch)."""

    means: _Floats
    variances: _Floats
    """The noise's, from the finest detail, which optics hardly pass."""


class Arrival(NamedTuple):
    """A frame on its way to the device, and what the host has measured from patches of it."""

    pixels: Callable[[], Array]
    missing: NDArray[np.bool_]
    patches: _Patches
    floors: _Floats
    noise: float
    """The standard deviation of a dark pixel, in counts."""
    noisiness: _Floats
    """(row, column): how many times that a sensor has, if it is clearly noisier; else 1."""
    background: DeviceBackground | None
    motion: Motion
    sighting: Sighting | None
    """What each sensor shows of the background."""

    def sensors(self, backend: Backend, mend_hot: bool) -> Sensors:
        """The frame with its background, and only a rough black level."""
        noise = self.noise if mend_hot else np.inf
        sensors = as_sensors(backend, self.pixels(), self.floors, noise)
        if self.background is None:
            return sensors
        lamp, y, x, _ = self.motion
        return sensors._replace(background=self.background.counts, lamp=lamp, drift_y=y, drift_x=x)


@dataclass(frozen=True)
class Measurement:
    """One frame on the device."""

    backend: Backend
    arrival: Arrival
    sensors: Sensors
    binned: Sensors
    """At the coarse resolution, less the background. Saturated pixels hold `saturation` or more."""
    binned_noise: float
    """The standard deviation of a dark coarse pixel, with what is uneven in the black level."""
    black: _Floats
    """`sensors.black`, on the host."""
    samples: _Floats
    """(sensor, sample): some of `binned`, on the host."""
    faults: Mapping[int, Fault]
    """The sensors, numbered row by row, that are left out or corrected."""

    @cached_property
    def typical_lights(self) -> _Floats:
        """The brightness of what is lit on each sensor, in counts; 0 if nothing is."""
        least = _LIT_SIGMAS * self.binned_noise * self.arrival.noisiness.reshape(-1, 1)
        light = self.samples - self.black.reshape(-1, 1)
        light = np.where(light > least, light, 0)
        return np.asarray((light**2).sum(axis=1) / np.maximum(light.sum(axis=1), 1e-9), np.float32)

    def remedied(self, faults: Mapping[int, Fault]) -> "Measurement":
        """With some more sensors left out or corrected."""
        if not faults:
            return self
        faults, black = {**self.faults, **faults}, self.black.copy()
        black.flat[[sensor for sensor, fault in faults.items() if not fault.corrected]] = np.nan
        scales = _scales(self.backend, black, self.arrival.motion, faults)
        changes = {"black": self.backend.to_device(black), "scales": scales}
        sensors, binned = self.sensors._replace(**changes), self.binned._replace(**changes)
        return replace(self, sensors=sensors, binned=binned, black=black, faults=faults)

    @cached_property
    def variances(self) -> tuple[float, float]:
        """That of a pixel that only the background lights, and what each count of light adds."""
        _, missing, patches, floors, noise, noisiness, background, motion, _ = self.arrival
        missing = missing | (noisiness > FAR_MORE)
        variances, dark = patches.variances[~missing], noise**2
        light = (patches.means - floors[..., None])[~missing]
        if (lit := light > 3 * noise).sum() < 10:
            return dark * motion.scale**2, 0.0
        shot = max(float(np.median((variances[lit] - dark) / light[lit])), 0.0)
        dark += 0.0 if background is None else shot * float(np.median(light))
        return dark * motion.scale**2, shot * motion.scale

    def sensors_of(self, later: Frame, pixels: Array) -> Sensors:
        """Those of a frame of a moment later, with these `pixels` on the device.

        Its noise and its black level are taken to be alike.
        """
        backend, missing, background = self.backend, self.arrival.missing, self.arrival.background
        missing = missing if later.missing is None else missing | later.missing
        black, motion = np.where(missing, np.float32(np.nan), self.black), Motion()
        if background is not None:  # it holds its own black level, which the flicker would scale
            motion, _ = background.follow(later.pixels, missing, self.arrival.noise)
            black -= (motion.lamp - self.arrival.motion.lamp) * background.floors
        return self.sensors._replace(
            pixels=pixels,
            black=backend.to_device(black),
            lamp=motion.lamp,
            drift_y=motion.drift_y_px,
            drift_x=motion.drift_x_px,
            scales=_scales(backend, black, motion, self.faults),
        )


def _scales(
    backend: Backend, black: _Floats, motion: Motion, faults: Mapping[int, Fault]
) -> Array | None:
    scales = np.full_like(black, motion.scale)
    for sensor, fault in faults.items():
        scales.flat[sensor] /= fault.factor if fault.corrected else 1
    return None if (scales == 1).all() else backend.to_device(scales)


def send(backend: Backend, frame: Frame, background: DeviceBackground | None) -> Arrival:
    """Start a frame's upload, and measure its noise meanwhile. Any thread may call this."""
    pixels, patches = backend.upload(frame.pixels), _patches(frame.pixels)
    missing = dead_sensors(frame.pixels)
    if frame.missing is not None:
        missing |= frame.missing
    noisiness = _noisiness(frame.pixels, patches, missing)
    floors, noise = _dark_patches(patches, missing | (noisiness > FAR_MORE))
    static = background.follow(frame.pixels, missing, noise) if background else (Motion(), None)
    return Arrival(pixels, missing, patches, floors, noise, noisiness, background, *static)


def measure(backend: Backend, arrival: Arrival, mend_hot: bool) -> Measurement:
    """Bin a frame, and measure what the solver's thresholds come from."""
    xp, missing, background = backend.xp, arrival.missing, arrival.background
    sensors = arrival.sensors(backend, mend_hot)
    static = None if background is None else background.binned(arrival.motion)
    means, peaks = bin_sensors(backend, sensors, static)
    highest = peaks.reshape(missing.size, -1).max(axis=1)[:, None]
    samples = [each[..., ::2, ::4].reshape(missing.size, -1) for each in (peaks, means)]
    found = backend.to_host(xp.concatenate([highest, *samples], axis=1))
    some_peaks, some_means = np.split(found, [1 + samples[0].shape[1]], axis=1)
    ordered, least_noise = np.sort(some_means), arrival.noise * _BINNED_NOISE
    black, binned_noise = _black_levels(
        ordered, missing.ravel(), least_noise, arrival.noisiness.ravel()
    )
    black, ceiling = black.reshape(missing.shape), _saturation(some_peaks[~missing.ravel()])
    scales = _scales(backend, black, arrival.motion, {})
    sensors = sensors._replace(black=backend.to_device(black), saturation=ceiling, scales=scales)
    saturated = peaks >= ceiling if ceiling < np.inf else None
    binned = binned_sensors(backend, means, sensors.black, saturated, ceiling)
    faults = dict.fromkeys(np.flatnonzero(missing).tolist(), Fault("missing"))
    binned, binned_noise = binned._replace(scales=scales), binned_noise * arrival.motion.scale
    return Measurement(backend, arrival, sensors, binned, binned_noise, black, ordered, faults)


@lru_cache(maxsize=4)
def _patch_corners(shape: tuple[int, ...]) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
    rng, count = np.random.default_rng(0), max(_PATCHES // (shape[0] * shape[1]), 16)
    return rng.integers(shape[2] - _PATCH, size=count), rng.integers(shape[3] - _PATCH, size=count)


def _patches(pixels: NDArray[Any]) -> _Patches:
    pixels = np.ascontiguousarray(pixels).view()
    pixels.flags.writeable = False  # or numba would compile for both kinds
    return _Patches(*_summarise(pixels, *_patch_corners(pixels.shape)))


@kernel
def _summarise(pixels: NDArray[Any], tops: NDArray[np.int64], lefts: NDArray[np.int64]) -> _Floats:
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


def _noisiness(pixels: NDArray[Any], patches: _Patches, missing: NDArray[np.bool_]) -> _Floats:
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
    return float(np.median(np.quantile(patches.means, _DARK_SHARE, axis=2) - floors)) / noise


def _dark_patches(
    patches: _Patches, missing: NDArray[np.bool_] | None = None
) -> tuple[_Floats, float]:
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


def _quantile(values: _Floats, share: float) -> float:
    """By nearest rank; NumPy's own takes ten times as long on so few values."""
    return float(np.sort(values, axis=None)[int(share * values.size)])


def _black_levels(
    ordered: _Floats, missing: NDArray[np.bool_], noise: float, noisiness: _Floats
) -> tuple[_Floats, float]:
    """The lowest strong peak in each sensor's sorted values, and the spread below those peaks."""
    levels, shares, spreads = _lowest_peaks(ordered, noise * noisiness.astype(float))
    black, found = np.where(missing, np.float32(np.nan), levels), ~missing & (shares > 0.03)
    if found.any():
        # A sensor that is lit all over cannot show its own black level.
        black[~found & ~missing] = np.minimum(
            black[~found & ~missing], _quantile(black[found], 0.5)
        )
    return black, noise if missing.all() else max(_quantile(spreads[~missing], 0.5), noise)


@kernel
def _lowest_peaks(ordered: _Floats, noises: NDArray[np.float64]) -> _Floats:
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


def _saturation(peaks: _Floats) -> float:
    """The lowest count at which a sensor's peaks pile up. The brightest count needs no pile if it
    is all ones in 8 bits or more, however the file aligns them."""
    brightest = int(peaks.max(initial=0))
    digits = f"{brightest:b}".rstrip("0")
    full_scale = brightest if len(digits) >= 8 and "0" not in digits else np.inf
    return float(piled_ceilings(peaks).min(initial=full_scale))
