"""Alternating between the reconstruction and the optics, until neither changes."""

import logging
from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from gapless.errors import GaplessError
from gapless.optics import Instrument
from gapless.recon.backends import ChosenBackend
from gapless.recon.calibration.errors import MORE_SPECIMEN, CalibrationRefusedError
from gapless.recon.calibration.images import ROUGH, Flags, Points, Pyramid
from gapless.recon.calibration.microscope import Microscope
from gapless.recon.calibration.pairs import CHANNELS, Pairs, compare_copies
from gapless.recon.calibration.parameters import Parameters
from gapless.recon.calibration.prediction import CHANCE_SHARE, predict_hidden
from gapless.recon.calibration.selection import Regression, is_clear
from gapless.recon.solver.copies import whole_copies

_FEWEST_PAIRS = 4
_MOST_STEPS, _LONGEST_STRIDE = 8, 3.0
_SETTLED = np.array([0.04, 0.04, 0.02])  # a typical pair's change, in pixels and in brightness
_PLAIN = 1.5  # times that; a smaller effect may be the coarse solve's, and waits for fine pixels
_VETO_SIGMAS = 3.0
_TIED_PX = 0.15  # two sensors are tied if their pairs give their distance to within this
_SHARPEST = 10  # the percentile of the sensors' blurs that counts as none

logger = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Step:
    """The optics that some pairs of copies lead to."""

    start: Instrument
    """With which the copies were compared."""
    factor: int
    """The binning at which they were."""
    pairs: Pairs
    effects: sparse.csr_array
    regression: Regression
    free: list[str]
    instrument: Instrument

    def moves(self, start: Instrument, end: Instrument) -> Points:
        """How each pair's places in µm and its log brightness differ between two instruments."""
        parameters = Parameters(start)
        changes = parameters.read(end) - parameters.read(start)
        return np.asarray((self.effects @ changes).reshape(-1, CHANNELS)[:, :3])

    def progress(self, start: Instrument, end: Instrument) -> Points:
        """The same in units of a change that no longer matters."""
        pixel_um = start.pixel_um * self.factor
        return np.asarray(self.moves(start, end) / (_SETTLED * (pixel_um, pixel_um, 1)))

    @property
    def distance(self) -> float:
        """How far it went. Under 1, the optics have settled."""
        return _size(self.progress(self.start, self.instrument))

    @property
    def covariance(self) -> Points:
        """A lens that these pairs cannot show may still matter elsewhere in the field."""
        return self.regression.covariance({*self.free, "DOE", "distortion"})

    @property
    def tied(self) -> Flags:
        """The sensors that shared objects link to the largest group."""
        count = self.instrument.array.rows * self.instrument.array.columns
        whitening, information = self.pairs.whitening[..., :2], np.zeros((count, count, 2, 2))
        each = self.regression.weights[:, None, None] * (whitening.mT @ whitening)
        np.add.at(information, tuple(np.sort(self.pairs.sensors).T), each)
        error_um = _TIED_PX * self.factor * self.instrument.pixel_um
        links = np.linalg.eigvalsh(information)[..., 0] > error_um**-2
        group = csgraph.connected_components(links, directed=False)[1]
        sizes = np.bincount(group)
        return np.asarray((group == sizes.argmax()) & (sizes.max() > 1 or count == 1))


class Refinement:
    """Fits all but the band, by Gauss-Newton steps in which the specimen is eliminated."""

    def __init__(
        self, given: Instrument, free: Collection[str], pyramid: Pyramid, backend: ChosenBackend
    ) -> None:
        """The `free` groups of parameters may differ from the `given` ones from the start."""
        self._given, self._parameters = given, Parameters(given)
        self._pyramid, self._backend = pyramid, backend
        self._free, self._candidates = list(free), list(self._parameters.groups)
        self.last: Step | None = None

    def settle(self, instrument: Instrument, factor: int, *, capturing: bool = False) -> Instrument:
        """Where objects overlap they absorb part of a misfit, so steps that agree are lengthened.

        While still `capturing` what is far off, the data understate how far, and must not be asked.
        """
        stride, before = 1.0, None
        for _ in range(_MOST_STEPS):
            if (step := self._step(instrument, factor, stride, capturing)) is None:
                break
            self.last, instrument = step, step.instrument
            logger.debug("At binning %d, a step of %.2f in %s.", factor, step.distance, step.free)
            if step.distance < 1:
                break
            if before is not None:
                earlier, now = (step.progress(s.start, s.instrument) for s in (before, step))
                again = np.vdot(now, earlier) / np.vdot(earlier, earlier)
                stride = float(np.clip(stride * (1 + again * (again < 1)), 1, _LONGEST_STRIDE))
            before = step
        return instrument

    def conclude(self) -> Step:
        """Return each group to its given values unless it passes two tests.

        It must clearly predict held-out pairs better. Pairs can agree for a reason that the model
        lacks, so the solver must also not predict hidden pixels clearly better without it.
        """
        if self.last is None:
            raise CalibrationRefusedError(f"too little is seen by two copies; {MORE_SPECIMEN}")
        step = self._keeping(self.last, self.last.regression.select((), self._free))
        images = self._pyramid.at(ROUGH).brightest()

        def errors(instrument: Instrument) -> Points:
            return predict_hidden(instrument, images, self._backend).errors

        whole = errors(step.instrument)
        for name in list(self._free):
            fewer = [other for other in self._free if other != name]
            gains = whole - errors(self._changed(step.start, step.regression.changes(fewer)))
            logger.debug("Without %s the error falls by %.3f.", name, gains.sum() / whole.sum())
            if gains.sum() > CHANCE_SHARE * whole.sum() and is_clear(gains, _VETO_SIGMAS):
                step = self._keeping(step, fewer)
                whole = errors(step.instrument)
        return step

    def _keeping(self, step: Step, free: list[str]) -> Step:
        self._free = self._candidates = free
        self.last = replace(
            step, free=free, instrument=self._changed(step.start, step.regression.changes(free))
        )
        if self.last.distance >= 1:
            self.settle(self.last.instrument, step.factor)
        return self.last

    def _step(
        self, instrument: Instrument, factor: int, stride: float, capturing: bool
    ) -> Step | None:
        microscope, parameters = Microscope(instrument, self._backend), self._parameters
        copies = whole_copies(microscope.level(factor), instrument)
        frames = microscope.lit_frames(self._pyramid, factor, copies)
        pairs = Pairs.joined([compare_copies(frame, copies) for frame in frames])
        if len(pairs) < _FEWEST_PAIRS:
            return None
        effects = parameters.effects(instrument, pairs.spots, pairs.sensors, pairs.drawn_um)
        each = np.arange(len(pairs) + 1)
        design = sparse.bsr_array((pairs.whitening, each[:-1], each)).tocsr() @ effects
        given, now = parameters.read(self._given), parameters.read(instrument)
        modelled = now - given
        modelled[parameters["blurs"]] = -given[parameters["blurs"]]  # frames keep their blur
        measured = stride * pairs.measured.ravel() + design @ modelled
        regression = Regression(
            design, measured, pairs.blocks, now - given, parameters.groups, self._candidates
        )
        if not capturing:
            regression.learn_widths()
        # Steps along what the data do not hold would add up, so a group has to earn its first.
        free = regression.select(self._free, self._candidates)
        if capturing:
            units, changes = (*[instrument.pixel_um * factor] * 2, 1), regression.changes(free)
            for name in [name for name in free if name not in self._free]:
                own = effects @ (changes - regression.changes({*free} - {name}))
                if _size(own.reshape(-1, CHANNELS)[:, :3] / (_SETTLED * units)) < _PLAIN:
                    free.remove(name)
        self._free, found = free, self._changed(instrument, regression.changes(free))
        return Step(instrument, factor, pairs, effects, regression, free, found)

    def _changed(self, instrument: Instrument, changes: Points) -> Instrument:
        """The given one with changes. A step to optics that cannot be is shortened."""
        parameters = self._parameters
        values, now = parameters.read(self._given) + changes, parameters.read(instrument)
        if len(shown := parameters["blurs"][changes[parameters["blurs"]] != 0]):
            values[shown] -= np.percentile(values[shown], _SHARPEST)  # only differences show
        for short in 1 - 0.5 ** np.arange(8):
            with suppress(GaplessError):
                shortened = values + short * (now - values) * (changes != 0)
                return parameters.write(self._given, shortened).replace(
                    spectrum=instrument.spectrum
                )
        return instrument


def _size(progress: Points) -> float:
    return float(np.sqrt(np.mean(progress**2, axis=0)).max())
