"""The instrument's description and geometry."""

from gapless.optics.geometry import (
    copies_seen,
    field_grid,
    sample_to_sensor,
    sensor_origins_um,
    sensor_to_sample,
)
from gapless.optics.grid import Grid
from gapless.optics.instrument import Array, Camera, Doe, Instrument, Sensor
from gapless.optics.instrument_file import InstrumentLike, load_instrument, save_instrument
from gapless.optics.lens import Lens

__all__ = [
    "Array",
    "Camera",
    "Doe",
    "Grid",
    "Instrument",
    "InstrumentLike",
    "Lens",
    "Sensor",
    "copies_seen",
    "field_grid",
    "load_instrument",
    "sample_to_sensor",
    "save_instrument",
    "sensor_origins_um",
    "sensor_to_sample",
]
