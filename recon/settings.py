"""What the user may choose about a reconstruction."""

from typing import Literal

from pydantic import Field

from gapless.settings import Settings


class SolverSettings(Settings):
    """The solver and its priors. The weights are multiples of the solver's own choice."""

    solver: Literal["sparse", "paper"] = "sparse"
    """`sparse` works on lit tiles, coarse to fine. `paper` is the published dense method."""
    l1: float = Field(default=1.0, ge=0, le=100)
    """More makes the result sparser: fewer ghosts and specks, but faint parts fade."""
    tv: float = Field(default=1.0, ge=0, le=100)
    """Isotropic total variation. More makes the result smoother."""
    non_negative: bool = True
    ignore_hot_pixels: bool = True
    """Treat lone bright pixels as unknown. Turn it off if real points can be one pixel wide."""
