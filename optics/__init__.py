"""The instrument's description and geometry."""

from gapless.optics.geometry import (
    copies_seen,
    field_grid,
    sample_to_sensor,
    sensor_origins_um,
    sensor_to_sample,
)
from gapless.optics.grid import Bounds, Grid
from gapless.optics.instrument import (
    Array,
    Camera,
    CameraProperties,
    Doe,
    Instrument,
    Placement,
    RollingShutter,
    Sensor,
    Wire,
)
from gapless.optics.instrument_file import InstrumentLike, load_instrument, save_instrument
from gapless.optics.lens import Lens, Shading, Vignetting
from gapless.optics.spectrum import Spectrum

__all__ = [
    "Array",
    "Bounds",
    "Camera",
    "CameraProperties",
    "Doe",
    "Grid",
    "Instrument",
    "InstrumentLike",
    "Lens",
    "Placement",
    "RollingShutter",
    "Sensor",
    "Shading",
    "Spectrum",
    "Vignetting",
    "Wire",
    "copies_seen",
    "field_grid",
    "load_instrument",
    "sample_to_sensor",
    "save_instrument",
    "sensor_origins_um",
    "sensor_to_sample",
]
