"""The bright shapes in one picture, and whether each could be an animal."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from gapless.optics import Grid
from gapless.storage import TiledImage
from gapless.tracking.curves import NODES, Floats, lengths
from gapless.tracking.midline import trace_midline
from gapless.tracking.settings import TrackingSettings

_Pixels = NDArray[np.float32]
_Mask = NDArray[np.bool_]

_TOUCHING = np.ones((3, 3), bool)
_OUTLINE = 0.25  # of a shape's own brightness: low enough to keep dim tips
_MAX_STRAY = 0.05  # of a shape's area may lie off its midline; an egg is about this much
_MIN_ELONGATION = 4.0  # area over squared thickness, which is π for a disc

REJECTIONS = {
    "small": "too short (lower length_um)",
    "thin": "too thin (lower width_um)",
    "thick": "too thick (raise width_um)",
    "round": "too round for a worm",
    "dim": "much dimmer than the rest, like ghosts (lower ghost_share)",
}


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
    """The key in REJECTIONS of why no track may start here."""

    @property
    def brightness(self) -> float:
        return self.light / self.area_um2

    def points_um(self) -> Floats:
        return self.grid.to_um(np.argwhere(self.pixels))


def detect(image: TiledImage, settings: TrackingSettings) -> list[Blob]:
    """Every shape large enough to be a piece of an animal."""
    blobs = [
        blob for grid, pixels in image.patches() for blob in _blobs_in_patch(grid, pixels, settings)
    ]
    bodies = [blob for blob in blobs if blob.rejection is None]
    if bodies:
        # By light, since ghosts may outnumber the animals but hold little of it.
        typical = np.quantile(
            [blob.brightness for blob in bodies],
            0.5,
            weights=np.sqrt([blob.light for blob in bodies]),
            method="inverted_cdf",
        )
        for blob in bodies:
            if blob.brightness < settings.ghost_share * typical:
                blob.rejection = "dim"
    return blobs


def _blobs_in_patch(grid: Grid, pixels: _Pixels, settings: TrackingSettings) -> Iterator[Blob]:
    if not pixels.max() > settings.min_brightness:
        return
    width_px = settings.width_um / grid.pixel_um
    least_px = max(4.0, (width_px / settings.size_factor) ** 2)
    margin = int(width_px) + 3 if settings.calcium else 2
    smooth = np.zeros(np.add(pixels.shape, 2 * margin), np.float32)
    inner = smooth[margin:-margin, margin:-margin]
    # Enough to join a bright cuticle and a grainy gut into one body.
    ndimage.gaussian_filter(pixels, width_px / 10, output=inner, mode="constant", truncate=3)
    for box, lit in _pieces(smooth > settings.min_brightness, least_px):
        values = smooth[box][lit]
        level = max(_OUTLINE * float(values @ values / values.sum()), settings.min_brightness)
        for part, mask in _pieces(lit & (smooth[box] > level), least_px):
            top, left = box[0].start + part[0].start - margin, box[1].start + part[1].start - margin
            height, width = mask.shape[0] + 2 * margin, mask.shape[1] + 2 * margin
            wide = np.zeros((height, width), bool)
            wide[margin:-margin, margin:-margin] = mask
            top_um, left_um = grid.to_um((top - margin, left - margin)).tolist()
            window = smooth[top : top + height, left : left + width].copy()
            place = Grid((height, width), (top_um, left_um), grid.pixel_um)
            yield _measure(place, window, wide, level, settings)


def _pieces(mask: _Mask, least_px: float) -> Iterator[tuple[tuple[slice, slice], _Mask]]:
    labels, count = ndimage.label(mask, _TOUCHING)
    for label, box in enumerate(ndimage.find_objects(labels, count) if count else (), 1):
        if labels[box].size >= least_px:
            piece = labels[box] == label
            if np.count_nonzero(piece) >= least_px:
                yield box, piece


def _measure(
    grid: Grid, window: _Pixels, mask: _Mask, level: float, settings: TrackingSettings
) -> Blob:
    pixel_um, own = grid.pixel_um, window * mask
    rows, columns = np.nonzero(mask)
    edges = np.count_nonzero(mask[1:] != mask[:-1]) + np.count_nonzero(mask[:, 1:] != mask[:, :-1])
    blob = Blob(
        grid,
        own,
        centre_um=grid.to_um((rows.sum() / len(rows), columns.sum() / len(rows))),
        area_um2=len(rows) * pixel_um**2,
        light=float(own.sum()) * pixel_um**2,
        thickness_um=2 * len(rows) / (edges * np.pi / 4) * pixel_um,
    )
    blob.rejection = _rejection(blob, settings)
    if settings.calcium:
        reach_px = settings.width_um / pixel_um / 2
        blob.fluorescence = _aperture_sum(window, mask, level, reach_px) * pixel_um**2
    if blob.rejection is None:
        line, widths, light, stray = trace_midline(window, mask, level, NODES)
        if stray <= _MAX_STRAY and widths[2:-2].min() > 0:
            line_um = grid.to_um(line)
            blob.posture = Posture(
                line_um, widths * pixel_um, light * pixel_um**2, float(lengths(line_um))
            )
    return blob


def _rejection(blob: Blob, settings: TrackingSettings) -> str | None:
    stroke_um = blob.area_um2 / blob.thickness_um
    if stroke_um < settings.length_um / settings.size_factor:
        return "small"
    if blob.thickness_um < settings.width_um / settings.size_factor:
        return "thin"
    if blob.thickness_um > settings.width_um * settings.size_factor + blob.grid.pixel_um:
        return "thick"
    return "round" if stroke_um < _MIN_ELONGATION * blob.thickness_um else None


def _aperture_sum(window: _Pixels, mask: _Mask, level: float, reach_px: float) -> float:
    """The outline moves with the brightness, so the aperture reaches well beyond it."""
    distances = ndimage.distance_transform_edt(~mask)
    free = mask | (window <= level)
    aperture, ring = free & (distances <= reach_px), free & (distances > reach_px)
    background = np.median(window[ring]) if ring.any() else 0.0
    return float((window[aperture] - background).sum())
