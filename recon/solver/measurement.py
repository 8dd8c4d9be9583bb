"""A raw frame made ready for the solver, with its black level and noise measured from itself."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gapless.recon.backends.interface import Array, Sensors
from gapless.recon.backends.operations import Backend
from gapless.recon.solver.noise import BINNED_NOISE, FAR_MORE, LIT, Noise, black_levels
from gapless.recon.solver.sensors import as_sensors, bin_sensors, binned_sensors
from gapless.recon.solver.static import DeviceBackground, Motion
from gapless.recon.stalling import dead_sensors
from gapless.recon.trust import Fault
from gapless.storage import Frame
from gapless.storage.cells import Floats
from gapless.storage.saturation import piled_ceilings
from gapless.storage.static.landmarks import Sighting


class Arrival(NamedTuple):
    """A frame on its way to the device, and what the host has measured from patches of it."""

    pixels: Callable[[], Array]
    missing: NDArray[np.bool_]
    noise: Noise
    background: DeviceBackground | None
    motion: Motion
    sighting: Sighting | None
    """What each sensor shows of the background."""

    def sensors(self, backend: Backend, mend_hot: bool) -> Sensors:
        """The frame with its background, and only a rough black level."""
        noise = self.noise.sigma if mend_hot else np.inf
        sensors = as_sensors(backend, self.pixels(), self.noise.floors, noise)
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
    black: Floats
    """`sensors.black`, on the host."""
    samples: Floats
    """(sensor, sample): some of `binned`, on the host."""
    faults: Mapping[int, Fault]
    """The sensors, numbered row by row, that are left out or corrected."""

    @cached_property
    def typical_lights(self) -> Floats:
        """The brightness of what is lit on each sensor, in counts; 0 if nothing is."""
        least = LIT * self.binned_noise * self.arrival.noise.excess.reshape(-1, 1)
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
        _, missing, (patches, floors, noise, noisiness), background, motion, _ = self.arrival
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
            motion, _ = background.follow(later.pixels, missing, self.arrival.noise.sigma)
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
    backend: Backend, black: Floats, motion: Motion, faults: Mapping[int, Fault]
) -> Array | None:
    scales = np.full_like(black, motion.scale)
    for sensor, fault in faults.items():
        scales.flat[sensor] /= fault.factor if fault.corrected else 1
    return None if (scales == 1).all() else backend.to_device(scales)


def send(backend: Backend, frame: Frame, background: DeviceBackground | None) -> Arrival:
    """Start a frame's upload, and measure its noise meanwhile. Any thread may call this."""
    pixels, missing = backend.upload(frame.pixels), dead_sensors(frame.pixels)
    if frame.missing is not None:
        missing |= frame.missing
    noise = Noise.of(frame.pixels, missing)
    pose = background.follow(frame.pixels, missing, noise.sigma) if background else (Motion(), None)
    return Arrival(pixels, missing, noise, background, *pose)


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
    ordered, least_noise = np.sort(some_means), arrival.noise.sigma * BINNED_NOISE
    black, binned_noise = black_levels(
        ordered, missing.ravel(), least_noise, arrival.noise.excess.ravel()
    )
    black, ceiling = black.reshape(missing.shape), _saturation(some_peaks[~missing.ravel()])
    scales = _scales(backend, black, arrival.motion, {})
    sensors = sensors._replace(black=backend.to_device(black), saturation=ceiling, scales=scales)
    saturated = peaks >= ceiling if ceiling < np.inf else None
    binned = binned_sensors(backend, means, sensors.black, saturated, ceiling)
    faults = dict.fromkeys(np.flatnonzero(missing).tolist(), Fault("missing"))
    binned, binned_noise = binned._replace(scales=scales), binned_noise * arrival.motion.scale
    return Measurement(backend, arrival, sensors, binned, binned_noise, black, ordered, faults)


def _saturation(peaks: Floats) -> float:
    """The lowest count at which a sensor's peaks pile up. The brightest count needs no pile if it
    is all ones in 8 bits or more, however the file aligns them."""
    brightest = int(peaks.max(initial=0))
    digits = f"{brightest:b}".rstrip("0")
    full_scale = brightest if len(digits) >= 8 and "0" not in digits else np.inf
    return float(piled_ceilings(peaks).min(initial=full_scale))
