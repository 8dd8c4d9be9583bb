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
    queue, waiting = np.empty(inside.size, np.int64), np.zeros(inside.size, np.bool_)
    distances[start], queue[0] = 0.0, start
    taken, added = 0, 1
    while taken < added:
        here = queue[taken % inside.size]
        waiting[here] = False
        taken += 1
        for dy in range(-1, 2):
            for dx in range(-1, 2):
                there = here + dy * width + dx
                way = distances[here] + (1.4142 if dy and dx else 1.0)
                if inside[there] and not 0 <= distances[there] <= way + 1e-6:
                    distances[there] = way
                    if not waiting[there]:
                        queue[added % inside.size], waiting[there] = there, True
                        added += 1
    return distances


@kernel
def trace_midline(
    pixels: _Pixels, mask: NDArray[np.bool_], level: float, nodes: int
) -> tuple[Floats, Floats, Floats, float, float]:
    """The midline, each node's width and light, the length, and the share of the mask off the line.

    The mask is one connected piece of `pixels` above `level`, with an empty border.
    """
    line = _slice_centres(mask, 2 * nodes - 1)
    for _ in range(2):
        _centre(pixels, line, level)
        _smooth(line)
    for end in range(0, len(line), len(line) - 1):
        _draw_out(pixels, line, end, abs(end - 1), level)
    midline = _evenly(line, nodes)
    widths = _centre(pixels, midline.copy(), level)
    light = np.zeros(nodes)
    stray = total = 0
    for y in range(mask.shape[0]):
        for x in range(mask.shape[1]):
            if mask[y, x]:
                node, distance = _nearest(midline, y, x)
                light[node] += pixels[y, x]
                total += 1
                stray += distance > 0.75 * widths[min(max(node, 1), nodes - 2)] + 1.5
    length = 0.0
    for k in range(1, nodes):
        length += math.hypot(midline[k, 0] - midline[k - 1, 0], midline[k, 1] - midline[k - 1, 1])
    return midline, widths, light, length, stray / total


def widths_along(pixels: _Pixels, line: Floats) -> Floats:
    """The widths at half height across a line that lies roughly on a body."""
    line = np.array(line, np.float64, order="C")
    _centre(pixels, line, 0.0)
    return _centre(pixels, line, 0.0)


@kernel
def _slice_centres(mask: NDArray[np.bool_], most: int) -> Floats:
    start = 0
    while not mask.flat[start]:
        start += 1
    from_first = distances_inside(mask, _farthest(distances_inside(mask, start)))
    last = _farthest(from_first)
    from_last, span = distances_inside(mask, last), max(from_first[last], 1.0)
    count = max(3, min(most, int(span / 2)))
    centres, weights = np.zeros((count, 2)), np.full(count, 1e-9)
    for index in range(mask.size):
        if from_first[index] >= 0:
            place = (from_first[index] - from_last[index] + span) / (2 * span) * (count - 1)
            low = min(max(int(place), 0), count - 2)
            for node in range(low, low + 2):
                weight = max(1 - abs(place - node), 0.0)
                centres[node, 0] += weight * (index // mask.shape[1])
                centres[node, 1] += weight * (index % mask.shape[1])
                weights[node] += weight
    for node in range(count):
        centres[node, 0] /= weights[node]
        centres[node, 1] /= weights[node]
    return centres


@kernel
def _farthest(distances: Floats) -> int:
    best = 0
    for index in range(len(distances)):
        if distances[index] > distances[best]:
            best = index
    return best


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
def _nearest(line: Floats, y: int, x: int) -> tuple[int, float]:
    """The nearest node, and the distance from the line there."""
    best, least = 0, 1e30
    for k in range(len(line)):
        square = (line[k, 0] - y) ** 2 + (line[k, 1] - x) ** 2
        if square < least:
            best, least = k, square
    for k in range(max(best - 1, 0), min(best + 1, len(line) - 1)):
        dy, dx = line[k + 1, 0] - line[k, 0], line[k + 1, 1] - line[k, 1]
        oy, ox = y - line[k, 0], x - line[k, 1]
        share = min(max((oy * dy + ox * dx) / max(dy * dy + dx * dx, 1e-9), 0.0), 1.0)
        least = min(least, (oy - share * dy) ** 2 + (ox - share * dx) ** 2)
    return best, math.sqrt(least)
