"""The spots' weights, from the brightness ratios of matched copies."""

import numpy as np

from gapless.optics import Instrument
from gapless.recon.calibration import spots
from gapless.recon.calibration.matching import COARSE_TEMPLATE_PX, Matches
from gapless.recon.calibration.pictures import Pictures

# An element's spots come out near their design, but its zero order follows the etch depth and
# the wavelength. These are the expected spreads of their logarithms.
_SPOT_SPREAD = 0.05
_ZERO_ORDER_SPREAD = 1.0
_REWEIGHTINGS = 8


def fit_weights(instrument: Instrument, matches: Matches, saturated: Pictures) -> Instrument:
    """Solve log w_j − log w_i = log ratio. The diffracted spots keep their geometric mean."""
    usable = spots.is_distinct(instrument, matches.pairs)
    for ends_um in (matches.from_um, matches.to_um):
        sensors, first, _ = saturated.place(ends_um, COARSE_TEMPLATE_PX)
        usable &= sensors >= 0
        rows = np.flatnonzero(usable)
        clipped = saturated.windows(
            matches.frame[rows], sensors[rows], first[rows], COARSE_TEMPLATE_PX
        )
        usable[rows] = ~clipped.any(axis=(1, 2))
    matches = matches[usable]
    if not len(matches):
        return instrument

    given = np.log(instrument.doe.weights)
    diffracted = np.any(instrument.doe.spots_um, axis=1)
    prior = np.diag(np.where(diffracted, _SPOT_SPREAD, _ZERO_ORDER_SPREAD) ** -2.0)
    one_hot = np.eye(len(given))
    design = one_hot[matches.pairs[:, 1]] - one_hot[matches.pairs[:, 0]]
    observed = np.log(matches.brightness) - design @ given
    # Another object over either copy lowers the similarity and spoils the ratio alike.
    spread = 0.03 + (1 - matches.similarity)
    change = np.zeros_like(given)
    for _ in range(_REWEIGHTINGS):
        misfit = (observed - design @ change) / spread
        scale = max(1.4826 * float(np.median(np.abs(misfit))), 0.2)
        weighted = design.T / ((spread * scale) ** 2 * (1 + (misfit / scale) ** 2))
        change = np.linalg.solve(weighted @ design + prior, weighted @ observed)
    weights = np.exp(given + change - change[diffracted].mean())
    return instrument.replace(doe=instrument.doe.replace(weights=weights.round(4).tolist()))
