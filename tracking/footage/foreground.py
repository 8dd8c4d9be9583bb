"""The animals of an ordinary video, bright on black as in a reconstruction.

The plate's brightness is taken from each frame itself, as what is left once everything as narrow
as an animal is wiped out. So a resting animal stays, and the lamp and the stage may change. Marks
that stand still and are far fainter than an animal, such as trails, are taken off too.
"""

import math
import zlib

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from gapless.errors import GaplessError
from gapless.sampling import spread_indices
from gapless.storage import TiledImage
from gapless.tracking.footage.footage import Footage
from gapless.tracking.settings import TrackingSettings

_Pixels = NDArray[np.float32]

_SAMPLES = 9
_WIDEST = 5.0  # widths: a coil, or a few animals side by side
_NOISE, _HAZE = 5.0, 0.05  # a lit pixel exceeds so many σ, and this share of the animals' contrast
_USUAL_COUNTS = 30.0
_MARK = 0.3  # of the contrast of an animal
_OPAQUE = 0.5  # the share of the light that a worm takes


class Foreground:
    """Reads one level of a video, after measuring its contrast and noise on a few frames."""

    def __init__(self, video: Footage, level: int, settings: TrackingSettings) -> None:
        self._video, self._level = video, level
        grid = video.grids[0]
        if max(grid.shape) * grid.pixel_um < settings.length_um / settings.size_factor:
            raise GaplessError(
                f"with pixels of {grid.pixel_um:g} µm, all of {video.path.name} is smaller than an "
                "animal; give the pixel size in µm at the specimen"
            )
        self._width_px = settings.width_um / video.grids[level].pixel_um
        self._checksums = np.arange(len(video)) - len(video)
        self.levels = np.ones(len(video))
        """The plate's brightness in each frame that has been read."""
        self.repeated = np.zeros(len(video), bool)
        """Whether each frame that has been read in its turn is the one before it again."""
        self.dark = False
        """Whether the animals are darker than the plate."""
        if video.exported:
            return
        samples = [video.grey(index, level) for index in spread_indices(len(video), _SAMPLES)]
        polarity = video.given.polarity
        self.dark = polarity == "dark" if polarity else self._is_dark(samples)
        contrasts = np.array([self._contrast(grey)[0] for grey in samples])
        noise = 1.48 * np.median(np.abs(contrasts[..., ::3, ::3]))
        usual = self._usual(contrasts, noise)
        self._floor = max(_NOISE * noise, _HAZE * usual)
        self._gain = np.float32(_USUAL_COUNTS / usual)
        standing = np.quantile(contrasts, 0.2, axis=0, method="lower").clip(0)
        moving = np.where(contrasts > 2 * standing + 2 * self._floor, contrasts, 0)
        body_px = self._width_px**2
        animal = self._usual(moving, noise) if np.count_nonzero(moving) > body_px else 0.0
        strongest = ndimage.maximum_filter(standing, 2 * math.ceil(self._width_px / 2) + 1)
        self._marks = standing * (strongest < _MARK * max(animal, self.dark * _OPAQUE))

    def read(self, index: int) -> TiledImage:
        pixels = self._video.grey(index, self._level)
        self._checksums[index] = zlib.crc32(pixels.ravel().data)
        self.repeated[index] = index > 0 and self._checksums[index] == self._checksums[index - 1]
        if not self._video.exported:
            contrast, self.levels[index] = self._contrast(pixels)
            contrast -= self._marks
            pixels = contrast * (contrast > self._floor) * self._gain
        return self._video.placed(pixels, index, self._level)

    def _is_dark(self, samples: list[_Pixels]) -> bool:
        """Animals are few, so they skew the differences from the local median their own way."""
        skew, size = 0.0, max(round(self._width_px / 2), 1)
        for grey in samples[::4]:
            coarse = ndimage.uniform_filter(grey, size)[::size, ::size]
            skew += float(((coarse - ndimage.median_filter(coarse, 9)).astype(float) ** 3).sum())
        return skew < 0

    def _contrast(self, grey: _Pixels) -> tuple[_Pixels, float]:
        """The light above the plate, or the share of its light that is taken; and its level."""
        import cv2  # which is slow to import, and wipes ten times as fast as SciPy

        smooth = cv2.GaussianBlur(grey, (0, 0), max(self._width_px / 10, 0.6))  # against noise
        reach = min(math.ceil(_WIDEST * self._width_px / 2), *grey.shape)
        wipe = cv2.MORPH_CLOSE if self.dark else cv2.MORPH_OPEN
        square = np.ones((2 * reach + 1,) * 2, np.uint8)
        plate = cv2.morphologyEx(np.pad(smooth, reach, "edge"), wipe, square)
        plate = plate[reach:-reach, reach:-reach]
        plate = plate + np.median((smooth - plate)[::3, ::3])  # wiping rides on the noise's peaks
        level = float(plate.mean())
        if not self.dark:
            return np.asarray(smooth - plate), level
        return np.asarray((plate - smooth) / np.maximum(plate, 0.5 * abs(level) + 1e-12)), level

    @staticmethod
    def _usual(contrasts: _Pixels, noise: float) -> float:
        """The contrast of the pixels that hold most of it."""
        lit = contrasts[contrasts > _NOISE * noise].astype(float)
        return float((lit**3).sum() / (lit**2).sum()) if lit.any() else 1.0
