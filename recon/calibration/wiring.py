"""Noticing sensors whose images are flipped, or stored in another sensor's place."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gapless.optics import Instrument
from gapless.optics.geometry import sensor_poses
from gapless.recon.calibration import spots
from gapless.recon.calibration.alignment import HINT, Alignment, align
from gapless.recon.calibration.errors import MORE_SPECIMEN, CalibrationRefusedError, WiringError
from gapless.recon.calibration.images import Evidence, Floats, Images, Indices
from gapless.recon.calibration.matching import Matches
from gapless.recon.calibration.placement import MOST_SHIFT_UM, neighbourliness
from gapless.recon.calibration.plans import sparse_plan
from gapless.recon.calibration.result import name_sensors
from gapless.recon.calibration.search import (
    MAX_SCALE,
    MAX_TURN_DEG,
    overview,
    search_doe,
)

_REMEDY = (
    "set each camera's row, column, flip_y and flip_x under [[cameras]] in the instrument file"
)
# A flip's first bit reverses x, and its second y.
_FLIPS = ("", "mirrored left to right", "mirrored top to bottom", "turned by 180°")
_REVERSALS = ("", "columns are", "rows are", "rows and columns are")
_CANDIDATES = 2
_IMAGES_TO_SUSPECT = 100
_LEAST_LINKS = 4
_MOST_REPAIRS = 4


@dataclass(frozen=True, eq=False)
class Arrangement:
    """For each place in the array, the stored image that belongs there and its flip."""

    sources: Indices
    flips: Indices

    def apply(self, images: Images) -> Images:
        values = np.empty_like(images.values)
        for place, (source, flip) in enumerate(zip(self.sources, self.flips, strict=True)):
            values[:, place] = _flipped(images.values[:, source], flip)
        return images.with_values(values)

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
        return ", ".join(faults)


def looks_mirrored(small: Images, score: float) -> bool:
    """Whether the spots fit mirrored images better. Some of them match even in a mirror."""
    return search_doe(small.with_values(_flipped(small.values, 1)))[1] > score


def check_wiring(
    evidence: Evidence, alignment: Alignment | None, mirrored: bool
) -> tuple[Alignment, Matches, list[str]]:
    """The alignment, its matches between sound sensors, and warnings that name the others."""
    coarse, noise = evidence.coarse, evidence.noise
    columns, warnings = coarse.instrument.array.columns, []
    diagnosis = alignment and _diagnose_sensors(coarse, noise, alignment)
    if mirrored or diagnosis or alignment is None or not alignment.is_sound():
        rival = diagnosis[1] if diagnosis else alignment
        if fault := _diagnose_array(coarse, noise, alignment, mirrored, rival):
            raise WiringError(f"{fault}; {_REMEDY}")
    if alignment is None:
        raise CalibrationRefusedError(
            f"no copies match within ±{MAX_TURN_DEG:g}° and ±{MAX_SCALE:.0%} of the instrument's "
            f"spots; check --instrument, or {MORE_SPECIMEN}"
        )
    if mirrored and alignment.confirmations() < alignment.agrees.sum() / 2:
        raise CalibrationRefusedError(
            "some copies match, but they do not form the instrument's pattern of spots; "
            f"check --instrument, or {MORE_SPECIMEN}"
        )
    faulty = np.empty(0, np.int64)
    # Among many misplaced sensors, some fit together by chance.
    if diagnosis and len(diagnosis[0].changed()) <= _MOST_REPAIRS:
        repair, alignment = diagnosis
        faulty = repair.changed()
        warnings.append(repair.describe(columns))
    if alignment.is_turned() or alignment.is_scrambled():
        raise CalibrationRefusedError(
            "copies match within sensors but not between neighbours: the sensors are flipped or "
            "in the wrong order, or array.pitch_um is wrong; check the instrument file"
        )
    if len(strangers := alignment.strangers()):
        places = name_sensors(coarse.instrument, strangers)
        warnings.append(
            f"the images at {places} do not continue their neighbours', so a sensor there is "
            f"flipped, dead or more than {MOST_SHIFT_UM:g} µm out of place"
        )
    matches = alignment.matches
    spoilt = np.isin(matches.sensors, np.append(faulty, strangers))
    matches = matches[~(spoilt[:, 0] | spoilt[:, 1])]
    advice = f"(row and column count from 0). That spoils the reconstruction nearby; {_REMEDY}."
    return alignment, matches, [f"{warning} {advice}" for warning in warnings]


def _diagnose_array(
    coarse: Images, noise: float, stored: Alignment | None, mirrored: bool, rival: Alignment | None
) -> str | None:
    """A fault of the whole array under which more copies match than under `rival`, in words.

    The copies within sensors show how the images are flipped, and those between them their order.
    """
    fits = {} if rival is None or rival.is_turned() else {"": rival}
    few = coarse.sampled(_IMAGES_TO_SUSPECT)
    for flip in (0, 1) if mirrored or stored is None or stored.is_turned() else (0,):
        flipped = coarse.with_values(_flipped(coarse.values, flip))
        start = search_doe(overview(flipped, noise))[0]
        within = align(sparse_plan(flipped, noise), start) if flip else stored
        if within is None:
            continue
        flips = [flip ^ 3 if within.is_turned() else flip]
        if within.confirmations() < HINT:  # too few to tell up from down
            flips = [flip, flip ^ 3]
        faults = dict(_whole_array_faults(*coarse.instrument.frame_shape[:2], flips))
        scores = np.array([neighbourliness(each.apply(few), start) for each in faults.values()])
        ranking = np.argsort(-scores, axis=0)[:_CANDIDATES]
        ranking = ranking[scores[ranking, (0, 1)] >= scores[0]]  # the order as stored comes first
        for words in filter(None, dict.fromkeys(list(faults)[index] for index in ranking)):
            alignment = align(sparse_plan(faults[words].apply(coarse), noise), start)
            good = alignment and alignment.forms_pattern() and alignment.is_consistent()
            if alignment and good and not len(alignment.strangers()):
                fits[words] = alignment
    # Some spots match in any flip, but only in the right one do they form the whole pattern.
    most = max((fit.confirmations() for fit in fits.values()), default=0)
    support = {
        words: fit.support() for words, fit in fits.items() if 2 * fit.confirmations() >= most
    }
    # Few copies span the gaps between sensors, so faults can tie: the simplest is the likeliest.
    enough = 0.9 * max(support.values(), default=0) - 2 * _LEAST_LINKS
    return (
        min((words for words in support if support[words] >= enough), key=len, default="") or None
    )


def _whole_array_faults(
    rows: int, columns: int, flips: list[int]
) -> Iterator[tuple[str, Arrangement]]:
    numbers = np.arange(rows * columns)
    orders = {"": numbers.reshape(rows, columns)}
    if min(rows, columns) > 1:
        orders["the sensors are listed column by column"] = numbers.reshape(columns, rows).T
    # A single row or column has no order to reverse.
    reversals = sorted({reversal & (columns > 1) + 2 * (rows > 1) for reversal in range(4)})
    for listing, reversal, flip in itertools.product(orders, reversals, flips):
        parts = (
            f"every sensor's image is {_FLIPS[flip]}" if flip else "",
            listing,
            f"the array's {_REVERSALS[reversal]} in reverse order" if reversal else "",
        )
        sources = _flipped(orders[listing], reversal).ravel()
        yield ", and ".join(filter(None, parts)), Arrangement(sources, np.full_like(sources, flip))


def _diagnose_sensors(
    coarse: Images, noise: float, alignment: Alignment
) -> tuple[Arrangement, Alignment] | None:
    """Single sensors that fit their neighbours far better when flipped or moved."""
    arrangement = _suspects(overview(coarse.sampled(_IMAGES_TO_SUSPECT), noise), alignment)
    while len(arrangement.changed()):
        repaired = align(sparse_plan(arrangement.apply(coarse), noise), alignment.instrument)
        if repaired is None:
            return None
        proven = repaired.links() >= 3 * alignment.links() + _LEAST_LINKS
        proven |= proven[arrangement.sources]  # either end proves an exchange
        if proven[arrangement.changed()].all():
            better = repaired.support() >= alignment.support() + 2 * _LEAST_LINKS
            return (arrangement, repaired) if better else None
        sources = np.where(proven, arrangement.sources, np.arange(len(proven)))
        arrangement = Arrangement(sources, arrangement.flips * proven)
    return None


def _suspects(images: Images, alignment: Alignment) -> Arrangement:
    """Compare what each place's neighbours predict with every image, in every flip."""
    predicted = _unit_rows(_predicted_by_neighbours(images, alignment.instrument))
    scores = np.stack(
        [predicted @ _unit_rows(_flipped(images.values, flip)).T for flip in range(4)], axis=-1
    )
    places = np.arange(len(scores))
    flat = scores.reshape(len(scores), -1)
    chance = 1.4826 * np.median(np.abs(flat), axis=1)
    chance[alignment.strangers(HINT - 1)] = 0
    own, linked = scores[places, places, 0], alignment.links() > 0
    better = flat.max(axis=1) > np.maximum(4 * chance, 2 * own)
    if linked.any():  # put right, a sensor would fit about as well as the others do
        better &= flat.max(axis=1) > 0.4 * np.median(own[linked])
    sources, flips = np.divmod(flat.argmax(axis=1), 4)
    sources = np.where(better, sources, places)
    for place in places:  # a image that moves leaves its place to the one that it displaces
        if sources[sources[place]] == sources[place]:
            sources[sources[place]] = place
    return Arrangement(sources, flips * better)


def _predicted_by_neighbours(images: Images, instrument: Instrument) -> Floats:
    """For each sensor, the sum of the other sensors' light moved by every difference of spots."""
    size, origins_um = images.shape, images.origins_um + sensor_poses(instrument)[:, :2]
    centres_um = origins_um + (size - 1) / 2 * images.pixel_um
    pairs = spots.usable_pairs(instrument.doe)
    steps_um = spots.partners_um(instrument, centres_um[:, None], pairs) - centres_um[:, None]
    steps = np.rint(steps_um / images.pixel_um).astype(int)
    margin = int(np.abs(steps).max())
    corners = np.rint((origins_um - origins_um.min(axis=0)) / images.pixel_um).astype(int) + margin
    predicted = np.zeros_like(images.values)
    for frame in range(len(predicted)):
        whole = np.zeros(corners.max(axis=0) + size + margin, np.float32)
        windows = np.lib.stride_tricks.sliding_window_view(whole, tuple(size), writeable=True)
        windows[*corners.T] = images.values[frame]
        for sensor, corner in enumerate(corners):
            windows[*corner] = 0
            for step in steps[sensor]:
                predicted[frame, sensor] += windows[*corner + step]
            windows[*corner] = images.values[frame, sensor]
    return predicted


def _unit_rows(values: Floats) -> Floats:
    rows = values.swapaxes(0, 1).reshape(values.shape[1], -1)
    return np.asarray(rows / (np.linalg.norm(rows, axis=1, keepdims=True) + 1e-12))


def _flipped(values: NDArray[Any], flip: int) -> NDArray[Any]:
    return values[..., :: -1 if flip & 2 else 1, :: -1 if flip & 1 else 1]
