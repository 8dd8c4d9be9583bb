"""The sensors' images as calibration uses them: cleaned, binned and band-passed."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from gapless.errors import GaplessError
from gapless.optics import Instrument, sensor_origins_um
from gapless.progress import Progress
from gapless.recon.background.motion import STILL, BackgroundFollower, Motion, registered
from gapless.storage import Frame

Floats = NDArray[np.float32]
Points = NDArray[np.float64]
Indices = NDArray[np.int64]
Flags = NDArray[np.bool_]

_SPOTS_SPAN_COARSE_PX = 400
_FINE_PER_COARSE = 4
_STAGE = "Reading frames to calibrate"


@dataclass(frozen=True, eq=False)
class Images:
    """Images shaped (frame, sensor, y, x), binned by `factor`, and where their pixels are drawn."""

    instrument: Instrument
    values: Floats
    factor: int

    @property
    def pixel_um(self) -> float:
        return self.instrument.pixel_um * self.factor

    @property
    def shape(self) -> Indices:
        """Of one sensor's image."""
        return np.array(self.values.shape[2:])

    @property
    def origins_um(self) -> Points:
        """The centre of each sensor's first binned pixel, shaped (sensor, 2)."""
        shift_um = (self.pixel_um - self.instrument.pixel_um) / 2
        return sensor_origins_um(self.instrument).reshape(-1, 2) + shift_um

    def with_values(self, values: Floats) -> Self:
        return dataclasses.replace(self, values=values)

    def sampled(self, most_images: int) -> Self:
        """With only as many of the frames as hold that many sensors' images."""
        frames, sensors = self.values.shape[:2]
        return self.with_values(self.values[:: -(-frames // max(most_images // sensors, 1))])

    def halved(self) -> Self:
        return dataclasses.replace(self, values=binned(self.values, 2), factor=self.factor * 2)

    def to_pixels(self, sensors: Indices, drawn_um: Points) -> Points:
        return np.asarray((drawn_um - self.origins_um[sensors]) / self.pixel_um)

    def place(self, sensors: Indices, drawn_um: Points, size: int) -> tuple[Indices, Points]:
        """The first pixel and the centre of the window of `size` pixels nearest to each point."""
        first = np.rint(self.to_pixels(sensors, drawn_um) - (size - 1) / 2).astype(np.int64)
        return first, self.origins_um[sensors] + (first + (size - 1) / 2) * self.pixel_um

    def windows(self, frames: Indices, sensors: Indices, first: Indices, size: int) -> Floats:
        """Square windows, which are dark where they hang over a sensor's edge."""
        windows = np.zeros((len(frames), size, size), np.float32)
        low, high = np.clip(first, 0, self.shape), np.clip(first + size, 0, self.shape)
        rows = np.column_stack([frames, sensors, low, high, low - first]).tolist()
        for window, (frame, sensor, top, left, bottom, right, y, x) in zip(
            windows, rows, strict=True
        ):
            part = self.values[frame, sensor, top:bottom, left:right]
            window[y : y + part.shape[0], x : x + part.shape[1]] = part
        return windows


@dataclass(frozen=True, eq=False)
class Evidence:
    """The same frames at the two scales at which copies are matched."""

    frames: Sequence[Frame]
    background: Floats | None
    motions: Sequence[Motion]
    fine_factor: int
    coarse: Images
    """Band-passed."""
    noise: float
    """The standard deviation of a dark pixel of `coarse`."""
    saturated: Flags
    """On the grid of `coarse`."""

    def fine(self, index: int, sensors: Indices | None = None) -> Images:
        """One frame, unfiltered. It is made anew each time, since all would not fit in memory.

        If `sensors` are given, the others stay dark.
        """
        frame = self.frames[index]
        if sensors is not None:
            unwanted = np.ones(frame.pixels.shape[:2], bool)
            unwanted.flat[sensors] = False
            frame = Frame(frame.pixels, missing=unwanted)
        values = _cleaned(frame, self.background, self.motions[index], self.fine_factor)
        return Images(self.coarse.instrument, values[None], self.fine_factor)


def prepare(
    instrument: Instrument, frames: Sequence[Frame], background: Floats | None, progress: Progress
) -> Evidence:
    """Bin in proportion to the spots' extent, so that any binning takes the same work."""
    span_px = np.ptp(instrument.doe.offsets_um, axis=0).max() / instrument.pixel_um
    factor = 2 ** max(round(np.log2(max(span_px / _SPOTS_SPAN_COARSE_PX, 1))), 0)
    fine_factor = max(factor // _FINE_PER_COARSE, 1)
    rows, columns, height, width = instrument.frame_shape
    coarse = np.zeros((len(frames), rows * columns, height // factor, width // factor), np.float32)
    saturated, noises, motions = np.zeros(coarse.shape, bool), [], []
    follower = None if background is None else BackgroundFollower(background)
    for index, frame in enumerate(frames):
        progress(_STAGE, index, len(frames))
        _check(frame.pixels, instrument)
        motions.append(follower.measure(frame.pixels, frame.missing) if follower else STILL)
        images = _cleaned(frame, background, motions[-1], fine_factor)
        images = binned(images, factor // fine_factor)
        noises += [_noise(image) for image in images if image.any()]
        coarse[index] = band_pass(images)
        ceiling = _ceiling(frame.pixels)
        for number, pixels in enumerate(frame.pixels.reshape(-1, height, width)):
            if ceiling < np.inf and pixels.max() >= ceiling:
                full = pixels >= ceiling
                full[1:] &= full[:-1]  # not lone hot pixels
                saturated[index, number] = binned(full.astype(np.float32), factor) > 0
    progress(_STAGE, len(frames), len(frames))
    impulse = band_pass(np.pad(np.ones((1, 1), np.float32), 16))
    noise = max(float(np.median(noises or 0) * np.linalg.norm(impulse)), 1e-3)
    return Evidence(
        frames,
        background,
        motions,
        fine_factor,
        Images(instrument, coarse, factor),
        noise,
        saturated,
    )


def _check(pixels: NDArray[Any], instrument: Instrument) -> None:
    if pixels.shape != instrument.frame_shape:
        raise GaplessError(
            f"the frames are shaped {pixels.shape}, not {instrument.frame_shape}; "
            "give the instrument that recorded them"
        )
    if pixels.dtype.kind == "f" and not np.isfinite(pixels).all():
        raise GaplessError("the frames hold NaN or infinity; replace them with the black level")


def _cleaned(frame: Frame, background: Floats | None, motion: Motion, factor: int) -> Floats:
    """The specimen's own light, shaped (sensor, y, x). A missing sensor is dark."""
    rows, columns, height, width = frame.pixels.shape
    images = np.zeros((rows * columns, height // factor, width // factor), np.float32)
    for number, sensor in enumerate(np.ndindex(rows, columns)):
        if frame.missing is None or not frame.missing[sensor]:
            # What a drift left of a chip's pillars would match itself all over the array.
            image = registered(frame.pixels[sensor], motion).astype(np.float32)
            if background is not None:
                image -= background[sensor]
            _level_rows(image)
            images[number] = binned(_without_spikes(image), factor)
    return images


def _level_rows(image: Floats) -> None:
    """Take away the black level, which differs a little from row to row."""
    sample = image[::16, ::16]
    black = np.median(sample)
    reach = 3 * np.median(np.abs(sample - black)) + np.float32(0.5)
    image -= np.clip(image, black - reach, black + reach).mean(axis=1, keepdims=True)


def binned(images: Floats, factor: int) -> Floats:
    """Block means over the last two axes; a remainder is dropped."""
    if factor == 1:
        return images
    height, width = (length // factor * factor for length in images.shape[-2:])
    rows = sum(images[..., start:height:factor, :] for start in range(factor))
    total = sum(np.asarray(rows)[..., start:width:factor] for start in range(factor))
    return np.asarray(total / np.float32(factor**2), np.float32)


def band_pass(images: Floats, sigma_px: float = 0.7, box_px: int = 9) -> Floats:
    """Keep edges and texture; drop pixel noise, the black level and broad glow."""
    smooth: Floats = ndimage.gaussian_filter(images, sigma_px, truncate=3, axes=(-2, -1))
    smooth -= ndimage.uniform_filter(smooth, box_px, axes=(-2, -1))
    return smooth


def _ceiling(pixels: NDArray[Any]) -> float:
    """The count at which pixels saturate: the highest, if it is high and they pile up there."""
    highest = pixels.max()
    return float(highest) if highest >= 255 and np.count_nonzero(pixels == highest) > 8 else np.inf


def _without_spikes(image: Floats) -> Floats:
    """Cap each pixel at twice its brightest neighbour, which only a hot pixel exceeds."""
    padded = np.pad(image, 1, mode="reflect")
    limit = np.maximum(padded[:-2, 1:-1], padded[2:, 1:-1])
    np.maximum(limit, padded[1:-1, :-2], out=limit)
    np.maximum(limit, padded[1:-1, 2:], out=limit)
    limit += np.abs(limit)
    return np.minimum(image, limit, out=image)


def _noise(image: Floats) -> float:
    """From the finest diagonal detail, in which a specimen has little."""
    detail = np.diff(np.diff(image, axis=0), axis=1)[::4, ::4] / 2
    return 1.4826 * float(np.median(np.abs(detail)))
