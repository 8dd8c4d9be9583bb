"""The animals of an ordinary video, bright on black as in a reconstruction.

The plate's brightness is taken from each frame itself, as what is left once everything as narrow
as an animal is wiped out. So a resting animal stays, and the lamp and the stage may change.
"""

import math

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from gapless.storage import TiledImage
from gapless.tracking.footage.footage import Footage
from gapless.tracking.settings import TrackingSettings

_Pixels = NDArray[np.float32]

_SAMPLES = 9
_WIDEST = 5.0  # widths: a coil, or a few animals side by side
_NOISE, _HAZE = 5.0, 0.1  # a lit pixel exceeds so many σ, and this share of the animals' contrast
_USUAL_COUNTS = 30.0
_LONGEST = 2.0  # lengths; something static that is longer is the plate's rim, or a scratch


class Foreground:
    """Reads one level of a video, after measuring its contrast and noise on a few frames."""

    def __init__(self, video: Footage, level: int, settings: TrackingSettings) -> None:
        self._video, self._level = video, level
        pixel_um = video.grids[level].pixel_um
        self._width_px = settings.width_um / pixel_um
        self.dark = False
        """Whether the animals are darker than the plate."""
        if video.exported:
            return
        chosen = np.unique(np.linspace(0, len(video) - 1, _SAMPLES).astype(int))
        samples = [video.grey(index, level) for index in chosen.tolist()]
        polarity = video.given.polarity
        self.dark = polarity == "dark" if polarity else self._is_dark(samples)
        contrasts = np.array([self._blurred(self._contrast(grey)) for grey in samples])
        noise = 1.48 * np.median(np.abs(contrasts[..., ::3, ::3]))
        standing = np.quantile(contrasts, 0.2, axis=0, method="lower")
        self._fixtures = self._too_long(
            standing > self._least(contrasts, noise)[0], settings.length_um / pixel_um
        )
        self._fixtures &= len(samples) > 1
        self._floor, usual = self._least(contrasts[:, ~self._fixtures], noise)
        self._gain = np.float32(_USUAL_COUNTS / usual)

    def read(self, index: int) -> TiledImage:
        pixels = self._video.grey(index, self._level)
        if not self._video.exported:
            contrast = self._contrast(pixels)
            lit = (self._blurred(contrast) > self._floor) & ~self._fixtures
            pixels = np.maximum(contrast, 0) * lit * self._gain
        return self._video.placed(pixels, index, self._level)

    def _coarse(self, grey: _Pixels) -> tuple[_Pixels, int]:
        """Means over blocks of about half a width, and the blocks' size."""
        size = min(max(round(self._width_px / 2), 1), *grey.shape)
        padded = np.pad(grey, [(0, -length % size) for length in grey.shape], "edge")
        rows = padded.reshape(-1, size, padded.shape[1]).mean(axis=1)
        return rows.reshape(len(rows), -1, size).mean(axis=2), size

    def _is_dark(self, samples: list[_Pixels]) -> bool:
        """Animals are few, so they skew the differences from the local median their own way."""
        skew = 0.0
        for grey in samples[::4]:
            coarse, _ = self._coarse(grey)
            skew += float(((coarse - ndimage.median_filter(coarse, 9)).astype(float) ** 3).sum())
        return skew < 0

    def _contrast(self, grey: _Pixels) -> _Pixels:
        """Above the plate for bright animals; for dark ones, the share of its light they take."""
        coarse, size = self._coarse(grey)
        reach = math.ceil(_WIDEST * self._width_px / size / 2)
        wipe = ndimage.grey_closing if self.dark else ndimage.grey_opening
        margin = min(reach, *coarse.shape)
        plate = wipe(np.pad(coarse, margin, "edge"), 2 * min(reach, max(coarse.shape)) + 1)
        plate = plate[margin:-margin, margin:-margin]
        plate += np.median(coarse - plate)  # wiping rides on the noise's peaks
        for axis, length in enumerate(grey.shape):
            places = np.clip((np.arange(length) + 0.5) / size - 0.5, 0, plate.shape[axis] - 1)
            low = places.astype(int)
            share = np.expand_dims((places - low).astype(np.float32), 1 - axis)
            plate = (
                plate.take(low, axis) * (1 - share) + plate.take(low + 1, axis, mode="clip") * share
            )
        if not self.dark:
            return np.asarray(grey - plate)
        return np.asarray((plate - grey) / np.maximum(plate, 0.5 * np.abs(coarse).mean() + 1e-12))

    def _blurred(self, contrast: _Pixels) -> _Pixels:
        return np.asarray(ndimage.uniform_filter(contrast, 3))

    @staticmethod
    def _least(contrasts: _Pixels, noise: float) -> tuple[float, float]:
        """The contrast above which a pixel is lit, and the usual one of such pixels."""
        lit = contrasts[contrasts > _NOISE * noise].astype(float)
        usual = float((lit**3).sum() / (lit**2).sum()) if lit.any() else 1.0
        return max(_NOISE * noise, _HAZE * usual), usual

    def _too_long(self, standing: NDArray[np.bool_], length_px: float) -> NDArray[np.bool_]:
        labels, _ = ndimage.label(standing, np.ones((3, 3)))
        spans = [
            math.hypot(y.stop - y.start, x.stop - x.start) for y, x in ndimage.find_objects(labels)
        ]
        fixtures = np.append(False, np.array(spans) > _LONGEST * length_px)[labels]
        return np.asarray(
            ndimage.maximum_filter(fixtures, min(int(self._width_px), len(labels)) | 1)
        )
