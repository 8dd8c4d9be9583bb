"""Chains of Gaussians: drawing them, and fitting them to an image. Lengths are in pixels.

    image(r) ≈ Σ_chains gain · Σ_nodes light_i · G(r − node_i)

The fit takes Gauss-Newton steps on the squared difference, one chain at a time. Springs keep
each chain's length, and its bends and place near those that were predicted.
"""

import math

import numpy as np
from numpy.typing import NDArray

from gapless.jit import kernel
from gapless.tracking.curves import Floats

# Stiffnesses, relative to the hold that the image has on an average node; so is that of bending.
_STRETCH, _STAY = 1.0, 0.002
_DAMPING = 0.05
_MOST_STEPS, _STILL = 10, 0.03  # until no node moves by more pixels than this
_REACH = 3.5  # σ, beyond which a Gaussian is left out


@kernel
def draw_chain(image: Floats, nodes: Floats, light: Floats, spreads: Floats, gain: float) -> None:
    """Add a chain to an image."""
    down, across = np.empty(image.shape[0]), np.empty(image.shape[1])
    for node in range(len(nodes)):
        spread = spreads[node]
        top, bottom = _bell(nodes[node, 0], spread, down)
        left, right = _bell(nodes[node, 1], spread, across)
        for y in range(top, bottom):
            height = gain * light[node] * down[y]
            for x in range(left, right):
                image[np.uint64(y), np.uint64(x)] += height * across[np.uint64(x)]


@kernel
def draw_pixels(
    image: Floats, pixels: NDArray[np.float32], first: Floats, step: float, gain: float
) -> None:
    """Add a Gaussian of σ 1 for each of some finer pixels, which lie `step` apart from `first`."""
    bell = np.empty(max(image.shape))
    narrowed = np.zeros((image.shape[1], pixels.shape[0]))
    for x in range(pixels.shape[1]):
        start, stop = _bell(first[1] + step * x, 1.0, bell[: image.shape[1]])
        for y in range(pixels.shape[0]):
            if pixels[y, x]:
                for column in range(start, stop):
                    narrowed[column, y] += gain * pixels[y, x] * bell[column]
    for y in range(pixels.shape[0]):
        start, stop = _bell(first[0] + step * y, 1.0, bell[: image.shape[0]])
        for column in range(image.shape[1]):
            if narrowed[column, y]:
                for row in range(start, stop):
                    image[row, column] += narrowed[column, y] * bell[row]


@kernel
def settle_chains(
    residual: Floats,
    nodes: Floats,
    predicted: Floats,
    light: Floats,
    gains: Floats,
    spacings: Floats,
    spreads: Floats,
    stiffness: float,
    least_gain: float,
    last_least_gain: float,
) -> None:
    """Take steps until the chains lie still, and then one more with `last_least_gain`."""
    chains = residual, nodes, predicted, light, gains, spacings, spreads, stiffness
    for _ in range(_MOST_STEPS - 1):
        if _improve(*chains, least_gain) < _STILL:
            break
    _improve(*chains, last_least_gain)


@kernel
def _improve(
    residual: Floats,
    nodes: Floats,
    predicted: Floats,
    light: Floats,
    gains: Floats,
    spacings: Floats,
    spreads: Floats,
    stiffness: float,
    least_gain: float,
) -> float:
    """One step for each chain, and for its gain unless `least_gain` is 0. Gives the largest move.

    `residual`, the image less the chains, is kept up to date.
    """
    size, moved = 2 * nodes.shape[1], 0.0
    for k in range(len(nodes)):
        left, right = np.zeros((size, size)), np.zeros(size)
        seen = _pull(residual, nodes[k], light[k], spreads[k], right)
        square = _self_overlap(nodes[k], light[k], spreads[k], left)
        hold = 1e-30
        for i in range(size):
            hold += left[i, i] / size
            right[i] /= gains[k]
        _add_springs(nodes[k], predicted[k], spacings[k], stiffness, hold, left, right)
        _solve(left, right)
        draw_chain(residual, nodes[k], light[k], spreads[k], gains[k])
        for node in range(nodes.shape[1]):
            dy, dx = right[2 * node], right[2 * node + 1]
            scale = min(1.0, spreads[k, node] / (math.hypot(dy, dx) + 1e-9))
            nodes[k, node, 0] += scale * dy
            nodes[k, node, 1] += scale * dx
            moved = max(moved, scale * abs(dy), scale * abs(dx))
        if least_gain:
            gains[k] = max(gains[k] + seen / (square + 1e-30), least_gain)
        draw_chain(residual, nodes[k], light[k], spreads[k], -gains[k])
    return moved


@kernel
def _bell(centre: float, spread: float, values: Floats) -> tuple[int, int]:
    """Write a Gaussian of sum 1 into `values`, and return the range that it fills."""
    start = max(int(centre - _REACH * spread) + 1, 0)
    stop = min(int(centre + _REACH * spread) + 1, len(values))
    # Neighbouring values have a ratio that itself changes by a constant factor.
    rate, first = -0.5 / spread**2, start - centre
    value = math.exp(rate * first**2) / (2.5066283 * spread)
    ratio, factor = math.exp(rate * (2 * first + 1)), math.exp(2 * rate)
    for k in range(start, stop):
        values[k], value, ratio = value, value * ratio, ratio * factor
    return start, stop


@kernel
def _pull(residual: Floats, nodes: Floats, light: Floats, spreads: Floats, force: Floats) -> float:
    """Add Jᵀ·residual to `force`, and return the product of the chain with the residual."""
    down, across = np.empty(residual.shape[0]), np.empty(residual.shape[1])
    seen = 0.0
    for node in range(len(nodes)):
        spread = spreads[node]
        top, bottom = _bell(nodes[node, 0], spread, down)
        left, right = _bell(nodes[node, 1], spread, across)
        for y in range(top, bottom):
            total = moment = 0.0
            for x in range(left, right):
                part = residual[np.uint64(y), np.uint64(x)] * across[np.uint64(x)]
                total, moment = total + part, moment + part * (x - nodes[node, 1])
            height = light[node] * down[y]
            seen += height * total
            force[2 * node] += height * total * (y - nodes[node, 0]) / spread**2
            force[2 * node + 1] += height * moment / spread**2
    return seen


@kernel
def _self_overlap(nodes: Floats, light: Floats, spreads: Floats, matrix: Floats) -> float:
    """Write JᵀJ, which has a closed form, and return the drawn chain's squared norm."""
    square = 0.0
    for i in range(len(nodes)):
        for j in range(len(nodes)):
            dy, dx = nodes[i, 0] - nodes[j, 0], nodes[i, 1] - nodes[j, 1]
            variance = spreads[i] ** 2 + spreads[j] ** 2
            exponent = (dy * dy + dx * dx) / (2 * variance)
            if exponent < 12:
                overlap = light[i] * light[j] * math.exp(-exponent) / (2 * math.pi * variance)
                square += overlap
                matrix[2 * i, 2 * j] = overlap * (variance - dy * dy) / variance**2
                matrix[2 * i + 1, 2 * j + 1] = overlap * (variance - dx * dx) / variance**2
                matrix[2 * i + 1, 2 * j] = -overlap * dy * dx / variance**2
                matrix[2 * i, 2 * j + 1] = matrix[2 * i + 1, 2 * j]
    return square


@kernel
def _add_springs(
    nodes: Floats,
    predicted: Floats,
    spacing: float,
    stiffness: float,
    hold: float,
    left: Floats,
    right: Floats,
) -> None:
    now, then = nodes.ravel(), predicted.ravel()
    for i in range(len(now)):
        left[i, i] += hold * _STAY + _DAMPING * (left[i, i] + _DAMPING * hold)
        right[i] -= hold * _STAY * (now[i] - then[i])
    for i in range(0, len(now) - 2, 2):
        dy, dx = now[i + 2] - now[i], now[i + 3] - now[i + 1]
        size = max(math.hypot(dy, dx), 1e-9)
        slopes = (-dy / size, -dx / size, dy / size, dx / size)
        for a in range(4):
            right[i + a] -= hold * _STRETCH * slopes[a] * (size - spacing)
            for b in range(4):
                left[i + a, i + b] += hold * _STRETCH * slopes[a] * slopes[b]
    weights = (1.0, -2.0, 1.0)
    for i in range(len(now) - 4):
        bend = 0.0
        for a in range(3):  # halfway between straight and as predicted, so that kinks fade
            bend += weights[a] * (now[i + 2 * a] - then[i + 2 * a] / 2)
        for a in range(3):
            right[i + 2 * a] -= hold * stiffness * weights[a] * bend
            for b in range(3):
                left[i + 2 * a, i + 2 * b] += hold * stiffness * weights[a] * weights[b]


@kernel
def _solve(matrix: Floats, vector: Floats) -> None:
    """Solve a positive definite system in place; numba takes seconds to compile LAPACK's."""
    size = len(vector)
    for i in range(size):
        for j in range(i + 1, size):
            if matrix[i, j]:
                factor = matrix[i, j] / matrix[i, i]
                vector[j] -= factor * vector[i]
                target, source = matrix[j, j:], matrix[i, j:]
                for k in range(len(target)):
                    target[k] -= factor * source[k]
    for i in range(size - 1, -1, -1):
        for k in range(i + 1, size):
            vector[i] -= matrix[i, k] * vector[k]
        vector[i] /= matrix[i, i]
