"""Pairs of places on the sensors that show the same piece of the specimen."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from gapless.optics import Instrument
from gapless.optics.geometry import drawn_centres_um, nearest_sensor, to_built
from gapless.recon.calibration import spots
from gapless.recon.calibration.correlation import brightness_ratios, find_peaks
from gapless.recon.calibration.images import (
    Evidence,
    Flags,
    Images,
    Indices,
    Points,
    band_pass,
)
from gapless.recon.calibration.plans import COARSE_TEMPLATE_PX, Identities, Plan, ranks

_FINE_TEMPLATE_PX = 48
_FINE_REACH_PX = 3
_FILTER_MARGIN_PX = 3
_LEAST_ENERGY_SHARE = 0.03  # of its anchor's, below which a place cannot hold a copy of it
_BATCH_PIXELS = 1 << 18


@dataclass(frozen=True, eq=False)
class Matches:
    """Each row supposes that copy i of something is at `from_um`, and seeks copy j at `to_um`.

    Both are places of pixels in the sensor plane as it is drawn, whatever the sensors' poses.
    """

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
    """In proportion to the inverse covariance of `to_um`, (n, 2, 2)."""
    brightness: Points
    """Copy j's counts over copy i's; NaN where that is not known."""

    def __len__(self) -> int:
        return len(self.anchor)

    def __getitem__(self, rows: NDArray[Any] | slice) -> Self:
        return type(self)(*(getattr(self, field.name)[rows] for field in dataclasses.fields(self)))

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        names = [field.name for field in dataclasses.fields(cls)]
        return cls(*(np.concatenate([getattr(part, name) for part in parts]) for name in names))

    @property
    def found(self) -> Flags:
        return self.similarity > 0

    @property
    def between(self) -> Flags:
        """Whether the two ends lie on different sensors."""
        return np.asarray(self.sensors[:, 0] != self.sensors[:, 1])

    def overlap(self) -> Indices:
        """A number that matches share if they join the same sensors through the same spots."""
        return groups(np.hstack([self.sensors, self.pairs]))


def groups(rows: Indices) -> Indices:
    """A number from 0 up for each distinct row."""
    keys = np.ravel_multi_index(tuple(rows.T), tuple(rows.max(axis=0, initial=0) + 1))
    return np.unique(keys, return_inverse=True)[1]


def shared_out(sensors: Indices, pairs: Indices, merit: Points, most: int) -> Indices:
    """The best rows of every overlap. The rare ones between sensors get twice the share."""
    rank = ranks(groups(np.hstack([sensors, pairs])), merit)
    turn = rank / np.where(sensors[:, 0] == sensors[:, 1], 1, 2)
    return np.lexsort((-merit, turn))[:most]


def match_all_pairs(plan: Plan, instrument: Instrument) -> Matches:
    """Try the best anchors as every spot's copy, which also shows the copies that are absent."""
    pairs = spots.usable_pairs(instrument.doe)
    anchor, pair = np.indices((min(len(plan.frames), plan.surveyed), len(pairs))).reshape(2, -1)
    here = plan.sensors[anchor]
    built_um = to_built(instrument, here, plan.anchors_um[anchor])
    there = nearest_sensor(instrument, spots.partners_um(instrument, built_um, pairs[pair]))
    # A copy that is mostly off its sensor would seem absent.
    return _match(
        dataclasses.replace(plan, least_share=0.7), instrument, anchor, there, pairs[pair]
    )


def match_overlaps(
    plan: Plan, instrument: Instrument, most: int, identities: Identities | None = None
) -> Matches:
    """Try a few anchors, lit at both ends, in each overlap within a sensor.

    With `identities`, try those between sensors instead, where both ends may be the right copies.
    """
    images, overlaps = plan.images, spots.overlaps(instrument)
    wanted = (overlaps.sensors[:, 0] != overlaps.sensors[:, 1]) == (identities is not None)
    pixels = images.to_pixels(plan.sensors, plan.anchors_um)
    own = plan.energy_at(plan.frames, plan.sensors, pixels)
    rng, found = np.random.default_rng(0), []
    for sensor in np.unique(plan.sensors):
        anchors = np.flatnonzero(plan.sensors == sensor)
        rows = np.flatnonzero(wanted & (overlaps.sensors[:, 0] == sensor))
        ends = pixels[anchors, None] + overlaps.steps_um[rows] / images.pixel_um
        inside = np.argwhere(((ends >= 0) & (ends < images.shape)).all(axis=-1))
        anchor, row = anchors[inside[:, 0]], rows[inside[:, 1]]
        other = plan.energy_at(plan.frames[anchor], overlaps.sensors[row, 1], ends[*inside.T])
        # Chance spreads the choice, which the brightest would keep to one animal.
        merit = np.minimum(own[anchor], other) * rng.random(len(row))
        best = other > _LEAST_ENERGY_SHARE * own[anchor]
        if identities is not None:
            places = np.stack([pixels[anchor], ends[*inside.T]], axis=1)
            chance = identities.at(
                plan.frames[anchor, None], overlaps.sensors[row], overlaps.pairs[row], places
            ).prod(axis=1)
            merit, best = merit * chance, best & (chance > identities.unlikely)
        found.append((anchor[best], row[best], merit[best]))
    anchor, row, merit = map(np.concatenate, zip(*found, strict=True))
    chosen = shared_out(overlaps.sensors[row], overlaps.pairs[row], merit, most)
    row = row[chosen]
    return _match(plan, instrument, anchor[chosen], overlaps.sensors[row, 1], overlaps.pairs[row])


def match_finely(evidence: Evidence, instrument: Instrument, coarse: Matches) -> list[Matches]:
    """Measure coarse matches again, at full resolution and, if that is still finer, at half."""
    parts: list[list[Matches]] = []
    for frame in np.unique(coarse.frame):
        matches = coarse[coarse.frame == frame]
        fine = evidence.fine(frame, np.unique(matches.sensors))
        scales = [fine, fine.halved()] if fine.factor < evidence.coarse.factor else [fine]
        parts.append([_match_again(evidence, images, instrument, matches) for images in scales])
    return [Matches.joined(scale) for scale in zip(*parts, strict=True)]


def _match_again(
    evidence: Evidence, images: Images, instrument: Instrument, coarse: Matches
) -> Matches:
    size = min(_FINE_TEMPLATE_PX, COARSE_TEMPLATE_PX * evidence.coarse.factor // images.factor)
    # Both ends move in from their sensors' edges, as far as the patch then keeps its object.
    room_px = size / 2 + _FILTER_MARGIN_PX + _FINE_REACH_PX + 2
    room_um = instrument.sensor_size_um / 2 - room_px * images.pixel_um
    ends_um = np.stack([coarse.from_um, coarse.to_um], axis=1)
    ends_um -= drawn_centres_um(instrument)[coarse.sensors]
    moves_um = np.clip(0, (-room_um - ends_um).max(axis=1), (room_um - ends_um).min(axis=1))
    moves_um = np.clip(moves_um, -size / 4 * images.pixel_um, size / 4 * images.pixel_um)
    here, there = coarse.sensors.T
    plan = Plan(
        images,
        np.zeros_like(coarse.frame),
        here,
        coarse.from_um + moves_um,
        size,
        _FINE_REACH_PX,
        margin_px=_FILTER_MARGIN_PX,
    )
    matches = _match(plan, instrument, np.arange(len(coarse)), there, coarse.pairs)
    matches = matches[matches.found]
    matches.frame[:] = coarse.frame[matches.anchor]
    saturated = evidence.saturated[coarse.frame[0]]
    if saturated.any():
        near = ndimage.maximum_filter(saturated, COARSE_TEMPLATE_PX, axes=(1, 2))
        for sensors, end_um in zip(
            matches.sensors.T, (matches.from_um, matches.to_um), strict=True
        ):
            pixels = evidence.coarse.to_pixels(sensors, end_um).astype(int)
            pixels = np.clip(pixels, 0, evidence.coarse.shape - 1)
            matches.brightness[near[sensors, *pixels.T]] = np.nan
    return matches


def _match(
    plan: Plan, instrument: Instrument, anchor: Indices, there: Indices, pairs: Indices
) -> Matches:
    """Correlate the anchors with their copies on the sensors `there`, where both lie on them."""
    images, frame, margin = plan.images, plan.frames[anchor], plan.margin_px
    sensors = np.column_stack([plan.sensors[anchor], there])
    sizes = plan.size_px + 2 * margin, plan.size_px + 2 * (margin + plan.reach_px)
    here_first, from_um = images.place(sensors[:, 0], plan.anchors_um[anchor], sizes[0])
    to_um = spots.seen_on(instrument, sensors, from_um, pairs)
    there_first, to_um = images.place(there, to_um, sizes[1])
    delivered = np.asarray(images.values[..., ::8, ::8].any(axis=(2, 3)))
    # Only the part of a template counts that lies on both sensors, clear of the filter's margin.
    corners = np.stack([here_first, there_first + plan.reach_px]) + margin
    starts = np.maximum(margin - corners, 0).max(axis=0)
    stops = np.minimum(images.shape - margin - corners, plan.size_px).min(axis=0)
    bounds, whole = np.stack([starts, stops], axis=-1), (stops - starts == plan.size_px).all(axis=1)
    usable = (stops - starts >= plan.least_share * plan.size_px).all(axis=1)
    usable &= delivered[frame[:, None], sensors].all(axis=1)
    energies = [
        plan.energy_at(frame, end, corner + plan.size_px / 2)
        for end, corner in zip(sensors.T, corners, strict=True)
    ]
    count = len(anchor)
    results = np.zeros(count), np.zeros((count, 2, 2)), np.full(count, np.nan)
    matches = Matches(anchor, frame, pairs, sensors, from_um, to_um, *results)
    lit = np.flatnonzero(usable & (energies[1] > _LEAST_ENERGY_SHARE * energies[0]))
    batch = _BATCH_PIXELS // sizes[1] ** 2
    for start in range(0, len(lit), batch):
        rows = lit[start : start + batch]
        patches = unfiltered = [
            images.windows(frame[rows], sensors[rows, 0], here_first[rows], sizes[0]),
            images.windows(frame[rows], there[rows], there_first[rows], sizes[1]),
        ]
        if margin:
            patches = [band_pass(p, 1, 13)[:, margin:-margin, margin:-margin] for p in patches]
        peaks = find_peaks(patches[0], patches[1], bounds[rows])
        matches.from_um[rows] += peaks.centres_px * images.pixel_um
        matches.to_um[rows] += (peaks.centres_px + peaks.shifts_px) * images.pixel_um
        matches.similarity[rows] = peaks.similarity * (peaks.similarity > plan.least_similarity)
        matches.information[rows] = peaks.information
        if margin:
            ratios = brightness_ratios(unfiltered[0], unfiltered[1], peaks.shifts_px)
            matches.brightness[rows] = np.where(whole[rows], ratios, np.nan)
    return matches[usable]
