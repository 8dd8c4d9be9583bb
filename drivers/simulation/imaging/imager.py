"""The simulated microscope: light from a specimen, then the sensors' noise."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import special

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
    """Films a specimen. A frame depends only on the seed, its number and its time."""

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
        self._projector = Projector(instrument, specimen, settings)
        self._dark_table = self._dark_counts(np.linspace(_TAIL, 1 - _TAIL, _QUANTILES))
        rng, size = np.random.default_rng([seed, 0]), int(np.prod(instrument.frame_shape))
        self.hot_pixels = rng.choice(size, min(settings.hot_pixels, size), replace=False)
        """Their indices in the flattened frame."""
        self._hot_counts = rng.uniform(0.15, 1.2, len(self.hot_pixels)) * self._ceiling

    def light(self, t_s: float = 0.0) -> NDArray[np.float32]:
        """The noise-free counts above the black level at a moment: (row, column, y, x)."""
        return self._projector.light(t_s).dense()

    def dark(self, number: int = 0) -> _Counts:
        """The pixels of a frame without light: black level, read noise and hot pixels."""
        return self._with_hot_pixels(self._read_noise(self._rng(number)))

    def frame(self, number: int = 0, t_s: float = 0.0) -> Frame:
        """What the sensors record at a moment, with fresh read noise and shot noise."""
        settings, light, rng = self.settings, self._projector.light(t_s), self._rng(number)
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
            draws = rng.bit_generator.random_raw(-(-len(sensor) // 4)).view(np.uint16)
            _look_up(self._dark_table, draws, sensor)
        places = rng.integers(pixels.size, size=rng.binomial(pixels.size, 2 * _TAIL))
        pixels.reshape(-1)[places] = self._dark_counts(rng.uniform(-_TAIL, _TAIL, len(places)) % 1)
        return pixels

    def _with_hot_pixels(self, pixels: _Counts) -> _Counts:
        flat = pixels.reshape(-1)
        flat[self.hot_pixels] = np.minimum(flat[self.hot_pixels] + self._hot_counts, self._ceiling)
        return pixels


@kernel
def _look_up(table: _Counts, draws: NDArray[np.uint16], out: _Counts) -> None:
    for index in range(len(out)):
        out[index] = table[draws[index]]
