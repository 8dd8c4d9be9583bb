"""Simulated frames at the camera's real rate, by rewriting little of each slot.

Writing a whole frame 120 times a second would take half a core. So each slot keeps its last
picture, and only two things are redrawn: the lit pixels, if the specimen has moved since, and a
band of fresh noise that sweeps through the slot. At low rates the band is the whole frame.
"""

import functools
import weakref
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from gapless.drivers.buffer.ring import Pixels
from gapless.drivers.simulation import ImagingSettings
from gapless.drivers.simulation.imaging.light import Light
from gapless.jit import inlined, kernel

_BANK = 1 << 18  # noise values; few enough to stay in the processor's cache
_STRETCH = 2048  # pixels taken from one place in the bank
_FIXED_POINT = 256
_NO_RUNS = np.empty((0, 2), np.int64)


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

    def __init__(self, seed: int) -> None:
        self._rng = np.random.default_rng([seed, 2])
        self._normal = self._rng.standard_normal(_BANK + _STRETCH, np.float32)
        self._slots: dict[int, _Painted] = {}
        self._dark_bank = functools.lru_cache(2)(self._make_dark_bank)

    def adopt(self, pixels: Pixels, settings: ImagingSettings) -> None:
        """Fill a slot with noise. Nothing but `paint` may write to it from now on."""
        self.paint(pixels, Exposure.of(None, settings), 0)
        self._slots[pixels.ctypes.data] = _Painted(_NO_RUNS, settings.gain)
        weakref.finalize(pixels, self._slots.pop, pixels.ctypes.data, None)

    def paint(self, pixels: Pixels, exposure: Exposure, fresh_pixels: int) -> None:
        """Make `pixels` a picture of the exposure, with new noise in at least `fresh_pixels`."""
        settings, flat = exposure.settings, pixels.reshape(-1)
        held = self._slots.get(pixels.ctypes.data) or _Painted(_NO_RUNS, np.nan)
        if held.gain != settings.gain or fresh_pixels >= flat.size:
            band = lit = (0, flat.size)
            stale = _NO_RUNS
        else:
            band = (held.band_start, min(held.band_start + fresh_pixels, flat.size))
            moved = held.runs is not exposure.runs
            stale, lit = (held.runs, (0, flat.size)) if moved else (_NO_RUNS, band)
        dark = self._dark_bank(settings.black_level, settings.read_noise * settings.gain)
        noise = (
            np.float32(settings.black_level),
            np.float32((settings.read_noise * settings.gain) ** 2),
            np.float32(settings.counts_per_electron * settings.gain),
        )
        seed = int(self._rng.integers(1 << 31))
        runs, signal = exposure.runs, exposure.signal
        _repaint(flat, band, stale, lit, runs, signal, dark, self._normal, noise, seed)
        held.runs, held.gain, held.band_start = runs, settings.gain, band[1] % flat.size

    def _make_dark_bank(self, black_level: float, sigma: float) -> NDArray[np.uint8]:
        return np.asarray(np.clip(black_level + sigma * self._normal + 0.5, 0, 255), np.uint8)


@kernel
def _to_fixed_point(counts: NDArray[np.float32], signal: NDArray[np.uint16]) -> None:
    for index in range(len(counts)):
        scaled = counts[index] * np.float32(_FIXED_POINT)
        signal[index] = np.int32(min(max(scaled, np.float32(0)), np.float32(65535)))


@inlined
def _next_random(state: int) -> int:
    return (state * 48271 + 1) % 2147483647


@inlined
def _darken(flat: Pixels, start: int, stop: int, dark: NDArray[np.uint8], state: int) -> int:
    for first in range(start, stop, _STRETCH):
        state = _next_random(state)
        target, source = flat[first : min(first + _STRETCH, stop)], dark[state % _BANK :]
        for x in range(len(target)):
            target[x] = source[x]
    return state


@kernel
def _repaint(
    flat: Pixels,
    band: tuple[int, int],
    stale: NDArray[np.int64],
    lit: tuple[int, int],
    runs: NDArray[np.int64],
    signal: NDArray[np.uint16],
    dark: NDArray[np.uint8],
    normal: NDArray[np.float32],
    noise: tuple[np.float32, np.float32, np.float32],
    state: int,
) -> None:
    """pixel = black + s + √(read² + shot · s) · N(0, 1) on the runs that touch `lit`.

    Before that, `band` and the `stale` runs are made dark. It is one call because each return to
    Python can wait 5 ms for the interpreter's lock.
    """
    black, read_variance, shot = noise
    state = _darken(flat, band[0], band[1], dark, state)
    for run in range(len(stale)):
        state = _darken(flat, stale[run, 0], stale[run, 0] + stale[run, 1], dark, state)
    done = 0
    for run in range(len(runs)):
        start, stop = runs[run, 0], runs[run, 0] + runs[run, 1]
        if start < lit[1] and stop > lit[0]:
            for first in range(start, stop, _STRETCH):
                state = _next_random(state)
                target = flat[first : min(first + _STRETCH, stop)]
                source, draws = signal[done + first - start :], normal[state % _BANK :]
                for x in range(len(target)):
                    counts = np.float32(source[x]) * np.float32(1 / _FIXED_POINT)
                    spread = np.sqrt(read_variance + shot * counts)
                    value = black + counts + spread * draws[x] + np.float32(0.5)
                    target[x] = np.int32(min(max(value, np.float32(0)), np.float32(255)))
        done += stop - start
