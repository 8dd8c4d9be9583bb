"""The band of light that reaches the sensors, and the blur that it gives each copy."""

from typing import Annotated, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import Field, model_validator

from gapless.settings import Settings


class Spectrum(Settings):
    """The filter's band and the objective's axial colour.

    A spot's offset grows with the wavelength, so each copy is drawn out into a streak. Away from
    `focus_nm` the objective also spreads each point into a disc, which makes that streak a comet.
    """

    centre_nm: float = Field(default=515.0, ge=200, le=2000)
    width_nm: float = Field(default=0.0, ge=0, le=200)
    """The band's full width, as in a data sheet's "530/55". With 0 there is no blur."""
    shape: Annotated[tuple[Annotated[float, Field(ge=0)], ...], Field(max_length=256)] = ()
    """The light's relative intensity at even steps from one edge to the other. Empty is flat."""
    focus_nm: float | None = Field(default=None, ge=200, le=2000)
    """The wavelength that is in focus, and for which the spots are given. By default the centre."""
    defocus_um_nm: float = Field(default=0.0, ge=0, le=100)
    """The disc's radius in the image plane, for each nm from `focus_nm`."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.shape and not any(self.shape):
            raise ValueError("shape holds no light; give at least one value above 0")
        if abs(self.reference_nm - self.centre_nm) > self.width_nm / 2 + 50:
            raise ValueError("focus_nm lies far outside the band; give both in nm")
        return self

    @property
    def reference_nm(self) -> float:
        """`focus_nm`, or the centre if that is not given."""
        return self.centre_nm if self.focus_nm is None else self.focus_nm

    def lines(self, count: int) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        """The band in `count` even slices: each one's nm from `reference_nm`, and its share."""
        across = (np.arange(count) + 0.5) / count
        shape = self.shape or (1.0,)
        light = np.interp(across, np.linspace(0, 1, len(shape)), shape) + 1e-12
        detunings_nm = self.centre_nm - self.reference_nm + (across - 0.5) * self.width_nm
        return detunings_nm, light / light.sum()


PUBLISHED_FILTERS = {
    "darkfield": Spectrum(centre_nm=515, width_nm=2),
    "fluorescence": Spectrum(centre_nm=530, width_nm=55),
}
"""Each mode's filter in the published microscope. No preset assumes its blur."""
