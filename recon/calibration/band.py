"""The band's width and shape and the objective's axial colour, from how one object's copies differ.

For any band, least squares gives the object that fits its copies best. The band that then leaves
the least is found by Gauss-Newton steps, in which whatever a change of the object could mimic is
taken out of each parameter's effect (variable projection).
"""

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gapless.optics import Instrument, Spectrum
from gapless.recon.backends.interface import TILE
from gapless.recon.calibration.images import Floats, Points
from gapless.recon.calibration.microscope import COLD_STEPS, WARM_STEPS, LeastSquares, LitFrame
from gapless.recon.calibration.parameters import with_doe_changed
from gapless.recon.solver.copies import Copies, exact_copies

THOROUGH = 2 * COLD_STEPS
"""Steps of least squares, which is slower to settle through a blur."""

_KNOTS = 6
# The parameters. The middle is the band's from the focus, in widths; the defocus is the disc's
# radius over a typical spot's streak; the stretch scales all spots; the last are logarithms.
WIDTH_SQUARED, STRETCH, ZERO_ORDER, DEFOCUS, MIDDLE, _SHAPE = range(6)
_COUNT = _SHAPE + _KNOTS
_LOWEST = np.array([0, -0.1, -3, 0, -1.0, *[-5] * _KNOTS])
_HIGHEST = np.array([150.0**2, 0.1, 3, 8, 1.0, *[5] * _KNOTS])
_PLAUSIBLE = np.array([1e4, 0.03, 1, 2, 1, *[4] * _KNOTS])
_BLOCKS, _HELD_OUT = 20, 3  # blocks along the spots' extent, of which one in so many is held out
_QUARTER_TURN = np.array([(0.0, -1.0), (1.0, 0.0)])
_NEGLIGIBLE_GAIN = 1e-3  # of the misfit

logger = logging.getLogger(__name__)


class Effort(NamedTuple):
    """Which parameters a fit may change, and how."""

    free: Sequence[int]
    iterations: int
    caution: float
    """The share of the misfit that one plausible step away from what is expected must gain."""


STREAK = Effort((WIDTH_SQUARED, STRETCH), 5, 0.002)
"""All that a narrow band shows."""
OUTLINE = Effort(range(_SHAPE), 2, 0.03)
"""While a fit is rough, a free shape would follow its other errors."""
EVERYTHING = Effort(range(_COUNT), 6, 0.002)


@dataclass(frozen=True, eq=False)
class Band:
    """An instrument whose spectrum, spots' scale and zero order follow a vector of parameters."""

    base: Instrument
    values: Points

    @classmethod
    def of(cls, base: Instrument, spectrum: Spectrum) -> "Band":
        values, width_nm = np.zeros(_COUNT), spectrum.width_nm
        values[WIDTH_SQUARED] = width_nm**2
        values[DEFOCUS] = spectrum.defocus_um_nm / streak_um_nm(base, spectrum)
        values[MIDDLE] = (spectrum.centre_nm - spectrum.reference_nm) / max(width_nm, 1e-9)
        shape = np.array(spectrum.shape or (1.0,))
        knots = np.interp(np.linspace(0, 1, _KNOTS), np.linspace(0, 1, len(shape)), shape)
        values[_SHAPE:] = np.log(np.maximum(knots / knots.mean(), 0.01))
        return cls(base.replace(spectrum=spectrum), np.clip(values, _LOWEST, _HIGHEST))

    def widened(self) -> "Band":
        """A band that is wider than this one is likely to become in one fit."""
        return self.changed(WIDTH_SQUARED, self.values[WIDTH_SQUARED] + 25)

    def changed(self, index: int | Sequence[int], change: float | Points) -> "Band":
        values = self.values.copy()
        values[np.asarray(index)] += change
        return Band(self.base, np.clip(values, _LOWEST, _HIGHEST))

    @property
    def instrument(self) -> Instrument:
        values, doe, given = self.values, self.base.doe, self.base.spectrum or Spectrum()
        width_nm, shape = float(np.sqrt(values[WIDTH_SQUARED])), np.exp(values[_SHAPE:])
        spectrum = given.replace(
            width_nm=width_nm,
            shape=(shape / shape.max()).tolist() if np.ptp(shape) else (),
            focus_nm=given.centre_nm - values[MIDDLE] * width_nm if values[MIDDLE] else None,
            defocus_um_nm=values[DEFOCUS] * streak_um_nm(self.base, given),
        )
        weights = np.where(np.any(doe.spots_um, axis=1), 1, np.exp(values[ZERO_ORDER]))
        doe = doe.replace(
            affine=(np.array(doe.affine) * (1 + values[STRETCH])).tolist(),
            weights=(weights * doe.weights).tolist(),
        )
        return self.base.replace(doe=doe, spectrum=spectrum)

    def increments(self, pixel_um: float) -> Points:
        """For each parameter, a change that is small, and yet shows on pixels of that size."""
        pixel_nm = pixel_um / streak_um_nm(self.base, self.base.spectrum or Spectrum())
        width_squared = max(0.06 * self.values[WIDTH_SQUARED], 0.1 * pixel_nm**2)
        stretch = 0.05 * pixel_um / np.abs(self.base.doe.offsets_um).max()
        return np.array([width_squared, stretch, 0.05, 0.05, 0.015, *[0.1] * _KNOTS])


def streak_um_nm(instrument: Instrument, spectrum: Spectrum) -> float:
    """How fast a typical spot moves with the wavelength."""
    offsets_um = np.linalg.norm(instrument.doe.offsets_um, axis=1)
    return float(np.sqrt((offsets_um**2).mean()) / spectrum.centre_nm)


class BandFit:
    """Fits a band to some frames of one level, less their `held_out` blocks of data."""

    def __init__(self, frames: Sequence[LitFrame]) -> None:
        self._frames, self._level = frames, frames[0].level
        side = int(max(np.ptp(self._level.shifts_px(self._level.instrument)) // _BLOCKS // TILE, 1))
        places = np.vstack([frame.sensed.places // side for frame in frames])
        blocks, self._block_of_tile = np.unique(places, axis=0, return_inverse=True)
        self.held_out = blocks.sum(axis=1) % _HELD_OUT == 0
        ends = np.cumsum([len(frame.sensed) for frame in frames])[:-1]
        used = np.split(~self.held_out[self._block_of_tile], ends)
        self._roots = [
            np.sqrt(frame.weight) * np.pad(each, 1)[:, None, None]
            for frame, each in zip(frames, used, strict=True)
        ]
        self._mimics: dict[tuple[int, int], Floats] = {}

    def misfits(self, band: Band, steps: int = COLD_STEPS) -> Points:
        """The weighted sum of squares that the best object leaves in each block."""
        return self._misfits(self._copies(band), steps)

    def rivals(self, band: Band, other: Spectrum, steps: int) -> tuple[Points, Points]:
        """`misfits` with another spectrum, and with each streak turned by 90°, as no band's is.

        Both leave the middle of each copy's light where the band has it.
        """
        instrument = band.instrument
        assert instrument.spectrum is not None
        own, others = (np.dot(*s.lines(64)) / s.reference_nm for s in (instrument.spectrum, other))

        plain = with_doe_changed(instrument, np.eye(2) * (1 + own - others)).replace(spectrum=other)
        centred = with_doe_changed(instrument, np.eye(2) * (1 + own) - own * _QUARTER_TURN)
        across = exact_copies(self._level, centred, with_doe_changed(instrument, _QUARTER_TURN))
        return self._misfits(exact_copies(self._level, plain), steps), self._misfits(across, steps)

    def _misfits(self, copies: Copies, steps: int) -> Points:
        sums = []
        for frame in self._frames:
            estimate = frame.estimate.copy()
            left = LeastSquares(frame, copies).solve(frame.light, estimate, steps)
            sums.append(np.einsum("nyx,nyx,nyx->n", left, left, frame.weight)[1:-1])
        totals = np.bincount(self._block_of_tile, np.concatenate(sums), len(self.held_out))
        return totals.astype(float)

    def fit(self, start: Band, effort: Effort) -> Band:
        """The best band near `start`. The spectrum of its base decides what the data do not."""
        free, iterations, caution = effort
        band, estimates = start, [frame.estimate for frame in self._frames]
        misfit, problems, estimates, residuals = self._solve(band, estimates, THOROUGH)
        if not misfit > 0:
            return start
        expected = Band.of(start.base, start.base.spectrum or Spectrum())
        prior = _prior()[np.ix_(free, free)] * (caution * misfit)

        def surprise(candidate: Band) -> float:
            off = (candidate.values - expected.values)[list(free)]
            return float(off @ prior @ off)

        for _ in range(iterations):
            matrix, pull, mimics = self._linearise(band, free, problems, estimates, residuals)
            pull -= prior @ (band.values - expected.values)[list(free)]
            cost = misfit + surprise(band)
            for damping in (1e-4, 1e-2, 0.3, 3.0):
                damped = matrix + prior + damping * np.diag(np.diag(matrix + prior))
                trial = band.changed(free, np.linalg.solve(damped, pull).astype(np.float64))
                change = (trial.values - band.values)[list(free)].astype(np.float32)
                starts = [
                    x - np.tensordot(change, m, 1) for x, m in zip(estimates, mimics, strict=True)
                ]
                solved = self._solve(trial, starts, COLD_STEPS)
                if solved[0] + surprise(trial) < cost:
                    break
            else:
                break
            band, (misfit, problems, estimates, residuals) = trial, solved
            logger.debug("Misfit %.6g with the band %s.", misfit, band.values.round(4))
            if cost - misfit - surprise(band) < _NEGLIGIBLE_GAIN * cost:
                break
        return band

    def _copies(self, band: Band) -> Copies:
        return exact_copies(self._level, band.instrument)

    def _solve(
        self, band: Band, starts: list[Floats], steps: int
    ) -> tuple[float, list[LeastSquares], list[Floats], list[Floats]]:
        copies, estimates = self._copies(band), [start.copy() for start in starts]
        problems = [LeastSquares(frame, copies) for frame in self._frames]
        residuals = [
            problem.solve(problem.frame.light, estimate, steps) * root
            for problem, estimate, root in zip(problems, estimates, self._roots, strict=True)
        ]
        misfit = sum(float(np.square(each).sum(dtype=float)) for each in residuals)
        return misfit, problems, estimates, residuals

    def _linearise(
        self,
        band: Band,
        free: Sequence[int],
        problems: list[LeastSquares],
        estimates: list[Floats],
        residuals: list[Floats],
    ) -> tuple[Points, Points, list[Floats]]:
        """The normal equations, and the changes of each object that mimic each parameter."""
        increments = band.increments(self._level.object_grid.pixel_um)
        increments[band.values + increments > _HIGHEST] *= -1
        here = self._copies(band)
        nearby = [self._copies(band.changed(index, increments[index])) for index in free]
        matrix, pull, mimics = np.zeros((len(free), len(free))), np.zeros(len(free)), []
        for number, (frame, estimate) in enumerate(zip(self._frames, estimates, strict=True)):
            predicted, columns = frame.predicted(here, estimate), []
            for index, copies in zip(free, nearby, strict=True):
                effect = frame.predicted(copies, estimate) - predicted
                effect /= np.float32(increments[index])
                steps = WARM_STEPS if (number, index) in self._mimics else COLD_STEPS
                mimic = self._mimics.setdefault((number, index), np.zeros_like(estimate))
                left = problems[number].solve(effect, mimic, steps)
                columns.append((left * self._roots[number]).ravel())
            jacobian = np.array(columns)
            matrix += jacobian @ jacobian.T
            pull += jacobian @ residuals[number].ravel()
            mimics.append(np.array([self._mimics[number, index] for index in free]))
        return matrix, pull, mimics


def _prior() -> Points:
    """The inverse covariance of the parameters. A band's shape is smooth."""
    prior = np.diag(_PLAUSIBLE**-2.0)
    bends = np.diff(np.eye(_KNOTS), 2, axis=0)
    prior[_SHAPE:, _SHAPE:] += bends.T @ bends
    return prior
