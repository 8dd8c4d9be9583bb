"""The sparse solver: measure a frame, solve it coarsely, and refine what is lit."""

import math
import threading
from collections.abc import Mapping
from copy import copy
from functools import cached_property
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import NDArray

from gapless.optics import Instrument
from gapless.optics.grid import RegionLike
from gapless.recon.backends.interface import COARSE
from gapless.recon.backends.operations import Backend
from gapless.recon.settings import SolverSettings
from gapless.recon.solver.coarse import CoarseModel, CoarseSolve
from gapless.recon.solver.copies import FineModel, fine_model
from gapless.recon.solver.descent import Sequel, settle
from gapless.recon.solver.fine import FineSolve, Previous
from gapless.recon.solver.followed_region import FollowedRegion, Overview, serving_s
from gapless.recon.solver.footprint import Footprint, with_neighbours
from gapless.recon.solver.level import Level
from gapless.recon.solver.measurement import Arrival, Measurement, measure, send
from gapless.recon.solver.screening import SUSPICIOUS, Screening
from gapless.recon.solver.static import DeviceBackground
from gapless.recon.trust import MISFIT_COARSE, MISFIT_FINE, Fault, light_warnings
from gapless.storage import Frame, Quality, TiledImage

_MOST_PREFETCHED = 3
_PREVIEW_SLACK = 4.0  # what is left over, the next preview does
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
        self._t_s, self._quick = 0.0, False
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
        self._quick = 0 < frame.t_s - self._t_s <= _DETAIL_LASTS_S
        self._t_s, self._start, self._is_screened = frame.t_s, self._coarse, False
        self._begin(measurement.remedied(self._screening.at_a_glance(measurement)))

    def _begin(self, measurement: Measurement) -> None:
        self._measurement, model, l1 = measurement, self._coarse_model, self._settings.l1
        binned = measurement.binned, measurement.binned_noise
        self._coarse = CoarseSolve(model, *binned, l1, self._start, quick=self._quick)

    def _settled(
        self, sequel: Sequel[Any] | None = None, *, live: bool, slack: float = 1.0
    ) -> bool:
        """Solve coarsely, and again if a sensor proves to be the cause of unexplained light.

        Unless it is `live`, what is found depends on no other frame.
        """

        def solve() -> bool:
            return settle(self._loaded()[1], sequel, live=live, slack=slack)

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
        converged = self._settled(live=True, slack=_PREVIEW_SLACK)
        _, coarse = self._loaded()
        image = coarse.level.to_field(coarse.tiles, coarse.estimate)()
        return image, self._quality(converged, 0.0)

    def refine(self, region_um: RegionLike | None) -> tuple[TiledImage, Quality]:
        model = self._fine_model
        whole = Sequel(lambda: Footprint.whole(model, self._loaded()[1].tiles_lit(model.level)))
        converged = self._settled(whole if region_um is None else None, live=region_um is not None)
        measurement, coarse = self._loaded()
        if region_um is None:
            footprint = whole.result()
        else:
            lit = coarse.tiles_lit(model.level)
            chosen = with_neighbours(model, lit, model.level.within(lit, region_um))
            footprint = Footprint.among(model, chosen, lit)
        previous = self._recent_detail() if coarse.warm else None
        fine = FineSolve(footprint, self._full, measurement, coarse, self._settings, previous)
        image = Sequel(lambda: fine.image(region_um))
        converged &= settle(fine, image, live=region_um is not None)
        if region_um is None:
            solved = Previous((fine.estimate, fine.tiles), (coarse.estimate, coarse.tiles))
            self._previous = self._t_s, solved
        return image.result()(), self._quality(converged, fine.unexplained)

    def overview(self) -> Overview | None:
        if self._coarse is None or not self._coarse.rounds:
            return None
        measurement, coarse = self._loaded()
        # Further rounds replace a solve's arrays, and never write into them.
        quality = self._quality(coarse.unrest <= _PREVIEW_SLACK, 0.0)
        return Overview(self._t_s, measurement, copy(coarse), quality)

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
            self.load(frame)
            self._settled(live=True)
            followed, overview = None, self.overview()
        assert overview is not None
        if followed is None:
            later = frame if overview.t_s != frame.t_s else None
            followed = FollowedRegion(model, self._full, self._settings, overview, region_um, later)
        else:
            followed.carry_on(frame, region_um, overview)
        settle(followed.fine, live=True, slack=_PREVIEW_SLACK if followed is self._followed else 1)
        self._followed = followed
        return followed.fine.image(region_um)(), followed.quality

    def _recent_detail(self) -> Previous | None:
        if self._previous and 0 < self._t_s - self._previous[0] <= _DETAIL_LASTS_S:
            return self._previous[1]
        return None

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
