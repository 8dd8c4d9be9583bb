"""The simulated microscope: light from a specimen, then the sensors' noise."""

from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import special

from gapless.drivers.simulation.imaging.light import Light
from gapless.drivers.simulation.imaging.projection import Projector
from gapless.drivers.simulation.imaging.settings import ImagingSettings
from gapless.drivers.simulation.specimens.specimen import Specimen
from gapless.errors import GaplessError
from gapless.jit import kernel
from gapless.optics import Instrument
from gapless.storage import Frame

_Counts = NDArray[np.unsignedinteger[Any]]

# Dark noise comes from a table of quantiles, several times quicker than drawing it. The table is
# too coarse for the far tails, which decide how often noise passes a threshold: those are drawn.
_QUANTILES = 1 << 16
_TAIL = 1e-4


class Imager:
    """Images a specimen. A frame depends only on the seed, its number and its time.

    Args:
        instrument: The true microscope, with all that it says of its sensors and optics.
        specimen: What lies on the stage.
        settings: The exposure, focus, noise, and flaws of the lamp and the stage.
        seed: Draws the noise, the sensors' fixed pattern, the flicker and the shaking.
    """

    def __init__(
        self,
        instrument: Instrument,
        specimen: Specimen,
        settings: ImagingSettings = ImagingSettings(),  # noqa: B008 (frozen)
        seed: int = 0,
    ) -> None:
        if seed < 0:
            raise GaplessError(f"seed is {seed}, but it must be 0 or more")
        self.instrument, self.specimen, self.settings = instrument, specimen, settings
        self.dtype = np.dtype(np.uint8 if settings.bits == 8 else np.uint16)
        self._seed, self._ceiling = seed, 2**settings.bits - 1
        self._projector = Projector(instrument, specimen, settings, seed)
        self._dark_table = self._dark_counts(np.linspace(_TAIL, 1 - _TAIL, _QUANTILES))
        rng, size = np.random.default_rng([seed, 0]), int(np.prod(instrument.frame_shape))
        self.hot_pixels = rng.choice(size, min(settings.hot_pixels, size), replace=False)
        """Their indices in the flattened frame."""
        self._hot_counts = rng.uniform(0.15, 1.2, len(self.hot_pixels)) * self._ceiling
        self._has_offsets = bool(settings.row_noise or settings.fixed_pattern)

    def lamp(self, t_s: float = 0.0) -> float:
        """The lamp's true brightness at a moment, relative to its mean."""
        return self._projector.lamp(t_s)

    def chip_um(self, t_s: float = 0.0) -> NDArray[np.float64]:
        """How far drift and shaking have truly moved the whole specimen at a moment, (y, x)."""
        return self._projector.chip_um(t_s)

    def light(self, t_s: float = 0.0) -> NDArray[np.float32]:
        """The noise-free counts above the black level at a moment: (row, column, y, x)."""
        return self._projector.light(t_s).dense()

    def dark(self, number: int = 0) -> _Counts:
        """The pixels of a frame without light: black level, noise and hot pixels."""
        if self._has_offsets:
            return self._with_hot_pixels(self._read_with_offsets(None, self._rng(number)))
        return self._with_hot_pixels(self._read_noise(self._rng(number)))

    def frame(self, number: int = 0, t_s: float = 0.0) -> Frame:
        """What the sensors record at a moment, with fresh read noise and shot noise."""
        settings, light, rng = self.settings, self._projector.light(t_s), self._rng(number)
        if self._has_offsets:
            return Frame(self._with_hot_pixels(self._read_with_offsets(light, rng)), number, t_s)
        pixels = self._read_noise(rng)
        counts = light.counts * np.float32(settings.counts_per_electron * settings.gain)
        counts += np.float32((settings.read_noise * settings.gain) ** 2)
        np.sqrt(np.maximum(counts, 0, out=counts), out=counts)
        counts *= rng.standard_normal(len(counts), np.float32)
        counts += light.counts
        counts += np.float32(settings.black_level)
        light.put(pixels, counts)
        return Frame(self._with_hot_pixels(pixels), number, t_s)

    def _rng(self, number: int) -> np.random.Generator:
        return np.random.default_rng([self._seed, 1, number])

    def _dark_counts(self, quantiles: NDArray[np.float64]) -> _Counts:
        noise = self.settings.read_noise * self.settings.gain * special.ndtri(quantiles)
        counts = np.clip(self.settings.black_level + noise + 0.5, 0, self._ceiling)
        return np.asarray(counts, self.dtype)

    def _read_noise(self, rng: np.random.Generator) -> _Counts:
        pixels: _Counts = np.empty(self.instrument.frame_shape, self.dtype)
        for sensor in pixels.reshape(-1, pixels[0, 0].size):
            _look_up(self._dark_table, _draws(rng, len(sensor)), sensor)
        places = rng.integers(pixels.size, size=rng.binomial(pixels.size, 2 * _TAIL))
        pixels.reshape(-1)[places] = self._dark_counts(rng.uniform(-_TAIL, _TAIL, len(places)) % 1)
        return pixels

    def _read_with_offsets(self, light: Light | None, rng: np.random.Generator) -> _Counts:
        """The slower way, for offsets of a fraction of a count, which act before the rounding."""
        settings, shape = self.settings, self.instrument.frame_shape
        pixels: _Counts = np.empty(shape, self.dtype)
        lit = np.zeros(shape, np.float32) if light is None else light.dense()
        pattern_rng, size = np.random.default_rng([self._seed, 4]), shape[2] * shape[3]
        noise = settings.gain * np.array(
            [settings.read_noise, settings.counts_per_electron, settings.fixed_pattern], np.float32
        )
        for sensor in np.ndindex(shape[:2]):
            rows = rng.normal(settings.black_level, settings.row_noise * settings.gain, shape[2])
            draws, pattern = _draws(rng, size), _draws(pattern_rng, size)
            _digitise(
                lit[sensor],
                rows,
                _normal_table(),
                draws,
                pattern,
                noise,
                self._ceiling,
                pixels[sensor],
            )
        return pixels

    def _with_hot_pixels(self, pixels: _Counts) -> _Counts:
        flat = pixels.reshape(-1)
        flat[self.hot_pixels] = np.minimum(flat[self.hot_pixels] + self._hot_counts, self._ceiling)
        return pixels


def _draws(rng: np.random.Generator, count: int) -> NDArray[np.uint16]:
    return np.asarray(rng.bit_generator.random_raw(-(-count // 4)).view(np.uint16))


@cache
def _normal_table() -> NDArray[np.float32]:
    return np.asarray(special.ndtri((np.arange(_QUANTILES) + 0.5) / _QUANTILES), np.float32)


@kernel
def _digitise(
    light: NDArray[np.float32],
    rows: NDArray[np.float64],
    normal: NDArray[np.float32],
    draws: NDArray[np.uint16],
    pattern: NDArray[np.uint16],
    noise: NDArray[np.float32],
    ceiling: int,
    out: _Counts,
) -> None:
    """out = row + fixed · N(pattern) + light + √(read² + shot · light) · N(draws), rounded."""
    read, shot, fixed = noise
    height, width = light.shape
    for y in range(height):
        for x in range(width):
            at, counts = y * width + x, light[y, x]
            counts += np.sqrt(read * read + shot * max(counts, 0)) * normal[draws[at]]
            out[y, x] = min(max(rows[y] + fixed * normal[pattern[at]] + counts + 0.5, 0), ceiling)


@kernel
def _look_up(table: _Counts, draws: NDArray[np.uint16], out: _Counts) -> None:
    for index in range(len(out)):
        out[index] = table[draws[index]]
