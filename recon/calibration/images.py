"""The frames as calibration uses them: the specimen's own light, at several resolutions."""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from gapless.errors import GaplessError
from gapless.optics import Instrument
from gapless.optics.geometry import sensor_gains
from gapless.optics.wiring import Wiring
from gapless.progress import Progress
from gapless.recon.calibration.cleaning import clipped, halved, own_light
from gapless.recon.reconstructor import check_shape
from gapless.recon.solver.noise import FAR_MORE, LIT, Noise
from gapless.recon.stalling import mark_stalled
from gapless.storage import Frame
from gapless.storage.static.landmarks import Landmarks

Floats = NDArray[np.float32]
Points = NDArray[np.float64]
Indices = NDArray[np.int64]
Flags = NDArray[np.bool_]

# Resolutions go by the pixels that the spots' pattern spans, so any binning takes the same work.
FINE, MEDIUM, ROUGH = 800, 200, 100
WIDEST_BLUR_PX = 14
"""A blur that reaches further is fitted on a coarser level."""
TELLING_IMAGES = 36
"""So many are enough to tell wrong optics from right ones."""

_SMALLEST_PX = 4
_STAGE = "Reading frames for the optics"


@dataclass(frozen=True, eq=False)
class Images:
    """Arrays shaped (frame, row, column, y, x), binned by `factor`, with the sensors arranged."""

    light: Floats
    saturated: Flags
    missing: Flags
    """(frame, row, column)."""
    factor: int
    noise: float
    """The standard deviation of a dark pixel."""

    def __len__(self) -> int:
        return len(self.light)

    @property
    def lit(self) -> Flags:
        """(frame, row, column): the images that show anything."""
        return np.asarray(self.light.max(axis=(3, 4)) > LIT * self.noise)

    @property
    def lit_share(self) -> float:
        return float(np.count_nonzero(self.light > LIT * self.noise) / self.light.size)

    def brightest_frames(self) -> list[int]:
        """As few as hold `TELLING_IMAGES`."""
        order = np.argsort(-(self.light > LIT * self.noise).sum(axis=(1, 2, 3, 4)), kind="stable")
        return sorted(order[: -(-TELLING_IMAGES // self.missing[0].size)].tolist())

    def brightest(self) -> Self:
        few = self.brightest_frames()
        light, saturated, missing = self.light[few], self.saturated[few], self.missing[few]
        return replace(self, light=light, saturated=saturated, missing=missing)

    def arranged(self, wiring: Wiring) -> Self:
        """Right to within a pixel, since binning drops a remainder at one edge."""
        light, saturated, missing = (
            np.stack([wiring.arrange(frame) for frame in values])
            for values in (self.light, self.saturated, self.missing)
        )
        return replace(self, light=light, saturated=saturated, missing=missing)


class Pyramid:
    """Some frames at every resolution from the finest that calibration needs."""

    def __init__(
        self,
        instrument: Instrument,
        frames: Sequence[Frame],
        background: Floats | None,
        progress: Progress,
    ) -> None:
        self._span_px = np.ptp(instrument.doe.spots_um, axis=0).max() / instrument.pixel_um
        self._most = 2 ** int(np.log2(max(min(instrument.sensor_shape) // _SMALLEST_PX, 1)))
        factors = [
            2**n for n in range(self.factor(ROUGH).bit_length()) if 2**n >= self.factor(FINE)
        ]
        rows, columns, height, width = instrument.frame_shape
        shapes = {f: (len(frames), rows, columns, height // f, width // f) for f in factors}
        light = {factor: np.zeros(shape, np.float32) for factor, shape in shapes.items()}
        saturated = {factor: np.zeros(shape, bool) for factor, shape in shapes.items()}
        missing, wiring = np.zeros((len(frames), rows, columns), bool), Wiring.of(instrument)
        background = None if background is None else wiring.arrange(background)
        landmarks = None if background is None else Landmarks.of(background)
        gains = sensor_gains(instrument).reshape(rows, columns)
        gains = np.maximum(gains / np.median(gains), 1)

        def read(index: int, pixels: NDArray[Any], noise: Noise, place: tuple[int, int]) -> None:
            static, pose, at = None, None, (index, *place)
            if landmarks and background is not None:
                sensor = place[0] * columns + place[1]
                found = landmarks.locate(pixels[place], first=sensor)
                static, pose = background[place], found.poses[0] if found.fits[0] else None
            excess = float(noise.excess[place])
            image = own_light(pixels[place], noise.sigma * excess, static, pose, factors[0])
            # A gain far above the others' shows in the noise. The solver corrects it itself.
            if excess > FAR_MORE * gains[place]:
                image *= np.float32(gains[place] / excess)
            for factor in factors:
                light[factor][at], image = image, halved(image)
            if (full := clipped(pixels[place])) is not None:
                for factor in 2 ** np.arange(factors[-1].bit_length()):
                    if factor in saturated:
                        saturated[factor][at] = full > 0
                    full = halved(full)

        with ThreadPoolExecutor() as pool:
            for index, frame in enumerate(mark_stalled(_checked(f, instrument) for f in frames)):
                progress(_STAGE, index, len(frames))
                frame = frame.arranged(wiring)
                missing[index] = False if frame.missing is None else frame.missing
                reading = partial(read, index, frame.pixels, Noise.of(frame.pixels, missing[index]))
                list(pool.map(reading, map(tuple, np.argwhere(~missing[index]))))
        progress(_STAGE, len(frames), len(frames))
        self.levels = {
            f: Images(light[f], saturated[f], missing, f, _noise(light[f], missing))
            for f in factors
        }
        missing |= ~self.at(MEDIUM).lit  # a dark image may be of a sensor that is covered
        if self.at(ROUGH).lit_share < self.at(MEDIUM).lit_share:  # dim points fade when binned
            self._most = self.factor(MEDIUM)

    def factor(self, span_px: float) -> int:
        """The binning at which the spots' pattern spans about so many pixels."""
        return int(min(2 ** round(np.log2(max(self._span_px / span_px, 1))), self._most))

    def at(self, span_px: float) -> Images:
        return self.levels[self.factor(span_px)]


def _checked(frame: Frame, instrument: Instrument) -> Frame:
    check_shape("frame", frame.pixels.shape, instrument)
    if frame.pixels.dtype.kind == "f" and not np.isfinite(frame.pixels).all():
        raise GaplessError("the frames hold NaN or infinity; replace them with the black level")
    return frame


def _noise(light: Floats, missing: Flags) -> float:
    """From the values below the black level, which no specimen reaches."""
    step = max(light.shape[-1] // 64, 1)
    sample = light[..., ::step, ::step][~missing]
    below = -sample[sample < 0]
    spread = 1.4826 * float(np.median(below)) if below.size else 0.0
    return max(spread, 1e-4 * float(sample.max(initial=0)), 1e-6)
