"""The sum of an object's copies as stencils, with each copy's spectral blur.

A wide blur is split in two. Its *core*, the part near the copy's own place, carries the detail and
is fitted at a fine resolution. The rest, the *halo*, is smooth, so the coarse grid can predict it.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy import signal

from gapless.optics import Instrument
from gapless.optics.psf import blur_reach_um, copy_kernels, spline_taps
from gapless.recon.backends.interface import COARSE, WIDEST_KERNEL, WIDEST_NORMAL, Array
from gapless.recon.backends.operations import Backend
from gapless.recon.backends.tiling import Shifts
from gapless.recon.solver.level import Level
from gapless.recon.solver.softness import SHARP_PX, Softness
from gapless.storage.cells import Floats

_DROPPED_SHARE = 0.008  # of a kernel, in its smallest taps
_DROPPED_OF_NORMAL = 0.03
_CORE_PX = 16  # in full-resolution pixels; the halo must be smooth over a coarse one
_WHOLE_REACH_PX = 12  # no shorter blur is split, and a core fades from half of this on
_NO_DETAIL = 0.15  # a copy that passes less of a period of 4 pixels is solved at half resolution
# In three taps, the least that bounds the spline's autocorrelation at every period and shift. With
# less, a fold overshoots at the finest period, and stripes grow from frame to frame.
_SPLINE_NORMAL = np.array([3, 10, 3], np.float32) / 16
_HALO_SHARPENING = 1 / 4 + 1 / 12 + 1 / 6  # px² lost to the spline, to binning and to enlarging


class Copies:
    """The forward operator of one level, and its adjoint."""

    def __init__(self, backend: Backend, shifts: Shifts) -> None:
        self._backend, self.shifts = backend, shifts
        self.forward = shifts.on(backend)

    @cached_property
    def adjoint(self) -> Shifts:
        return self.shifts.adjoint().on(self._backend)

    @cached_property
    def normals(self) -> Array | None:
        """Each kernel's autocorrelation, or None if they are too wide to fold the data with."""
        kernels = self.shifts.each_kernel()
        if not self.shifts.kernels.size:
            sharp = np.outer(_SPLINE_NORMAL, _SPLINE_NORMAL)
            return self._backend.to_device(np.array([sharp * k.sum() ** 2 for k in kernels]))
        whole = [_bounding_normal(kernel) for kernel in kernels]
        reach = max(np.abs(np.argwhere(n) - np.array(n.shape) // 2).max() for n in whole)
        if 2 * reach + 1 > WIDEST_NORMAL:
            return None
        return self._backend.to_device(np.array([_centre(n, max(reach, 1)) for n in whole]))


@dataclass(frozen=True)
class FineModel:
    """The level that the fine solve works on, its copies, and their halo on the coarse grid."""

    level: Level
    copies: Copies
    halo: Copies | None = None
    core_share: float = 1.0
    """The share of the light that is in `copies`."""

    @cached_property
    def softness(self) -> Softness | None:
        return Softness.of(self.level)


def whole_copies(level: Level, instrument: Instrument) -> Copies:
    """The copies with all of their blur, as far as a stencil can hold it."""
    shifts_px, weights = level.shifts_px(instrument), instrument.doe.weights
    if blur_reach_um(instrument) < 2 * SHARP_PX * level.object_grid.pixel_um:  # a disc reaches 2 σ
        band = instrument.spectrum
        if band is not None:
            stretch = np.dot(*band.lines(64)) / band.reference_nm
            shifts_px += instrument.doe.offsets_um * stretch / level.object_grid.pixel_um
        return Copies(level.backend, Shifts.sharp(shifts_px, weights))
    return _as_copies(level.backend, *_kernels(level, instrument))


def exact_copies(level: Level, instrument: Instrument, blurs: Instrument | None = None) -> Copies:
    """The same with no shortcut, so that they change smoothly with the instrument.

    They may take their blurs from another.
    """
    return _as_copies(level.backend, *_kernels(level, instrument, blurs), _DROPPED_SHARE / 40)


def fine_model(full: Level) -> FineModel:
    """How to solve for the detail, given the level of full resolution."""
    instrument = full.instrument
    if blur_reach_um(instrument) <= _WHOLE_REACH_PX * instrument.pixel_um:
        return FineModel(full, whole_copies(full, instrument))
    level = Level(full.backend, instrument, 2)
    corners, kernels = _kernels(level, instrument)
    if _detail_passed(kernels) > _NO_DETAIL:
        level = full
        corners, kernels = _kernels(level, instrument)
    along_px = (np.arange(kernels.shape[1]) - kernels.shape[1] // 2) * level.factor
    radii_px = np.hypot(along_px[:, None], along_px)
    fading = np.interp(radii_px, (_WHOLE_REACH_PX / 2, _CORE_PX), (0, 1))
    taper = np.where(fading < 1, np.cos(np.pi / 2 * fading) ** 2, 0).astype(np.float32)
    cores = kernels * taper
    copies = _as_copies(level.backend, corners, cores)
    halos = [
        _on_coarse_grid(corner, halo, COARSE // level.factor)
        for corner, halo in zip(corners, kernels - cores, strict=True)
    ]
    halo_corners, halo_kernels = map(np.array, zip(*halos, strict=True))
    halo = _as_copies(level.backend, halo_corners, halo_kernels)
    return FineModel(level, copies, halo, float(cores.sum() / kernels.sum()))


def _kernels(
    level: Level, instrument: Instrument, blurs: Instrument | None = None
) -> tuple[NDArray[np.int64], Floats]:
    """Each copy's kernel with its weight, and the place of its first tap."""
    shifts_px = level.shifts_px(instrument)
    nearest = np.rint(shifts_px)
    kernels = copy_kernels(blurs or instrument, level.object_grid.pixel_um, shifts_px - nearest)
    kernels *= np.array(instrument.doe.weights, np.float32)[:, None, None]
    return nearest.astype(np.int64) - kernels.shape[1] // 2, kernels


def _detail_passed(kernels: Floats) -> float:
    """The most that the median copy passes at its grid's finest period, in any direction."""
    spectra = np.abs(np.fft.rfft2(kernels))
    fy, fx = np.fft.fftfreq(kernels.shape[1]), np.fft.rfftfreq(kernels.shape[2])
    finest = spectra[:, np.hypot(fy[:, None], fx) > 0.4]
    return float(np.median(finest.max(axis=1) / spectra[:, 0, 0]))


def _on_coarse_grid(
    corner: NDArray[np.int64], kernel: Floats, zoom: int
) -> tuple[NDArray[np.int64], Floats]:
    first, count, matrices = corner // zoom - 2, len(kernel) // zoom + 7, []
    sharpening = np.array([-0.5, 1 / _HALO_SHARPENING + 1, -0.5]) * _HALO_SHARPENING
    for axis in (0, 1):
        places = (corner[axis] + np.arange(len(kernel))) / zoom - first[axis]
        nearest, matrix = np.rint(places).astype(int), np.zeros((len(kernel), count))
        columns = nearest[:, None] + (-1, 0, 1)
        np.put_along_axis(matrix, columns, spline_taps(places - nearest), axis=1)
        matrices.append(signal.convolve2d(matrix, sharpening[None], "same"))
    return first, (matrices[0].T @ kernel @ matrices[1]).astype(np.float32)


def _as_copies(
    backend: Backend, corners: NDArray[np.int64], kernels: Floats, dropped: float = _DROPPED_SHARE
) -> Copies:
    firsts, cropped = zip(*(_cropped(_pruned(k, dropped)) for k in kernels), strict=True)
    return Copies(backend, Shifts.blurred(corners + firsts, cropped))


def _cropped(kernel: Floats) -> tuple[list[int], Floats]:
    """The corner and the taps of the box that holds a kernel, or as much of it as can be."""
    kept, first = kernel, []
    for axis in (0, 1):
        amounts = np.abs(kept).sum(axis=1 - axis)
        used = np.flatnonzero(amounts) if amounts.any() else [len(amounts) // 2]
        length = min(used[-1] - used[0] + 1, WIDEST_KERNEL)
        held = np.convolve(amounts[used[0] : used[-1] + 1], np.ones(length), "valid")
        first.append(int(used[0] + held.argmax()))
        kept = kept.take(range(first[-1], first[-1] + length), axis)
    return first, kept


def _pruned(kernel: Floats, share: float) -> Floats:
    """Without the smallest taps that make up a share of it. The rest grow to keep its sum."""
    sizes = np.sort(np.abs(kernel), axis=None)
    least = sizes[np.searchsorted(np.cumsum(sizes), share * sizes.sum())]
    kept = np.where(np.abs(kernel) >= 0.999 * least, kernel, np.float32(0))
    lost = kernel.sum() - kept.sum()
    return np.asarray(kept + np.abs(kept) * (lost / max(np.abs(kept).sum(), 1e-30)), np.float32)


def _bounding_normal(kernel: Floats) -> Floats:
    """The autocorrelation in few taps, with its centre raised by what that loses at any period."""
    exact = signal.correlate2d(kernel, kernel)
    normal = _pruned(exact, _DROPPED_OF_NORMAL)
    lost = np.abs(np.fft.rfft2(exact - normal, 4 * np.array(exact.shape))).max()
    normal *= 1 - lost / max(normal.sum(), 1e-30)
    normal[tuple(np.array(normal.shape) // 2)] += lost
    return normal


def _centre(normal: Floats, reach: int) -> Floats:
    padded = np.pad(normal, reach)
    y, x = np.array(padded.shape) // 2
    return padded[y - reach : y + reach + 1, x - reach : x + reach + 1]
