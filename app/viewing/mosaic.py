"""The raw sensors at their true positions, in sample µm."""

import numpy as np

from gapless.app.viewing.images import Box, Intensities
from gapless.optics import Grid, Instrument, sensor_origins_um
from gapless.optics.wiring import Wiring
from gapless.storage import Frame


def mosaic_grid(instrument: Instrument) -> Grid:
    """The array's footprint, gaps included, at the scale of the sample."""
    height, width = np.ceil(instrument.hull_um / instrument.pixel_um).astype(int).tolist()
    top, left = (sensor_origins_um(instrument)[0, 0] / instrument.magnification).tolist()
    return Grid((height, width), (top, left), instrument.pixel_um / instrument.magnification)


class SensorImage:
    """A raw frame as one image. It keeps `frame`, so give it one that will not be reused."""

    def __init__(self, instrument: Instrument, frame: Frame) -> None:
        self.grid = mosaic_grid(instrument)
        self._frame = frame.arranged(Wiring.of(instrument))
        samples = frame.pixels[:, :, ::16, ::16]
        self.white = float(max(np.percentile(samples, 99.5), 10 * np.median(samples), 1))
        """Counts that show the specimen, and the sensors as dim panels behind it."""
        origins_um = sensor_origins_um(instrument)
        self._corners_px = np.rint((origins_um - origins_um[0, 0]) / instrument.pixel_um)

    def window(self, level: int, box: Box) -> Intensities:
        """A box of pixels at `level`; each is the mean of at most four of those it stands for."""
        step = 2**level
        pixels = np.zeros((box.height, box.width), np.float32)
        taps = sorted({step // 4, 3 * step // 4})
        for row, column in np.ndindex(self._frame.pixels.shape[:2]):
            if self._frame.missing is not None and self._frame.missing[row, column]:
                continue
            sensor = self._frame.pixels[row, column]
            corner = np.rint(self._corners_px[row, column] / step).astype(int) - box[:2]
            top, left = np.maximum(corner, 0)
            bottom, right = np.minimum(corner + np.array(sensor.shape) // step, pixels.shape)
            if top >= bottom or left >= right:
                continue
            seen = sensor[(top - corner[0]) * step :, (left - corner[1]) * step :]
            for y in taps:
                for x in taps:
                    samples = seen[y::step, x::step]
                    pixels[top:bottom, left:right] += samples[: bottom - top, : right - left]
        pixels /= len(taps) ** 2
        return pixels
