"""The surface of best focus as a tilt and a curvature, and what to do about them."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gapless.optics import Instrument
from gapless.optics.characterization.focus import sag_um, without_tilt
from gapless.optics.geometry import sensor_centres_um

LEVEL_SHARE = 0.25
"""Of the depth of field: less than this across the whole footprint is not worth a screw's turn."""

_LEAST_UM = 1.0  # the sentences give whole µm
_SIDES = ("top", "bottom"), ("left", "right")


class Surface(NamedTuple):
    """A figure that the sensors leave open is NaN."""

    slope: NDArray[np.float64]
    """Along y and x."""
    across_um: NDArray[np.float64]
    """By how much best focus rises from the footprint's top to its bottom, and left to right."""
    curvature_um: float
    """By how much it rises from the axis to a corner, besides."""


def fit_surface(instrument: Instrument, focus_um: NDArray[np.float64]) -> Surface:
    """From each sensor's best focus, in their true places."""
    points_um = sensor_centres_um(instrument).reshape(-1, 2)
    size_um = instrument.hull_um / instrument.magnification
    slope = without_tilt(points_um, focus_um.ravel())[1]
    curvature_um = sag_um(points_um, focus_um.ravel(), math.hypot(*size_um / 2))
    return Surface(slope, slope * size_um, curvature_um)


def describe_surface(
    instrument: Instrument, focus_um: NDArray[np.float64], depth_um: NDArray[np.float64]
) -> list[str]:
    """In sentences. A side that comes into focus only once the stage has risen lies too low."""
    if np.isfinite(focus_um).sum() < 2:
        return []
    surface, known = fit_surface(instrument, focus_um), depth_um[np.isfinite(depth_um)]
    least_um = max(LEVEL_SHARE * float(np.median(known)) if len(known) else 0, _LEAST_UM)
    sentences = [
        f"Raise the {sides[int(rise_um > 0)]} side of the specimen by {abs(rise_um):.0f} µm."
        for sides, rise_um in zip(_SIDES, surface.across_um, strict=True)
        if abs(rise_um) > least_um
    ] or ["The specimen is level."]
    if abs(surface.curvature_um) < _LEAST_UM:
        sentences.append("The field is flat.")
    elif math.isfinite(surface.curvature_um):
        way = "above" if surface.curvature_um > 0 else "below"
        sentences.append(
            f"The field's curvature puts the corners' focus {abs(surface.curvature_um):.0f} µm "
            f"{way} the middle's."
        )
    return sentences
