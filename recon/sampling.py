"""Choosing a few frames to stand for a whole recording."""

import numpy as np


def spread_indices(length: int, most: int) -> list[int]:
    """At most `most` indices, evenly spread from the first to the last."""
    return [round(index) for index in np.linspace(0, length - 1, min(length, most))]
