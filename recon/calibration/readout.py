"""The rolling shutter's readout time: the one with which the copies of quick animals agree best."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from gapless.optics import Instrument
from gapless.recon.calibration.images import TELLING_IMAGES, Floats
from gapless.recon.reconstructor import Reconstructor
from gapless.recon.shutter import Flow, Glimpse, line_sums
from gapless.sampling import spread_indices
from gapless.storage import Frame

_BETTER = 0.9  # of the squared misfit


def _fastest_period_s(instrument: Instrument) -> float:
    """About the longest that a readout can be."""
    return 1 / (instrument.sensor.readout_fps * instrument.sensor.binning)


def shows_shutter(
    instrument: Instrument,
    frames: Sequence[Frame],
    neighbours: Sequence[Frame],
    background: Floats | None,
) -> bool:
    """Whether animals move fast enough, and the middle frame is close enough to its neighbour."""
    static = line_sums(background)
    own, other = (Glimpse.of(each[len(frames) // 2], static) for each in (frames, neighbours))
    return own.shears(other, instrument.readout_s or _fastest_period_s(instrument))


def measure_readout(
    instrument: Instrument, flows: Sequence[Flow], background: Floats | None, backend: str
) -> float | None:
    """None unless it fits a flow that was held out better than the instrument's own does."""
    solver, (held_out, *others) = Reconstructor(instrument, backend=backend), flows
    solver.background, sensors = background, instrument.array.rows * instrument.array.columns
    used = [others[index] for index in spread_indices(len(others), -(-TELLING_IMAGES // sensors))]

    def misfit(readout_s: float, flows: Sequence[Flow]) -> float:
        squares = 0.0
        for flow in flows:
            solver.reset()
            frame = flow.at_one_moment(instrument.with_readout(readout_s))
            squares += solver.reconstruct(frame).quality.unexplained_light ** 2
        return squares

    step_s = _fastest_period_s(instrument) / 2
    best_s = instrument.readout_s or min(
        step_s * np.arange(-4, 5), key=partial(misfit, flows=used[:1])
    )
    for _ in range(2):  # by parabolas, which are not caught by the roughness of the misfit
        step_s = max(abs(best_s) / 3, step_s / 2)
        below, middle, above = (misfit(best_s + way * step_s, used) for way in (-1, 0, 1))
        best_s += step_s * np.clip(
            (below - above) / max(2 * (below + above) - 4 * middle, 1e-12), -1, 1
        )
    better = misfit(best_s, [held_out]) < _BETTER * misfit(instrument.readout_s, [held_out])
    return float(best_s) if better else None
