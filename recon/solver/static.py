"""The background on the device, where one lamp and one shift serve all sensors."""

import math
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gapless.recon.backends.interface import Static
from gapless.recon.backends.operations import Backend
from gapless.recon.solver.sensors import as_sensors, bin_sensors
from gapless.storage.cells import Floats
from gapless.storage.static.landmarks import DIM, Landmarks, Sighting
from gapless.storage.static.learning import black_level
from gapless.storage.static.posing import without_hot_pixels

_KEPT_SHIFTS = 36  # a chip that shakes goes to and fro among a few
_FLICKER = 0.005  # a lamp that is known less well would add more of that than it takes out


class Motion(NamedTuple):
    """A frame's static light, relative to the background."""

    lamp: float = 1.0
    drift_y_px: float = 0.0
    drift_x_px: float = 0.0
    scale: float = 1.0
    """The factor that takes the lamp out of the animals' light."""


class DeviceBackground:
    """Static counts, arranged, which follow the lamp and the chip from frame to frame."""

    def __init__(self, backend: Backend, counts: Floats, mend_hot: bool) -> None:
        self._landmarks = Landmarks.of(counts)
        images = counts.reshape(-1, *counts.shape[2:])
        self.floors = np.array([*map(black_level, images)], np.float32).reshape(counts.shape[:2])
        if mend_hot and self._landmarks.marks.plain.any():
            counts = np.empty_like(counts)
            for place, image in zip(np.ndindex(counts.shape[:2]), images, strict=True):
                counts[place] = without_hot_pixels(image, float(self.floors[place]), 1.0)
        self.counts = backend.to_device(counts)
        sensors = as_sensors(backend, self.counts, self.floors, 1.0 if mend_hot else np.inf)
        # Caches on methods would make a cycle, which holds on to the device's memory.
        binned = lru_cache(_KEPT_SHIFTS)(lambda at: bin_sensors(backend, sensors, None, at)[0])
        self._stacked = lru_cache(_KEPT_SHIFTS // 6)(
            lambda shifts: backend.xp.stack([*map(binned, shifts)])
        )

    def follow(
        self, pixels: NDArray[Any], missing: NDArray[np.bool_], noise: float
    ) -> tuple[Motion, Sighting]:
        """The motion on which most sensors agree. Any thread may call this."""
        found = self._landmarks.locate(pixels, noise)
        found.fits[missing.ravel()] = False
        poses, errors = found.poses[found.fits, 1:], found.errors[found.fits].astype(float)
        if not len(poses):
            return Motion(), found
        middle = np.quantile(poses, 0.5, axis=0, method="higher")
        weights = 1 / (errors**2 + 1e-9) / (1 + ((poses - middle) / (3 * errors + 1e-9)) ** 4)
        weights[:, 1:] *= poses[:, :1] > DIM
        totals = weights.sum(axis=0) + 1e-9
        (lamp, *drift_px), doubts = (weights * poses).sum(axis=0) / totals, totals**-0.5
        # Interpolating costs time, which a drift that may be none is not worth.
        y, x = drift_px if (np.abs(drift_px) > 3 * doubts[1:] + 0.01).any() else (0, 0)
        # A few static things may be an animal's own, and a chip is not.
        on_chip = 2 * (self._landmarks.spread & found.shown).sum() >= (~missing).sum()
        scale = 1 / lamp if on_chip and doubts[0] < _FLICKER else 1
        return Motion(*map(float, (lamp, y, x, scale))), found

    def binned(self, motion: Motion) -> Static:
        """The background as binning sees it, interpolated between whole pixels of drift."""
        lamp, y, x, _ = motion
        top, left = math.floor(y), math.floor(x)
        rows, columns = (top, top + 1)[: 1 + (y > top)], (left, left + 1)[: 1 + (x > left)]
        shifts = tuple((row, column) for row in rows for column in columns)
        a, b, c, d, *_ = [lamp * (1 - abs(y - i)) * (1 - abs(x - j)) for i, j in shifts] + [0.0] * 3
        return Static(self._stacked(shifts), (a, b, c, d))
