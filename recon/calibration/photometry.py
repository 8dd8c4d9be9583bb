"""The spots' weights, the sensors' gains and the vignetting, from matched copies' brightness.

A true match has  brightness = (weight_j · gain · V)(to) / (weight_i · gain · V)(from).
"""

from dataclasses import dataclass

import numpy as np

from gapless.errors import GaplessError
from gapless.optics import Instrument
from gapless.optics.geometry import sensor_gains, to_built, with_sensors
from gapless.optics.lens import RADIUS_UNIT_UM, Vignetting
from gapless.recon.calibration import spots
from gapless.recon.calibration.images import Indices, Points
from gapless.recon.calibration.matching import Matches
from gapless.recon.calibration.placement import clusters
from gapless.recon.calibration.spreads import Kind, NormalEquations, shares

_RADIAL_TERMS = 3
_LEAST_MATCHES = 12
_SHARED_NOISE = 3.0
_REWEIGHTINGS = 12
_LEAST_TRANSMISSION = 0.03
# A DOE's zero order follows the etch depth and the wavelength, so it is always measured.
_ZERO_ORDER_SPREAD = 1.0


@dataclass(frozen=True)
class Photometry:
    instrument: Instrument
    undetermined: tuple[str, ...] = ()
    """What stays as it was given for want of matches, in words."""


@dataclass(frozen=True, eq=False)
class _Model:
    """log brightness as a function of the changes to the `given` instrument.

    Those are the vignetting's terms at the array's corner and its centre, then the logarithms of
    the spots' weights and of the sensors' gains.
    """

    given: Instrument
    ends_um: Points
    incidence: Points
    """+1 for the spot and the sensor of each match's second end, and −1 for its first's."""

    def vignetting(self, changes: Points) -> Vignetting:
        given = self.given.vignetting
        if not changes[: _RADIAL_TERMS + 2].any():
            return given
        corner = np.linalg.norm(self.given.hull_um / 2) / RADIUS_UNIT_UM
        radial = changes[:_RADIAL_TERMS] / corner ** (2 * np.arange(1, _RADIAL_TERMS + 1))
        radial = np.polynomial.polynomial.polyadd(radial, given.radial or [0])
        centre = given.centre + changes[_RADIAL_TERMS : _RADIAL_TERMS + 2] * corner
        return Vignetting(centre=centre.tolist(), radial=radial.tolist())

    def factors(self, changes: Points) -> Points:
        """The weights, then the gains."""
        given = np.append(self.given.doe.weights, sensor_gains(self.given))
        return np.asarray(given * np.exp(changes[_RADIAL_TERMS + 2 :]))

    def predict(self, changes: Points) -> Points:
        return np.asarray(self._shading(changes) + self.incidence @ np.log(self.factors(changes)))

    def jacobian(self, changes: Points) -> Points:
        steps = 1e-6 * np.eye(_RADIAL_TERMS + 2, len(changes))
        slopes = [(self._shading(changes + step) - self._shading(changes)) / 1e-6 for step in steps]
        return np.column_stack([*slopes, self.incidence])

    def _shading(self, changes: Points) -> Points:
        passed = self.vignetting(changes).transmission(self.ends_um)
        return np.diff(np.log(np.maximum(passed, _LEAST_TRANSMISSION)))[:, 0]


def fit_photometry(given: Instrument, start: Instrument, matches: Matches) -> Photometry:
    """Return `start` with the weights, gains and vignetting that explain the matches' brightness.

    Each stays as in `given` unless the matches show otherwise. The geometric means of the gains
    and of the diffracted spots' weights stay as well.
    """
    with np.errstate(invalid="ignore"):
        matches = matches[(matches.brightness > 0) & spots.is_distinct(given, matches.pairs)]
    if len(matches) < _LEAST_MATCHES:
        return Photometry(start, (_nothing("too few copies are unsaturated and on their own"),))
    spot_count, cluster = len(given.doe.weights), clusters(given, matches.sensors)
    ends_um = to_built(start, matches.sensors, np.stack([matches.from_um, matches.to_um], axis=1))
    incidence = [_incidence(matches.pairs, spot_count), _incidence(matches.sensors, len(cluster))]
    model = _Model(given, ends_um, np.hstack(incidence))
    changes = _solve(model, matches)

    weights, gains = np.split(model.factors(changes), [spot_count])
    try:
        doe = start.doe.replace(weights=weights.round(4).tolist())
        measured = start.replace(doe=doe, vignetting=model.vignetting(changes))
        measured = with_sensors(measured, gains=gains.round(4))
    except GaplessError:
        return Photometry(start, (_nothing("the copies' brightness fits no plausible optics"),))
    unseen = np.setdiff1d(np.arange(spot_count), matches.pairs)
    names = ", ".join(map(str, unseen))
    notice = f"No match shows spot {names} (counted from 0), whose weight stays as given."
    return Photometry(measured, (notice,) if len(unseen) else ())


def _nothing(cause: str) -> str:
    return f"The spots' weights, the sensors' gains and the vignetting stay as given: {cause}."


def _incidence(ends: Indices, count: int) -> Points:
    one_hot = np.eye(count)
    return np.asarray(one_hot[ends[:, 1]] - one_hot[ends[:, 0]])


def _solve(model: _Model, matches: Matches) -> Points:
    """Reweighted Gauss-Newton steps, which learn each kind of parameter's spread as they go."""
    diffracted = np.any(model.given.doe.spots_um, axis=1)
    first_spot = _RADIAL_TERMS + 2
    first_gain, count = first_spot + len(diffracted), first_spot + model.incidence.shape[1]
    kinds = [
        Kind(np.s_[:1], 0.05, 1),
        Kind(np.s_[1:2], 0.05, 1),
        Kind(np.s_[2:_RADIAL_TERMS], 0.05, 1),
        Kind(np.s_[_RADIAL_TERMS:first_spot], 0.03, 0.5),
        Kind(first_spot + np.flatnonzero(diffracted), 0.05, 0.3, optional=False),
        Kind(np.s_[first_gain:], 0.01, 0.3),
    ]
    changes, widths = np.zeros(count), np.full(count, _ZERO_ORDER_SPREAD)
    observed, overlap = np.log(matches.brightness), matches.overlap()
    # Another object over either copy lowers the similarity and spoils the ratio alike.
    spread = 0.03 + (1 - matches.similarity)
    for step in range(_REWEIGHTINGS):
        errors = observed - model.predict(changes)
        scale = spread * max(1.4826 * float(np.median(np.abs(errors / spread))), 0.1)
        weights = 1 / (scale**2 + errors**2)
        weights *= shares(errors, weights, overlap, ~matches.between) / _SHARED_NOISE
        jacobian = model.jacobian(changes)
        matrix = (jacobian.T * weights) @ jacobian
        equations = NormalEquations(matrix, matrix @ changes + jacobian.T @ (weights * errors))
        if step % 4 == 0:
            widths = equations.learn(widths, kinds, sceptical=step >= _REWEIGHTINGS - 4)
            widths[_RADIAL_TERMS:first_spot] *= step > 0  # no vignetting yet, and so no centre
        changes = equations.solve(widths)
    # The zero order's wide prior leaves it a little of what all spots share.
    changes[first_spot:first_gain] -= changes[first_spot:first_gain][diffracted].mean()
    return changes
