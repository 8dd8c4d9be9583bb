"""From spots to the phase mask that makes them, by the Gerchberg–Saxton algorithm.

The far field matters only at the spots, so each Fourier transform is a product with a matrix of
one column for each spot. That is far cheaper than an FFT, and does not round the spots' places.
"""

import math

import numpy as np
from numpy.typing import NDArray
from pydantic import Field

from gapless.errors import GaplessError
from gapless.optics.instrument import Doe
from gapless.progress import Progress, no_progress
from gapless.settings import Settings

_Floats = NDArray[np.float64]
_Complex = NDArray[np.complex128]
Levels = NDArray[np.uint8]

# (rows and columns of the mask, iterations): samples of it settle nearly all before it is whole.
_STAGES = ((256, 25), (768, 12), (16384, 4))
_BAND_PIXELS = 1 << 18
_CORRECTION = 0.5  # a full correction of the spots' amplitudes overshoots


class DoeSettings(Settings):
    """The DOE, its material, and the lens that follows it."""

    size_px: int = Field(default=6638, ge=64, le=16384)
    """The mask is square, and the pupil is the circle within it."""
    pixel_um: float = Field(default=6.0, gt=0)
    levels: int = Field(default=64, ge=2, le=256)
    wavelength_nm: float = Field(default=515.0, gt=0)
    refractive_index: float = Field(default=1.6546, gt=1)
    focal_length_mm: float = Field(default=250.0, gt=0)
    """The tube lens's."""
    flat_pixels: bool = False
    """Take pixels for flat squares, which dim the outer spots by a sinc, and make up for that.
    Otherwise they are samples of the phase, as in a plain discrete Fourier transform."""
    seed: int = Field(default=0, ge=0)

    @property
    def wave_height_um(self) -> float:
        """The height that delays light by a whole wave: λ / (n − 1)."""
        return self.wavelength_nm / 1e3 / (self.refractive_index - 1)

    @property
    def level_height_um(self) -> float:
        return self.wave_height_um / self.levels

    @property
    def far_field_um(self) -> float:
        """The width in the image plane that pixels of this size can reach: λ·f / pixel."""
        return self.wavelength_nm * self.focal_length_mm / self.pixel_um


def design_mask(
    doe: Doe, settings: DoeSettings | None = None, progress: Progress = no_progress
) -> Levels:
    """Each pixel's level, from 0; its height is that times `settings.level_height_um`.

    The Fourier transform of exp(2πi · level / levels) has the spots at +`doe.spots_um`, with y
    down the rows, and intensities in proportion to `doe.weights`.

    Args:
        doe: The spots to make, and their weights.
        settings: The DOE's size, levels and material.
        progress: Called as the work advances.
    """
    settings = settings or DoeSettings()
    if np.abs(doe.spots_um).max() >= settings.far_field_um / 2:
        raise GaplessError(
            f"pixels of {settings.pixel_um:g} µm deflect light by at most "
            f"{settings.far_field_um / 2:.0f} µm, but a spot lies {np.abs(doe.spots_um).max():.0f} "
            "µm off axis; use smaller pixels or a longer focal length"
        )
    rng, wanted = np.random.default_rng(settings.seed), np.sqrt(doe.weights)
    if settings.flat_pixels:
        wanted /= np.sinc(np.array(doe.spots_um) / settings.far_field_um).prod(axis=1)
    drive = wanted * np.exp(2j * np.pi * rng.random(len(wanted)))
    innermost = np.hypot(*np.array(doe.spots_um).T).argmin()
    for count, iterations in _STAGES:
        pupil = _Pupil(doe, settings, count, rng)
        for iteration in range(iterations):
            progress(f"Designing on {len(pupil.levels)} rows", iteration + 1, iterations)
            # A wrong depth adds undeflected light of phase 0. A zero order a quarter wave from it
            # barely changes; in phase with it, it would change by a fifth for 20 nm.
            drive *= 1j * np.exp(-1j * np.angle(drive[innermost]))
            drive = _corrected(drive, pupil.far_field(drive), wanted)
    return pupil.levels


def aperture(rows: NDArray[np.int64], columns: NDArray[np.int64], size: int) -> NDArray[np.bool_]:
    """Which of the mask's pixels lie within the pupil."""
    y, x = ((np.float32(2) * axis.astype(np.float32) + 1 - size) / size for axis in (rows, columns))
    return np.asarray(x**2 <= 1 - y[:, None] ** 2)


def _corrected(drive: _Complex, spots: _Complex, wanted: _Floats) -> _Complex:
    """Keep the phases that came out, and ask more of the spots that came out too dim."""
    shortfall = wanted / np.maximum(np.abs(spots), 1e-12)
    amplitudes = np.abs(drive) * np.clip(shortfall / shortfall.mean(), 0.5, 2) ** _CORRECTION
    return np.asarray(amplitudes / amplitudes.max() * np.exp(1j * np.angle(spots)))


class _Pupil:
    """Some or all rows and columns of the mask."""

    def __init__(
        self, doe: Doe, settings: DoeSettings, count: int, rng: np.random.Generator
    ) -> None:
        self._size, self._level_count = settings.size_px, settings.levels
        count = min(count, self._size)
        self._rows, self._columns = (np.sort(rng.permutation(self._size)[:count]) for _ in range(2))
        cycles_per_px = np.array(doe.spots_um) / settings.far_field_um
        self._down, self._along = (
            np.exp(2j * np.pi * np.outer(pixels, cycles)).astype(np.complex64)
            for pixels, cycles in zip((self._rows, self._columns), cycles_per_px.T, strict=True)
        )
        self.levels = np.empty((count, count), np.uint8)

    def far_field(self, drive: _Complex) -> _Complex:
        """Set the levels to the quantised phase of Σ drive · wave; return each spot's amplitude."""
        count = self._level_count
        phasors = np.exp(2j * np.pi * np.arange(count) / count).astype(np.complex64)
        spots, band = np.zeros(len(drive), np.complex128), _BAND_PIXELS // len(self._columns)
        for top in range(0, len(self._rows), band):
            rows = slice(top, top + band)
            field = (self._down[rows] * drive.astype(np.complex64)) @ self._along.T
            turns = np.rint(np.angle(field) * np.float32(count / math.tau)).astype(np.int16)
            self.levels[rows] = turns % np.int16(count)
            field = phasors.take(self.levels[rows])
            field *= aperture(self._rows[rows], self._columns, self._size)
            spots += ((field @ self._along.conj()) * self._down[rows].conj()).sum(axis=0)
        return spots
