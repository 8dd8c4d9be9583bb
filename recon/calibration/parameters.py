"""What calibration may change of an instrument, as one vector, and what that does to a copy."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from gapless.optics import Instrument, Lens, Shading, Vignetting
from gapless.optics.geometry import (
    drawn_centres_um,
    sensor_blurs_um,
    sensor_gains,
    sensor_poses,
    to_built,
    with_sensors,
)
from gapless.optics.lens import RADIUS_UNIT_UM
from gapless.recon.calibration.images import Indices, Points
from gapless.recon.calibration.pairs import CHANNELS

_TERMS = 2  # of each radial polynomial; any further ones stay as given
# The first two make any turn and scale, and the last two any mirrored one. Only a tilt mixes them.
_AFFINES = np.array([[(1, 0), (0, 1)], [(0, -1), (1, 0)], [(1, 0), (0, -1)], [(0, 1), (1, 0)]])
_PLACE, _BRIGHTNESS, _BLUR = slice(2), 2, 3
_RADIAL = {"distortion": ("tube_lens", Lens), "vignetting": ("vignetting", Vignetting)}


class Group(NamedTuple):
    """Parameters that leave their given values together, or not at all."""

    columns: Indices
    widths: Points
    """How far each may plausibly lie from its given value."""
    alike: bool
    """Whether they are many of a kind, whose own spread the data can show."""


class Parameters:
    """The layout of the vector for one array and one DOE."""

    def __init__(self, instrument: Instrument) -> None:
        sensors = instrument.array.rows * instrument.array.columns
        diffracted = np.any(instrument.doe.spots_um, axis=1)
        corner = np.hypot(*instrument.hull_um / 2) / RADIUS_UNIT_UM
        powers = corner ** -(2.0 * np.arange(1, _TERMS + 1))
        mirrored = instrument.doe.mirrored
        kinds: dict[str, tuple[ArrayLike, bool]] = {
            "DOE": (np.roll([0.03, 0.03, 0.002, 0.002], 2 * mirrored), False),
            "distortion": ([0.01, 0.001, 0.3, 0.3], False),
            "shifts": ([150.0] * 2 * sensors, True),
            "rotations": ([np.deg2rad(0.5)] * sensors, True),
            "weights": (np.where(diffracted, 0.15, 1.5), True),  # the zero order follows the etch
            "gains": ([0.5] * sensors, True),
            "vignetting": ([*powers * (0.5, 0.15), 0.1 * corner, 0.1 * corner], False),
            "shading": ([0.2] * 2, False),
            "blurs": ([(3 * instrument.pixel_um) ** 2] * sensors, True),
        }
        ends = np.cumsum([np.size(widths) for widths, _ in kinds.values()])
        self.groups = {
            name: Group(np.arange(end - np.size(widths), end), np.array(widths), alike)
            for end, (name, (widths, alike)) in zip(ends, kinds.items(), strict=True)
        }
        self.count = int(ends[-1])

    def __getitem__(self, name: str) -> Indices:
        return self.groups[name].columns

    def read(self, instrument: Instrument) -> Points:
        values, poses = np.empty(self.count), sensor_poses(instrument)
        values[self["DOE"]] = np.tensordot(_AFFINES, instrument.doe.affine) / 2
        for name, (field, _) in _RADIAL.items():
            lens = getattr(instrument, field)
            values[self[name]] = *(*lens.radial, *[0] * _TERMS)[:_TERMS], *lens.centre
        values[self["shifts"]], values[self["rotations"]] = poses[:, :2].ravel(), poses[:, 2]
        values[self["weights"]] = np.log(instrument.doe.weights)
        values[self["gains"]] = np.log(sensor_gains(instrument))
        values[self["shading"]] = instrument.shading.loss
        values[self["blurs"]] = sensor_blurs_um(instrument) ** 2
        return values

    def write(self, given: Instrument, values: Points) -> Instrument:
        """Raises `GaplessError` for optics that cannot be. What is unchanged stays so exactly."""
        before = self.read(given)
        changed = values != before
        weights = np.where(
            changed[self["weights"]], np.exp(values[self["weights"]]), given.doe.weights
        )
        affine = given.doe.affine + np.tensordot((values - before)[self["DOE"]], _AFFINES, 1)
        changes = {
            "doe": given.doe.replace(affine=affine.tolist(), weights=weights.tolist()),
            "shading": Shading(loss=values[self["shading"]].tolist()),
        }
        for name, (field, kind) in _RADIAL.items():
            if changed[self[name]].any():
                *terms, y, x = values[self[name]].tolist()
                radial = (*terms, *getattr(given, field).radial[_TERMS:])
                changes[field] = kind(centre=(y, x), radial=radial)
        instrument = given.replace(**changes)
        if not changed[self["shifts"][0] :].any():
            return instrument
        poses = np.column_stack([values[self["shifts"]].reshape(-1, 2), values[self["rotations"]]])
        blurs_um = np.sqrt(np.maximum(values[self["blurs"]], 0))
        return with_sensors(instrument, poses, np.exp(values[self["gains"]]), blurs_um)

    def effects(
        self, instrument: Instrument, spots: Indices, sensors: Indices, drawn_um: Points
    ) -> sparse.csr_array:
        """The change of each pair's `CHANNELS` with each parameter, shaped (4 n, parameters)."""
        built_um = to_built(instrument, sensors, drawn_um)
        arms_um = drawn_um - drawn_centres_um(instrument)[sensors]
        across = arms_um / (instrument.sensor_size_um / 2)
        design_um, eye = np.array(instrument.doe.spots_um)[spots], np.eye(2)
        passed = instrument.vignetting.transmission(built_um)[..., None]
        shade = instrument.shading.transmission(across)[..., None]
        own = sensors[..., None]
        moved = built_um[..., None] * _radial_slopes(instrument.tube_lens, built_um)[..., None, :]
        dimmed = _radial_slopes(instrument.vignetting, built_um) / passed
        # Channels, columns (..., m), and slopes (..., channels, m).
        parts: list[tuple[slice | int, Indices, Any]] = [
            (_PLACE, self["DOE"], np.einsum("kij,...j->...ik", _AFFINES, design_um)),
            (_PLACE, self["distortion"], moved),
            (_PLACE, self["shifts"].reshape(-1, 2)[sensors], eye),
            (_PLACE, self["rotations"][own], (arms_um[..., ::-1] * (-1, 1))[..., None]),
            (_BRIGHTNESS, self["weights"][spots][..., None], 1.0),
            (_BRIGHTNESS, self["gains"][own], 1.0),
            (_BRIGHTNESS, self["vignetting"], dimmed),
            (_BRIGHTNESS, self["shading"], -(across**2) / shade),
            (_BLUR, self["blurs"][own], 1.0),
        ]
        rows = np.arange(len(spots) * CHANNELS).reshape(-1, 1, CHANNELS, 1)
        entries = []
        for channel, columns, slopes in parts:
            if isinstance(channel, int):
                channel, slopes = slice(channel, channel + 1), np.atleast_1d(slopes)[..., None, :]
            signed = slopes * np.array([1, -1])[:, None, None]
            shaped = np.broadcast_arrays(signed, rows[:, :, channel], columns[..., None, :])
            entries.append([each.ravel() for each in shaped])
        slopes, *places = map(np.concatenate, zip(*entries, strict=True))
        return sparse.csr_array((slopes, tuple(places)), shape=(rows.size, self.count))


def with_doe_changed(instrument: Instrument, change: ArrayLike) -> Instrument:
    """With the spots turned, mirrored or scaled by a matrix."""
    affine = np.matmul(change, instrument.doe.affine)
    return instrument.replace(doe=instrument.doe.replace(affine=affine.tolist()))


def _radial_slopes(lens: Lens | Vignetting, points_um: Points) -> Points:
    """Of its polynomial, with the first terms and with the centre."""
    offsets = points_um / RADIUS_UNIT_UM - lens.centre
    squares = np.square(offsets).sum(axis=-1, keepdims=True)
    slope = np.polyval(np.polyder([*reversed(lens.radial), 1.0]), squares)
    return np.concatenate([squares ** np.arange(1, _TERMS + 1), -2 * slope * offsets], axis=-1)
