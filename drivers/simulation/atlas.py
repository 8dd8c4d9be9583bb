"""Sprites made ready for painting: cut small, blurred, and packed into one array."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from gapless.drivers.simulation.specimen import Sprite

_Pixels = NDArray[np.float32]
_Points = NDArray[np.float64]

Blur = Callable[[_Points], _Points]
"""A Gaussian's standard deviations along (y, x), in µm, at sample points shaped (n, 2)."""

_BLOCK_UM = 256.0  # within this, distortion is as good as linear, and blur as good as constant
_BORDER = 2  # zeros round each picture, so that painting needs no special case at its edge
_SMOOTH_PX = 1.5  # a Gaussian this wide loses nothing between pixels


@dataclass(frozen=True, eq=False)
class Atlas:
    """Many small pictures, and their places in the sample plane."""

    pixels: _Pixels
    """The distinct pictures, flattened one after another."""
    layout: NDArray[np.int64]
    """For each placed picture: its start in `pixels`, its height and its width."""
    centres_um: _Points
    pixel_um: _Points


def build_atlas(sprites: Sequence[Sprite], aperture_um: float, blur: Blur | None = None) -> Atlas:
    """Prepare sprites to be sampled by pixels `aperture_um` wide, which average finer detail."""
    blocks = list(_blocks(sprites))
    centres_um = np.array([centre for _, centre, _ in blocks]).reshape(-1, 2)
    sigmas_um = np.zeros_like(centres_um) if blur is None else blur(centres_um).round(2)
    # Sprites often share their pixels, and then share the work and the memory too.
    known: dict[tuple[float, ...], tuple[float, ...]] = {}
    pictures: list[_Pixels] = []
    rows, size = [], 0
    for (pixels, _, pixel_um), sigma_um in zip(blocks, sigmas_um.tolist(), strict=True):
        key = (id(pixels), pixel_um, *sigma_um)
        if key not in known:
            picture, factor, shift = _filtered(
                pixels, aperture_um / pixel_um, [sigma / pixel_um for sigma in sigma_um]
            )
            height, width = picture.shape[0] + 2 * _BORDER, picture.shape[1] + 2 * _BORDER
            known[key] = (size, height, width, factor * pixel_um, *(s * pixel_um for s in shift))
            pictures.append(picture)
            size += height * width
        rows.append(known[key])
    packed = np.zeros(size, np.float32)
    for picture, (start, tall, wide, *_) in zip(pictures, known.values(), strict=True):
        slot = packed[int(start) : int(start + tall * wide)].reshape(int(tall), int(wide))
        slot[_BORDER:-_BORDER, _BORDER:-_BORDER] = picture
    table = np.array(rows).reshape(-1, 6)
    return Atlas(packed, table[:, :3].astype(np.int64), centres_um + table[:, 4:], table[:, 3])


def _blocks(sprites: Sequence[Sprite]) -> Iterator[tuple[_Pixels, tuple[float, float], float]]:
    """The sprites in lit pieces, each with its centre and its pixel size."""
    cuts: dict[tuple[int, int], list[tuple[int, int, _Pixels]]] = {}
    for sprite in sprites:
        pixels, pixel_um = sprite.pixels, sprite.grid.pixel_um
        step = max(round(_BLOCK_UM / pixel_um), 4)
        key = (id(pixels), step)
        if key not in cuts and max(pixels.shape) <= step:
            cuts[key] = [(0, 0, pixels)]
        elif key not in cuts:
            cuts[key] = [
                (top, left, block)
                for top in range(0, pixels.shape[0], step)
                for left in range(0, pixels.shape[1], step)
                if (block := pixels[top : top + step, left : left + step]).any()
            ]
        for top, left, block in cuts[key]:
            y_um = sprite.grid.origin_um[0] + (top + (block.shape[0] - 1) / 2) * pixel_um
            x_um = sprite.grid.origin_um[1] + (left + (block.shape[1] - 1) / 2) * pixel_um
            yield block, (y_um, x_um), pixel_um


def _filtered(
    pixels: _Pixels, aperture_px: float, sigmas_px: list[float]
) -> tuple[_Pixels, int, list[float]]:
    """The blurred picture, how many times larger its pixels are, and how far its centre moved."""
    if aperture_px < 1.5 and not any(sigmas_px):
        return pixels, 1, [0.0, 0.0]
    # A wide blur is done on larger pixels, so that its cost does not grow with its width.
    factor = max(int(math.hypot(min(sigmas_px), aperture_px / 3) / _SMOOTH_PX), 1)
    extra = [-length % factor for length in pixels.shape]
    if factor > 1:
        pixels = np.pad(pixels, [(0, extra[0]), (0, extra[1])])
        pixels = pixels.reshape(-1, factor, pixels.shape[1]).mean(axis=1)
        pixels = pixels.reshape(len(pixels), -1, factor).mean(axis=2)
    for axis, sigma_px in enumerate(sigmas_px):
        # Averaging blocks and interpolating between them have already blurred by this much.
        variance = max(sigma_px**2 - (factor**2 - 1) / 4, 0) / factor**2
        weights = _weights(aperture_px / factor if aperture_px >= 1.5 else 0, variance)
        margins = [(len(weights) // 2,) * 2 if axis == other else (0, 0) for other in range(2)]
        pixels = ndimage.correlate1d(np.pad(pixels, margins), weights, axis, mode="constant")
    return pixels, factor, [extra[0] / 2, extra[1] / 2]


def _weights(box_px: float, variance: float) -> _Points:
    """A box convolved with a Gaussian."""
    if variance < 1 / 3:  # a sampled Gaussian this narrow would have too small a variance
        weights = np.array([variance / 2, 1 - variance, variance / 2])
    else:
        reach = math.ceil(3.5 * math.sqrt(variance))
        weights = np.exp(-(np.arange(-reach, reach + 1) ** 2) / (2 * variance))
    if box_px > 1:
        reach = math.ceil(box_px / 2 - 0.5)
        box = np.clip(box_px / 2 + 0.5 - np.abs(np.arange(-reach, reach + 1)), 0, 1)
        weights = np.convolve(weights, box)
    return np.asarray(weights / weights.sum())
