"""Sample data, simulated and reconstructed on the spot, so nothing is downloaded."""

from collections.abc import Sequence

from gapless.app.plugin import LayerData
from gapless.app.plugin.reader import video_layer
from gapless.app.viewing.images import FieldImage, ZoomableImage
from gapless.app.viewing.mosaic import SensorImage
from gapless.app.viewing.pyramid import lazy_levels
from gapless.drivers.simulation import Imager, make_specimen
from gapless.optics import Instrument, field_grid
from gapless.recon import Reconstructor

_FRAMES = 4
_INTERVAL_S = 0.5


def worms() -> list[LayerData]:
    """A few frames of worms on a 2×2 array: the raw sensors, and the field made from them."""
    instrument = Instrument().with_array(2, 2)
    imager = Imager(instrument, make_specimen("worms", instrument))
    frames = [imager.frame(number, number * _INTERVAL_S) for number in range(_FRAMES)]
    solver, grid = Reconstructor(instrument), field_grid(instrument)
    fields = [FieldImage(grid, solver.reconstruct(frame).image) for frame in frames]
    sensors = [SensorImage(instrument, frame) for frame in frames]
    raw = _layer("Raw sensors", sensors, sensors[0].white)
    raw[1]["visible"] = False
    return [raw, _layer("Reconstruction", fields, fields[0].white_level())]


def _layer(name: str, images: Sequence[ZoomableImage], white: float | None) -> LayerData:
    grid = images[0].grid
    return video_layer(name, lazy_levels(grid, len(images), images.__getitem__), grid, white)
