"""The two FFT models that the paper's supplement sets against the direct one."""

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from gapless.optics import Instrument, field_grid, sensor_origins_um, sensor_to_sample

_Floats = NDArray[np.float32]


class _Convolution:
    """One PSF, measured at one point of the sensor plane, applied to a window of the field."""

    def __init__(self, instrument: Instrument, corner_um: NDArray, shape: tuple[int, int]) -> None:
        grid, middle = field_grid(instrument), (np.array(shape) - 1) / 2
        seen_um = sensor_to_sample(instrument, corner_um + middle * instrument.pixel_um)
        corners = np.rint(grid.to_pixels(seen_um) - middle).astype(int)
        corners = np.clip(corners, 0, np.subtract(grid.shape, shape))
        first, last = corners.min(axis=0), corners.max(axis=0) + shape
        self.window = tuple(map(slice, first, last))
        self._shape, self._extent = shape, tuple(last - first)
        self._padded = tuple(fft.next_fast_len(int(n), real=True) for n in self._extent)
        psf = np.zeros(self._padded, np.float32)
        np.add.at(psf, tuple((corners - first).T), instrument.doe.weights)
        self._spectrum = fft.rfft2(psf)

    def _filter(self, image: _Floats, spectrum: NDArray, shape: tuple[int, ...]) -> _Floats:
        product = fft.rfft2(image, self._padded, workers=-1) * spectrum
        return fft.irfft2(product, self._padded, workers=-1)[: shape[0], : shape[1]]

    def forward(self, field: _Floats) -> _Floats:
        return self._filter(field[self.window], self._spectrum.conj(), self._shape)

    def add_adjoint(self, image: _Floats, field: _Floats) -> None:
        field[self.window] += self._filter(image, self._spectrum, self._extent)


class PatchFft:
    """One PSF for each sensor."""

    def __init__(self, instrument: Instrument) -> None:
        self.grid = field_grid(instrument)
        origins_um = sensor_origins_um(instrument)
        self._patches = {
            place: _Convolution(instrument, origins_um[place], instrument.sensor_shape)
            for place in np.ndindex(origins_um.shape[:2])
        }

    def forward(self, field: _Floats, out: _Floats) -> _Floats:
        for place, patch in self._patches.items():
            out[place] += patch.forward(field)
        return out

    def adjoint(self, frame: _Floats, out: _Floats) -> _Floats:
        for place, patch in self._patches.items():
            patch.add_adjoint(frame[place], out)
        return out


class FullFft:
    """The PSF of the array's centre for the whole hull, from which the sensors are cut."""

    def __init__(self, instrument: Instrument) -> None:
        self.grid = field_grid(instrument)
        origins_um = sensor_origins_um(instrument)
        corners = np.rint((origins_um - origins_um[0, 0]) / instrument.pixel_um).astype(int)
        self._sensors = {
            place: tuple(map(slice, corners[place], corners[place] + instrument.sensor_shape))
            for place in np.ndindex(corners.shape[:2])
        }
        self._hull = tuple(corners[-1, -1] + instrument.sensor_shape)
        self._whole = _Convolution(instrument, origins_um[0, 0], self._hull)

    def forward(self, field: _Floats, out: _Floats) -> _Floats:
        hull = self._whole.forward(field)
        for place, box in self._sensors.items():
            out[place] += hull[box]
        return out

    def adjoint(self, frame: _Floats, out: _Floats) -> _Floats:
        hull = np.zeros(self._hull, np.float32)
        for place, box in self._sensors.items():
            hull[box] = frame[place]
        self._whole.add_adjoint(hull, out)
        return out
