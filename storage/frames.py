"""One moment of an experiment: as the sensors saw it, and as it was reconstructed."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from gapless.optics.wiring import Wiring
from gapless.storage.tiles import TiledImage
from gapless.warning import Warnings


@dataclass(frozen=True, eq=False)
class Frame:
    """What all sensors recorded at one moment."""

    pixels: NDArray[np.unsignedinteger[Any]]
    """Counts, 8 or 16 bits, shaped (row, column, y, x) as the cameras deliver them."""
    number: int = 0
    """Its place among the frames acquired. Lost frames leave gaps in the numbers."""
    t_s: float = 0.0
    """Seconds since the source's first frame."""
    missing: NDArray[np.bool_] | None = None
    """(row, column): sensors that delivered nothing, and whose pixels mean nothing."""

    def present_sensors(self) -> NDArray[np.int64]:
        """The numbers of the sensors that delivered, counted row by row."""
        if self.missing is None:
            return np.arange(self.pixels.shape[0] * self.pixels.shape[1])
        return np.flatnonzero(self.missing == 0)

    def without(self, sensors: NDArray[np.bool_]) -> Self:
        """With some more sensors (row, column) missing. If there are none, it is this frame."""
        if not sensors.any():
            return self
        return replace(self, missing=sensors if self.missing is None else sensors | self.missing)

    def arranged(self, wiring: Wiring) -> Self:
        """With each sensor upright in its true place. If none has to move, it is this frame."""
        if not len(wiring.changed):
            return self
        missing = None if self.missing is None else wiring.arrange(self.missing)
        return replace(self, pixels=wiring.arrange(self.pixels), missing=missing)


@dataclass(frozen=True)
class Quality:
    """How far a reconstructed frame can be trusted."""

    unexplained_light: float = 0.0
    """The share of the measured light that the reconstruction does not account for."""
    lit_share: float = 0.0
    """The share of the field that is lit."""
    converged: bool = True
    warnings: Warnings = ()
    """Sentences that say what is wrong and what to do about it."""


@dataclass(frozen=True, eq=False)
class ReconstructedFrame:
    """The specimen at one moment, in the counts that a copy of weight 1 gives."""

    image: TiledImage
    number: int = 0
    t_s: float = 0.0
    quality: Quality = Quality()
