"""A video's frames in time: the step between them, and a few that stand for all."""

import numpy as np
from numpy.typing import NDArray


def usual_step_s(times_s: NDArray[np.float64]) -> float:
    """The time from frame to frame within a burst; 0 for a single frame."""
    steps_s = np.abs(np.diff(times_s))
    return float(np.quantile(steps_s, 0.5, method="lower")) if len(steps_s) else 0.0


def spread_indices(length: int, most: int) -> list[int]:
    """At most `most` indices, evenly spread from the first to the last."""
    return [round(index) for index in np.linspace(0, length - 1, min(length, most))]
