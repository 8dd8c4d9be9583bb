"""What a window asks to see of one moment, and what it is given to draw."""

import math
from dataclasses import dataclass

from gapless.app.viewing.images import FieldImage, Intensities, View
from gapless.app.viewing.marks import Marks
from gapless.app.viewing.mosaic import SensorImage
from gapless.optics import Bounds, Grid, Instrument
from gapless.storage import Quality

PREVIEW_LEVEL = 3
"""The solver's preview is 8× coarser than the field."""

_CLOSE_UP_BODIES = 1.3
_CLOSE_UP_PX = 200


@dataclass(frozen=True)
class ViewRequest:
    """What is being looked at. Nothing else is worked out."""

    view: View | None = None
    chosen: int | None = None
    """The animal in the close-up."""
    sensors: bool = False
    trail_s: float = 10.0
    choice: int | None = None
    """Counts the user's choices of animal. While it stays, so does the animal, whatever its ID."""


@dataclass(frozen=True, eq=False)
class CanvasScene:
    """One moment, ready to draw."""

    instrument: Instrument
    number: int
    t_s: float
    field: FieldImage
    white: float | None
    quality: Quality
    marks: Marks
    body_um: float
    """A typical animal's length, which sets the size of its marks."""
    close_up: Intensities | None = None
    sensors: SensorImage | None = None
    from_array: bool = True
    """False for an ordinary video, which has no sensors to outline."""


def close_up_view(marks: Marks, chosen: int | None, body_um: float, grid: Grid) -> View | None:
    """The view that follows an animal, if it is there."""
    position_um = marks.position_um(chosen)
    if position_um is None:
        return None
    side_um = _CLOSE_UP_BODIES * body_um
    level = max(0, math.floor(math.log2(side_um / grid.pixel_um / _CLOSE_UP_PX)))
    return View(Bounds.around(*position_um, side_um), level)
