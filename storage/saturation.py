"""Finding the count at which a camera clips. One that subtracts an offset does so early."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

LOWEST_CEILING = 128
_LEAST_PILE = 6
_NEAR = 0.9  # of the highest count; light that clips passes through the counts just below
_ABOVE_DARK = 1.5


def piled_ceilings(samples: NDArray[Any]) -> NDArray[np.float64]:
    """Each row's highest count, if they pile up there as light never does, or else inf."""
    ceilings, highest = np.full(len(samples), np.inf), samples.max(axis=1, initial=0)
    for index in np.flatnonzero(highest >= LOWEST_CEILING):
        counts, top = samples[index], float(highest[index])
        if (counts == top).sum() >= _LEAST_PILE and top > _ABOVE_DARK * counts.min():
            *below, pile = np.unique(counts[counts > _NEAR * top], return_counts=True)[1][-3:]
            if below and pile > 2 * sum(below):
                ceilings[index] = top
    return ceilings
