"""Other starts for body models that have lost their hold on the image.

A fit only slides downhill from its prediction, so it misses an animal that suddenly backs away, or
two models that have changed over where their animals cross.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from scipy.optimize import linear_sum_assignment

from gapless.tracking.curves import Floats, facing, norm, slid
from gapless.tracking.detection.detection import Blob
from gapless.tracking.linking.body import Body, Fit, fit_bodies
from gapless.tracking.linking.untangle import untangle
from gapless.tracking.settings import TrackingSettings

_HOLDING_WORM, _HOLDING_PHARYNX = 0.05, 0.4  # a pharynx's light shifts as it pumps
_SLIDES = (-0.11, 0.11)  # in lengths
_MOST_RETRIED = 2
_CLEARLY_BETTER = 0.7  # a start that owes nothing to the last frame must leave this share at most


def holding_misfit(settings: TrackingSettings) -> float:
    """A model that lies on its animal has an own misfit below this, in a clean image."""
    return _HOLDING_PHARYNX if settings.calcium else _HOLDING_WORM


def recovered(
    fit: Fit, bodies: Sequence[Body], blobs: Sequence[Blob], settings: TrackingSettings
) -> Fit:
    """The best of a fit and of those from other starts.

    They are tried until the models hold as well as a worm's, so for a pharynx all of them are.
    """

    def from_start(midlines_um: Floats) -> Fit:
        moved = [replace(b, midline_um=m) for b, m in zip(bodies, midlines_um, strict=True)]
        return fit_bodies(moved, blobs, settings)

    for k in np.argsort(-fit.own_misfits)[:_MOST_RETRIED].tolist():
        for slide in _SLIDES:
            if fit.own_misfits[k] > _HOLDING_WORM:
                start, body = fit.midlines_um.copy(), bodies[k]
                start[k] = slid(body.midline_um[None], np.array([slide * body.length_um]))[0]
                fit = min(fit, from_start(start), key=lambda each: each.misfit)
    for start in _fresh_starts(fit, bodies, blobs):
        if fit.own_misfits.max() <= _HOLDING_WORM:
            break
        if (again := from_start(start)).misfit < _CLEARLY_BETTER * fit.misfit:
            fit = again
    return fit


def _fresh_starts(fit: Fit, bodies: Sequence[Body], blobs: Sequence[Blob]) -> Iterator[Floats]:
    """The worst model laid on what the others leave, and then all that are astray."""
    order = np.argsort(-fit.own_misfits)
    astray = order[fit.own_misfits[order] > _HOLDING_WORM]
    for chosen in (astray[:1], astray)[: min(len(astray), 2)]:
        held = [
            replace(body, midline_um=fit.midlines_um[k], light=body.light * fit.gains[k])
            for k, body in enumerate(bodies)
            if k not in chosen
        ]
        length_um = max(bodies[k].length_um for k in chosen)
        guesses = untangle(blobs, held, len(chosen), length_um, bodies[chosen[0]].width_um)
        if not guesses:
            continue
        lines = np.array(
            [[facing(g.midline_um, bodies[k].midline_um) for g in guesses] for k in chosen]
        )
        apart = norm(lines - fit.midlines_um[chosen, None]).mean(axis=-1)
        start, (models, places) = fit.midlines_um.copy(), linear_sum_assignment(apart)
        start[chosen[models]] = lines[models, places]
        yield start
