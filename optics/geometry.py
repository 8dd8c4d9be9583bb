"""Where the sensors lie, and which points of the specimen they see.

Three planes appear, each in µm, (y, x), with the origin on the optical axis:

- the *sensor* plane;
- the *relay* plane, between the two lenses and at the sensors' scale, where the copies are plain
  shifts of one another;
- the *sample* plane, which every output uses.
"""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from gapless.optics.grid import Grid
from gapless.optics.instrument import Instrument, Placement

_Points = NDArray[np.float64]


def sensor_origins_um(instrument: Instrument) -> _Points:
    """The centre of each sensor's first pixel as drawn, in the sensor plane: (row, column, 2)."""
    places = np.moveaxis(np.indices(instrument.frame_shape[:2]), 0, -1)
    corners_um = places * np.array(instrument.array.pitch_um) - instrument.hull_um / 2
    return np.asarray(corners_um + instrument.pixel_um / 2)


def sensor_poses(instrument: Instrument) -> _Points:
    """For each sensor, row by row: its shift along y and x in µm, and its rotation in radians."""
    poses = np.zeros((*instrument.frame_shape[:2], 3))
    for each in instrument.placements:
        poses[each.row, each.column] = *each.shift_um, np.deg2rad(each.rotation_deg)
    return poses.reshape(-1, 3)


def sensor_gains(instrument: Instrument) -> _Points:
    """Each sensor's gain, row by row."""
    gains = np.ones(instrument.frame_shape[:2])
    for each in instrument.placements:
        gains[each.row, each.column] = each.gain
    return gains.ravel()


def sensor_blurs_um(instrument: Instrument) -> _Points:
    """Each sensor's own blur, row by row."""
    blurs_um = np.zeros(instrument.frame_shape[:2])
    for each in instrument.placements:
        blurs_um[each.row, each.column] = each.blur_um
    return blurs_um.ravel()


def row_delays_s(instrument: Instrument) -> _Points:
    """(row, column, y), as delivered: how long after the frame's moment each row is exposed."""
    rows, columns, height, _ = instrument.frame_shape
    delays_s = np.tile(((np.arange(height) + 0.5) / height - 0.5), (rows, columns, 1))
    for camera in instrument.cameras:
        if camera.flip_y and camera.row < rows and camera.column < columns:
            delays_s[camera.row, camera.column] *= -1
    return np.asarray(delays_s * instrument.readout_s)


def with_sensors(
    instrument: Instrument,
    poses: _Points | None = None,
    gains: _Points | None = None,
    blurs_um: _Points | None = None,
) -> Instrument:
    """The instrument with other `sensor_poses`, `sensor_gains` or `sensor_blurs_um`."""
    poses = sensor_poses(instrument) if poses is None else poses
    gains = sensor_gains(instrument) if gains is None else gains
    blurs_um = sensor_blurs_um(instrument) if blurs_um is None else blurs_um
    rows = np.column_stack([poses[:, :2], np.rad2deg(poses[:, 2]), gains, blurs_um]).tolist()
    places = np.ndindex(instrument.frame_shape[:2])
    placements = [
        Placement(
            row=row, column=column, shift_um=(y, x), rotation_deg=turn, gain=gain, blur_um=blur
        )
        for (row, column), (y, x, turn, gain, blur) in zip(places, rows, strict=True)
        if y or x or turn or gain != 1 or blur
    ]
    return instrument.replace(placements=placements)


def drawn_centres_um(instrument: Instrument) -> _Points:
    """Each sensor's centre as drawn, row by row, in the sensor plane."""
    middle_um = (instrument.sensor_size_um - instrument.pixel_um) / 2
    return np.asarray(sensor_origins_um(instrument).reshape(-1, 2) + middle_um)


def to_built(instrument: Instrument, sensors: ArrayLike, drawn_um: ArrayLike) -> _Points:
    """Where the pixels of `sensors` (numbered row by row) that are drawn at (..., 2) really lie."""
    poses = sensor_poses(instrument)[np.asarray(sensors)]
    centres_um = drawn_centres_um(instrument)[np.asarray(sensors)]
    arms_um = _turned(np.asarray(drawn_um) - centres_um, poses[..., 2])
    return np.asarray(centres_um + poses[..., :2] + arms_um)


def to_drawn(instrument: Instrument, sensors: ArrayLike, built_um: ArrayLike) -> _Points:
    """The inverse of `to_built`."""
    poses = sensor_poses(instrument)[np.asarray(sensors)]
    centres_um = drawn_centres_um(instrument)[np.asarray(sensors)]
    arms_um = np.asarray(built_um) - centres_um - poses[..., :2]
    return np.asarray(centres_um + _turned(arms_um, -poses[..., 2]))


def placement_reach_um(instrument: Instrument) -> float:
    """At most this far along y or x from its drawn place does any pixel lie."""
    poses, arm_um = np.abs(sensor_poses(instrument)), instrument.sensor_size_um.max() / 2
    return float((poses[:, :2].max(axis=1) + poses[:, 2] * arm_um).max())


def _turned(arms_um: _Points, angles: _Points) -> _Points:
    y, x, cos, sin = arms_um[..., 0], arms_um[..., 1], np.cos(angles), np.sin(angles)
    return np.stack([y * cos - x * sin, y * sin + x * cos], axis=-1)


def sensor_centres_um(instrument: Instrument) -> _Points:
    """The sample point at the middle of each sensor's undeflected image: (row, column, 2)."""
    centres_um = drawn_centres_um(instrument) + sensor_poses(instrument)[:, :2]
    relay_um = instrument.tube_lens.distort(centres_um.reshape(*instrument.frame_shape[:2], 2))
    return instrument.objective.distort(relay_um) / instrument.magnification


def sensor_outlines_um(instrument: Instrument) -> _Points:
    """The corners of what each sensor sees of the central copy, in sample µm: (sensors, 4, 2)."""
    corners_um = np.array([(-1, -1), (-1, 1), (1, 1), (1, -1)]) * instrument.sensor_size_um / 2
    centres_um = drawn_centres_um(instrument)[:, None]
    built_um = to_built(instrument, np.arange(len(centres_um))[:, None], centres_um + corners_um)
    relay_um = instrument.tube_lens.distort(built_um)
    return instrument.objective.distort(relay_um) / instrument.magnification


def sensor_to_sample(instrument: Instrument, points_um: ArrayLike) -> _Points:
    """The sample points that sensor-plane points (..., 2) see, shaped (..., spots, 2)."""
    relay_um = instrument.tube_lens.distort(points_um)[..., None, :] + instrument.doe.offsets_um
    return instrument.objective.distort(relay_um) / instrument.magnification


def sample_to_sensor(instrument: Instrument, points_um: ArrayLike) -> _Points:
    """Where the copies of sample points (..., 2) fall in the sensor plane: (..., spots, 2)."""
    relay_um = instrument.objective.undistort(np.asarray(points_um) * instrument.magnification)
    return instrument.tube_lens.undistort(relay_um[..., None, :] - instrument.doe.offsets_um)


def nearest_sensor(instrument: Instrument, points_um: ArrayLike) -> NDArray[np.int64]:
    """The number, row by row, of the sensor that is drawn nearest to each sensor-plane point."""
    last = np.array(instrument.frame_shape[:2]) - 1
    place = np.rint(np.asarray(points_um) / instrument.array.pitch_um + last / 2)
    place = np.clip(place, 0, last).astype(np.int64)
    return np.asarray(place[..., 0] * instrument.array.columns + place[..., 1])


def sensor_at(instrument: Instrument, points_um: ArrayLike) -> NDArray[np.int64]:
    """The number, row by row, of the sensor under each sensor-plane point, or -1 in a gap."""
    if instrument.placements:
        points_um = to_drawn(instrument, nearest_sensor(instrument, points_um), points_um)
    from_corner_um = np.asarray(points_um) + instrument.hull_um / 2
    place, within_um = np.divmod(from_corner_um, np.array(instrument.array.pitch_um))
    hit = (place >= 0) & (place < instrument.frame_shape[:2])
    hit &= within_um < instrument.sensor_size_um
    number = place[..., 0] * instrument.array.columns + place[..., 1]
    return np.where(hit.all(axis=-1), number, -1).astype(np.int64)


def copies_seen(
    instrument: Instrument, points_um: ArrayLike, missing: NDArray[np.bool_] | None = None
) -> NDArray[np.uint8]:
    """How many copies of each sample point reach a sensor that is not `missing` (row, column)."""
    working = np.ones(instrument.frame_shape[:2], bool) if missing is None else ~missing
    sensors = sensor_at(instrument, sample_to_sensor(instrument, points_um))
    return np.asarray(np.append(working, False)[sensors].sum(axis=-1), np.uint8)


def relay_grid(instrument: Instrument) -> Grid:
    """The pixels of the relay plane that cover the sensors' hull widened by the spots' extent."""
    corner_um = instrument.hull_um / 2 + placement_reach_um(instrument)
    hull_um = instrument.tube_lens.distort(_outline(-corner_um, corner_um))
    offsets_um = instrument.doe.offsets_um
    return _covering(
        hull_um.min(axis=0) + offsets_um.min(axis=0),
        hull_um.max(axis=0) + offsets_um.max(axis=0),
        instrument.pixel_um,
    )


def field_grid(instrument: Instrument) -> Grid:
    """The pixels of a full-resolution reconstruction, in sample µm."""
    grid = relay_grid(instrument)
    if not instrument.objective.is_ideal:
        low_um, high_um = grid.to_um(np.array([(0, 0), grid.shape]) - 0.5)
        outline_um = instrument.objective.distort(_outline(low_um, high_um))
        grid = _covering(outline_um.min(axis=0), outline_um.max(axis=0), grid.pixel_um)
    scale = instrument.magnification
    return Grid(
        grid.shape, (grid.origin_um[0] / scale, grid.origin_um[1] / scale), grid.pixel_um / scale
    )


def _outline(low_um: _Points, high_um: _Points) -> _Points:
    """Points over a box, close enough together to follow its edges through a distortion."""
    return np.stack(np.meshgrid(*np.linspace(low_um, high_um, 17).T), axis=-1).reshape(-1, 2)


def _covering(low_um: _Points, high_um: _Points, pixel_um: float) -> Grid:
    height, width = np.ceil((high_um - low_um) / pixel_um - 1e-6)
    top, left = low_um + pixel_um / 2
    return Grid((int(height), int(width)), (float(top), float(left)), pixel_um)
