"""What animals look like, and how that look is bent along a midline."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from gapless.drivers.simulation.specimens.specimen import Sprite
from gapless.jit import kernel
from gapless.optics import Grid

_Pixels = NDArray[np.float32]
_Points = NDArray[np.float64]

SEGMENTS_PER_SPRITE = 8
"""A body is drawn in short pieces, since one box round a bent worm would be mostly dark."""
_ACROSS = 33
SKIN_WIDTHS = 1.25  # the skin is wider than the body, to hold its soft edge


class Body(NamedTuple):
    """One animal at one moment: the first arguments of `bend`."""

    skin: _Pixels
    midline_um: _Points
    width_um: float
    brightness: float


def worm_skin(slenderness: float, rng: np.random.Generator) -> _Pixels:
    """A straight worm, head first, of mean 1: a blunt, dim head, a grainy gut, a pointed tail."""
    along, across = _skin_coordinates(slenderness)
    head, tail = np.clip(along / 0.16, 0, 1), np.clip((1 - along) / 0.26, 0, 1)
    radius = (0.42 + 0.58 * np.sin(head * np.pi / 2)) * (0.14 + 0.86 * np.sin(tail * np.pi / 2))
    gut = np.clip((along - 0.13) / 0.06, 0, 1) * np.clip((0.93 - along) / 0.06, 0, 1)
    gut = gut * np.exp(-((across / (0.6 * radius)) ** 2))
    wall = np.exp(-(((np.abs(across) / radius - 0.85) / 0.25) ** 2))
    grain = 0.16 * _grain(gut.shape, 1.2, rng) * (0.6 + gut) + 0.1 * _grain(gut.shape, 6, rng)
    return _finished((0.65 + 0.6 * gut + 0.3 * wall) * np.exp(grain), np.abs(across) < radius)


def pharynx_skin(slenderness: float, rng: np.random.Generator) -> _Pixels:
    """A straight pharynx, mouth first, of mean 1: a tube with two bulbs, the second the larger."""
    along, across = _skin_coordinates(slenderness)
    radius = np.where(along < 0.5, 0.42, 0.28)
    for centre, size in ((0.42, 0.78), (1 - 0.55 / slenderness, 1.0)):
        bulb = size**2 - ((along - centre) * 2 * slenderness / 1.1) ** 2
        radius = np.maximum(radius, np.sqrt(np.maximum(bulb, 0)))
    depth = np.sqrt(np.maximum(radius**2 - across**2, 0))
    return _finished((0.3 + depth) * np.exp(0.08 * _grain(depth.shape, 2, rng)), depth > 0)


def bend(
    skin: _Pixels, midline_um: _Points, width_um: float, brightness: float, pixel_um: float
) -> list[Sprite]:
    """Lay a skin along a midline, head first, of a whole number of `SEGMENTS_PER_SPRITE`."""
    midline, reach = midline_um / pixel_um, width_um / 2 * SKIN_WIDTHS / pixel_um
    tangents = np.gradient(midline, axis=0)
    tangents /= np.hypot(tangents[:, :1], tangents[:, 1:])
    sideways = np.abs(tangents[:, ::-1]) * reach
    low, high = np.floor(midline - sideways), np.ceil(midline + sideways) + 1
    boxes = np.hstack([np.minimum(low[:-1], low[1:]), np.maximum(high[:-1], high[1:])])
    pieces = boxes.astype(np.int64).reshape(-1, SEGMENTS_PER_SPRITE, 4)
    corners = np.hstack([pieces[..., :2].min(axis=1), pieces[..., 2:].max(axis=1)]).tolist()
    sprites = []
    for piece, (top, left, bottom, right) in enumerate(corners):
        pixels = np.zeros((bottom - top, right - left), np.float32)
        first = piece * SEGMENTS_PER_SPRITE
        _draw(pixels, top, left, pieces[piece], first, midline, tangents, reach, skin, brightness)
        grid = Grid((bottom - top, right - left), (top * pixel_um, left * pixel_um), pixel_um)
        sprites.append(Sprite(grid, pixels))
    return sprites


def _skin_coordinates(slenderness: float) -> tuple[_Points, _Points]:
    """0 to 1 from head to tail, as a column; and across, as a row on which the body spans ±1."""
    length = max(round(_ACROSS * slenderness / SKIN_WIDTHS), 8)
    return np.linspace(0, 1, length)[:, None], np.linspace(-1, 1, _ACROSS)[None] * SKIN_WIDTHS


def _grain(shape: tuple[int, ...], size: float, rng: np.random.Generator) -> _Points:
    noise = ndimage.gaussian_filter(rng.standard_normal(shape), size)
    return np.asarray((noise - noise.mean()) / noise.std())


def _finished(shade: _Points, inside: NDArray[np.bool_]) -> _Pixels:
    inside[:2] = inside[-2:] = False
    skin = ndimage.gaussian_filter(shade * inside / shade[inside].mean(), 0.9, radius=2)
    return np.asarray(skin, np.float32)


@kernel
def _draw(
    pixels: _Pixels,
    top: int,
    left: int,
    boxes: NDArray[np.int64],
    first: int,
    midline: _Points,
    tangents: _Points,
    reach: float,
    skin: _Pixels,
    brightness: float,
) -> None:
    """pixel = skin(along, across), for the pixels between the normals at each segment's ends."""
    rows_per_segment = (skin.shape[0] - 1.001) / (len(midline) - 1)
    flat, columns = skin.reshape(-1), skin.shape[1]
    middle, down, right = (columns - 1) / 2, np.uint64(columns), np.uint64(1)
    for box in range(len(boxes)):
        k = first + box
        y0, x0, y1, x1 = midline[k, 0], midline[k, 1], midline[k + 1, 0], midline[k + 1, 1]
        ty0, tx0, ty1, tx1 = tangents[k, 0], tangents[k, 1], tangents[k + 1, 0], tangents[k + 1, 1]
        for y in range(boxes[box, 0], boxes[box, 2]):
            start, stop = float(boxes[box, 1]), float(boxes[box, 3])
            if tx0 * tx1 > 0.01:  # skip what lies wide of the two normals
                one, other = x0 - (y - y0) * ty0 / tx0, x1 - (y - y1) * ty1 / tx1
                start, stop = max(start, min(one, other) - 1), min(stop, max(one, other) + 1)
            for x in range(math.ceil(start), math.ceil(stop)):
                # The margin gives a pixel that lies exactly on a normal to one segment only.
                past = (y - y0) * ty0 + (x - x0) * tx0 + 1e-7
                short = (y1 - y) * ty1 + (x1 - x) * tx1 - 1e-7
                if past < 0 or short <= 0:
                    continue
                f = past / (past + short)
                aside = (y - y0 - f * (y1 - y0)) * (tx0 + f * (tx1 - tx0))
                aside -= (x - x0 - f * (x1 - x0)) * (ty0 + f * (ty1 - ty0))
                if abs(aside) >= reach * 0.999:
                    continue
                v, u = (k + f) * rows_per_segment, middle + aside * (middle / reach)
                i, j = int(v), int(u)
                at = np.uint64(i * columns + j)  # unsigned indices need no check for wrapping round
                upper = flat[at] + (u - j) * (flat[at + right] - flat[at])
                lower = flat[at + down] + (u - j) * (flat[at + down + right] - flat[at + down])
                value = brightness * (upper + (v - i) * (lower - upper))
                pixels[np.uint64(y - top), np.uint64(x - left)] = value
