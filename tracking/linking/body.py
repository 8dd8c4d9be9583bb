"""A model of an animal's body that can be drawn, and fitted to an image of several."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import ndimage
from scipy.optimize import nnls

from gapless.tracking.anatomy import Anatomy
from gapless.tracking.curves import NODES, Floats
from gapless.tracking.detection.detection import Blob
from gapless.tracking.linking.chains import draw_chain, draw_pixels, settle_chains

NEW = -1
"""In place of the number of a model that has none yet."""
_BLURS = (1.2, 0.7, 0.4)  # in body widths
_AROUND = np.argwhere(np.ones((3, 3))) * 2 - 2  # in pixels of the finest picture
_GUESSES_STIFFNESS = 1.0
_FAINTEST = 0.05  # of the brightest light in a shape


@dataclass(frozen=True, eq=False)
class Body:
    midline_um: Floats
    light: Floats
    """At each node, in counts × µm²."""
    length_um: float
    widths_um: Floats
    model: int = NEW
    measured: bool = False
    """Whether its looks were read from the animal alone, and are no guess."""
    credit: float = 0.0
    """From 0 to 1: how surely it is an animal of its own."""

    @cached_property
    def width_um(self) -> float:
        return float(np.sort(self.widths_um)[2 * NODES // 3])


class Blurred:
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

    @cached_property
    def ridge(self) -> Floats:
        """The height of the nearest body, by which a dim one counts as much as a bright one."""
        highest = ndimage.maximum_filter(self.image, 5)
        return np.asarray(np.maximum(highest, _FAINTEST * self.image.max()))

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


@dataclass(frozen=True, eq=False)
class BodyFit:
    bodies: list[Body]
    gains: Floats
    """Each body's brightness relative to its model's."""
    picture: Blurred
    residual: Floats

    @cached_property
    def misfit(self) -> float:
        """The norm of what the bodies leave unexplained, relative to the image's."""
        return float(np.linalg.norm(self.residual) / np.linalg.norm(self.picture.image))

    @cached_property
    def unexplained_um(self) -> float:
        """The same, as the length of body that would hold it."""
        picture = self.picture
        heights = self.residual / np.maximum(picture.ridge, picture.image - self.residual)
        return float((heights**2).sum() * picture.blur_um / 2.4)  # a ridge's squares, across it

    @cached_property
    def _round_nodes(self) -> tuple[Floats, Floats]:
        """The residual round each node, and the light that is found or expected there."""
        nodes = self.picture.to_pixels(np.array([body.midline_um for body in self.bodies]))
        pixels = np.rint(nodes).astype(int)[:, :, None] + _AROUND
        at = tuple(np.moveaxis(np.clip(pixels, 0, np.array(self.residual.shape) - 1), -1, 0))
        left, found = self.residual[at], self.picture.image[at]
        light = np.maximum(found, found - left)
        scale = np.sqrt((light**2).sum(axis=2, keepdims=True)) + 1e-9
        return left / scale, light / scale

    @cached_property
    def own_misfits(self) -> Floats:
        """The misfit along each body, where a bright neighbour that fits well cannot hide it."""
        return np.asarray(np.sqrt((self._round_nodes[0] ** 2).sum(axis=2).mean(axis=1)))

    @property
    def lacking(self) -> Floats:
        """At each node, the share of the light there that the bodies leave unexplained."""
        return np.asarray(np.prod(self._round_nodes, axis=0).sum(axis=2))


class Tangle:
    """Blobs to which bodies are fitted."""

    def __init__(self, blobs: Sequence[Blob], width_um: float, anatomy: Anatomy) -> None:
        self._blobs, self._width_um, self._anatomy = blobs, width_um, anatomy
        self._pictures: dict[float, Blurred] = {}

    def picture(self, blur: float = _BLURS[-1]) -> Blurred:
        if blur not in self._pictures:
            self._pictures[blur] = Blurred(self._blobs, blur * self._width_um)
        return self._pictures[blur]

    def fit(self, bodies: Sequence[Body], astray_um: float = np.inf) -> BodyFit:
        """Move and bend bodies until the sum of their light looks like the blobs.

        Heavier blurs come first, as far as the bodies may be astray, since they draw them in.
        """
        finest, anatomy = self.picture(), self._anatomy
        if not bodies:
            return BodyFit([], np.empty(0), finest, finest.image)
        predicted_um = midlines_um = np.array([body.midline_um for body in bodies])
        light = np.array([body.light for body in bodies])
        spacings_um = np.array([body.length_um for body in bodies]) / (NODES - 1)
        common = min(finest.image.sum() / light.sum(), np.inf if anatomy.steady else 2.0)
        gains = np.full(len(bodies), common)
        if not anatomy.steady:  # or a body would move to explain its neighbour's pump
            drawn = np.array([finest.draw(body).ravel() for body in bodies])
            gains = np.maximum(nnls(drawn.T, finest.image.ravel())[0], 0.4 * common)
        # A guess's looks fit nowhere exactly, and a limp one would crumple to make up for that.
        stiffness = max(
            anatomy.stiffness, _GUESSES_STIFFNESS * (not all(b.measured for b in bodies))
        )
        blurs = [blur for blur in _BLURS[:-1] if blur * self._width_um < 4 * astray_um]
        for picture in (*map(self.picture, blurs), finest):
            nodes, predicted = picture.to_pixels(midlines_um), picture.to_pixels(predicted_um)
            spreads = np.array([picture.spread(body) for body in bodies])
            spacings, residual = spacings_um / picture.blur_um, picture.image.copy()
            for k in range(len(bodies)):
                draw_chain(residual, nodes[k], light[k], spreads[k], -gains[k])
            chains = residual, nodes, predicted, light, gains, spacings, spreads, stiffness
            # A free gain lets one body take another's light, so gains are freed late.
            least_gain = 0.05 * common if picture is finest else 0.0
            settle_chains(*chains, 0.0 if anatomy.steady else least_gain, least_gain)
            midlines_um = picture.to_um(nodes)
        moved = [replace(b, midline_um=m) for b, m in zip(bodies, midlines_um, strict=True)]
        return BodyFit(moved, gains, finest, residual)
