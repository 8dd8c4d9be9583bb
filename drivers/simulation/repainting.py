"""Simulated frames at the camera's real rate, by rewriting little of each slot.

Writing a whole frame 120 times a second would take half a core. So each slot keeps its last
image, and only two things are redrawn: the lit pixels, if the specimen has moved since, and a
band of fresh noise that sweeps through each sensor, so that none looks frozen beside the others. At
low rates the band is the whole sensor. The slots that a live stream cycles through share the noise
of each pose's lit pixels, outside the band.
"""

import functools
import weakref
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic
from numpy.typing import NDArray

from gapless.drivers.buffer.ring import Pixels
from gapless.drivers.simulation import ImagingSettings
from gapless.drivers.simulation.imaging.light import Light
from gapless.jit import inlined, kernel, prefetch

_BANK = 1 << 18  # noise values; few enough to stay in the processor's cache
_STRETCH = 2048  # pixels taken from one place in the bank
_AHEAD, _LINE = 12, 64  # runs, which lie too far apart for the processor to foresee; bytes
FIXED_POINT = 256
_NO_RUNS = np.empty((0, 2), np.int64)
_NO_COUNTS = np.empty(0, np.uint8)

_intrinsic: Callable[[Callable[..., Any]], Callable[..., Any]] = intrinsic


@dataclass(frozen=True, eq=False)
class Exposure:
    """The light on the sensors, in the form that is quickest to paint."""

    settings: ImagingSettings
    runs: NDArray[np.int64]
    signal: NDArray[np.uint16]

    @classmethod
    def of(cls, light: Light | None, settings: ImagingSettings) -> "Exposure":
        if light is None:
            return cls(settings, _NO_RUNS, np.empty(0, np.uint16))
        signal = np.empty(len(light.counts), np.uint16)
        _to_fixed_point(light.counts, signal)
        return cls(settings, np.ascontiguousarray(light.runs), signal)


@dataclass
class _Painted:
    runs: NDArray[np.int64]
    gain: float
    band_start: int = 0


class Repainter:
    """Paints 8-bit frames, and remembers what each adopted slot holds."""

    def __init__(self, seed: int, sensors: int) -> None:
        self._sensors = sensors
        self._rng = np.random.default_rng([seed, 2])
        self._normal = self._rng.standard_normal(_BANK + _STRETCH, np.float32)
        self._slots: dict[int, _Painted] = {}
        self._dark_bank = functools.lru_cache(2)(self._make_dark_bank)
        self._lit_counts = functools.lru_cache(1)(self._make_lit_counts)

    def adopt(self, pixels: Pixels, settings: ImagingSettings) -> None:
        """Fill a slot with noise. Nothing but `paint` may write to it from now on."""
        self.paint(pixels, Exposure.of(None, settings), 0)
        self._slots[pixels.ctypes.data] = _Painted(_NO_RUNS, settings.gain)
        weakref.finalize(pixels, self._slots.pop, pixels.ctypes.data, None)

    def paint(self, pixels: Pixels, exposure: Exposure, fresh_pixels: int) -> None:
        """Make `pixels` an image of the exposure, with new noise in at least `fresh_pixels`."""
        settings, flat = exposure.settings, pixels.reshape(-1)
        held = self._slots.get(pixels.ctypes.data) or _Painted(_NO_RUNS, np.nan)
        stale, counts, size = _NO_RUNS, _NO_COUNTS, flat.size // self._sensors
        if held.gain != settings.gain or fresh_pixels >= flat.size:
            band = lit = (0, size)
        else:
            end = held.band_start - (-fresh_pixels // self._sensors)
            band = lit = (held.band_start, min(end, size))
            if held.runs is not exposure.runs and len(held.runs):
                stale, counts = held.runs, self._lit_counts(exposure)
            elif held.runs is not exposure.runs:
                lit = (0, size)
        self._paint(flat, size, band, stale, lit, exposure, counts)
        held.runs, held.gain, held.band_start = exposure.runs, settings.gain, band[1] % size

    def _paint(
        self,
        flat: Pixels,
        size: int,
        band: tuple[int, int],
        stale: NDArray[np.int64],
        lit: tuple[int, int],
        exposure: Exposure,
        counts: NDArray[np.uint8],
    ) -> None:
        settings = exposure.settings
        dark = self._dark_bank(settings.black_level, settings.read_noise * settings.gain)
        noise = (
            np.float32(settings.black_level),
            np.float32((settings.read_noise * settings.gain) ** 2),
            np.float32(settings.counts_per_electron * settings.gain),
        )
        seed = int(self._rng.integers(1 << 31))
        runs, signal = exposure.runs, exposure.signal
        _repaint(
            flat, size, band, stale, lit, runs, signal, counts, dark, self._normal, noise, seed
        )

    def _make_lit_counts(self, exposure: Exposure) -> NDArray[np.uint8]:
        """The lit pixels one after another, with noise."""
        counts = np.empty(len(exposure.signal), np.uint8)
        in_a_row = Exposure(exposure.settings, np.array([[0, len(counts)]]), exposure.signal)
        size = max(len(counts), 1)
        self._paint(counts, size, (0, 0), _NO_RUNS, (0, size), in_a_row, _NO_COUNTS)
        return counts

    def _make_dark_bank(self, black_level: float, sigma: float) -> NDArray[np.uint8]:
        return np.asarray(np.clip(black_level + sigma * self._normal + 0.5, 0, 255), np.uint8)


@kernel
def _to_fixed_point(counts: NDArray[np.float32], signal: NDArray[np.uint16]) -> None:
    for index in range(len(counts)):
        scaled = counts[index] * np.float32(FIXED_POINT)
        signal[index] = np.int32(min(max(scaled, np.float32(0)), np.float32(65535)))


@inlined
def _next_random(state: int) -> int:
    return (state * 48271 + 1) % 2147483647


@_intrinsic
def _copy(_: Any, target: Any, source: Any, count: Any) -> Any:
    """memcpy between two addresses. A run is too short for a vectorised loop to get going."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        goal, origin = (builder.inttoptr(address, cgutils.voidptr_t) for address in values[:2])
        cgutils.raw_memcpy(builder, goal, origin, values[2], 1)

    return types.void(types.int64, types.int64, types.int64), generate


@inlined
def _darken(flat_at: Any, start: int, stop: int, dark_at: Any, state: int) -> int:
    for first in range(start, stop, _STRETCH):
        state = _next_random(state)
        _copy(flat_at + first, dark_at + state % _BANK, min(_STRETCH, stop - first))
    return state


@kernel
def _repaint(
    flat: Pixels,
    size: int,
    band: tuple[int, int],
    stale: NDArray[np.int64],
    lit: tuple[int, int],
    runs: NDArray[np.int64],
    signal: NDArray[np.uint16],
    counts: NDArray[np.uint8],
    dark: NDArray[np.uint8],
    normal: NDArray[np.float32],
    noise: tuple[np.float32, np.float32, np.float32],
    state: int,
) -> None:
    """pixel = black + s + √(read² + shot · s) · N(0, 1) on the runs that touch `lit`.

    The other runs are copied from `counts`, if there are any. Before that, `band` and the `stale`
    runs are made dark. `band` and `lit` recur in each sensor of `size` pixels. It is one call
    because each return to Python can wait 5 ms for the interpreter's lock.
    """
    black, read_variance, shot = noise
    flat_at, dark_at = np.int64(flat.ctypes.data), np.int64(dark.ctypes.data)
    for sensor in range(0, flat.size, size):
        state = _darken(flat_at, sensor + band[0], sensor + band[1], dark_at, state)
    done = darkened = sensor = 0
    for run in range(len(runs) + 1):
        start = runs[run, 0] if run < len(runs) else flat.size
        stop = start + runs[run, 1] if run < len(runs) else flat.size
        if len(counts) and run + _AHEAD < len(runs):
            for byte in range(0, min(runs[run + _AHEAD, 1], _STRETCH) + _LINE, _LINE):
                prefetch(flat, runs[run + _AHEAD, 0] + byte)
        # Both lists are in order, and most stale runs lie under new ones, which are then in cache.
        while darkened < len(stale) and stale[darkened, 0] < stop:
            first = stale[darkened, 0]
            state = _darken(flat_at, first, first + stale[darkened, 1], dark_at, state)
            darkened += 1
        while start >= sensor + lit[1]:
            sensor += size
        if stop > sensor + lit[0]:
            for first in range(start, stop, _STRETCH):
                state = _next_random(state)
                target = flat[first : min(first + _STRETCH, stop)]
                source, draws = signal[done + first - start :], normal[state % _BANK :]
                for x in range(len(target)):
                    light = np.float32(source[x]) * np.float32(1 / FIXED_POINT)
                    spread = np.sqrt(read_variance + shot * light)
                    value = black + light + spread * draws[x] + np.float32(0.5)
                    target[x] = np.int32(min(max(value, np.float32(0)), np.float32(255)))
        elif len(counts):
            _copy(flat_at + start, np.int64(counts.ctypes.data) + done, stop - start)
        done += stop - start
