"""The instrument's description and geometry."""

from gapless.optics.geometry import copies_seen, field_grid, sample_to_sensor, sensor_to_sample
from gapless.optics.geometry import sensor_origins_um as sensor_origins_um
from gapless.optics.grid import Bounds as Bounds
from gapless.optics.grid import Grid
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

# The public names. Those imported `as` themselves serve only gapless's other packages.
__all__ = [
    "Array",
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
    "sensor_to_sample",
]
