"""The sparse solver: measure a frame, solve it coarsely, and refine what is lit."""

import threading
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
from gapless.recon.solver.fine import FineSolve, Footprint, Previous, with_neighbours
from gapless.recon.solver.following import FollowedRegion
from gapless.recon.solver.level import Level
from gapless.recon.solver.measurement import Arrival, DeviceBackground, Measurement, measure, send
from gapless.recon.trust import MISFIT_COARSE, MISFIT_FINE, warnings_for
from gapless.storage import Frame, Quality, TiledImage

_MOST_PREFETCHED = 3
_REGION_ROUNDS = 4  # ghosts that a preview leaves would show at full resolution
_FOLLOWING_ROUNDS = 2
# Reweighting favours what is already lit, so a piece of an animal that a warm start has once put on
# the wrong copy stays there, and grows as the animal moves. Reconsidering ends that. It is
# due after this many seconds of video, or as many frames as that takes at the full rate.
_AFRESH_S, _PREVIEW_AFRESH_S, _FULL_RATE_FPS = 0.3, 10.0, 120
_DETAIL_LASTS_S = 0.04  # after longer, an animal has moved too far for its old detail to help


class SparseSolver:
    """One back end's state: the geometry, the background, and the latest frame's coarse solve."""

    def __init__(self, backend: Backend, instrument: Instrument, settings: SolverSettings) -> None:
        self._backend, self._instrument, self._settings = backend, instrument, settings
        self._coarse_model = CoarseModel(Level(backend, instrument, COARSE))
        self._background: DeviceBackground | None = None
        self._coarse: CoarseSolve | None = None
        self._measurement: Measurement | None = None
        self._prefetched: WeakKeyDictionary[Frame, Arrival] = WeakKeyDictionary()
        self._prefetch_lock = threading.Lock()
        self._t_s = self._afresh_t_s = 0.0
        self._warm_frames = 0
        self._previous: tuple[float, Previous] | None = None
        self._followed: FollowedRegion | None = None
        self._followed_quality = Quality()

    @cached_property
    def _full(self) -> Level:
        return Level(self._backend, self._instrument, 1)

    @cached_property
    def _fine_model(self) -> FineModel:
        return fine_model(self._full)

    def set_background(self, counts: NDArray[np.float32] | None) -> None:
        mend_hot, self._followed = self._settings.ignore_hot_pixels, None
        self._background = (
            None if counts is None else DeviceBackground(self._backend, counts, mend_hot)
        )

    def reset(self) -> None:
        self._coarse = self._measurement = self._previous = None

    def prefetch(self, frame: Frame) -> None:
        """Send a frame ahead of its `load`, from any thread."""
        arrival = send(self._backend, frame, self._background)
        with self._prefetch_lock:
            self._prefetched[frame] = arrival
            for oldest in list(self._prefetched)[:-_MOST_PREFETCHED]:
                del self._prefetched[oldest]

    def load(self, frame: Frame) -> None:
        """Make `frame` the one that `preview` and `refine` solve."""
        settings = self._settings
        self._measurement = measure(self._backend, self._arrival(frame), settings.ignore_hot_pixels)
        if self._coarse is None or not self._coarse.warm:
            self._afresh_t_s, self._warm_frames = self._t_s, 0
        self._t_s, self._warm_frames = frame.t_s, self._warm_frames + 1
        self._coarse = CoarseSolve(self._coarse_model, self._measurement, settings.l1, self._coarse)

    def _arrival(self, frame: Frame) -> Arrival:
        with self._prefetch_lock:
            arrival = self._prefetched.pop(frame, None)
        if arrival is None or arrival.background is not self._background:
            return send(self._backend, frame, self._background)
        return arrival

    def preview(self) -> tuple[TiledImage, Quality]:
        _, coarse = self._loaded()
        self._reconsider_after(_PREVIEW_AFRESH_S)
        converged = self._sketched()
        image = coarse.level.to_field(coarse.tiles, coarse.estimate)
        return image, self._quality(converged, 0.0)

    def refine(self, region_um: RegionLike | None) -> tuple[TiledImage, Quality]:
        measurement, coarse = self._loaded()
        if region_um is None:
            self._reconsider_after(_AFRESH_S)
            converged = coarse.finish()
        else:
            # Someone watches a region live, so it does not wait for the whole field to settle.
            self._sketched()
            converged = coarse.finish(_REGION_ROUNDS)
        chosen = coarse.tiles_lit(self._fine_model.level)
        if region_um is not None:
            chosen = with_neighbours(self._fine_model, chosen, region_um)
        footprint = Footprint(self._fine_model, chosen)
        previous = self._recent_detail() if coarse.warm else None
        fine = FineSolve(footprint, self._full, measurement, coarse, self._settings, previous)
        converged &= fine.finish()
        if region_um is None:
            solved = Previous((fine.estimate, fine.tiles), (coarse.estimate, coarse.tiles))
            self._previous = self._t_s, solved
        return fine.image(region_um), self._quality(converged, fine.unexplained)

    def follow(self, frame: Frame, region_um: RegionLike) -> tuple[TiledImage, Quality]:
        """A region of a frame. If it was solved a moment ago, that is only brought up to date."""
        followed = self._followed
        if followed and followed.coarse is self._coarse and followed.serves(frame, region_um):
            followed.carry_on(frame, region_um)
        else:
            self.load(frame)
            self._reconsider_after(_PREVIEW_AFRESH_S)
            self._sketched()
            (measurement, coarse), model = self._loaded(), self._fine_model
            converged = coarse.finish(_REGION_ROUNDS if model.halo else _FOLLOWING_ROUNDS)
            followed = self._followed = FollowedRegion(
                model, self._full, measurement, coarse, self._settings, frame.t_s, region_um
            )
            self._followed_quality = self._quality(
                followed.fine.finish() and converged, followed.fine.unexplained
            )
        return followed.fine.image(region_um), self._followed_quality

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

    def _sketched(self) -> bool:
        _, coarse = self._loaded()
        return coarse.settled if coarse.rounds else coarse.sketch()

    def _loaded(self) -> tuple[Measurement, CoarseSolve]:
        assert self._measurement is not None
        assert self._coarse is not None
        return self._measurement, self._coarse

    def _quality(self, converged: bool, fine_unexplained: float) -> Quality:
        measurement, coarse = self._loaded()
        unexplained = max(coarse.unexplained, fine_unexplained)
        fits = coarse.unexplained <= MISFIT_COARSE and fine_unexplained <= MISFIT_FINE
        warnings = warnings_for(
            self._instrument,
            measurement.arrival.missing,
            lit_data_share=coarse.lit_data_share,
            saturated_share=coarse.saturated_share,
            misfit=None if fits else unexplained,
            strong_priors=max(self._settings.l1, self._settings.tv) > 1,
        )
        return Quality(unexplained, coarse.lit_share, converged, warnings)
