"""Patterns of spots to judge, and slow, obvious ways to judge them."""

from collections import Counter

import numpy as np

from gapless.optics import Doe, Instrument

PLUS = [(2900, 0), (-2900, 0), (0, 2300), (0, -2300), (0, 0)]
GRID_3X3 = [(y, x) for y in (-2900, 0, 2900) for x in (-2300, 0, 2300)]


def with_spots(spots_um, instrument=None):
    doe = Doe(spots_um=np.asarray(spots_um).tolist(), weights=[1] * len(spots_um))
    return (instrument or Instrument()).replace(doe=doe)


def pictures(instrument, step_um):
    """For a point at each node of a raster over one period: the nodes that it lights on sensors.

    The spots and the pitch must be multiples of the step.
    """
    pitch = np.rint(np.array(instrument.array.pitch_um) / step_um).astype(int)
    spots = np.rint(instrument.doe.offsets_um / step_um).astype(int)
    for node in np.ndindex(*pitch):
        copies = node - spots
        lit = copies[((copies % pitch + 0.5) * step_um < instrument.sensor_size_um).all(axis=1)]
        # Whole periods make no difference, so move each picture's first sensor to the origin.
        lit = lit[np.lexsort(lit.T)]
        yield tuple(map(tuple, lit - lit[:1] // pitch * pitch))


def rastered(instrument, step_um):
    """The shares seen by 0, 1, 2, … spots, and the share whose picture is not unique."""
    counts = Counter(pictures(instrument, step_um))
    shares = np.bincount([len(picture) for picture in counts], list(counts.values()))
    twins = sum(count for picture, count in counts.items() if picture and count > 1)
    return shares / counts.total(), twins / counts.total()
