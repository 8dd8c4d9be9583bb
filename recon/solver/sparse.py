"""The sparse solver: measure a frame, solve it coarsely, and refine what is lit."""

import math
import threading
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import NDArray

from gapless.optics import Instrument
from gapless.recon.backends.interface import COARSE, Backend
from gapless.recon.settings import SolverSettings
from gapless.recon.solver.coarse import CoarseSolve
from gapless.recon.solver.fine import FineSolve
from gapless.recon.solver.level import Level, Region
from gapless.recon.solver.measurement import (
    Arrival,
    Background,
    Measurement,
    measure,
    prepare_background,
    send,
)
from gapless.recon.trust import MISFIT_COARSE, MISFIT_FINE, warnings_for
from gapless.storage import Frame, Quality, TiledImage

_MOST_PREFETCHED = 3
_REGION_ROUNDS = 5  # ghosts that a preview leaves would show at full resolution
# Reweighting favours what is already lit, so a piece of an animal that a warm start has once put on
# the wrong copy stays there, and grows as the animal moves. A solve from nothing ends that. It is
# due after this many seconds of video, or as many frames as that takes at the full rate.
_AFRESH_S, _PREVIEW_AFRESH_S, _FULL_RATE_FPS = 0.3, 10.0, 120


class SparseSolver:
    """One back end's state: the geometry, the background, and the latest frame's coarse solve."""

    def __init__(self, backend: Backend, instrument: Instrument, settings: SolverSettings) -> None:
        self._backend, self._instrument, self._settings = backend, instrument, settings
        self._coarse_level = Level(backend, instrument, COARSE)
        self._fine_level = Level(backend, instrument, 1)
        self._background: Background | None = None
        self._coarse: CoarseSolve | None = None
        self._measurement: Measurement | None = None
        self._prefetched: WeakKeyDictionary[Frame, Arrival] = WeakKeyDictionary()
        self._prefetch_lock = threading.Lock()
        self._t_s = self._afresh_t_s = 0.0
        self._warm_frames = 0

    def set_background(self, counts: NDArray[np.float32] | None) -> None:
        mend_hot = self._settings.ignore_hot_pixels
        self._background = (
            None if counts is None else prepare_background(self._backend, counts, mend_hot)
        )

    def reset(self) -> None:
        self._coarse = self._measurement = None

    def prefetch(self, frame: Frame) -> None:
        """Send a frame ahead of its `load`, from any thread."""
        arrival = send(self._backend, frame)
        with self._prefetch_lock:
            self._prefetched[frame] = arrival
            for oldest in list(self._prefetched)[:-_MOST_PREFETCHED]:
                del self._prefetched[oldest]

    def load(self, frame: Frame) -> None:
        """Make `frame` the one that `preview` and `refine` solve."""
        pitch_px, settings = self._fine_level.pitch_px, self._settings
        with self._prefetch_lock:
            arrival = self._prefetched.pop(frame, frame)
        self._measurement = measure(
            self._backend, arrival, self._background, pitch_px, settings.ignore_hot_pixels
        )
        if self._coarse is None or not self._coarse.warm:
            self._afresh_t_s, self._warm_frames = self._t_s, 0
        self._t_s, self._warm_frames = frame.t_s, self._warm_frames + 1
        self._coarse = CoarseSolve(self._coarse_level, self._measurement, settings.l1, self._coarse)

    def preview(self) -> tuple[TiledImage, Quality]:
        _, coarse = self._loaded()
        self._restart_after(_PREVIEW_AFRESH_S)
        converged = self._sketched()
        image = self._coarse_level.to_field(coarse.tiles, coarse.estimate)
        return image, self._quality(converged, 0.0)

    def refine(self, region_um: Region | None) -> tuple[TiledImage, Quality]:
        measurement, coarse = self._loaded()
        level, settings = self._fine_level, self._settings
        if region_um is None:
            self._restart_after(_AFRESH_S)
            converged = coarse.finish()
        else:
            # Someone watches a region live, so it does not wait for the whole field to settle.
            self._sketched()
            converged = coarse.finish(_REGION_ROUNDS)
        wanted = None if region_um is None else level.tiles_under(region_um)
        fine = FineSolve(level, measurement, coarse, settings, wanted)
        converged &= fine.finish()
        signed = not settings.non_negative
        image = level.to_field(fine.tiles, fine.estimate, signed=signed, within=wanted)
        return image, self._quality(converged, fine.unexplained())

    def _restart_after(self, limit_s: float) -> None:
        _, coarse = self._loaded()
        age_s = max(abs(self._t_s - self._afresh_t_s), self._warm_frames / _FULL_RATE_FPS)
        if coarse.warm and age_s >= limit_s:
            coarse.restart()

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
            measurement.missing,
            lit_data_share=coarse.lit_data_share(),
            saturated_share=coarse.saturated_share() if measurement.saturated else 0.0,
            misfit=None if fits else unexplained,
            strong_priors=max(self._settings.l1, self._settings.tv) > 1,
        )
        lit_share = float(coarse.lit().sum()) / math.prod(self._coarse_level.object_grid.shape)
        return Quality(unexplained, lit_share, converged, warnings)
