"""What a phase mask does to light, by a plain FFT that shares nothing with its design."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from pydantic import Field
from scipy import fft, spatial

from gapless.errors import GaplessError
from gapless.optics.design.doe import DoeSettings, Levels, aperture
from gapless.optics.instrument import Doe
from gapless.settings import Settings

_WINDOW_BINS = 16  # holds 99% of an Airy pattern
_LEAST_BINS_APART = 6
_BAND_ROWS = 256
_OVERVIEW_PX = 400


class HeightError(Settings):
    """How a made DOE differs from its design. The defaults are those of the published one."""

    depth_error_nm: float = Field(default=20.0, ge=-1e5, le=1e5)
    """How much too tall a whole wave's height comes out, with lower levels in proportion."""
    roughness_nm: float = Field(default=30.0, ge=0, le=1e5)
    """The standard deviation of each pixel's own random error."""


@dataclass(frozen=True, eq=False)
class MaskPerformance:
    """Shares are of the light that passes the pupil, in the scalar, thin-element approximation."""

    efficiency: float
    """The share in the spots."""
    uniformity_error: float
    """The largest relative error of a spot's share of that light, against its target."""
    zero_order: float
    """The share that is not deflected."""
    position_error_um: float
    """The farthest that a spot's centroid lies from its place."""
    brightest_stray: float
    """The light in the brightest unwanted order, over that in the dimmest spot."""
    spot_shares: NDArray[np.float64]
    overview: NDArray[np.float32]
    """The light in coarse bins over the whole `far_field_um`, with the axis in the middle."""

    def figures(self) -> dict[str, float]:
        """The values that are single numbers."""
        return {name: value for name, value in vars(self).items() if isinstance(value, float)}


def check_separable(doe: Doe, settings: DoeSettings) -> None:
    """Refuse a pupil so small that neighbouring spots would run together."""
    if _closest_um(doe) < _LEAST_BINS_APART * settings.far_field_um / settings.size_px:
        raise GaplessError(
            f"spots {_closest_um(doe):g} µm apart run together behind a pupil of "
            f"{settings.size_px} pixels; use more pixels, or move the spots apart"
        )


def propagate_mask(
    levels: Levels, doe: Doe, settings: DoeSettings, error: HeightError | None = None
) -> MaskPerformance:
    """Light the mask evenly, and measure the spots in the tube lens's focal plane.

    Args:
        levels: The mask, as `design_mask` gives it.
        doe: The spots that it should make.
        settings: Those that it was designed with.
        error: How the made DOE differs from the mask. By default it is exact.
    """
    check_separable(doe, settings)
    power = _far_field(levels, settings, error or HeightError(depth_error_nm=0, roughness_nm=0))
    size = len(power)
    bin_um = settings.far_field_um / size
    places = np.array(doe.spots_um) / bin_um
    reach = int(min(_WINDOW_BINS, _closest_um(doe) / bin_um / 2 - 1))
    steps = np.arange(-reach, reach + 1)

    def window(place: NDArray[np.float64]) -> tuple[NDArray[np.int64], ...]:
        return np.ix_(*((round(centre) + steps) % size for centre in place))

    if settings.flat_pixels:  # the light that this takes away goes into higher orders
        envelope = np.sinc(fft.fftfreq(size)).astype(np.float32) ** 2
        power *= envelope
        power *= envelope[:, None]
    patches = np.array([power[window(place)] for place in places], np.float64)
    shares = patches.sum(axis=(1, 2))
    moments = np.column_stack([patches.sum(axis=2) @ steps, patches.sum(axis=1) @ steps])
    errors = moments / shares[:, None] + np.rint(places) - places
    zero_order, overview = float(power[window(np.zeros(2))].sum()), _overview(power)
    for place in places:
        power[window(place)] = 0
    stray = power[window(np.array(np.unravel_index(power.argmax(), power.shape)))].sum()
    targets = np.array(doe.weights) / sum(doe.weights)
    return MaskPerformance(
        efficiency=float(shares.sum()),
        uniformity_error=float(np.abs(shares / shares.sum() / targets - 1).max()),
        zero_order=zero_order,
        position_error_um=float(np.hypot(*errors.T).max() * bin_um),
        brightest_stray=float(stray / shares.min()),
        spot_shares=shares,
        overview=overview,
    )


def _closest_um(doe: Doe) -> float:
    return float(spatial.distance.pdist(np.array(doe.spots_um), "chebyshev").min(initial=math.inf))


def _far_field(levels: Levels, settings: DoeSettings, error: HeightError) -> NDArray[np.float32]:
    """|FFT|² of the field behind the pupil, summing to 1."""
    size, rng = len(levels), np.random.default_rng(settings.seed)
    radians_per_nm = math.tau / (settings.wave_height_um * 1e3)
    radians_per_level = np.float32(
        (math.tau + error.depth_error_nm * radians_per_nm) / settings.levels
    )
    field = np.zeros((fft.next_fast_len(size),) * 2, np.complex64)
    for top in range(0, size, _BAND_ROWS):
        phase = levels[top : top + _BAND_ROWS] * radians_per_level
        if error.roughness_nm:
            phase += rng.standard_normal(phase.shape, np.float32) * (
                error.roughness_nm * radians_per_nm
            )
        inside = aperture(top + np.arange(len(phase)), np.arange(size), size)
        band = field[top : top + len(phase), :size]
        band.real, band.imag = np.cos(phase) * inside, np.sin(phase) * inside
    power = np.abs(fft.fft2(field, overwrite_x=True, workers=-1))
    power *= power
    power /= np.float32(power.sum(dtype=np.float64))
    return np.asarray(power)


def _overview(power: NDArray[np.float32]) -> NDArray[np.float32]:
    count = min(_OVERVIEW_PX, len(power))
    starts = np.arange(count) * len(power) // count
    coarse = np.add.reduceat(np.add.reduceat(power, starts, axis=1), starts, axis=0)
    return np.asarray(fft.fftshift(coarse))
