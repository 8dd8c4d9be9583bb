"""Finding spots for any sensor array."""

import math
import os
import threading
from concurrent.futures import ThreadPoolExecutor, as_completed
from dataclasses import dataclass
from typing import Annotated

import numpy as np
from numpy.typing import NDArray
from pydantic import Field

from gapless.errors import GaplessError
from gapless.optics.design.annealing import anneal
from gapless.optics.design.coverage import Period
from gapless.optics.design.proposals import Lattice, best_proposal, break_symmetry
from gapless.optics.instrument import Doe, Instrument
from gapless.optics.instrument_file import InstrumentLike, load_instrument
from gapless.progress import Progress, no_progress
from gapless.settings import Settings

_Floats = NDArray[np.float64]
_Extent = Annotated[float, Field(gt=0, le=1e6)]

_TEMPLATE_SPOTS = 5
_MOST_SPOTS = 63
_USUAL_COPIES = 2.8  # seen on average; the published design has 2.9
_EXTENT_GAPS = 1.3
_LEAST_EXTENT_PITCHES = 0.3  # spots need room along an axis even if it has no gap


class SearchSettings(Settings):
    """What to look for, and for how long."""

    max_spots: int | None = Field(default=None, ge=_TEMPLATE_SPOTS, le=_MOST_SPOTS)
    """By default, enough for a point to be seen about three times: 15 on the presets."""
    extent_um: tuple[_Extent, _Extent] | None = None
    """The box round the spots, (y, x). By default the instrument's own, if those spots are
    pan-visible and the box is under twice the gap; else 1.3 times the gap."""
    min_robustness: float = Field(default=1.15, ge=1, le=1.5)
    max_seen_once: float = Field(default=0.05, ge=0, le=1)
    starts: int = Field(default=6, ge=1, le=10_000)
    """Independent attempts for each number of spots."""
    proposals: int = Field(default=20_000, ge=1, le=1_000_000)
    """Random patterns for each attempt."""
    steps: int = Field(default=25_000, ge=0, le=10_000_000)
    """Steps of local improvement for each attempt. With 0 the search is purely random."""
    seed: int = Field(default=0, ge=0)


@dataclass(frozen=True)
class Candidate:
    """The best pattern found with one number of spots. The zero order comes last."""

    spots_um: tuple[tuple[float, float], ...]
    scale_robustness: float
    """0 if it is blind or ambiguous anywhere."""
    seen_once: float
    """The share of the field that reaches the sensors through one spot only."""
    meets_targets: bool


@dataclass(frozen=True)
class SearchResult:
    """What `search_spots` found."""

    instrument: Instrument
    """The given instrument with the chosen spots."""
    chosen: Candidate
    candidates: tuple[Candidate, ...]
    """One for each number of spots that was tried, from the most down."""


def search_spots(
    instrument: InstrumentLike = "darkfield",
    settings: SearchSettings | None = None,
    progress: Progress = no_progress,
) -> SearchResult:
    """Find the fewest spots that meet the settings' targets or, failing that, the best pattern.

    It uses all cores, and gives the same result for a seed however many there are.

    Args:
        instrument: A preset's name, an instrument file or an `Instrument`.
        settings: The search's targets and effort.
        progress: Called as the work advances.
    """
    instrument, settings = load_instrument(instrument), settings or SearchSettings()
    period = Period(instrument)
    lattice = Lattice(period, _extent_um(instrument, period, settings))
    usual = min(max(math.ceil(_USUAL_COPIES / period.fill) | 1, _TEMPLATE_SPOTS), _MOST_SPOTS)
    most = ((settings.max_spots or usual) - 1) | 1  # opposite pairs and the zero order: always odd
    if most * period.fill < 1:
        raise GaplessError(
            f"the sensors cover {period.fill:.1%} of the plane, so {most} spots must leave parts "
            "blind; allow more spots, or move the sensors closer"
        )
    candidates = []
    for spots in range(most, _TEMPLATE_SPOTS - 1, -2):
        candidates.append(_best_of_attempts(lattice, spots, settings, progress))
        if not candidates[-1].meets_targets:
            break
    chosen = next((found for found in reversed(candidates) if found.meets_targets), candidates[0])
    if not chosen.scale_robustness:
        raise GaplessError(
            f"no pattern of {most} spots was both pan-visible and unambiguous; "
            "allow more spots, a larger extent or more steps"
        )
    weights = (1.0,) * (len(chosen.spots_um) - 1) + (_zero_order_weight(instrument.doe),)
    designed = instrument.replace(doe=Doe(spots_um=chosen.spots_um, weights=weights))
    return SearchResult(designed, chosen, tuple(candidates))


def _best_of_attempts(
    lattice: Lattice, spots: int, settings: SearchSettings, progress: Progress
) -> Candidate:
    cancelled, stage = threading.Event(), f"Searching with {spots} spots"

    def attempt(start: int) -> list[Candidate]:
        rng = np.random.default_rng([settings.seed, spots, start])
        random_um = break_symmetry(
            lattice, best_proposal(lattice, spots, settings.proposals, rng), rng
        )
        improved_um = anneal(lattice, random_um, settings.steps, rng, cancelled)
        return [
            _judged(lattice.period, found_um, settings) for found_um in (improved_um, random_um)
        ]

    progress(stage, 0, settings.starts)
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        try:
            attempts = [pool.submit(attempt, start) for start in range(settings.starts)]
            for done, _ in enumerate(as_completed(attempts), 1):
                progress(stage, done, settings.starts)
        finally:
            cancelled.set()
            pool.shutdown(cancel_futures=True)
    return max(
        (found for future in attempts for found in future.result()),
        key=lambda found: (found.meets_targets, found.scale_robustness - found.seen_once),
    )


def _judged(period: Period, spots_um: _Floats, settings: SearchSettings) -> Candidate:
    spots_um = spots_um.round(6) + 0.0  # without minus zeros
    robustness = period.robustness(spots_um)
    seen_once = float(period.survey(spots_um[None]).seen_once[0, 0])
    good = robustness >= settings.min_robustness and seen_once <= settings.max_seen_once
    return Candidate(tuple((y, x) for y, x in spots_um.tolist()), robustness, seen_once, good)


def _extent_um(instrument: Instrument, period: Period, settings: SearchSettings) -> _Floats:
    if (period.gap_um < period.same_um).all():
        raise GaplessError("these sensors leave no gaps, so they need no spots; check the pitch")
    if settings.extent_um is not None:
        if (np.array(settings.extent_um) < period.gap_um).any():
            raise GaplessError(
                "spots that span less than the gap leave parts blind; "
                f"give an extent over {period.gap_um[0]:.0f} × {period.gap_um[1]:.0f} µm"
            )
        return np.array(settings.extent_um)
    spots_um = np.array(instrument.doe.spots_um)
    own_um = np.ptp(spots_um, axis=0)
    if period.pan_visible(spots_um[None])[0] and (own_um < 2 * period.gap_um).all():
        return np.asarray(own_um)
    least_um = _LEAST_EXTENT_PITCHES * period.pitch_um
    return np.asarray(np.maximum(_EXTENT_GAPS * period.gap_um, least_um))


def _zero_order_weight(doe: Doe) -> float:
    """Relative to the other spots, as in the DOE that the instrument has now."""
    weights, central = np.array(doe.weights), ~np.array(doe.spots_um).any(axis=1)
    if central.all() or not central.any():
        return 1.0
    return float(weights[central].sum() / weights[~central].mean())
