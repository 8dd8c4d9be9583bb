"""A model of an animal's body that can be drawn, and fitted to a picture of several.

A body is a chain of Gaussians, one at each node of its midline, and the light of bodies adds:

    picture(r) ≈ Σ_bodies gain · Σ_nodes light_i · G(r − node_i)

The fit takes Gauss-Newton steps on the squared difference, first in a heavily blurred picture.
Springs keep each chain's length, and its bends and place near those that were predicted.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gapless.tracking.curves import NODES, Floats, norm
from gapless.tracking.detection import Blob

# Stiffnesses, relative to the hold that the picture has on an average node.
_STRETCH, _BEND, _STAY, _DAMPING = 2.0, 0.1, 0.01, 0.15
_STAGES = ((0.8, 3), (0.4, 6))  # the blur in body widths, and the steps taken at it

_FIRST = np.diff(np.eye(NODES), axis=0)
_SECOND = np.diff(np.eye(NODES), 2, axis=0)
_BENDING = _SECOND.T @ _SECOND


@dataclass(frozen=True, eq=False)
class Body:
    midline_um: Floats
    light: Floats
    """At each node, in counts × µm²."""
    length_um: float
    width_um: float


@dataclass(frozen=True, eq=False)
class Fit:
    midlines_um: Floats
    gains: Floats
    """Each body's brightness relative to its model's."""
    misfit: float
    """The norm of what the bodies leave unexplained, relative to the picture's."""


class Canvas:
    """Some blobs, blurred, on a grid just fine enough for that blur. Pixels hold light."""

    def __init__(self, blobs: Sequence[Blob], blur_um: float, margin_um: float) -> None:
        low = np.min([blob.grid.origin_um for blob in blobs], axis=0) - margin_um
        high = np.max([blob.grid.to_um(blob.grid.shape) for blob in blobs], axis=0) + margin_um
        self.blur_um = blur_um
        self.axes = [np.arange(low[axis], high[axis], blur_um) for axis in range(2)]
        self.picture = np.zeros([len(axis) for axis in self.axes])
        for blob in blobs:
            down, across = (
                self._bells(axis, origin + blob.grid.pixel_um * np.arange(count), blur_um)[0]
                for axis, (origin, count) in enumerate(
                    zip(blob.grid.origin_um, blob.grid.shape, strict=True)
                )
            )
            self.picture += down.T @ blob.pixels @ across * blob.grid.pixel_um**2

    def spread_um(self, width_um: Floats | float) -> Floats:
        """The σ of a blurred band."""
        return np.asarray(np.sqrt(np.square(width_um) / 12 + self.blur_um**2))

    def draw(self, body: Body) -> Floats:
        spread_um = self.spread_um(body.width_um)
        down, across = (self._bells(k, body.midline_um[:, k], spread_um)[0] for k in range(2))
        return np.asarray(down.T @ (body.light[:, None] * across))

    def pull(self, nodes: Floats, light: Floats, spreads: Floats) -> tuple[Floats, Floats, float]:
        """The residual as each node's Gaussian sees it, its slope there, and its norm."""
        (down, down_slope), (across, across_slope) = (
            self._bells(axis, nodes[..., axis].ravel(), np.repeat(spreads, NODES)[:, None])
            for axis in range(2)
        )
        residual = self.picture - down.T @ (light.reshape(-1, 1) * across)
        rows = down @ residual
        slopes = ((down_slope @ residual) * across).sum(axis=1), (rows * across_slope).sum(axis=1)
        return (
            (rows * across).sum(axis=1).reshape(light.shape),
            np.stack(slopes, axis=-1).reshape(nodes.shape),
            float(np.linalg.norm(residual)),
        )

    def _bells(self, axis: int, centres: Floats, spread: Floats | float) -> tuple[Floats, Floats]:
        """Gaussians of sum 1 along an axis, and their derivatives by their centres."""
        offsets = (self.axes[axis] - centres[:, None]) / spread
        # The floor keeps denormal numbers, which are slow, out of the products.
        bells = np.exp(np.maximum(-0.5 * offsets**2, -50)) * (self.blur_um / spread / 2.5066283)
        return bells, bells * (offsets / spread)


def fit_bodies(bodies: Sequence[Body], blobs: Sequence[Blob], width_um: float) -> Fit:
    """Move and bend predicted bodies until together they look like the blobs."""
    predicted = np.stack([body.midline_um for body in bodies])
    light = np.stack([body.light for body in bodies])
    spacing = np.array([body.length_um for body in bodies]) / (NODES - 1)
    widths = np.array([body.width_um for body in bodies])
    common = sum(blob.light for blob in blobs) / light.sum()
    nodes, gains = predicted.copy(), np.full(len(bodies), common)
    for stage, (blur, steps) in enumerate(_STAGES):
        canvas = Canvas(blobs, max(blur * width_um, spacing.max() / 2), 2 * width_um)
        spreads = canvas.spread_um(widths)
        for _ in range(steps):
            lit = light * gains[:, None]
            seen, slopes, residual = canvas.pull(nodes, lit, spreads)
            overlaps, curvature = _self_overlap(nodes, lit, spreads, canvas.blur_um)
            step = _step(nodes, predicted, spacing, lit[..., None] * slopes, curvature)
            nodes += step * np.minimum(1, spreads[:, None] / (norm(step) + 1e-9))[..., None]
            if stage:
                # Short of the full step, since bodies that overlap all answer the same residual.
                change = 0.8 * (lit * seen).sum(axis=1) / overlaps
                gains = np.maximum(gains * (1 + change), 0.05 * common)
    return Fit(nodes, gains, residual / float(np.linalg.norm(canvas.picture)))


def _self_overlap(
    nodes: Floats, light: Floats, spreads: Floats, pixel_um: float
) -> tuple[Floats, Floats]:
    """Each drawn body's squared norm, and its JᵀJ for the nodes' coordinates, in closed form."""
    variance = 2 * spreads[:, None, None] ** 2
    offsets = (nodes[:, :, None] - nodes[:, None]) / np.sqrt(variance)[..., None]
    overlap = np.exp(np.maximum(-0.5 * (offsets[..., 0] ** 2 + offsets[..., 1] ** 2), -50))
    overlap *= light[:, :, None] * light[:, None] * (pixel_um**2 / (2 * np.pi * variance))
    blocks = np.eye(2) - offsets[..., None] * offsets[..., None, :]
    blocks *= (overlap / variance)[..., None, None]
    return overlap.sum(axis=(1, 2)), blocks.swapaxes(2, 3).reshape(-1, 2 * NODES, 2 * NODES)


_RESTRAINT = np.kron(_BEND * _BENDING + (_STAY + _DAMPING) * np.eye(NODES), np.eye(2))


def _step(
    nodes: Floats, predicted: Floats, spacing: Floats, force: Floats, curvature: Floats
) -> Floats:
    count = len(nodes)
    hold = np.trace(curvature, axis1=1, axis2=2)[:, None, None] / (2 * NODES)
    links = np.diff(nodes, axis=1)
    sizes = np.maximum(norm(links), 1e-9)
    stretching = (_FIRST[..., None] * (links / sizes[..., None])[:, :, None]).reshape(
        count, NODES - 1, -1
    )
    force = force / hold - _BEND * _BENDING @ (nodes - predicted / 2) - _STAY * (nodes - predicted)
    transposed = _STRETCH * stretching.swapaxes(1, 2)
    right = force.reshape(count, -1, 1) - transposed @ (sizes - spacing[:, None])[..., None]
    left = curvature / hold + transposed @ stretching + _RESTRAINT
    return np.asarray(np.linalg.solve(left, right).reshape(nodes.shape))
