"""Painting copies of an atlas's images onto a lattice of panels, such as the sensors."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from gapless.drivers.simulation.imaging.atlas import Atlas
from gapless.jit import inlined, kernel

_Pixels = NDArray[np.float32]
_Points = NDArray[np.float64]
_Indices = NDArray[np.int64]

STRIP = 16
"""Painted pixels are noted in strips of this many, along x."""


@dataclass(frozen=True, eq=False)
class Panels:
    """`count` rectangles of `shape` pixels, `pitch_um` apart; all (y, x)."""

    count: tuple[int, int]
    shape: tuple[int, int]
    origin_um: _Points
    """The centre of the first panel's first pixel."""
    pitch_um: _Points
    pixel_um: float
    poses: _Points | None = None
    """For each panel: its shift (y, x) in µm, and its turn about its middle, from y towards x."""

    @property
    def slack_um(self) -> float:
        """How far from its place on the lattice a pixel can lie."""
        if self.poses is None:
            return 0.0
        arm_um = math.hypot(*self.shape) / 2 * self.pixel_um
        return float(np.abs(self.poses[:, :2]).max() + np.abs(self.poses[:, 2]).max() * arm_um)


@dataclass(frozen=True, eq=False)
class Copies:
    """Where images of an atlas land in the panels' plane."""

    atlas: Atlas
    images: _Indices
    centres_um: _Points
    slopes: _Points
    """∂(sample position) / ∂(position among the panels), shaped (n, 2, 2)."""
    weights: _Points


def paint(
    layers: Sequence[Copies], panels: Panels
) -> Iterator[tuple[int, NDArray[np.float32], NDArray[np.bool_]]]:
    """Each panel that is hit: its number, its pixels, and which strips were painted.

    The arrays are reused. The caller must zero what was painted before asking for the next.
    """
    height, width = panels.shape
    canvas = np.zeros((height, width), np.float32)
    painted = np.zeros((height, -(-width // STRIP)), np.bool_)
    jobs = [(layer.atlas, *_jobs(layer, panels)) for layer in layers]
    for number in sorted({int(n) for job in jobs for n in np.unique(job[1])}):
        for atlas, numbers, boxes, maps in jobs:
            first, last = np.searchsorted(numbers, [number, number + 1])
            _paint(canvas, painted, atlas.pixels, atlas.spans, boxes[first:last], maps[first:last])
        yield number, canvas, painted


def panels_within(
    centres_um: _Points, reach_um: _Points, panels: Panels
) -> tuple[_Indices, _Indices]:
    """The first (row, column) of panels that each box touches, and how many along each axis."""
    size_um = (np.array(panels.shape) - 1) * panels.pixel_um
    reach_um = reach_um + panels.slack_um
    first = np.ceil((centres_um - reach_um - panels.origin_um - size_um) / panels.pitch_um)
    last = np.floor((centres_um + reach_um - panels.origin_um) / panels.pitch_um)
    first, last = np.maximum(first, 0), np.minimum(last, np.array(panels.count) - 1)
    return first.astype(np.int64), np.maximum(last - first + 1, 0).astype(np.int64)


def _jobs(copies: Copies, panels: Panels) -> tuple[_Indices, _Indices, _Points]:
    """One row for each copy on each panel, in the panels' order: see `_paint`."""
    layout = copies.atlas.layout[copies.images]
    half_px = (layout[:, 1:3] - 1) / 2
    slopes = copies.slopes / copies.atlas.pixel_um[copies.images, None, None]
    reach_um = (np.abs(np.linalg.inv(slopes)) * half_px[:, None]).sum(axis=2)
    first, counts = panels_within(copies.centres_um, reach_um, panels)
    hits = counts.prod(axis=1)
    copy = np.repeat(np.arange(len(hits)), hits)
    nth = np.arange(len(copy)) - np.repeat(np.cumsum(hits) - hits, hits)
    place = first[copy] + np.stack(np.divmod(nth, counts[copy, 1]), axis=1)
    numbers = place[:, 0] * panels.count[1] + place[:, 1]
    order = np.argsort(numbers, kind="stable")
    copy, place, numbers = copy[order], place[order], numbers[order]

    centre = (
        copies.centres_um[copy] - panels.origin_um - place * panels.pitch_um
    ) / panels.pixel_um
    steps, reach = slopes[copy] * panels.pixel_um, reach_um[copy] / panels.pixel_um
    if panels.poses is not None:
        poses, middle = panels.poses[numbers], (np.array(panels.shape) - 1) / 2
        cos, sin = np.cos(poses[:, 2]), np.sin(poses[:, 2])
        turns = np.stack([cos, -sin, sin, cos], axis=1).reshape(-1, 2, 2)
        arms = centre - middle - poses[:, :2] / panels.pixel_um
        centre, steps = middle + np.einsum("nij,ni->nj", turns, arms), steps @ turns
        reach = np.einsum("nij,ni->nj", np.abs(turns), reach)
    low = np.maximum(np.ceil(centre - reach), 0)
    high = np.minimum(np.floor(centre + reach) + 1, panels.shape)
    starts = half_px[copy] - (steps * centre[:, None]).sum(axis=2)
    boxes = np.column_stack([layout[copy], low, high]).astype(np.int64)
    maps = np.column_stack([starts, steps.reshape(-1, 4), copies.weights[copy]])
    return numbers, np.ascontiguousarray(boxes), np.ascontiguousarray(maps)


@kernel
def _paint(
    canvas: _Pixels,
    painted: NDArray[np.bool_],
    pixels: _Pixels,
    spans: NDArray[np.int32],
    boxes: _Indices,
    maps: _Points,
) -> None:
    """canvas[y, x] += weight · image(v0 + vy·y + vx·x, u0 + uy·y + ux·x), bilinear."""
    for job in range(len(boxes)):
        start, height, width, first_row = boxes[job, 0], boxes[job, 1], boxes[job, 2], boxes[job, 3]
        vx, ux, weight = maps[job, 3], maps[job, 5], np.float32(maps[job, 6])
        for y in range(boxes[job, 4], boxes[job, 6]):
            v0, u0 = maps[job, 0] + maps[job, 2] * y, maps[job, 1] + maps[job, 4] * y
            # Trim the row to its lit part, which keeps it inside the image's dark border too.
            left, right = boxes[job, 5], boxes[job, 7]
            v_left, v_right = v0 + vx * left, v0 + vx * right
            low, high = width, 0
            for i in range(
                max(int(min(v_left, v_right)), 0), min(int(max(v_left, v_right)) + 2, height)
            ):
                low, high = min(low, spans[first_row + i, 0]), max(high, spans[first_row + i, 1])
            left = max(left, math.ceil((low - 1 - u0) / ux))
            right = min(right, math.ceil((high - u0) / ux))
            while left < right and not 0.5 < v0 + vx * left < height - 1.5:
                left += 1
            while left < right and not 0.5 < v0 + vx * (right - 1) < height - 1.5:
                right -= 1
            if left >= right:
                continue
            for strip in range(left // STRIP, (right - 1) // STRIP + 1):
                painted[y, strip] = True
            count, v, u = right - left, v0 + vx * left, u0 + ux * left
            i, j = int(v), int(u)
            if int(v + vx * count) == i and int(u + ux * count) == j + count:
                # The usual case: pixels of one size, so the loop reads in order and vectorises.
                fy, fx, at = np.float32(v - i), np.float32(u - j), start + i * width + j
                fy_step, fx_step = np.float32(vx), np.float32(ux - 1)
                for x in range(np.int32(count)):
                    steps = np.float32(np.int32(x))
                    value = _between(
                        pixels, at + x, width, fy + fy_step * steps, fx + fx_step * steps
                    )
                    canvas[y, np.uint64(left + x)] += weight * value
            else:
                for x in range(count):
                    i, j = int(v + vx * x), int(u + ux * x)
                    fy, fx = np.float32(v + vx * x - i), np.float32(u + ux * x - j)
                    value = _between(pixels, start + i * width + j, width, fy, fx)
                    canvas[y, np.uint64(left + x)] += weight * value


@inlined
def _between(pixels: _Pixels, at: int, width: int, fy: np.float32, fx: np.float32) -> np.float32:
    # Unsigned indices need no check for wrapping round.
    upper, lower = pixels[np.uint64(at)], pixels[np.uint64(at + width)]
    upper += fx * (pixels[np.uint64(at + 1)] - upper)
    lower += fx * (pixels[np.uint64(at + width + 1)] - lower)
    return np.float32(upper + fy * (lower - upper))
