"""The sensors' pictures as calibration uses them: cleaned, binned and band-passed."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from gapless.optics import Instrument, sensor_origins_um
from gapless.optics.geometry import sensor_at
from gapless.storage import Frame

Floats = NDArray[np.float32]
Points = NDArray[np.float64]
Indices = NDArray[np.int64]

_SPOTS_SPAN_COARSE_PX = 400
_FINE_PER_COARSE = 4


@dataclass(frozen=True, eq=False)
class Pictures:
    """Pictures shaped (frame, sensor, y, x), binned by `factor`, and where their pixels lie."""

    instrument: Instrument
    values: Floats
    factor: int
    border: int = 0
    """Dark pixels added all round each sensor."""

    @property
    def pixel_um(self) -> float:
        return self.instrument.pixel_um * self.factor

    @property
    def origins_um(self) -> Points:
        """The centre of each sensor's first binned pixel, shaped (sensor, 2)."""
        shift_um = (self.pixel_um - self.instrument.pixel_um) / 2 - self.border * self.pixel_um
        return sensor_origins_um(self.instrument).reshape(-1, 2) + shift_um

    def with_values(self, values: Floats) -> Self:
        return dataclasses.replace(self, values=values)

    def halved(self) -> Self:
        return dataclasses.replace(self, values=binned(self.values, 2), factor=self.factor * 2)

    def padded(self, border: int) -> Self:
        values = np.pad(self.values, [(0, 0), (0, 0), (border, border), (border, border)])
        return dataclasses.replace(self, values=values, border=self.border + border)

    def place(self, points_um: Points, size: int) -> tuple[Indices, Indices, Points]:
        """The windows of `size` pixels nearest to points in the sensor plane.

        Returns each one's sensor (-1 unless the window lies within it), first pixel and centre.
        """
        sensors = sensor_at(self.instrument, points_um)
        origins_um = self.origins_um[sensors]
        first = np.rint((points_um - origins_um) / self.pixel_um - (size - 1) / 2).astype(np.int64)
        inside = ((first >= 0) & (first + size <= self.values.shape[2:])).all(axis=-1)
        centres_um = origins_um + (first + (size - 1) / 2) * self.pixel_um
        return np.where(inside, sensors, -1), first, centres_um

    def windows(self, frames: Indices, sensors: Indices, first: Indices, size: int) -> Floats:
        view = np.lib.stride_tricks.sliding_window_view(self.values, (size, size), axis=(2, 3))
        return np.asarray(view[frames, sensors, first[:, 0], first[:, 1]])


@dataclass(frozen=True, eq=False)
class Evidence:
    """The same frames at the two scales at which copies are matched."""

    fine: Pictures
    coarse: Pictures
    """Band-passed."""
    noise: float
    """The standard deviation of a dark pixel of `coarse`."""
    saturated: Pictures
    """The share of saturated pixels, on the grid of `coarse`."""


def prepare(instrument: Instrument, frames: Sequence[Frame], background: Floats | None) -> Evidence:
    """Bin in proportion to the spots' extent, so that any binning takes the same work."""
    span_px = np.ptp(instrument.doe.offsets_um, axis=0).max() / instrument.pixel_um
    factor = 2 ** max(round(np.log2(max(span_px / _SPOTS_SPAN_COARSE_PX, 1))), 0)
    fine_factor = max(factor // _FINE_PER_COARSE, 1)
    rows, columns, height, width = instrument.frame_shape
    fine, coarse, saturated = (
        np.zeros((len(frames), rows * columns, height // step, width // step), np.float32)
        for step in (fine_factor, factor, factor)
    )
    noises = []
    for index, frame in enumerate(frames):
        ceiling = _ceiling(frame.pixels)
        for number, sensor in enumerate(np.ndindex(rows, columns)):
            if frame.missing is not None and frame.missing[sensor]:
                continue
            picture = frame.pixels[sensor].astype(np.float32)
            if picture.max() >= ceiling:
                clipped = ndimage.minimum_filter(picture, 2) >= ceiling  # not lone hot pixels
                saturated[index, number] = binned(clipped.astype(np.float32), factor)
            if background is not None:
                picture -= background[sensor]
            fine[index, number] = binned(_without_spikes(picture), fine_factor)
            coarse[index, number] = binned(fine[index, number], factor // fine_factor)
            noises.append(_noise(coarse[index, number]))
    impulse = band_pass(np.pad(np.ones((1, 1), np.float32), 16))
    return Evidence(
        Pictures(instrument, fine, fine_factor),
        Pictures(instrument, band_pass(coarse), factor),
        max(float(np.median(noises or 0) * np.linalg.norm(impulse)), 1e-3),
        Pictures(instrument, saturated, factor),
    )


def binned(pictures: Floats, factor: int) -> Floats:
    """Block means over the last two axes; a remainder is dropped."""
    if factor == 1:
        return pictures
    height, width = (length // factor * factor for length in pictures.shape[-2:])
    rows = sum(pictures[..., start:height:factor, :] for start in range(factor))
    total = sum(np.asarray(rows)[..., start:width:factor] for start in range(factor))
    return np.asarray(total / np.float32(factor**2), np.float32)


def band_pass(pictures: Floats, sigma_px: float = 0.7, box_px: int = 9) -> Floats:
    """Keep edges and texture; drop pixel noise, the black level and broad glow."""
    smooth: Floats = ndimage.gaussian_filter(pictures, sigma_px, truncate=3, axes=(-2, -1))
    smooth -= ndimage.uniform_filter(smooth, box_px, axes=(-2, -1))
    return smooth


def _ceiling(pixels: NDArray[Any]) -> float:
    """The count at which pixels saturate: the highest, if it is high and they pile up there."""
    highest = pixels.max()
    return float(highest) if highest >= 255 and np.count_nonzero(pixels == highest) > 8 else np.inf


def _without_spikes(picture: Floats) -> Floats:
    """Cap each pixel at twice its brightest neighbour, which only a hot pixel exceeds."""
    picture -= np.median(picture[::16, ::16])
    padded = np.pad(picture, 1, mode="reflect")
    limit = np.maximum(padded[:-2, 1:-1], padded[2:, 1:-1])
    np.maximum(limit, padded[1:-1, :-2], out=limit)
    np.maximum(limit, padded[1:-1, 2:], out=limit)
    limit += np.abs(limit)
    return np.minimum(picture, limit, out=picture)


def _noise(picture: Floats) -> float:
    """From the finest diagonal detail, in which a specimen has little."""
    detail = np.diff(np.diff(picture, axis=0), axis=1)[::4, ::4] / 2
    return 1.4826 * float(np.median(np.abs(detail)))
