"""The midline of one body, from its image. Everything here is in pixels.

The two points farthest apart inside the body are its tips. Slices at equal distances between
them give a first line, which is then centred between the edges and drawn out to the tips.
"""

import math

import numpy as np
from numpy.typing import NDArray

from gapless.jit import kernel
from gapless.tracking.curves import Floats

_Pixels = NDArray[np.float32]


@kernel
def distances_inside(mask: NDArray[np.bool_], start: int) -> Floats:
    """The length of the shortest way from a flat index to each pixel, -1 where there is none.

    The mask's border must be empty.
    """
    width, inside = mask.shape[1], mask.ravel()
    distances = np.full(inside.size, -1.0)
    steps = np.array([-1, 1, -width, width, -width - 1, 1 - width, width - 1, width + 1])
    queue, waiting = np.empty(inside.size + 1, np.int32), np.zeros(inside.size, np.bool_)
    distances[start], queue[0] = 0.0, start
    taken, added = 0, 1
    while taken != added:  # the queue is a ring
        here = np.uint64(queue[taken])
        waiting[here], taken = False, taken + 1 if taken < inside.size else 0
        so_far = distances[here]
        for k in range(8):
            there, way = np.uint64(np.int64(here) + steps[k]), so_far + (1.0 if k < 4 else 1.4142)
            if inside[there] and not 0 <= distances[there] <= way + 1e-6:
                distances[there] = way
                if not waiting[there]:
                    queue[added], waiting[there] = there, True
                    added = added + 1 if added < inside.size else 0
    return distances


@kernel
def trace_midline(
    pixels: _Pixels, mask: NDArray[np.bool_], level: float, nodes: int
) -> tuple[Floats, Floats, Floats, float, float]:
    """The midline, each node's width and light, the length, and the share of the mask off the line.

    The mask is one connected piece of `pixels` above `level`, with an empty border.
    """
    ys, xs = np.nonzero(mask)
    line, places = _slice_centres(mask, ys, xs, 2 * nodes - 1)
    for _ in range(2):
        _centre(pixels, line, level)
        _smooth(line)
    for end in range(0, len(line), len(line) - 1):
        _draw_out(pixels, line, end, abs(end - 1), level)
    midline = _evenly(line, nodes)
    widths = _centre(pixels, midline.copy(), level)
    light = np.zeros(nodes)
    stray = 0
    for k in range(len(ys)):
        node, distance = _nearest(midline, ys[k], xs[k], int(places[k] * (nodes - 1) + 0.5))
        light[node] += pixels[ys[k], xs[k]]
        stray += distance > 0.75 * widths[min(max(node, 1), nodes - 2)] + 1.5
    length = 0.0
    for k in range(1, nodes):
        length += math.hypot(midline[k, 0] - midline[k - 1, 0], midline[k, 1] - midline[k - 1, 1])
    return midline, widths, light, length, stray / len(ys)


def widths_along(pixels: _Pixels, line: Floats) -> Floats:
    """The widths at half height across a line that lies roughly on a body."""
    line = np.array(line, np.float64, order="C")
    _centre(pixels, line, 0.0)
    return _centre(pixels, line, 0.0)


@kernel
def _slice_centres(
    mask: NDArray[np.bool_], ys: NDArray[np.intp], xs: NDArray[np.intp], most: int
) -> tuple[Floats, Floats]:
    """Also gives each pixel's place between the tips, from 0 to 1."""
    inside = ys * mask.shape[1] + xs
    first = inside[distances_inside(mask, inside[0])[inside].argmax()]
    from_first = distances_inside(mask, first)[inside]
    from_last = distances_inside(mask, inside[from_first.argmax()])[inside]
    span = max(from_first.max(), 1.0)
    count = max(3, min(most, int(span / 2)))
    centres, weights, places = np.zeros((count, 2)), np.full(count, 1e-9), np.empty(len(ys))
    for k in range(len(ys)):
        places[k] = min(max((from_first[k] - from_last[k] + span) / (2 * span), 0.0), 1.0)
        low = min(int(places[k] * (count - 1)), count - 2)
        for node in range(low, low + 2):
            weight = 1 - abs(places[k] * (count - 1) - node)
            centres[node, 0] += weight * ys[k]
            centres[node, 1] += weight * xs[k]
            weights[node] += weight
    for node in range(count):
        centres[node, 0] /= weights[node]
        centres[node, 1] /= weights[node]
    return centres, places


@kernel
def value_at(pixels: _Pixels | Floats, y: float, x: float) -> float:
    if not (0 <= y < pixels.shape[0] - 1 and 0 <= x < pixels.shape[1] - 1):
        return 0.0
    row, column = int(y), int(x)
    down, right = y - row, x - column
    upper = pixels[row, column] * (1 - right) + pixels[row, column + 1] * right
    lower = pixels[row + 1, column] * (1 - right) + pixels[row + 1, column + 1] * right
    return float(upper * (1 - down) + lower * down)


@kernel
def _reach(pixels: _Pixels, y: float, x: float, dy: float, dx: float, level: float) -> float:
    """How far the image stays above `level` from a point along a unit vector."""
    distance, here = 0.0, value_at(pixels, y, x)
    while here > level and distance < pixels.shape[0] + pixels.shape[1]:
        ahead = value_at(pixels, y + (distance + 0.5) * dy, x + (distance + 0.5) * dx)
        distance += 0.5 if ahead > level else 0.5 * (here - level) / (here - ahead)
        here = ahead
    return distance


@kernel
def _centre(pixels: _Pixels, line: Floats, level: float) -> Floats:
    """Move the inner points midway between the edges, and return the widths at half height."""
    widths, old = np.zeros(len(line)), line.copy()
    for k in range(1, len(line) - 1):
        y, x = old[k, 0], old[k, 1]
        dy, dx = old[k + 1, 1] - old[k - 1, 1], old[k - 1, 0] - old[k + 1, 0]
        size = max(math.hypot(dy, dx), 1e-9)
        dy, dx = dy / size, dx / size
        edge = max(level, value_at(pixels, y, x) / 2)
        left, right = _reach(pixels, y, x, dy, dx, edge), _reach(pixels, y, x, -dy, -dx, edge)
        widths[k] = left + right
        # A ray that runs on along a bend or a neighbour must not drag the point far.
        shift = min(max((left - right) / 2, -right / 2), left / 2)
        limit = min(left, right) + 0.5
        shift = min(max(shift, -limit), limit)
        line[k, 0], line[k, 1] = y + shift * dy, x + shift * dx
    return widths


@kernel
def _smooth(line: Floats) -> None:
    old = line.copy()
    for k in range(1, len(line) - 1):
        for axis in range(2):
            line[k, axis] = (old[k - 1, axis] + 2 * old[k, axis] + old[k + 1, axis]) / 4


@kernel
def _draw_out(pixels: _Pixels, line: Floats, end: int, inner: int, level: float) -> None:
    dy, dx = line[end, 0] - line[inner, 0], line[end, 1] - line[inner, 1]
    size = max(math.hypot(dy, dx), 1e-9)
    reach = min(_reach(pixels, line[end, 0], line[end, 1], dy / size, dx / size, level), 2 * size)
    line[end, 0] += dy / size * reach
    line[end, 1] += dx / size * reach


@kernel
def _evenly(line: Floats, nodes: int) -> Floats:
    along = np.zeros(len(line))
    for k in range(1, len(line)):
        step = math.hypot(line[k, 0] - line[k - 1, 0], line[k, 1] - line[k - 1, 1])
        along[k] = along[k - 1] + max(step, 1e-9)
    even, k = np.zeros((nodes, 2)), 0
    for node in range(nodes):
        wanted = along[-1] * node / (nodes - 1)
        while k < len(line) - 2 and along[k + 1] < wanted:
            k += 1
        share = (wanted - along[k]) / (along[k + 1] - along[k])
        for axis in range(2):
            even[node, axis] = line[k, axis] * (1 - share) + line[k + 1, axis] * share
    return even


@kernel
def _nearest(line: Floats, y: int, x: int, about: int) -> tuple[int, float]:
    """The nearest node round a given one, and the distance from the line there."""
    best, least = 0, 1e30
    for k in range(max(about - 2, 0), min(about + 3, len(line))):
        square = (line[k, 0] - y) ** 2 + (line[k, 1] - x) ** 2
        if square < least:
            best, least = k, square
    for k in range(max(best - 1, 0), min(best + 1, len(line) - 1)):
        dy, dx = line[k + 1, 0] - line[k, 0], line[k + 1, 1] - line[k, 1]
        oy, ox = y - line[k, 0], x - line[k, 1]
        share = min(max((oy * dy + ox * dx) / max(dy * dy + dx * dx, 1e-9), 0.0), 1.0)
        least = min(least, (oy - share * dy) ** 2 + (ox - share * dx) ** 2)
    return best, math.sqrt(least)
