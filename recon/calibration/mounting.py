"""How the DOE lies, how the sensors are wired, and roughly where they are.

Correlations propose, and the prediction of hidden pixels decides.
"""

import logging
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from gapless.optics import Instrument
from gapless.optics.geometry import drawn_centres_um, sensor_poses, with_sensors
from gapless.optics.wiring import Wiring
from gapless.recon.backends import ChosenBackend
from gapless.recon.calibration.images import MEDIUM, ROUGH, Flags, Images, Indices, Pyramid
from gapless.recon.calibration.jigsaw import HINT, neighbours, on_seams, solve_jigsaw
from gapless.recon.calibration.parameters import with_doe_changed
from gapless.recon.calibration.prediction import CHANCE_SHARE, Prediction, predict_hidden
from gapless.recon.calibration.seams import MOST_SHIFT_UM, Seams, match_seams
from gapless.recon.calibration.search import propose_changes
from gapless.recon.calibration.selection import is_clear
from gapless.recon.calibration.views import FLIPS, Views

_BETTER = 0.01  # of the predicted share; less is within what hiding other blocks would change
_NEAR = 0.2  # an affine this close to the given one is as its maker meant it

logger = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Mounting:
    instrument: Instrument
    """Where to start refining. Its wiring includes that of the instrument that was given."""
    changed: tuple[str, ...]
    """The groups of parameters that are known to differ from the given ones."""
    guessed: Flags
    """The places whose images the data could not choose."""


def find_mounting(given: Instrument, pyramid: Pyramid, backend: ChosenBackend) -> Mounting:
    rough, medium = pyramid.at(ROUGH), pyramid.at(MEDIUM)
    sensors = rough.missing[0].size

    def predicted(instrument: Instrument, images: Images) -> Prediction:
        return predict_hidden(instrument, images, backend)

    changes = [sign * change for change in propose_changes(given, medium) for sign in (1, -1)]
    candidates = [given, *(with_doe_changed(given, change) for change in changes)]
    shares = np.array([predicted(candidate, rough.brightest()).share for candidate in candidates])
    best = int(np.argmax(shares + _BETTER * (np.arange(len(shares)) == 0)))
    logger.debug("The given DOE and those proposed predict %s.", shares.round(3))
    start, wiring = candidates[best], Wiring.of(given.replace(wiring=()))
    if sensors == 1:
        return Mounting(start, ("DOE",) * (best > 0), np.zeros(1, bool))

    found, proposed, seams, guessed = _assembled(given, start, medium, backend)
    if len(proposed.changed) or found != start:
        before, after = predicted(start, medium), predicted(found, medium.arranged(proposed))
        logger.debug("Rewiring %s: %.3f to %.3f.", proposed.changed, before.share, after.share)
        if found == start and 2 * len(proposed.changed) <= sensors:
            wiring = _proved(proposed, before, after)
        elif after.share > before.share + _BETTER:
            start, wiring = found, proposed
    guessed &= wiring.sources != np.arange(sensors)
    changed: tuple[str, ...] = ("DOE",) * (start != given)
    shifted = _shifted(start, wiring, seams, given.pixel_um * medium.factor)
    rough = rough.arranged(wiring)
    if shifted != start and is_clear(
        predicted(start, rough).errors - predicted(shifted, rough).errors
    ):
        start, changed = shifted, (*changed, "shifts")
    old = Wiring.of(given)
    both = Wiring(old.sources[wiring.sources], old.flips[wiring.sources] ^ wiring.flips)
    return Mounting(both.on(start), changed, guessed)


def _assembled(
    given: Instrument, start: Instrument, images: Images, backend: ChosenBackend
) -> tuple[Instrument, Wiring, Seams, Flags]:
    """The wiring that the sensors' own views propose, with the DOE that goes with it.

    A mirrored DOE and a mirrored array give the same data, so there are four ways to say it.
    """
    flips = Views(start, images, backend).upright()
    usual = FLIPS[np.bincount(flips @ (1, 2), minlength=4).argmax()]
    start, flips = with_doe_changed(start, np.diag(_signs(usual))), flips ^ usual
    seams = match_seams(start, images, Views(start, images, backend).objects(flips))
    layout, ways = solve_jigsaw(seams.evidence, given.frame_shape[:2]), []
    for mirror in FLIPS:
        down, across = _signs(mirror)
        sources = layout.sources[::down, ::across].ravel()
        wiring = Wiring(sources, flips[sources] ^ mirror)
        mirrored = with_doe_changed(start, np.diag(_signs(mirror)))
        moved, flipped = (sources != np.arange(len(sources))).sum(), wiring.flips.any(axis=1).sum()
        far = np.abs(np.subtract(mirrored.doe.affine, given.doe.affine)).max() > _NEAR
        cost = 2 * len(wiring.changed) > len(sources), far, 1.25 * moved + flipped
        doubtful = layout.doubtful[::down, ::across].ravel()
        ways.append((cost, (mirrored, wiring, seams.mirrored(mirror), doubtful)))
    return min(ways, key=lambda way: way[0])[1]


def _signs(flips: Flags) -> Indices:
    return np.where(flips, -1, 1)


def _proved(wiring: Wiring, before: Prediction, after: Prediction) -> Wiring:
    """Without each flip, or ring of exchanged images, that is not itself predicted better."""
    places = np.arange(len(wiring.sources))
    moves = sparse.coo_array((np.ones(len(places)), (places, wiring.sources)))
    ring = csgraph.connected_components(moves, directed=False)[1]
    energies = np.bincount(ring, before.energies.sum(axis=1))
    least = CHANCE_SHARE * np.sqrt(energies * energies.sum() / len(places) * np.bincount(ring))
    kept = (np.bincount(ring, (before.errors - after.errors).sum(axis=1)) > least)[ring]
    return Wiring(np.where(kept, wiring.sources, places), wiring.flips & kept[:, None])


def _shifted(instrument: Instrument, wiring: Wiring, seams: Seams, pixel_um: float) -> Instrument:
    """With the sensors moved to fit their seams, if any is beyond the reach of refinement."""
    sources, poses = wiring.sources.reshape(instrument.frame_shape[:2]), sensor_poses(instrument)
    evidence, (_, first, second) = on_seams(seams.evidence, sources), neighbours(sources.shape)
    centres_um = instrument.tube_lens.distort(drawn_centres_um(instrument) + poses[:, :2])
    errors_um = on_seams(seams.steps_um, sources) - (centres_um[second] - centres_um[first])
    if not (np.abs(errors_um[evidence > 1]) > pixel_um).any():
        return instrument
    steps, shifts_um = np.eye(len(poses))[second] - np.eye(len(poses))[first], 0 * centres_um
    sure = np.minimum(evidence, 3) ** 2 * (evidence > HINT)
    weights, prior = sure, np.eye(len(poses)) * (pixel_um / MOST_SHIFT_UM / 4) ** 2
    for _ in range(10):
        weighted = steps.T * weights
        shifts_um = np.linalg.solve(weighted @ steps + prior, weighted @ errors_um)
        misfits_px = (steps @ shifts_um - errors_um) / pixel_um
        weights = sure / (1 + np.square(misfits_px).sum(axis=1)) ** 2
    poses[:, :2] += shifts_um
    return with_sensors(instrument, poses)
