"""The sparse solver: measure a frame, solve it coarsely, and refine what is lit."""

import math
import threading
from collections.abc import Callable, Mapping
from copy import copy
from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import NDArray

from gapless.optics import Instrument
from gapless.optics.grid import RegionLike
from gapless.recon.backends.interface import COARSE, Backend
from gapless.recon.settings import SolverSettings
from gapless.recon.solver.coarse import CoarseModel, CoarseSolve
from gapless.recon.solver.copies import FineModel, fine_model
from gapless.recon.solver.fine import FineSolve, Previous
from gapless.recon.solver.following import FollowedRegion, Overview, serving_s
from gapless.recon.solver.footprint import Footprint, in_region, with_neighbours
from gapless.recon.solver.level import Level
from gapless.recon.solver.measurement import Arrival, DeviceBackground, Measurement, measure, send
from gapless.recon.solver.screening import SUSPICIOUS, Screening
from gapless.recon.trust import MISFIT_COARSE, MISFIT_FINE, Fault, light_warnings
from gapless.storage import Frame, Quality, TiledImage

_MOST_PREFETCHED = 3
_REGION_ROUNDS = 4  # ghosts that a preview leaves would show at full resolution
_FOLLOWING_ROUNDS = 2
# Reweighting favours what is already lit, so a piece of an animal that a warm start has once put on
# the wrong copy stays there, and grows as the animal moves. Reconsidering ends that. It is
# due after this many seconds of video, or as many frames as that takes at the full rate.
_AFRESH_S, _PREVIEW_AFRESH_S, _FULL_RATE_FPS = 0.3, 10.0, 120
_DETAIL_LASTS_S = 0.04  # after longer, an animal has moved too far for its old detail to help
_SCREENING_LASTS_S = 1.0  # live, where there is no time to screen every frame


class SparseSolver:
    """One back end's state: the geometry, the background, and the latest frame's coarse solve."""

    def __init__(self, backend: Backend, instrument: Instrument, settings: SolverSettings) -> None:
        self._backend, self._instrument, self._settings = backend, instrument, settings
        self._coarse_model = CoarseModel(Level(backend, instrument, COARSE))
        self._counts: NDArray[np.float32] | None = None
        self._background: DeviceBackground | None = None
        self._background_is_new = False
        self._coarse: CoarseSolve | None = None
        self._measurement: Measurement | None = None
        self._prefetched: WeakKeyDictionary[Frame, Arrival] = WeakKeyDictionary()
        self._prefetch_lock = threading.Lock()
        self._t_s = self._afresh_t_s = 0.0
        self._warm_frames = 0
        self._previous: tuple[float, Previous] | None = None
        self._followed: FollowedRegion | None = None
        self._screening = Screening(self._coarse_model, settings.l1)
        self._start: CoarseSolve | None = None
        self._found: Mapping[int, Fault] = {}
        self._screened_t_s, self._is_screened = -math.inf, False

    @property
    def faults(self) -> Mapping[int, Fault]:
        """The sensors that the latest solve left out or corrected."""
        measurement = self._followed.overview.measurement if self._followed else self._measurement
        return measurement.faults if measurement else {}

    @cached_property
    def _full(self) -> Level:
        return Level(self._backend, self._instrument, 1)

    @cached_property
    def _fine_model(self) -> FineModel:
        return fine_model(self._full)

    def set_background(self, counts: NDArray[np.float32] | None) -> None:
        """It is prepared by the next `load`, which following by others' overviews never needs."""
        self._counts, self._background, self._background_is_new = counts, None, True

    def reset(self) -> None:
        self._coarse = self._measurement = self._previous = self._followed = self._start = None
        self._found, self._screened_t_s = {}, -math.inf

    def prefetch(self, frame: Frame) -> None:
        """Send a frame ahead of its `load`, from any thread."""
        arrival = send(self._backend, frame, self._background)
        with self._prefetch_lock:
            self._prefetched[frame] = arrival
            for oldest in list(self._prefetched)[:-_MOST_PREFETCHED]:
                del self._prefetched[oldest]

    def load(self, frame: Frame) -> None:
        """Make `frame` the one that `preview` and `refine` solve."""
        mend_hot, self._followed = self._settings.ignore_hot_pixels, None
        if self._background_is_new and self._counts is not None:
            self._background = DeviceBackground(self._backend, self._counts, mend_hot)
        self._background_is_new = False
        measurement = measure(self._backend, self._arrival(frame), mend_hot)
        if self._coarse is None or not self._coarse.warm:
            self._afresh_t_s, self._warm_frames = self._t_s, 0
        self._t_s, self._warm_frames = frame.t_s, self._warm_frames + 1
        self._start, self._is_screened = self._coarse, False
        self._begin(measurement.remedied(self._screening.at_a_glance(measurement)))

    def _begin(self, measurement: Measurement) -> None:
        self._measurement = measurement
        self._coarse = CoarseSolve(self._coarse_model, measurement, self._settings.l1, self._start)

    def _screened(self, solve: Callable[[], bool], *, live: bool) -> bool:
        """Solve coarsely, and again if a sensor proves to be the cause of unexplained light.

        Unless it is `live`, what is found depends on no other frame.
        """
        if self._is_screened:
            return solve()
        self._is_screened, (measurement, _) = True, self._loaded()
        recent = live and abs(self._t_s - self._screened_t_s) < _SCREENING_LASTS_S
        # Animals prove only now and then that a sensor is covered. It stays so until it is lit.
        self._found = {
            sensor: fault
            for sensor, fault in (self._found.items() if live else ())
            if (not measurement.typical_lights[sensor] if fault.kind == "covered" else recent)
            and sensor not in measurement.faults
        }
        if self._found:
            self._begin(measurement := measurement.remedied(self._found))
        converged = solve()
        if not recent and (unexplained := self._loaded()[1].unexplained) > SUSPICIOUS:
            self._screened_t_s = self._t_s
            if faults := self._screening.by_prediction(measurement, unexplained):
                self._found = {**self._found, **faults}
                self._begin(measurement.remedied(faults))
                converged = solve()
        self._start = None
        return converged

    def _arrival(self, frame: Frame) -> Arrival:
        with self._prefetch_lock:
            arrival = self._prefetched.pop(frame, None)
        if arrival is None or arrival.background is not self._background:
            return send(self._backend, frame, self._background)
        return arrival

    def preview(self) -> tuple[TiledImage, Quality]:
        converged = self._screened(self._previewed, live=True)
        _, coarse = self._loaded()
        image = coarse.level.to_field(coarse.tiles, coarse.estimate)
        return image, self._quality(converged, 0.0)

    def refine(self, region_um: RegionLike | None) -> tuple[TiledImage, Quality]:
        if region_um is None:
            converged = self._screened(self._finished, live=False)
        else:
            # Someone watches a region live, so it does not wait for the whole field to settle.
            self._screened(self._sketched, live=True)
            converged = self._loaded()[1].finish(_REGION_ROUNDS)
        measurement, coarse = self._loaded()
        model, lit = self._fine_model, coarse.tiles_lit(self._fine_model.level)
        if region_um is None:
            footprint = Footprint(model, lit)
        else:
            chosen = with_neighbours(model, lit, in_region(model, lit, region_um))
            footprint = Footprint.among(model, chosen, lit)
        previous = self._recent_detail() if coarse.warm else None
        fine = FineSolve(footprint, self._full, measurement, coarse, self._settings, previous)
        converged &= fine.finish()
        if region_um is None:
            solved = Previous((fine.estimate, fine.tiles), (coarse.estimate, coarse.tiles))
            self._previous = self._t_s, solved
        return fine.image(region_um), self._quality(converged, fine.unexplained)

    def overview(self) -> Overview | None:
        if self._coarse is None or not self._coarse.rounds:
            return None
        measurement, coarse = self._loaded()
        # Further rounds replace a solve's arrays, and never write into them.
        return Overview(self._t_s, measurement, copy(coarse), self._quality(coarse.settled, 0.0))

    def follow(
        self, frame: Frame, region_um: RegionLike, given: Overview | None
    ) -> tuple[TiledImage, Quality]:
        """A region of a frame. If it was solved a moment ago, that is only brought up to date."""
        model, followed = self._fine_model, self._followed
        given = given if given and given.suits(model.level) else None
        outdated = self._background_is_new and not given  # a preview brings its own
        if followed and (outdated or not followed.leads_to(frame, region_um)):
            followed = None
        longest_s = serving_s(model, previewed=bool(given), under_way=bool(followed))
        known = filter(None, (given, followed.overview if followed else None))
        recent = (each for each in known if abs(frame.t_s - each.t_s) < longest_s)
        overview = max(recent, key=lambda each: each.t_s, default=None)
        if overview is None:
            followed = self._follow_afresh(frame, region_um)
        elif followed is None:
            followed = FollowedRegion(model, self._full, self._settings, overview, region_um, frame)
            followed.fine.finish()
        else:
            followed.carry_on(frame, region_um, overview)
        self._followed = followed
        return followed.fine.image(region_um), followed.quality

    def _follow_afresh(self, frame: Frame, region_um: RegionLike) -> FollowedRegion:
        self.load(frame)
        self._screened(self._previewed, live=True)
        model = self._fine_model
        converged = self._loaded()[1].finish(_REGION_ROUNDS if model.halo else _FOLLOWING_ROUNDS)
        overview = self.overview()
        assert overview is not None
        followed = FollowedRegion(model, self._full, self._settings, overview, region_um)
        converged &= followed.fine.finish()
        followed.quality = self._quality(converged, followed.fine.unexplained)
        return followed

    def _recent_detail(self) -> Previous | None:
        if self._previous and 0 < self._t_s - self._previous[0] <= _DETAIL_LASTS_S:
            return self._previous[1]
        return None

    def _reconsider_after(self, limit_s: float) -> None:
        _, coarse = self._loaded()
        age_s = max(abs(self._t_s - self._afresh_t_s), self._warm_frames / _FULL_RATE_FPS)
        if coarse.warm and age_s >= limit_s:
            coarse.reconsider()
            coarse.finish()  # also in a preview, where what is left over would be tracked

    def _finished(self) -> bool:
        self._reconsider_after(_AFRESH_S)
        return self._loaded()[1].finish()

    def _previewed(self) -> bool:
        self._reconsider_after(_PREVIEW_AFRESH_S)
        return self._sketched()

    def _sketched(self) -> bool:
        _, coarse = self._loaded()
        return coarse.settled if coarse.rounds else coarse.sketch()

    def _loaded(self) -> tuple[Measurement, CoarseSolve]:
        assert self._measurement is not None
        assert self._coarse is not None
        return self._measurement, self._coarse

    def _quality(self, converged: bool, fine_unexplained: float) -> Quality:
        _, coarse = self._loaded()
        unexplained = max(coarse.unexplained, fine_unexplained)
        fits = coarse.unexplained <= MISFIT_COARSE and fine_unexplained <= MISFIT_FINE
        warnings = light_warnings(
            lit_data_share=coarse.lit_data_share,
            saturated_share=coarse.saturated_share,
            misfit=None if fits else unexplained,
            strong_priors=max(self._settings.l1, self._settings.tv) > 1,
        )
        return Quality(unexplained, coarse.lit_share, converged, warnings)
