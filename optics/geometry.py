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
from gapless.optics.instrument import Instrument

_Points = NDArray[np.float64]


def sensor_origins_um(instrument: Instrument) -> _Points:
    """The centre of each sensor's first pixel in the sensor plane, shaped (row, column, 2)."""
    places = np.moveaxis(np.indices(instrument.frame_shape[:2]), 0, -1)
    corners_um = places * np.array(instrument.array.pitch_um) - instrument.hull_um / 2
    return np.asarray(corners_um + instrument.pixel_um / 2)


def sensor_centres_um(instrument: Instrument) -> _Points:
    """The sample point at the middle of each sensor's undeflected picture: (row, column, 2)."""
    middle_um = (instrument.sensor_size_um - instrument.pixel_um) / 2
    relay_um = instrument.tube_lens.distort(sensor_origins_um(instrument) + middle_um)
    return instrument.objective.distort(relay_um) / instrument.magnification


def sensor_to_sample(instrument: Instrument, points_um: ArrayLike) -> _Points:
    """The sample points that sensor-plane points (..., 2) see, shaped (..., spots, 2)."""
    relay_um = instrument.tube_lens.distort(points_um)[..., None, :] + instrument.doe.offsets_um
    return instrument.objective.distort(relay_um) / instrument.magnification


def sample_to_sensor(instrument: Instrument, points_um: ArrayLike) -> _Points:
    """Where the copies of sample points (..., 2) fall in the sensor plane: (..., spots, 2)."""
    relay_um = instrument.objective.undistort(np.asarray(points_um) * instrument.magnification)
    return instrument.tube_lens.undistort(relay_um[..., None, :] - instrument.doe.offsets_um)


def sensor_at(instrument: Instrument, points_um: ArrayLike) -> NDArray[np.int64]:
    """The number, row by row, of the sensor under each sensor-plane point, or -1 in a gap."""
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
    hull_um = instrument.tube_lens.distort(
        _outline(-instrument.hull_um / 2, instrument.hull_um / 2)
    )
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
