"""The bright shapes in one image, and whether each could be an animal."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage
from scipy.spatial import KDTree

from gapless.optics import Grid
from gapless.storage import TiledImage
from gapless.tracking.curves import NODES, Floats, norm
from gapless.tracking.detection.bridging import Bridge, Piece, bridges
from gapless.tracking.detection.midline import trace_midline
from gapless.tracking.detection.segmentation import blurred, segment
from gapless.tracking.settings import TrackingSettings

_Pixels = NDArray[np.float32]
_Mask = NDArray[np.bool_]

_BLUR = 0.1  # of a width: enough to join a bright cuticle and a grainy gut into one body
_GLARE = 3.0  # widths, over which a bright body hides fainter light beside it
_MAX_STRAY = 0.05  # of a shape's area may lie off its midline; an egg is about this much
_MAX_TANGLE = 50  # body lengths; beyond this a shape is a pattern, or a heap past telling apart
_MIN_ELONGATION = 4.0  # area over squared thickness, which is π for a disc
_COILED = 1 / 3  # of the typical length over width, which a tight coil still has
_OBLONG = 3.9  # the same, for a shape that has ends at all
_WHOLE = 0.7  # of the typical length over width


@dataclass(frozen=True, eq=False)
class Posture:
    """A shape read as one body that does not touch itself. Which end is the head is open."""

    midline_um: Floats
    widths_um: Floats
    light: Floats
    """The light nearest to each node, in counts × µm²."""
    length_um: float

    def reversed(self) -> "Posture":
        return Posture(
            self.midline_um[::-1], self.widths_um[::-1], self.light[::-1], self.length_um
        )


@dataclass(eq=False)
class Blob:
    """One connected shape: an animal, a piece of one, several that touch, or something else."""

    grid: Grid
    pixels: _Pixels
    """Zero outside the shape, and along the border."""
    centre_um: Floats
    area_um2: float
    light: float
    """The sum over the shape, in counts × µm²."""
    thickness_um: float
    """Twice the area over the perimeter, which coiling and crossing hardly change."""
    fluorescence: float = np.nan
    """The light in a wide aperture less the background round it, in counts × µm²."""
    posture: Posture | None = None
    rejection: str | None = None
    """The key in `evidence.REASONS` of why no track may start here."""
    cut: bool = False
    """Whether it reaches the edge of the image."""

    @property
    def brightness(self) -> float:
        return self.light / self.area_um2

    @cached_property
    def points_um(self) -> Floats:
        """Some of its pixels, a few to each width."""
        stride = max(int(self.thickness_um / self.grid.pixel_um / 2) ** 2, 1) | 1
        return self.grid.to_um(np.argwhere(self.pixels)[::stride])


def detect(image: TiledImage, settings: TrackingSettings) -> list[Blob]:
    """Every shape large enough to be a piece of an animal."""
    spread = _BLUR * settings.width_um / image.grid.pixel_um
    reach = min(int(3 * spread + 0.5), 200)
    taps = np.exp(-0.5 * (np.arange(-reach, reach + 1) / spread) ** 2).astype(np.float32)
    taps /= taps.sum()
    blobs = [
        blob
        for grid, pixels in _lit_tiles(image, settings.min_brightness).patches()
        for blob in _blobs_in_patch(grid, pixels, taps, image.grid, settings)
    ]
    return _bridged(blobs, image, settings) if settings.anatomy.undulates else blobs


def posture_of(blob: Blob) -> Posture | None:
    """A blob's posture, traced now if it was rejected without one."""
    if blob.rejection is None:
        return blob.posture
    mask = blob.pixels > 0
    return _posture(blob.grid, blob.pixels, mask, 0.999 * float(blob.pixels[mask].min()))


def _bridged(blobs: list[Blob], image: TiledImage, settings: TrackingSettings) -> list[Blob]:
    """The blobs, with the pieces of each body that has a faint stretch made one."""
    # Only a short or stubby shape can be a piece, so most images need no closer look.
    whole = _WHOLE * settings.length_um / settings.width_um
    long = [b for b in blobs if b.rejection != "vast" and b.area_um2 > _OBLONG * b.thickness_um**2]
    parts = [b.centre_um for b in long if b.area_um2 < whole * b.thickness_um**2]
    if len(long) < 2 or not parts:
        return blobs
    centres = KDTree([blob.centre_um for blob in long])
    groups = [near for near in centres.query_ball_point(parts, settings.length_um) if len(near) > 1]
    traced = [(long[k], posture_of(long[k])) for k in sorted(set().union(*groups))]
    chosen = [(blob, posture) for blob, posture in traced if posture]
    pieces = [Piece(p.midline_um, p.widths_um, p.length_um, blob.brightness) for blob, p in chosen]
    body = {blob: blob for blob in blobs}
    for bridge in bridges(pieces, partial(_light_along, image), settings):
        one, two = (body[chosen[piece][0]] for piece in bridge.pieces)
        if one is not two and (joined := _joined(one, two, bridge, settings)):
            body = {blob: joined if now in (one, two) else now for blob, now in body.items()}
    return list(dict.fromkeys(body.values()))


def _light_along(image: TiledImage, ends_um: Floats) -> Floats:
    """The brightest that the image is near each of some points between two."""
    points = image.grid.to_pixels(np.linspace(ends_um[0], ends_um[1], 9)).round().astype(int)
    reach = 1 + int(np.ptp(points, axis=0).max()) // 8
    top, left = points.min(axis=0) - reach
    height, width = np.ptp(points, axis=0) + 2 * reach + 1
    window = ndimage.uniform_filter(image.crop(top, left, height, width), 3)
    return np.asarray(ndimage.maximum_filter(window, reach | 1)[*(points - (top, left)).T])


def _joined(one: Blob, two: Blob, bridge: Bridge, settings: TrackingSettings) -> Blob | None:
    """Two blobs with the gap between them filled, if that makes one plain body."""
    pixel_um, margin = one.grid.pixel_um, math.ceil(bridge.width_um / one.grid.pixel_um)
    corners = np.round([one.grid.to_pixels(blob.grid.origin_um) for blob in (one, two)]).astype(int)
    first = corners.min(axis=0) - margin
    height, width = (
        (corners - first + margin + [one.grid.shape, two.grid.shape]).max(axis=0).tolist()
    )
    top_um, left_um = one.grid.to_um(first).tolist()
    grid = Grid((height, width), (top_um, left_um), pixel_um)
    pixels = np.zeros(grid.shape, np.float32)
    for blob, (top, left) in zip((one, two), corners - first, strict=True):
        pixels[top:, left:][: blob.grid.shape[0], : blob.grid.shape[1]] += blob.pixels
    start, end = grid.to_pixels(bridge.ends_um)
    offsets, across = np.moveaxis(np.indices(grid.shape), 0, -1) - start, end - start
    along = np.clip(offsets @ across / (across @ across), 0, 1)
    span = norm(offsets - along[..., None] * across) < max(bridge.width_um / pixel_um / 2, 1)
    light, level = one.light + two.light, float(pixels[pixels > 0].min())
    pixels[span] = np.maximum(pixels[span], 1.5 * level)
    area_um2 = np.count_nonzero(pixels) * pixel_um**2
    thickness_um = (one.thickness_um * one.light + two.thickness_um * two.light) / light
    centre_um = (one.centre_um * one.light + two.centre_um * two.light) / light
    blob = Blob(grid, pixels, centre_um, float(area_um2), light, thickness_um)
    blob.cut = one.cut or two.cut
    blob.posture = _posture(grid, pixels, pixels > 0, 0.999 * level)
    blob.rejection = _rejection(blob, settings)
    return blob if blob.posture else None


def _lit_tiles(image: TiledImage, floor: float) -> TiledImage:
    """Without the tiles that hold only noise, which would string patches together."""
    peaks = image.tiles.max(axis=(1, 2))
    lit = (peaks > floor) & np.isfinite(peaks)
    return TiledImage(image.grid, image.places[lit], image.tiles[lit])


def _blobs_in_patch(
    grid: Grid, pixels: _Pixels, taps: _Pixels, field: Grid, settings: TrackingSettings
) -> Iterator[Blob]:
    pixel_um, width_px = grid.pixel_um, settings.width_um / grid.pixel_um
    least_px = max(4, int((width_px / min(settings.size_factor, 2.5)) ** 2))
    if pixels.size < least_px:
        return
    margin = int(width_px) + 3 if settings.calcium else 2
    smooth = blurred(pixels, taps, margin)
    labels, shapes = segment(
        smooth, settings.min_brightness, least_px, math.exp(-1 / (_GLARE * width_px))
    )
    y_um, x_um = grid.origin_um
    first_y, first_x = (margin - field.to_pixels(grid.origin_um)).round().tolist()
    end_y, end_x = first_y + field.shape[0], first_x + field.shape[1]
    for label, top, left, bottom, right, level, area, y, x, total, perimeter in shapes.tolist():
        box = np.s_[
            int(top) - margin : int(bottom) + margin, int(left) - margin : int(right) + margin
        ]
        window, mask = smooth[box].copy(), labels[box] == int(label)
        corner_um = y_um + (top - 2 * margin) * pixel_um, x_um + (left - 2 * margin) * pixel_um
        blob = Blob(
            Grid((len(mask), mask.shape[1]), corner_um, pixel_um),
            window * mask,
            centre_um=np.array([y_um + (y - margin) * pixel_um, x_um + (x - margin) * pixel_um]),
            area_um2=area * pixel_um**2,
            light=total * pixel_um**2,
            thickness_um=2 * area / perimeter * pixel_um,
            cut=top <= first_y or left <= first_x or bottom >= end_y or right >= end_x,
        )
        blob.rejection = _rejection(blob, settings)
        if blob.rejection is None:
            blob.posture = _posture(blob.grid, window, mask, 0.999 * level)
        if settings.calcium:
            blob.fluorescence = (
                _aperture_sum(window, mask, labels[box] > 0, width_px / 2) * pixel_um**2
            )
        yield blob


def _posture(grid: Grid, window: _Pixels, mask: _Mask, level: float) -> Posture | None:
    line, widths, light, length, stray = trace_midline(window, mask, level, NODES)
    if stray > _MAX_STRAY or not widths[2:-2].all():
        return None
    pixel_um = grid.pixel_um
    return Posture(grid.to_um(line), widths * pixel_um, light * pixel_um**2, length * pixel_um)


def _rejection(blob: Blob, settings: TrackingSettings) -> str | None:
    stroke_um = blob.area_um2 / blob.thickness_um
    if stroke_um < settings.length_um / settings.size_factor:
        return "small"
    if stroke_um > _MAX_TANGLE * settings.length_um:
        return "vast"
    if blob.thickness_um > settings.width_um * settings.size_factor + blob.grid.pixel_um:
        return "thick"
    least = max(_MIN_ELONGATION, _COILED * settings.length_um / settings.width_um)
    return "round" if stroke_um < min(least, 1.5 * _MIN_ELONGATION) * blob.thickness_um else None


def _aperture_sum(window: _Pixels, mask: _Mask, taken: _Mask, reach_px: float) -> float:
    """The outline moves with the brightness, so the aperture reaches well beyond it."""
    distances = ndimage.distance_transform_edt(~mask)
    free = mask | ~taken
    aperture, ring = free & (distances <= reach_px), free & (distances > reach_px)
    background = np.median(window[ring]) if ring.any() else 0.0
    return float((window[aperture] - background).sum())
