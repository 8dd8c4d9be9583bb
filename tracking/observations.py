"""What was seen of each animal in each frame. Every table of the results derives from this."""

from bisect import bisect_left
from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

from gapless.tracking.curves import NODES

SEEN, CONTACT, INTERPOLATED, EDITED, PARTIAL = range(5)
STATES = ("seen", "contact", "interpolated", "edited", "partial")

ROW = np.dtype(
    [
        ("particle", "<i8"),
        ("frame", "<i8"),
        ("t_s", "<f8"),
        ("centre_um", "<f8", 2),
        ("state", "i1"),
        ("measured", "?"),  # the midline was read from the image, and is not just a model's
        ("midline_um", "<f4", (NODES, 2)),
        ("misfit", "<f4"),  # the share of the image that a fitted model left unexplained
        ("width_um", "<f4"),
        ("bluntness", "<f4"),  # from -1 to 1: how much more node 0 looks like a head
        ("brightness", "<f4"),
        ("light", "<f8"),
        ("pump_t_s", "<f8"),  # kept on its nearest row, so that a pump follows its animal's edits
    ]
)

ASYMMETRIES = 8
WORKING_ROW = np.dtype(
    [
        *ROW.descr,
        ("model", "<i4"),  # the body model that found it
        ("contact", "<i4"),  # shared by the models that touch in this frame
        ("outline", "<f4", 4),  # as `detection.outline.outlines` gives it
        ("asymmetry", "<f4", ASYMMETRIES),  # how its halves differ in width and brightness
    ]
)
"""A row with what is needed until its ID, its head and whether it is an animal are settled."""

Rows = NDArray[np.void]
Tracks = dict[int, Rows]
"""Each particle's rows, by rising frame. The arrays are never changed, only replaced."""


def blank_rows(count: int, dtype: np.dtype[np.void] = ROW) -> Rows:
    rows = np.zeros(count, dtype)
    for name in ("midline_um", "width_um", "brightness", "light", "pump_t_s"):
        rows[name] = np.nan
    return rows


def joined(parts: Iterable[Rows]) -> Rows:
    """One new array of rows, by rising frame."""
    rows = np.concatenate(list(parts))
    return rows[np.argsort(rows["frame"], kind="stable")]


def by_particle(rows: Rows) -> Tracks:
    """Rows that are in order already are not copied."""
    steps = np.diff(rows["particle"])
    if (steps < 0).any() or (np.diff(rows["frame"])[steps == 0] < 0).any():
        rows = rows[np.lexsort((rows["frame"], rows["particle"]))]
    parts = np.split(rows, 1 + np.flatnonzero(np.diff(rows["particle"])))
    return {int(part["particle"][0]): part for part in parts if len(part)}


def with_gaps_filled(rows: Rows, numbers: NDArray[np.int64], times_s: NDArray[np.float64]) -> Rows:
    """A row for each of the video's frames from a track's first to its last."""
    places = np.searchsorted(numbers, rows["frame"])
    if places[-1] - places[0] + 1 == len(rows):
        return rows
    span = slice(places[0], places[-1] + 1)
    filled = blank_rows(span.stop - span.start)
    filled["frame"], filled["t_s"], filled["state"] = numbers[span], times_s[span], INTERPOLATED
    for axis in range(2):
        filled["centre_um"][:, axis] = np.interp(
            filled["t_s"], rows["t_s"], rows["centre_um"][:, axis]
        )
    filled[places - places[0]] = rows
    return filled


def row_at(rows: Rows, frame: int) -> int:
    """The first row at or after a frame. NumPy's search would first copy the whole column."""
    return bisect_left(rows["frame"], frame)


def runs(flags: NDArray[np.bool_]) -> NDArray[np.intp]:
    """(start, stop) of each stretch of true values."""
    return np.flatnonzero(np.diff(flags, prepend=False, append=False)).reshape(-1, 2)
