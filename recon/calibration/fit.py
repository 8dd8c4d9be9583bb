"""The element's affine and the tube lens's distortion that bring matched copies together.

A true match has  distort(to) − distort(from) = affine · (spot i − spot j).
"""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import optimize

from gapless.errors import GaplessError
from gapless.optics import Instrument, Lens, sensor_origins_um
from gapless.optics.geometry import sensor_at
from gapless.recon.calibration import spots
from gapless.recon.calibration.errors import MORE_SPECIMEN, CalibrationRefusedError
from gapless.recon.calibration.matching import Matches
from gapless.recon.calibration.pictures import Indices, Points

_RADIAL_TERMS = 3
# How far the affine, the centre and the radial terms may plausibly lie from the given ones. This
# only holds what the data leave free, such as the centre of a distortion that is nil.
_PRIOR = np.array([0.1] * 4 + [0.3] * 2 + [0.02, 0.001, 0.0001])
_LEAST_ERROR_PX = 0.02
_SHARED_NOISE = 3.0  # matches are not independent: each copy takes part in about this many


@dataclass(frozen=True)
class Fit:
    instrument: Instrument
    uncertainty_px: float
    """The expected error in a copy's place relative to another's, as an RMS over the array."""


def errors_px(instrument: Instrument, matches: Matches) -> Points:
    """How far each match is from where the instrument puts it, (n, 2)."""
    return _errors_px(
        instrument, _parameters(instrument), matches.from_um, matches.to_um, matches.pairs
    )


def distances_px(instrument: Instrument, matches: Matches) -> Points:
    """As a length, in which sliding along an edge counts for little."""
    errors, information = errors_px(instrument, matches), matches.information
    squares = np.einsum("ni,nij,nj->n", errors, information, errors)
    return np.asarray(np.sqrt(squares / np.maximum(_strength(matches), 1e-12)))


def residual_px(instrument: Instrument, matches: Matches) -> float:
    """The RMS distance, with each match weighted by how well it was measured."""
    squares = distances_px(instrument, matches) ** 2
    return float(np.sqrt(np.average(squares, weights=_strength(matches))))


def misfit_px(instrument: Instrument, matches: Matches) -> float:
    """The part of the residual that is not noise: what matches of two sensors or spots share."""
    strength = _strength(matches)
    pulls = np.einsum("nij,nj->ni", matches.information, errors_px(instrument, matches))
    squares = [0.0]
    for group in (_groups(matches.sensors), _groups(matches.pairs)):
        # Products between different members of a group, in which independent errors cancel.
        shared = sum((np.bincount(group, pull) ** 2).sum() - pull @ pull for pull in pulls.T)
        weight = (np.bincount(group, strength) ** 2).sum() - strength @ strength
        squares.append(float(shared / max(weight, 0.1 * strength @ strength)))
    return float(np.sqrt(max(squares)))


def fit_geometry(
    given: Instrument, start: Instrument, matches: Matches, tolerances_px: Sequence[float]
) -> Fit:
    """Reweighted least squares, which ignores matches well beyond each tolerance in turn."""
    prior, instrument = _parameters(given), start
    strength = _strength(matches)
    roots = np.linalg.cholesky(matches.information).swapaxes(1, 2)

    def residuals(scaled: Points, whitening: Points) -> Points:
        parameters = prior + scaled * _PRIOR
        errors = _errors_px(given, parameters, matches.from_um, matches.to_um, matches.pairs)
        return np.append(np.einsum("nij,nj->ni", whitening, errors), scaled)

    for step, tolerance_px in enumerate(tolerances_px):
        squares = distances_px(instrument, matches) ** 2
        trust = (1 + squares / tolerance_px**2) ** -2
        # The variance of a match of unit strength, allowing for what the fit itself absorbs.
        variance = (trust * strength) @ (squares + _LEAST_ERROR_PX**2) / 2
        variance *= _SHARED_NOISE / max(trust.sum() - len(prior) / 2, 0.1)
        whitening = roots * np.sqrt(trust / variance)[:, None, None]
        starts = [(_parameters(instrument) - prior) / _PRIOR]
        if step == len(tolerances_px) - 2:
            # Barrel distortion round a far centre mimics pincushion round a near one, and back.
            starts += [np.r_[starts[0][:4], 0, 0, sign / 10, 0, 0] for sign in (-1, 1)]
        solutions = [
            optimize.least_squares(
                residuals, x, args=(whitening,), x_scale="jac", ftol=1e-4, max_nfev=20
            )
            for x in starts
        ]
        solution = min(solutions, key=lambda candidate: float(candidate.cost))
        try:
            instrument = _with_parameters(given, prior + solution.x * _PRIOR)
        except GaplessError:
            raise CalibrationRefusedError(
                f"the matches lead to optics that cannot be; {MORE_SPECIMEN}"
            ) from None
    covariance = np.linalg.inv(solution.jac.T @ solution.jac)
    return Fit(instrument, _uncertainty_px(instrument, covariance))


def evened_out(matches: Matches) -> Matches:
    """Let no pair of spots outweigh the rest.

    A periodic specimen, such as a chip's pillars, matches itself everywhere under the few pairs
    whose difference is near one of its periods.
    """
    pair = _groups(matches.pairs)
    totals = np.bincount(pair, _strength(matches))
    shares = np.minimum(np.median(totals) / totals, 1)[pair, None, None]
    return dataclasses.replace(matches, information=matches.information * shares)


def _groups(ends: Indices) -> Indices:
    return np.unique(ends, axis=0, return_inverse=True)[1].ravel()


def _uncertainty_px(instrument: Instrument, covariance: Points) -> float:
    """Carry the parameters' covariance to pairs of copies all over the array."""
    pairs = spots.usable_pairs(instrument.doe)
    rng = np.random.default_rng(0)
    origins_um = rng.choice(sensor_origins_um(instrument).reshape(-1, 2), 4000)
    from_um = origins_um + rng.random((4000, 2)) * instrument.sensor_size_um
    pairs = rng.choice(pairs, 4000)
    to_um = spots.partners_um(instrument, from_um, pairs)
    seen = sensor_at(instrument, to_um) >= 0
    parameters = _parameters(instrument)

    def errors(scaled: Points) -> Points:
        changed = parameters + scaled * _PRIOR
        return _errors_px(instrument, changed, from_um[seen], to_um[seen], pairs[seen]).ravel()

    jacobian = optimize.approx_fprime(np.zeros(len(parameters)), errors, 1e-6)
    return float(np.sqrt(((jacobian @ covariance) * jacobian).sum() / seen.sum()))


def _strength(matches: Matches) -> Points:
    return np.asarray(np.trace(matches.information, axis1=1, axis2=2) / 2)


def _parameters(instrument: Instrument) -> Points:
    lens = instrument.tube_lens
    radial = (*lens.radial, *[0.0] * _RADIAL_TERMS)[:_RADIAL_TERMS]
    return np.array([*np.ravel(instrument.doe.affine), *lens.centre, *radial])


def _lens(instrument: Instrument, parameters: Points) -> Lens:
    higher = instrument.tube_lens.radial[_RADIAL_TERMS:]
    return Lens(centre=parameters[4:6].tolist(), radial=(*parameters[6:].tolist(), *higher))


def _with_parameters(instrument: Instrument, parameters: Points) -> Instrument:
    doe = instrument.doe.replace(affine=parameters[:4].reshape(2, 2).tolist())
    return instrument.replace(doe=doe, tube_lens=_lens(instrument, parameters))


def _errors_px(
    instrument: Instrument, parameters: Points, from_um: Points, to_um: Points, pairs: Indices
) -> Points:
    lens = _lens(instrument, parameters)
    steps_um = spots.differences_um(instrument.doe, pairs) @ parameters[:4].reshape(2, 2).T
    return np.asarray(
        (lens.distort(to_um) - lens.distort(from_um) - steps_um) / instrument.pixel_um
    )
