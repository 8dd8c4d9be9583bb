"""Reconstructing the frames of a video, each from the one before."""

import threading
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import DTypeLike, NDArray

from gapless.errors import GaplessError
from gapless.optics import Instrument, InstrumentLike, load_instrument
from gapless.optics.grid import RegionLike
from gapless.optics.wiring import Wiring
from gapless.recon.backends import ChosenBackend, check_backend_name
from gapless.recon.backends.interface import TILE
from gapless.recon.baseline.paper import PaperSolver
from gapless.recon.settings import SolverSettings
from gapless.recon.solver.followed_region import Overview
from gapless.recon.solver.sparse import SparseSolver
from gapless.recon.stalling import FreezeWatch
from gapless.recon.trust import Fault, sensor_warnings
from gapless.storage import Frame, Quality, ReconstructedFrame, TiledImage

_Solver = SparseSolver | PaperSolver


class _Admitted(NamedTuple):
    arranged: Frame
    """In the sensors' true places, with the frozen ones missing."""
    frozen: NDArray[np.bool_]
    """(row, column), as delivered."""


class Reconstructor:
    """Turns raw frames into the whole field. Use each from one thread at a time.

    Each frame starts from the one before, which saves time and helps to tell an object from its
    ghosts. Frames may come in any order. They and the background are given as the cameras deliver
    them, and the instrument's wiring is applied here.

    Args:
        instrument: The microscope with its calibration, a preset's name, or an instrument file.
        settings: The solver and its priors.
        backend: ``cpu``, ``cuda``, or ``auto`` for a GPU as long as one works. ``cuda:1`` and
            ``auto:1`` choose the second GPU.
    """

    def __init__(
        self,
        instrument: InstrumentLike = "darkfield",
        settings: SolverSettings | None = None,
        backend: str = "auto",
    ) -> None:
        self.instrument, self.settings = load_instrument(instrument), settings or SolverSettings()
        if min(self.instrument.sensor_shape) < TILE:
            raise GaplessError(
                f"sensors of {self.instrument.sensor_shape} binned pixels are too small to "
                f"reconstruct; they need at least {TILE} a side"
            )
        check_backend_name(backend)
        if self.settings.solver == "paper":
            if backend.startswith("cuda"):
                raise GaplessError("the paper solver runs on the CPU only; use --backend cpu")
            backend = "cpu"
        self._backend = ChosenBackend(backend)
        self._background: NDArray[np.float32] | None = None
        self._solver: _Solver | None = None
        self._background_changed = False
        self._loaded: Frame | None = None
        self._wiring = Wiring.of(self.instrument)
        self._watch, self._admitting = FreezeWatch(), threading.Lock()
        self._admitted_ahead: WeakKeyDictionary[Frame, _Admitted] = WeakKeyDictionary()
        self._frozen: list[int] = []
        self.faults: Mapping[int, Fault] = {}
        """The latest frame's bad sensors, numbered row by row as delivered."""

    @property
    def backend_name(self) -> str:
        """The back end in use: ``cpu``, or a GPU such as ``cuda:0``."""
        return self._backend.current.name

    @property
    def background(self) -> NDArray[np.float32] | None:
        """Static counts (row, column, y, x) to subtract. What remains of each sensor's black level
        is measured from each frame, with or without them."""
        return self._background

    @background.setter
    def background(self, counts: NDArray[np.float32] | None) -> None:
        if counts is not None:
            check_shape("background", counts.shape, self.instrument)
            counts = np.asarray(counts, np.float32)
        self._background, self._background_changed, self._loaded = counts, True, None

    def prefetch(self, frame: Frame) -> None:
        """Start uploading and measuring a frame that will be solved soon. It only saves time.

        Unlike the other methods, it may be called from a second thread during a solve. Leave the
        frame's pixels as they are until it is solved.
        """
        backend, solver = self._backend.current, self._solver
        with suppress(GaplessError, *backend.failures):  # solving the frame reports these
            self._check_frame(frame)
            admitted = self._admitted_ahead[frame] = self._admit(frame)
            if isinstance(solver, SparseSolver):
                solver.prefetch(admitted.arranged)

    def note(self, frame: Frame) -> None:
        """Take note of the frame before the next one, if it is not to be solved itself.

        A frozen sensor is known by its repeating that frame's image.
        """
        self._check_frame(frame)
        with self._admitting:
            self._watch.frozen(frame)

    def preview(self, frame: Frame) -> ReconstructedFrame:
        """The whole field at an eighth of the resolution."""
        self._loaded = None
        return self._solve(frame, lambda solver: solver.preview())

    def refine(self, frame: Frame, region_um: RegionLike | None = None) -> ReconstructedFrame:
        """Full resolution, of the whole field or of (top, left, bottom, right) in sample µm.

        It carries on from the preview if that was of the same frame.
        """
        return self._solve(frame, lambda solver: solver.refine(region_um))

    def reconstruct(self, frame: Frame) -> ReconstructedFrame:
        """The whole field at full resolution."""
        self._loaded = None
        return self.refine(frame)

    def overview(self) -> Overview | None:
        """What the latest frame showed of the whole field, for another's `reconstruct_region`.

        Only pass it on; what it holds may change. There is none before the first frame, after
        `reset`, or from the paper solver.
        """
        return self._solver.overview() if isinstance(self._solver, SparseSolver) else None

    def reconstruct_region(
        self, frame: Frame, region_um: RegionLike, overview: Overview | None = None
    ) -> ReconstructedFrame:
        """Full resolution within one region, for following an animal.

        It looks at the whole field only every 0.1 s of video in fluorescence and 0.6 s in
        darkfield. Use a reconstructor of its own, and give it the frames in order.

        Args:
            frame: The next frame.
            region_um: (top, left, bottom, right) in sample µm.
            overview: The newest from a reconstructor that previews the same video with the same
                instrument. While that is recent enough, this one need not look at the whole field,
                and subtracts the other's background.
        """
        self._loaded = None
        return self._solve(
            frame,
            lambda solver: solver.follow(self._arranged(frame), region_um, overview),
            load=False,
        )

    def warm_up(self, dtype: DTypeLike = np.uint8, *, full_resolution: bool = False) -> None:
        """Compile what a preview of frames of this type needs, or also what full resolution does.

        It takes up to a minute after an installation, and a moment otherwise.

        Args:
            dtype: The type of the frames' pixels.
            full_resolution: Also compile the fine solve and the removal of a background.
        """
        side_px = 4 * TILE * self.instrument.sensor.binning
        sensor = self.instrument.sensor.replace(height_px=side_px, width_px=side_px)
        small = self.instrument.with_array(1, 1).replace(sensor=sensor)
        pixels = np.random.default_rng(0).integers(3, 6, small.frame_shape).astype(dtype)
        pixels[..., 24:40, 24:40] += 50
        solver = Reconstructor(small, backend=self._backend.name)
        if full_resolution:
            solver.background = np.full(small.frame_shape, 4, np.float32)
            solver.reconstruct(Frame(pixels))
        else:
            solver.preview(Frame(pixels))

    def reset(self) -> None:
        """Forget the previous frame, so that the next is solved from nothing."""
        self._loaded = None
        self._watch = FreezeWatch()
        if self._solver is not None:
            self._solver.reset()

    def _solve(
        self, frame: Frame, work: Callable[[_Solver], tuple[TiledImage, Quality]], load: bool = True
    ) -> ReconstructedFrame:
        def attempt(_: object) -> tuple[_Solver, TiledImage, Quality]:
            solver = self._solver_for(frame, load)
            return solver, *work(solver)

        solver, image, quality = self._backend.run(attempt, self._forget_solver)
        faults = {int(self._wiring.sources[place]): each for place, each in solver.faults.items()}
        self.faults = faults | dict.fromkeys(self._frozen, Fault("frozen"))
        warnings = sensor_warnings(self.instrument, self.faults) + quality.warnings
        quality = replace(quality, warnings=warnings)
        return ReconstructedFrame(image, frame.number, frame.t_s, quality)

    def _forget_solver(self) -> None:
        self._solver = self._loaded = None

    def _solver_for(self, frame: Frame, load: bool) -> _Solver:
        if self._solver is None:
            self._solver, self._background_changed = self._new_solver(), True
        if self._background_changed:
            counts = self._background
            self._solver.set_background(None if counts is None else self._wiring.arrange(counts))
            self._background_changed = False
        self._check_frame(frame)
        if load and self._loaded is not frame:
            self._solver.load(self._arranged(frame))
            self._loaded = frame
        return self._solver

    def _arranged(self, frame: Frame) -> Frame:
        admitted = self._admitted_ahead.pop(frame, None) or self._admit(frame)
        self._frozen = np.flatnonzero(admitted.frozen).tolist()
        return admitted.arranged

    def _admit(self, frame: Frame) -> _Admitted:
        with self._admitting:
            frozen = self._watch.frozen(frame)
        # Always a new object, or as a value it would keep its own key alive.
        return _Admitted(replace(frame.without(frozen).arranged(self._wiring)), frozen)

    def _new_solver(self) -> _Solver:
        if self.settings.solver == "paper":
            return PaperSolver(self.instrument, self.settings)
        return SparseSolver(self._backend.current, self.instrument, self.settings)

    def _check_frame(self, frame: Frame) -> None:
        check_shape("frame", frame.pixels.shape, self.instrument)
        if frame.pixels.dtype not in (np.uint8, np.uint16):
            raise GaplessError(f"the frame holds {frame.pixels.dtype}; give uint8 or uint16")


def check_shape(name: str, shape: tuple[int, ...], instrument: Instrument) -> None:
    if shape != instrument.frame_shape:
        raise GaplessError(
            f"the {name} is shaped {shape}, but the instrument gives (row, column, y, x) = "
            f"{instrument.frame_shape}; use the same sensors and binning for both"
        )
