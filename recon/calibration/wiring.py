"""Noticing sensors whose pictures are flipped, or stored in another sensor's place."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gapless.errors import GaplessError
from gapless.optics import Instrument
from gapless.recon.calibration import spots
from gapless.recon.calibration.alignment import Alignment, align
from gapless.recon.calibration.matching import sparse_plan
from gapless.recon.calibration.pictures import Floats, Indices, Pictures
from gapless.recon.calibration.search import mosaic, overview, search_element

REMEDY = "set each camera's row, column, flip_y and flip_x under [[cameras]] in the instrument file"
# A flip's first bit reverses x, and its second y.
_FLIPS = ("", "mirrored left to right", "mirrored top to bottom", "turned by 180°")
_REVERSALS = ("", "columns are", "rows are", "rows and columns are")
_CANDIDATES = 2
_LEAST_LINKS = 6


class WiringError(GaplessError):
    """The array's pictures are not arranged as the instrument says, so no calibration can fit."""


@dataclass(frozen=True, eq=False)
class Arrangement:
    """For each place in the array, the stored picture that belongs there and its flip."""

    sources: Indices
    flips: Indices

    def apply(self, pictures: Pictures) -> Pictures:
        values = np.empty_like(pictures.values)
        for place, (source, flip) in enumerate(zip(self.sources, self.flips, strict=True)):
            values[:, place] = _flipped(pictures.values[:, source], flip)
        return pictures.with_values(values)

    def changed(self) -> Indices:
        return np.flatnonzero((self.sources != np.arange(len(self.sources))) | (self.flips != 0))

    def describe(self, columns: int) -> str:
        faults = []
        for place in self.changed().tolist():
            source = int(self.sources[place])
            moved = f"belongs at {divmod(place, columns)}" if source != place else ""
            flipped = f"is {_FLIPS[self.flips[place]]}" if self.flips[place] else ""
            fault = " and ".join(filter(None, (moved, flipped)))
            faults.append(f"sensor {divmod(source, columns)} {fault}")
        return (
            f"counting (row, column) from 0, {', '.join(faults)}, which spoils the "
            f"reconstruction nearby; {REMEDY}."
        )


def diagnose_array(coarse: Pictures, noise: float, as_stored: Alignment | None) -> str | None:
    """A fault of the whole array under which clearly more copies match, in words."""
    to_beat = 0 if as_stored is None else 1.2 * as_stored.confirmations()
    small, scored = overview(coarse, noise), []
    # Turning the whole picture by 180° leaves its autocorrelation alone, so twins share a score.
    for twins in _whole_array_faults(*coarse.instrument.frame_shape[:2]):
        scored.append((*search_element(twins[0][1].apply(small)), twins))
    for start, _, twins in sorted(scored, key=lambda entry: -entry[1])[:_CANDIDATES]:
        for words, arrangement in twins:
            if len(arrangement.changed()):
                alignment = align(sparse_plan(arrangement.apply(coarse), noise), start)
                if alignment and alignment.is_consistent() and alignment.confirmations() > to_beat:
                    return words
    return None


def _whole_array_faults(rows: int, columns: int) -> Iterator[list[tuple[str, Arrangement]]]:
    numbers = np.arange(rows * columns)
    orders = {"": numbers.reshape(rows, columns)}
    if min(rows, columns) > 1:
        orders["the sensors are listed column by column"] = numbers.reshape(columns, rows).T
    # A single row or column has no order to reverse.
    reversible = (columns > 1) + 2 * (rows > 1)

    def fault(listing: str, reversal: int, flip: int) -> tuple[str, Arrangement]:
        reversal &= reversible
        parts = (
            f"every sensor's picture is {_FLIPS[flip]}" if flip else "",
            listing,
            f"the array's {_REVERSALS[reversal]} in reverse order" if reversal else "",
        )
        sources = _flipped(orders[listing], reversal).ravel()
        return ", and ".join(filter(None, parts)), Arrangement(sources, np.full_like(sources, flip))

    reversals = sorted({reversal & reversible for reversal in range(4)})
    for listing, reversal, flip in itertools.product(orders, reversals, range(2)):
        yield [fault(listing, reversal, flip), fault(listing, reversal ^ 3, flip ^ 3)]


def diagnose_sensors(
    coarse: Pictures, noise: float, alignment: Alignment
) -> tuple[Arrangement, Alignment] | None:
    """Single sensors that fit their neighbours far better when flipped or moved."""
    arrangement = _suspects(overview(coarse, noise), alignment.instrument)
    while len(arrangement.changed()):
        repaired = align(sparse_plan(arrangement.apply(coarse), noise), alignment.instrument)
        if repaired is None:
            return None
        proven = repaired.links() >= 3 * alignment.links() + _LEAST_LINKS
        if proven[arrangement.changed()].all():
            return arrangement, repaired
        sources = np.where(proven, arrangement.sources, np.arange(len(proven)))
        arrangement = Arrangement(sources, arrangement.flips * proven)
    return None


def _suspects(pictures: Pictures, instrument: Instrument) -> Arrangement:
    """Compare what each place's neighbours predict with every picture, in every flip."""
    predicted = _unit_rows(_predicted_by_neighbours(pictures, instrument))
    scores = np.stack(
        [predicted @ _unit_rows(_flipped(pictures.values, flip)).T for flip in range(4)], axis=-1
    )
    places = np.arange(len(scores))
    flat = scores.reshape(len(scores), -1)
    chance = 1.4826 * np.median(np.abs(flat), axis=1)
    better = flat.max(axis=1) > np.maximum(4 * chance, 2 * scores[places, places, 0])
    sources, flips = np.divmod(flat.argmax(axis=1), 4)
    return Arrangement(np.where(better, sources, places), flips * better)


def _predicted_by_neighbours(pictures: Pictures, instrument: Instrument) -> Floats:
    """For each sensor, the sum of the other sensors' light moved by every difference of spots."""
    size, origins_um = np.array(pictures.values.shape[2:]), pictures.origins_um
    centres_um = origins_um + (size - 1) / 2 * pictures.pixel_um
    pairs = spots.usable_pairs(instrument.doe)
    steps_um = spots.partners_um(instrument, centres_um[:, None], pairs) - centres_um[:, None]
    steps = np.rint(steps_um / pictures.pixel_um).astype(int)
    margin = int(np.abs(steps).max())
    corners = np.rint((origins_um - origins_um[0]) / pictures.pixel_um).astype(int) + margin
    predicted = np.zeros_like(pictures.values)
    for frame in range(len(predicted)):
        whole = mosaic(pictures, frame, margin)
        windows = np.lib.stride_tricks.sliding_window_view(whole, tuple(size), writeable=True)
        for sensor, corner in enumerate(corners):
            windows[*corner] = 0
            for step in steps[sensor]:
                predicted[frame, sensor] += windows[*corner + step]
            windows[*corner] = pictures.values[frame, sensor]
    return predicted


def _unit_rows(values: Floats) -> Floats:
    rows = values.swapaxes(0, 1).reshape(values.shape[1], -1)
    return np.asarray(rows / (np.linalg.norm(rows, axis=1, keepdims=True) + 1e-12))


def _flipped(values: NDArray[Any], flip: int) -> NDArray[Any]:
    return values[..., :: -1 if flip & 2 else 1, :: -1 if flip & 1 else 1]
