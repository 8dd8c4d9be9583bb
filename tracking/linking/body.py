"""A model of an animal's body that can be drawn, and fitted to an image of several."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.optimize import nnls

from gapless.tracking.curves import NODES, Floats
from gapless.tracking.detection.detection import Blob
from gapless.tracking.linking.chains import draw_chain, draw_pixels, settle_chains
from gapless.tracking.settings import TrackingSettings

_BLURS = (1.2, 0.7, 0.4)  # in body widths
# Against bending from node to node. A pharynx's nodes lie six times closer, and a limp model of one
# winds from its own bulb to a neighbour's.
_WORM_STIFFNESS, _PHARYNX_STIFFNESS = 0.1, 30.0
_AROUND = np.argwhere(np.ones((3, 3))) * 2 - 2  # in pixels of the finest canvas


@dataclass(frozen=True, eq=False)
class Body:
    midline_um: Floats
    light: Floats
    """At each node, in counts × µm²."""
    length_um: float
    widths_um: Floats

    @property
    def width_um(self) -> float:
        return float(self.widths_um[NODES // 2])


@dataclass(frozen=True, eq=False)
class Fit:
    midlines_um: Floats
    gains: Floats
    """Each body's brightness relative to its model's."""
    misfit: float
    """The norm of what the bodies leave unexplained, relative to the image's."""
    own_misfits: Floats
    """The same along each body, where a bright neighbour that fits well cannot hide it."""
    lacking: Floats
    """At each node, the share of the light there that the bodies leave unexplained."""


class Canvas:
    """Some blobs, blurred, on a grid whose pixels are as large as that blur and hold light."""

    def __init__(self, blobs: Sequence[Blob], blur_um: float) -> None:
        margin_um = 4 * blur_um
        self.blur_um = blur_um
        self.origin_um = np.min([blob.grid.origin_um for blob in blobs], axis=0) - margin_um
        end_um = np.max([blob.grid.to_um(blob.grid.shape) for blob in blobs], axis=0) + margin_um
        self.image = np.zeros(self.to_pixels(end_um).astype(int))
        for blob in blobs:
            first, pixel_um = self.to_pixels(np.array(blob.grid.origin_um)), blob.grid.pixel_um
            draw_pixels(self.image, blob.pixels, first, pixel_um / blur_um, pixel_um**2)

    def to_pixels(self, points_um: Floats) -> Floats:
        return np.ascontiguousarray((points_um - self.origin_um) / self.blur_um)

    def to_um(self, points: Floats) -> Floats:
        return np.asarray(points * self.blur_um + self.origin_um)

    def spread(self, body: Body) -> Floats:
        """The σ across a blurred body at each node, in pixels."""
        return np.sqrt(1 + (body.widths_um / self.blur_um) ** 2 / 12)

    def draw(self, body: Body) -> Floats:
        image, light = np.zeros_like(self.image), np.ascontiguousarray(body.light)
        draw_chain(image, self.to_pixels(body.midline_um), light, self.spread(body), 1.0)
        return image


def fit_bodies(bodies: Sequence[Body], blobs: Sequence[Blob], settings: TrackingSettings) -> Fit:
    """Move and bend predicted bodies until the sum of their light looks like the blobs.

    A heavily blurred image comes first, since it draws bodies in from further away.
    """
    predicted_um = midlines_um = np.array([body.midline_um for body in bodies])
    light = np.array([body.light for body in bodies])
    spacings_um = np.array([body.length_um for body in bodies]) / (NODES - 1)
    common = sum(blob.light for blob in blobs) / light.sum()
    gains = np.full(len(bodies), common)
    canvases = [
        Canvas(blobs, max(blur * settings.width_um, spacings_um.max() / 2)) for blur in _BLURS
    ]
    if settings.calcium:  # or a body would move to explain its neighbour's pump
        drawn = np.array([canvases[-1].draw(body).ravel() for body in bodies])
        gains = np.maximum(nnls(drawn.T, canvases[-1].image.ravel())[0], 0.4 * common)
    stiffness = _PHARYNX_STIFFNESS if settings.calcium else _WORM_STIFFNESS
    for canvas in canvases:
        nodes, predicted = canvas.to_pixels(midlines_um), canvas.to_pixels(predicted_um)
        spreads = np.array([canvas.spread(body) for body in bodies])
        spacings, residual = spacings_um / canvas.blur_um, canvas.image.copy()
        for k in range(len(bodies)):
            draw_chain(residual, nodes[k], light[k], spreads[k], -gains[k])
        chains = residual, nodes, predicted, light, gains, spacings, spreads, stiffness
        # A free gain lets one body take another's light, so gains are freed late.
        least_gain = 0.05 * common if canvas is canvases[-1] else 0.0
        settle_chains(*chains, least_gain if settings.calcium else 0.0, least_gain)
        midlines_um = canvas.to_um(nodes)
    misfit = float(np.linalg.norm(residual) / np.linalg.norm(canvas.image))
    return Fit(midlines_um, gains, misfit, *_along_bodies(canvas.image, residual, nodes))


def _along_bodies(image: Floats, residual: Floats, nodes: Floats) -> tuple[Floats, Floats]:
    """Each node is judged with the pixels round it, against the light found or expected there."""
    pixels = np.rint(nodes).astype(int)[:, :, None] + _AROUND
    at = tuple(np.moveaxis(np.clip(pixels, 0, np.array(image.shape) - 1), -1, 0))
    left, light = residual[at], np.maximum(image, image - residual)[at]
    power = (light**2).sum(axis=2) + 1e-9
    return np.sqrt(((left**2).sum(axis=2) / power).mean(axis=1)), (left * light).sum(axis=2) / power
