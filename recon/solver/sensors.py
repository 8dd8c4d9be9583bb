"""Images of the sensors in the form that the kernels read."""

import numpy as np

from gapless.recon.backends.interface import COARSE, Array, Sensors, Static
from gapless.recon.backends.operations import Backend, no_array
from gapless.storage.cells import Floats
from gapless.storage.static.posing import HOT_SIGMAS


def as_sensors(backend: Backend, pixels: Array, floors: Floats, noise: float) -> Sensors:
    """Ready to be binned. With infinite `noise` no pixel is hot. A `Level` adds where they lie."""
    hot_above = np.stack([floors, floors + HOT_SIGMAS * noise], axis=-1).astype(np.float32)
    background, black, unplaced = (no_array(backend, axes) for axes in (4, 2, 3))
    hot_above = backend.to_device(hot_above)
    return Sensors(pixels, background, black, hot_above, np.inf, 0.0, 0.0, unplaced, 0.0)


def bin_sensors(
    backend: Backend, sensors: Sensors, static: Static | None, shift: tuple[int, int] = (0, 0)
) -> tuple[Array, Array]:
    """The coarse pixels' means and peaks."""
    rows, columns, height, width = sensors.pixels.shape
    shape = (rows, columns, height // COARSE, width // COARSE)
    means, peaks = backend.empty(shape), backend.empty(shape)
    static = static or Static(no_array(backend, 5), (0.0, 0.0, 0.0, 0.0))
    backend.bin_sensors(sensors, shift, static, means, peaks)
    return means, peaks


def binned_sensors(
    backend: Backend, light: Array, black: Array, saturated: Array | None, ceiling: float
) -> Sensors:
    """From binned light, none of which lies further from zero than the `ceiling`."""
    sensors = as_sensors(backend, light, np.zeros(black.shape, np.float32), 1e29)
    if saturated is None:
        return sensors._replace(black=black)
    # Lifting a pixel and subtracting as much marks it as saturated, and keeps its value.
    lift = saturated * np.float32(2 * ceiling)
    return sensors._replace(pixels=light + lift, background=lift, black=black, saturation=ceiling)
