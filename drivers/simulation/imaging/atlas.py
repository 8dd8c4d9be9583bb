"""Sprites made ready for painting: cut small, blurred, and packed into one array."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage, signal, sparse

from gapless.drivers.simulation.specimens.specimen import Sprite
from gapless.jit import kernel

_Pixels = NDArray[np.float32]
_Points = NDArray[np.float64]

Blur = Callable[[_Points], _Points]
"""A Gaussian's standard deviations along (y, x), in µm, at sample points shaped (n, 2)."""

_BLOCK_UM = 256.0  # within this, distortion is as good as linear, and blur as good as constant
_BORDER = 2  # zeros round each image, so that painting needs no special case at its edge
_SMOOTH_PX = 1.5  # a Gaussian this wide loses nothing between pixels
_ROUND_PX = 1.5  # a disc of a smaller radius has no shape on the pixels, only a variance


@dataclass(frozen=True, eq=False)
class Atlas:
    """Many small images, and their places in the sample plane."""

    pixels: _Pixels
    """The distinct images, flattened one after another."""
    spans: NDArray[np.int32]
    """For each of their rows: the first lit column, and the one after the last."""
    layout: NDArray[np.int64]
    """For each placed image: its start in `pixels`, height, width and first row in `spans`."""
    centres_um: _Points
    pixel_um: _Points


def build_atlas(
    sprites: Sequence[Sprite], aperture_um: float, blur: Blur | None = None, disc_um: float = 0.0
) -> Atlas:
    """Prepare sprites to be sampled by pixels `aperture_um` wide, which average finer detail.

    Each point is spread by `blur`, and over a disc of radius `disc_um`.
    """
    blocks = list(_blocks(sprites))
    centres_um = np.array([centre for _, centre, _ in blocks]).reshape(-1, 2)
    sigmas_um = np.zeros_like(centres_um) if blur is None else blur(centres_um).round(2)
    # Sprites often share their pixels, and then share the work and the memory too.
    known: dict[tuple[float, ...], int] = {}
    images: list[_Pixels] = []
    scales_um, uses = [], []
    for (pixels, _, pixel_um), sigma_um in zip(blocks, sigmas_um.tolist(), strict=True):
        uses.append(known.setdefault((id(pixels), pixel_um, *sigma_um), len(images)))
        if uses[-1] == len(images):
            sigmas_px = [sigma / pixel_um for sigma in sigma_um]
            image, factor, shift = _filtered(
                np.asarray(pixels, np.float32),
                aperture_um / pixel_um,
                sigmas_px,
                disc_um / pixel_um,
            )
            images.append(image)
            scales_um.append([length * pixel_um for length in (factor, *shift)])
    shapes = np.array([image.shape for image in images], np.int64).reshape(-1, 2) + 2 * _BORDER
    sizes, heights = shapes.prod(axis=1), shapes[:, 0]
    layout = np.column_stack([sizes.cumsum() - sizes, shapes, heights.cumsum() - heights])
    packed, spans = np.zeros(sizes.sum(), np.float32), np.empty((heights.sum(), 2), np.int32)
    for image, (start, _, _, first_row) in zip(images, layout.tolist(), strict=True):
        _pack(np.ascontiguousarray(image, np.float32), packed[start:], spans[first_row:])
    placed_um = np.array(scales_um).reshape(-1, 3)[uses]
    return Atlas(packed, spans, layout[uses], centres_um + placed_um[:, 1:], placed_um[:, 0])


@kernel
def _pack(image: _Pixels, packed: _Pixels, spans: NDArray[np.int32]) -> None:
    height, width = image.shape
    for y in range(height + 2 * _BORDER):
        spans[y, 0], spans[y, 1] = width + 2 * _BORDER, 0
    for y in range(height):
        low, high = width, 0
        for x in range(width):
            value = image[y, x]
            packed[np.uint64((y + _BORDER) * (width + 2 * _BORDER) + _BORDER + x)] = value
            low, high = min(low, x if value else width), max(high, x + 1 if value else 0)
        if high:
            spans[y + _BORDER, 0], spans[y + _BORDER, 1] = low + _BORDER, high + _BORDER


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
    pixels: _Pixels, aperture_px: float, sigmas_px: list[float], disc_px: float
) -> tuple[_Pixels, int, list[float]]:
    """The blurred image, how many times larger its pixels are, and how far its centre moved."""
    if disc_px < _ROUND_PX:
        sigmas_px, disc_px = [math.hypot(sigma, disc_px / 2) for sigma in sigmas_px], 0.0
    if aperture_px < 1.5 and not disc_px and not any(sigmas_px):
        return pixels, 1, [0.0, 0.0]
    # A wide blur is done on larger pixels, so that its cost does not grow with its width.
    factor = max(int(math.hypot(min(sigmas_px), aperture_px / 3, disc_px / 4) / _SMOOTH_PX), 1)
    box = _box(aperture_px / factor if aperture_px >= 1.5 else 1)
    # Going to larger pixels and back blurs too, and so does a box's being cut into pixels.
    box_excess = box @ (np.arange(len(box)) - len(box) // 2) ** 2 - (aperture_px / factor) ** 2 / 12
    spent = (1 - factor**-2) / 3 + (float(box_excess) if len(box) > 1 else 0)
    shift = []
    for axis, sigma_px in enumerate(sigmas_px):
        shift.append(-(pixels.shape[axis] - 1) % factor / 2)
        if factor > 1:
            tents = _tents(pixels.shape[axis], factor)
            pixels = (tents @ pixels.T).T if axis else tents @ pixels
        weights = np.convolve(box, _gaussian(max((sigma_px / factor) ** 2 - spent, 0)))
        margins = [(len(weights) // 2,) * 2 if axis == other else (0, 0) for other in range(2)]
        pixels = ndimage.correlate1d(np.pad(pixels, margins), weights, axis, mode="constant")
    if disc_px:
        unspent = max(spent - (min(sigmas_px) / factor) ** 2, 0)
        pixels = _spread(pixels, math.sqrt(max((disc_px / factor) ** 2 - 4 * unspent, 0)))
    return pixels, factor, shift


def _spread(pixels: _Pixels, radius_px: float) -> _Pixels:
    """The image convolved with a disc, and grown to hold it."""
    edge_px = math.sqrt(max(radius_px**2 - 1 / 4, 0)) + 0.5  # its soft rim adds to the variance
    steps = np.arange(-int(edge_px), int(edge_px) + 1)
    disc = np.clip(edge_px - np.hypot(steps[:, None], steps), 0, 1).astype(np.float32)
    spread = signal.fftconvolve(pixels, disc / disc.sum())
    # Rounding errors would count as lit pixels.
    return np.where(np.abs(spread) > 1e-5 * np.abs(spread).max(), spread, np.float32(0))


@lru_cache(maxsize=256)
def _tents(length: int, factor: int) -> sparse.csr_array:
    """The matrix that shares each pixel between its two nearest larger ones, keeping centroids."""
    distances = np.arange(length) / factor - np.arange(-(-(length - 1) // factor) + 1)[:, None]
    return sparse.csr_array(np.maximum(1 - np.abs(distances), 0) / factor, dtype=np.float32)


def _box(width_px: float) -> _Points:
    reach = math.ceil(width_px / 2 - 0.5)
    weights = np.clip(width_px / 2 + 0.5 - np.abs(np.arange(-reach, reach + 1)), 0, 1)
    return np.asarray(weights / weights.sum())


def _gaussian(variance: float) -> _Points:
    if variance < 1 / 3:  # a sampled Gaussian this narrow would have too small a variance
        return np.array([variance / 2, 1 - variance, variance / 2])
    reach = math.ceil(3.5 * math.sqrt(variance))
    weights = np.exp(-(np.arange(-reach, reach + 1) ** 2) / (2 * variance))
    return np.asarray(weights / weights.sum())
