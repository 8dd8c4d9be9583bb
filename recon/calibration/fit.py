"""The DOE's affine, the tube lens and the sensors' poses that bring matched copies together.

A true match has  distort(built(to)) − distort(built(from)) = affine · (spot i − spot j).
"""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse

from gapless.errors import GaplessError
from gapless.optics import Instrument, Lens
from gapless.optics.geometry import drawn_centres_um, sensor_poses, with_sensors
from gapless.recon.calibration import spots
from gapless.recon.calibration.errors import MORE_SPECIMEN, CalibrationRefusedError
from gapless.recon.calibration.images import Flags, Indices, Points
from gapless.recon.calibration.matching import Matches, groups
from gapless.recon.calibration.placement import MOST_SHIFT_UM, MOST_TURN_DEG, clusters
from gapless.recon.calibration.spreads import Kind, NormalEquations, shared_variance, shares

TOLERANCES_PX = (1.0, 0.5, 0.3, 0.3)
_RADIAL_TERMS = 3
# How far the affine, the centre and the radial terms may plausibly lie from the given ones. This
# only holds what the data leave free, such as the centre of a distortion that is nil.
_PRIOR = np.array([0.1] * 4 + [0.3] * 2 + [0.02, 0.001, 0.0001])
_OPTICS = len(_PRIOR)
_LEAST_ERROR_PX = 0.02
_LEAST_POSE_PX = 0.05  # a smaller spread of the sensors changes no image
_SHARED_NOISE = 3.0  # matches are not independent: each copy takes part in about this many
_MOST_STEPS = 12


@dataclass(frozen=True)
class Fit:
    instrument: Instrument
    uncertainty_px: float
    """The expected error in a copy's place relative to another's, as an RMS over the array."""
    unplaced: tuple[int, ...] = ()
    """The sensors that no match ties to the rest. The uncertainty leaves their poses out."""


@dataclass(frozen=True, eq=False)
class _Model:
    """The errors of pairs of copies, as a function of the changes to the `given` instrument.

    Those are the optics' parameters, then all sensors' shifts along y, along x, and their turns.
    """

    given: Instrument
    sensors: Indices
    from_um: Points
    to_um: Points
    pairs: Indices

    @classmethod
    def of(cls, given: Instrument, matches: Matches) -> "_Model":
        return cls(given, matches.sensors, matches.from_um, matches.to_um, matches.pairs)

    def errors_px(self, changes: Points | float = 0) -> Points:
        parameters = _parameters(self.given) + changes
        return self._errors_px(parameters, self._built_um(parameters)[0])

    def jacobian(self, changes: Points) -> sparse.csr_array:
        """Shaped (2n, parameters). For the poses, the lens's slight stretch is left out."""
        parameters, count = _parameters(self.given) + changes, len(self.pairs)
        built_um, arms_um = self._built_um(parameters)
        errors = self._errors_px(parameters, built_um)
        steps = np.diag(1e-6 * _PRIOR)
        optics = [self._errors_px(parameters[:_OPTICS] + s, built_um) - errors for s in steps]
        dense = np.stack(optics, axis=-1).reshape(-1, _OPTICS) / np.diag(steps)
        sensors = (len(parameters) - _OPTICS) // 3
        row, end, axis = np.indices((count, 2, 2))
        signs, sensor = (2 * end - 1) / self.given.pixel_um, self.sensors[row, end]
        values = np.append(signs, signs * arms_um[..., ::-1] * (-1, 1))
        columns = np.append(axis * sensors + sensor, 2 * sensors + sensor)
        rows = np.tile((2 * row + axis).ravel(), 2)
        poses = sparse.csr_array((values, (rows, columns)), shape=(2 * count, 3 * sensors))
        return sparse.hstack([sparse.csr_array(dense), poses], format="csr")

    def _built_um(self, parameters: Points) -> tuple[Points, Points]:
        """Where both ends lie, and the same from their sensors' centres: (n, end, 2)."""
        poses = parameters[_OPTICS:].reshape(3, -1).T
        centres_um = drawn_centres_um(self.given)[self.sensors]
        arms_um = np.stack([self.from_um, self.to_um], axis=1) - centres_um
        turned = arms_um.view(complex) * np.exp(1j * poses[:, 2:])[self.sensors]
        arms_um = turned.view(float)
        return centres_um + poses[self.sensors, :2] + arms_um, arms_um

    def _errors_px(self, parameters: Points, built_um: Points) -> Points:
        relay_um = _lens(self.given, parameters).distort(built_um)
        steps_um = spots.differences_um(self.given.doe, self.pairs) @ parameters[:4].reshape(2, 2).T
        return np.asarray((relay_um[:, 1] - relay_um[:, 0] - steps_um) / self.given.pixel_um)


def errors_px(instrument: Instrument, matches: Matches) -> Points:
    """How far each match is from where the instrument puts it, (n, 2)."""
    return _Model.of(instrument, matches).errors_px()


def distances_px(instrument: Instrument, matches: Matches) -> Points:
    """As a length, in which sliding along an edge counts for little."""
    return np.sqrt(_squares(errors_px(instrument, matches), matches))


def residual_px(instrument: Instrument, matches: Matches) -> float:
    """The RMS distance, with each match weighted by how well it was measured."""
    squares = distances_px(instrument, matches) ** 2
    return float(np.sqrt(np.average(squares, weights=_strength(matches))))


def misfit_px(instrument: Instrument, matches: Matches) -> float:
    """The part of the residual that is not noise: what matches of two sensors or spots share."""
    errors = _across_edges(errors_px(instrument, matches), matches)
    variances = [
        shared_variance(errors, _strength(matches), groups(ends))
        for ends in (matches.sensors, matches.pairs)
    ]
    return float(np.sqrt(2 * max(variances)))


def fit_geometry(
    given: Instrument,
    start: Instrument,
    matches: Matches,
    tolerances_px: Sequence[float] = TOLERANCES_PX,
) -> Fit:
    """Reweighted least squares, which ignores matches well beyond each tolerance in turn.

    Returns `start` with another affine, tube lens and poses. They stay as in `given` as far as the
    matches do not show otherwise, and so do the sensors' mean shift and mean rotation.
    """
    model, changes = _Model.of(given, matches), _parameters(start) - _parameters(given)
    cluster = clusters(given, matches.sensors)
    reached = np.isin(np.arange(len(cluster)), matches.sensors)
    linked = np.bincount(cluster)[cluster] > 1
    free = np.concatenate([np.ones(_OPTICS, bool), linked, linked, reached & (reached.sum() > 1)])
    gauge = _gauge(given, cluster, free)
    for step, tolerance_px in enumerate(tolerances_px):
        last = step == len(tolerances_px) - 1
        problem = _Problem(
            model, _whitening(model.errors_px(changes), matches, tolerance_px), gauge
        )
        # Poses that were held early on could not win back the matches that are then shed.
        kinds = _kinds(given, _LEAST_POSE_PX if last else tolerance_px)
        widths = np.append(_PRIOR, np.zeros(len(changes) - _OPTICS))
        widths = free * problem.linearised(changes, free).learn(widths, kinds, sceptical=last)
        starts = [changes]
        if step == len(tolerances_px) - 2:
            # Barrel distortion round a far centre mimics pincushion round a near one, and back.
            lenses = [(0, 0, sign * _PRIOR[6] / 10, 0, 0) for sign in (-1, 1)]
            starts += [np.r_[changes[:4], lens, changes[_OPTICS:]] for lens in lenses]
        solutions = [problem.descend(start * (widths > 0), widths) for start in starts]
        changes = min(solutions, key=lambda solution: problem.cost(solution, widths))
    try:
        instrument = _with_parameters(start, _parameters(given) + changes)
    except GaplessError:
        raise CalibrationRefusedError(
            f"the matches lead to optics that cannot be; {MORE_SPECIMEN}"
        ) from None
    covariance = problem.linearised(changes, free).covariance(widths)
    placed = linked & (cluster == np.bincount(cluster).argmax()) | (len(cluster) == 1)
    unplaced = tuple(np.flatnonzero(~placed).tolist())
    return Fit(instrument, _uncertainty_px(instrument, covariance, cluster), unplaced)


@dataclass(frozen=True, eq=False)
class _Problem:
    """One weighted least-squares problem."""

    model: _Model
    whitening: sparse.bsr_array
    gauge: Points
    """Rows that must give 0."""

    def residuals(self, changes: Points) -> Points:
        return np.asarray(self.whitening @ self.model.errors_px(changes).ravel())

    def cost(self, changes: Points, widths: Points) -> float:
        scaled = changes[widths > 0] / widths[widths > 0]
        return float(np.square(np.r_[self.residuals(changes), self.gauge @ changes, scaled]).sum())

    def linearised(self, changes: Points, free: Flags) -> NormalEquations:
        jacobian = self.whitening.tocsr() @ self.model.jacobian(changes)
        matrix = (jacobian.T @ jacobian).toarray()
        vector = matrix @ changes - jacobian.T @ self.residuals(changes)
        matrix += self.gauge.T @ self.gauge
        return NormalEquations(matrix * np.outer(free, free), vector * free)

    def descend(self, changes: Points, widths: Points) -> Points:
        """Gauss-Newton steps, shortened until they lower the cost."""
        cost = self.cost(changes, widths)
        for _ in range(_MOST_STEPS):
            step = self.linearised(changes, widths > 0).solve(widths) - changes
            for length in 0.5 ** np.arange(6):
                if (gain := cost - self.cost(changes + length * step, widths)) > 0:
                    changes, cost = changes + length * step, cost - gain
                    break
            if gain < 0.1:
                break
        return changes


def _whitening(errors: Points, matches: Matches, tolerance_px: float) -> sparse.bsr_array:
    """The matrix that turns the matches' errors into independent ones of unit variance."""
    squares, strength = _squares(errors, matches), _strength(matches)
    trust = (1 + squares / tolerance_px**2) ** -2
    # The variance of a match of unit strength, allowing for what the fit itself absorbs.
    variance = (trust * strength) @ (squares + _LEAST_ERROR_PX**2) / 2
    weights = trust * max(trust.sum() - _OPTICS / 2, 0.1) / variance
    across = _across_edges(errors, matches)
    weights *= shares(across, weights * strength, matches.overlap(), ~matches.between)
    roots = np.linalg.cholesky(matches.information).swapaxes(1, 2)
    blocks, each = (
        roots * np.sqrt(weights / _SHARED_NOISE)[:, None, None],
        np.arange(len(roots) + 1),
    )
    return sparse.bsr_array((blocks, each[:-1], each))


def _kinds(instrument: Instrument, least_px: float) -> list[Kind]:
    sensors = instrument.array.rows * instrument.array.columns
    least_um, turns = least_px * instrument.pixel_um, _OPTICS + 2 * sensors
    least_turn = least_um / instrument.sensor_size_um.max()
    return [
        Kind(slice(_OPTICS, turns), least_um, MOST_SHIFT_UM),
        Kind(slice(turns, None), least_turn, np.deg2rad(MOST_TURN_DEG)),
    ]


def _gauge(instrument: Instrument, cluster: Indices, free: Flags) -> Points:
    """No match shows a shift of all linked sensors, or a turn of the array with the DOE."""
    members = (cluster == np.unique(cluster)[:, None]) / (1e-3 * instrument.pixel_um)
    turns = np.full((1, len(cluster)), instrument.sensor_size_um.max() * members.max())
    return np.asarray(linalg.block_diag(np.zeros((0, _OPTICS)), members, members, turns) * free)


def evened_out(matches: Matches) -> Matches:
    """Let no pair of spots outweigh the rest.

    A periodic specimen, such as a chip's pillars, matches itself everywhere under the few pairs
    whose difference is near one of its periods.
    """
    pair = groups(matches.pairs)
    totals = np.bincount(pair, _strength(matches))
    kept = np.minimum(np.median(totals) / totals, 1)[pair, None, None]
    return dataclasses.replace(matches, information=matches.information * kept)


def _uncertainty_px(instrument: Instrument, covariance: Points, cluster: Indices) -> float:
    """Carry the parameters' covariance to pairs of copies all over the array."""
    model = _Model(instrument, *spots.sample_copies(instrument, 4000))
    jacobian = model.jacobian(np.zeros(len(covariance))).toarray()
    apart = cluster[model.sensors[:, 0]] != cluster[model.sensors[:, 1]]
    jacobian[np.repeat(apart, 2), _OPTICS:] = 0
    return float(np.sqrt(((jacobian @ covariance) * jacobian).sum() / len(apart)))


def _strength(matches: Matches) -> Points:
    return np.asarray(np.maximum(np.trace(matches.information, axis1=1, axis2=2) / 2, 1e-12))


def _across_edges(errors: Points, matches: Matches) -> Points:
    pulls = np.einsum("nij,nj->ni", matches.information, errors)
    return np.asarray(pulls / _strength(matches)[:, None])


def _squares(errors: Points, matches: Matches) -> Points:
    return np.asarray(np.einsum("ni,ni->n", errors, _across_edges(errors, matches)))


def _parameters(instrument: Instrument) -> Points:
    lens = instrument.tube_lens
    radial = (*lens.radial, *[0.0] * _RADIAL_TERMS)[:_RADIAL_TERMS]
    poses = sensor_poses(instrument).T
    return np.concatenate([np.ravel(instrument.doe.affine), lens.centre, radial, poses.ravel()])


def _lens(instrument: Instrument, parameters: Points) -> Lens:
    radial = (*parameters[6:_OPTICS].tolist(), *instrument.tube_lens.radial[_RADIAL_TERMS:])
    return Lens(centre=parameters[4:6].tolist(), radial=radial)


def _with_parameters(instrument: Instrument, parameters: Points) -> Instrument:
    doe = instrument.doe.replace(affine=parameters[:4].reshape(2, 2).tolist())
    instrument = instrument.replace(doe=doe, tube_lens=_lens(instrument, parameters))
    return with_sensors(instrument, parameters[_OPTICS:].reshape(3, -1).T)
