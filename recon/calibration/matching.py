"""Pairs of places on the sensors that show the same piece of the specimen."""

import dataclasses
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from gapless.optics import Instrument
from gapless.recon.calibration import spots
from gapless.recon.calibration.correlation import find_peaks
from gapless.recon.calibration.pictures import Indices, Pictures, Points, band_pass, binned

COARSE_TEMPLATE_PX = 24
_COARSE_REACH_PX = 6
_FINE_TEMPLATE_PX = 48
_FINE_REACH_PX = 3
_FILTER_MARGIN_PX = 3
_CELL_PX = COARSE_TEMPLATE_PX // 2
_LIT_ENERGY = 3.0  # times the noise's, which a dark cell all but never reaches
_MOST_ANCHORS = 800
_LEAST_SIMILARITY = 0.35
_BATCH_PIXELS = 1 << 18


@dataclass(frozen=True, eq=False)
class Matches:
    """Each row supposes that copy i of something is at `from_um`, and seeks copy j at `to_um`."""

    anchor: Indices
    frame: Indices
    pairs: Indices
    """The spots (i, j)."""
    sensors: Indices
    """The sensors at the two ends."""
    from_um: Points
    to_um: Points
    similarity: Points
    """0 where nothing like it was found."""
    information: Points
    brightness: Points
    """Copy j's over copy i's."""

    def __len__(self) -> int:
        return len(self.anchor)

    def __getitem__(self, rows: NDArray[Any] | slice) -> Self:
        return type(self)(*(getattr(self, field.name)[rows] for field in dataclasses.fields(self)))

    @property
    def found(self) -> NDArray[np.bool_]:
        return self.similarity > 0


@dataclass(frozen=True, eq=False)
class Plan:
    """Which patches to look for, how large, and how far from where they should be."""

    pictures: Pictures
    frames: Indices
    anchors_um: Points
    size_px: int
    reach_px: int
    least_similarity: float = _LEAST_SIMILARITY
    margin_px: int = 0
    """If given, the pictures are unfiltered, and each patch is filtered with this margin."""


def sparse_plan(coarse: Pictures, noise: float) -> Plan:
    """The patches with most structure, shared evenly among the sensors."""
    energy = binned(np.square(coarse.values), _CELL_PX)
    cells = np.argwhere(energy > _LIT_ENERGY * noise**2)
    cells = cells[np.lexsort((-energy[*cells.T], cells[:, 1]))]
    rank = np.arange(len(cells)) - np.searchsorted(cells[:, 1], cells[:, 1])
    cells = cells[np.argsort(rank, kind="stable")[:_MOST_ANCHORS]]
    centres_px = cells[:, 2:] * _CELL_PX + (_CELL_PX - 1) / 2
    anchors_um = coarse.origins_um[cells[:, 1]] + centres_px * coarse.pixel_um
    # Copies on two sensors lie near their facing edges, so windows may hang over those.
    pictures = coarse.padded(COARSE_TEMPLATE_PX // 2 + 2)
    return Plan(pictures, cells[:, 0], anchors_um, COARSE_TEMPLATE_PX, _COARSE_REACH_PX)


def match_all_pairs(plan: Plan, instrument: Instrument) -> Matches:
    """Try every anchor as every spot's copy, near where `instrument` puts the other copies."""
    pairs = spots.usable_pairs(instrument.doe)
    anchor, pair = np.indices((len(plan.frames), len(pairs))).reshape(2, -1)
    return _match(plan, instrument, anchor, pairs[pair])


def match_finely(fine: Pictures, instrument: Instrument, matches: Matches, zoom: int) -> Matches:
    """Measure coarse matches again, on unfiltered pictures that are `zoom` times finer."""
    size = min(_FINE_TEMPLATE_PX, COARSE_TEMPLATE_PX * zoom)
    plan = Plan(
        fine, matches.frame, matches.from_um, size, _FINE_REACH_PX, margin_px=_FILTER_MARGIN_PX
    )
    matches = _match(plan, instrument, np.arange(len(matches)), matches.pairs)
    return matches[matches.found]


def _match(plan: Plan, instrument: Instrument, anchor: Indices, pairs: Indices) -> Matches:
    """Correlate those anchors and pairs of spots of which both ends lie on sensors."""
    pictures, frame, margin = plan.pictures, plan.frames[anchor], plan.margin_px
    sizes = plan.size_px + 2 * margin, plan.size_px + 2 * (margin + plan.reach_px)
    here, here_first, from_um = pictures.place(plan.anchors_um[anchor], sizes[0])
    there, there_first, to_um = pictures.place(
        spots.partners_um(instrument, from_um, pairs), sizes[1]
    )
    count = len(anchor)
    sensors = np.stack([here, there], axis=1)
    results = np.zeros(count), np.zeros((count, 2, 2)), np.ones(count)
    matches = Matches(anchor, frame, pairs, sensors, from_um, to_um, *results)
    delivered = np.asarray(pictures.values[..., ::8, ::8].any(axis=(2, 3)))
    usable = np.flatnonzero(((sensors >= 0) & delivered[frame[:, None], sensors]).all(axis=1))
    batch = _BATCH_PIXELS // sizes[1] ** 2
    for start in range(0, len(usable), batch):
        rows = usable[start : start + batch]
        patches = [
            pictures.windows(frame[rows], here[rows], here_first[rows], sizes[0]),
            pictures.windows(frame[rows], there[rows], there_first[rows], sizes[1]),
        ]
        if margin:
            patches = [band_pass(p, 1, 13)[:, margin:-margin, margin:-margin] for p in patches]
        peaks = find_peaks(*patches)
        matches.to_um[rows] += peaks.shifts_px * pictures.pixel_um
        matches.similarity[rows] = peaks.similarity * (peaks.similarity > plan.least_similarity)
        matches.information[rows] = peaks.information
        matches.brightness[rows] = peaks.brightness
    return matches[usable]
