"""How the simulated microscope exposes, blurs and digitises."""

from typing import Annotated

from pydantic import Field

from gapless.settings import Settings

_REFERENCE_EXPOSURE_MS = 5.0
_MOST_COUNTS = 65535
_Drift = Annotated[float, Field(ge=-1e4, le=1e4)]


class ImagingSettings(Settings):
    """The defaults add only noise to the forward model. Lengths are at the sample."""

    exposure_ms: float = Field(default=_REFERENCE_EXPOSURE_MS, gt=0, le=1e6)
    gain: float = Field(default=1.0, gt=0, le=1000)
    """Multiplies the signal and the noise, but not the black level."""
    illumination: float = Field(default=1.0, ge=0, le=1000)
    focus_um: float = 0.0

    black_level: float = Field(default=4.0, ge=0, le=_MOST_COUNTS)
    read_noise: float = Field(default=1.0, ge=0, le=_MOST_COUNTS)
    """The standard deviation of a dark pixel, in counts at gain 1."""
    counts_per_electron: float = Field(default=0.05, ge=0, le=_MOST_COUNTS)
    """At gain 1. It sets the shot noise; 0 leaves that out."""
    bits: int = Field(default=8, ge=8, le=16)
    hot_pixels: int = Field(default=0, ge=0, le=1_000_000)
    """How many pixels of the whole array read far too high in every frame."""

    spot_um: float = Field(default=0.0, ge=0)
    """The standard deviation of the Gaussian blur at best focus."""
    defocus_slope: float = Field(default=0.1, ge=0)
    """What each µm of defocus adds to that, in quadrature; about half the numerical aperture."""
    field_curvature_um: float = 0.0
    """Best focus at the corners of the array's footprint. It grows with the radius squared."""
    astigmatism_um: float = 0.0
    """At those corners, best focus for detail along y minus that along x."""
    tilt: tuple[float, float] = (0.0, 0.0)
    """The slope of best focus along y and x."""
    vignetting: float = Field(default=0.0, ge=0, lt=1)
    """The share of the light lost at the array's corners. It grows with the radius squared."""

    bandwidth_nm: float = Field(default=0.0, ge=0, le=200)
    """A flat filter's full width, in place of the instrument's spectrum. It smears each copy."""
    wavelength_nm: float = Field(default=515.0, ge=200, le=2000)
    chromatic_focus_um_nm: float = 0.0
    """The objective's focal shift with wavelength, which turns that smear into heavy tails."""

    flicker: float = Field(default=0.0, ge=0, le=1)
    """The standard deviation of the lamp's brightness from frame to frame, as a share of it."""
    shake_um: float = Field(default=0.0, ge=0, le=1000)
    """The standard deviation of the chip's place from frame to frame, along each axis."""
    drift_um: tuple[_Drift, _Drift] = (0.0, 0.0)
    """Where the chip creeps to as the microscope warms, (y, x)."""
    drift_time_s: float = Field(default=10.0, gt=0)
    """The time in which it covers 63% of that way."""
    row_noise: float = Field(default=0.0, ge=0, le=_MOST_COUNTS)
    """The standard deviation of an offset that each row draws anew in every frame, at gain 1."""
    fixed_pattern: float = Field(default=0.0, ge=0, le=_MOST_COUNTS)
    """The standard deviation of an offset that each pixel keeps, in counts at gain 1."""

    @property
    def signal_scale(self) -> float:
        """Counts recorded for each count of the specimen."""
        return self.exposure_ms / _REFERENCE_EXPOSURE_MS * self.illumination * self.gain
