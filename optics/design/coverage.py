"""What an endless array of sensors sees of a pattern of spots, computed exactly.

As a point moves over one period of the array, the set of its visible spots changes only where a
spot crosses a sensor's edge. Those 2k lines along each axis cut the period into (2k)² cells, and
everything here is a sum over them: there is no raster to miss a sliver.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from gapless.jit import inlined, kernel
from gapless.optics.instrument import Instrument

_Floats = NDArray[np.float64]
_Bits = NDArray[np.uint64]

SCALES = np.linspace(0.8, 1.2, 201).round(3)
"""The magnification errors over which a pattern's robustness is measured."""
_THINNEST_UM = 1e-6  # thinner cells are rounding errors
_NEAR_PITCHES = 1 / 30


@dataclass(frozen=True, eq=False)
class Survey:
    """Shares of one period, each shaped (pattern, scale)."""

    blind: _Floats
    seen_once: _Floats
    ambiguous: _Floats
    """Where another position gives the very same image; an upper bound if several do."""
    crowding: _Floats
    """For each pattern: its pairs of nearly equal spot-to-spot vectors; an exact pair is 1."""

    @property
    def passes(self) -> NDArray[np.bool_]:
        return np.asarray((self.blind == 0) & (self.ambiguous == 0))


class Period:
    """One period of an instrument's array."""

    def __init__(self, instrument: Instrument) -> None:
        self.pitch_um = np.array(instrument.array.pitch_um)
        self.sensor_um = instrument.sensor_size_um
        self.gap_um = np.maximum(self.pitch_um - self.sensor_um, 0)
        self.fill = float((self.sensor_um / self.pitch_um).prod())
        self.same_um = instrument.pixel_um
        """Spots closer than this along both axes cannot be told apart."""

    def survey(self, patterns_um: _Floats, scales: ArrayLike = (1.0,)) -> Survey:
        """Screen patterns shaped (pattern, spots, 2), each at several scales."""
        # In this order along a skew line, a shifted copy of some spots has the same first spot.
        order = np.argsort(patterns_um[..., 0] + 0.381966 * patterns_um[..., 1], axis=1)
        patterns_um = patterns_um[np.arange(len(order))[:, None], order]
        scales = np.ascontiguousarray(scales, np.float64)
        shares, crowding = np.zeros((3, len(order), len(scales))), np.zeros(len(order))
        near_um = _NEAR_PITCHES * self.pitch_um.min()
        _survey(
            patterns_um,
            scales,
            self.pitch_um,
            self.sensor_um,
            self.same_um,
            near_um,
            shares,
            crowding,
        )
        return Survey(shares[0], shares[1], shares[2], crowding)

    def pan_visible(self, patterns_um: _Floats) -> NDArray[np.bool_]:
        """The first screen alone, which is many times quicker than a survey."""
        verdicts = np.empty(len(patterns_um), np.bool_)
        _pan_visible(
            np.ascontiguousarray(patterns_um.swapaxes(1, 2)),
            self.pitch_um,
            self.sensor_um,
            verdicts,
        )
        return verdicts

    def cells(self, spots_um: _Floats) -> tuple[_Floats, NDArray[np.bool_]]:
        """Each cell's share of the period, and which spots are visible in it: (cell, spot)."""
        (_, tall, rows), (_, wide, columns) = (
            _strips(spots_um[:, axis].copy(), self.pitch_um[axis], self.sensor_um[axis])
            for axis in range(2)
        )
        bits = (rows[:, None] & columns).reshape(-1, 1) >> np.arange(len(spots_um), dtype=np.uint64)
        return np.outer(tall, wide).ravel() / self.pitch_um.prod(), (bits & 1).astype(bool)

    def scale_range(
        self, spots_um: _Floats, scales: _Floats = SCALES
    ) -> tuple[float, float] | None:
        """The unbroken range of scales round 1 that pass both screens; None if 1 itself fails."""
        fails = np.flatnonzero(~self.survey(spots_um[None], scales).passes[0])
        middle = int(np.abs(scales - 1).argmin())
        if middle in fails:
            return None
        first = fails[fails < middle].max(initial=-1) + 1
        last = fails[fails > middle].min(initial=len(scales)) - 1
        return float(scales[first]), float(scales[last])

    def robustness(self, spots_um: _Floats, scales: _Floats = SCALES) -> float:
        """The largest scale of `scale_range` over its smallest, or 0 without one."""
        span = self.scale_range(spots_um, scales)
        return span[1] / span[0] if span else 0.0


@kernel
def _survey(
    patterns: _Floats,
    scales: _Floats,
    pitch: _Floats,
    sensor: _Floats,
    same: float,
    near: float,
    shares: _Floats,
    crowding: _Floats,
) -> None:
    """Two positions are ambiguous if their visible spots have one shape and land in one place."""
    k, area = patterns.shape[1], pitch[0] * pitch[1]
    labels, repeated = np.zeros((k, k), np.uint64), np.zeros(k, np.uint64)
    ys, xs = np.empty(k), np.empty(k)
    shapes, firsts = np.empty(4 * k * k, np.uint64), np.empty(4 * k * k, np.int64)
    boxes = np.empty((4 * k * k, 4))
    for pattern in range(len(patterns)):
        crowding[pattern] = _label_vectors(patterns[pattern], same, near, labels, repeated)
        for scale in range(len(scales)):
            for spot in range(k):
                ys[spot] = patterns[pattern, spot, 0] * scales[scale]
                xs[spot] = patterns[pattern, spot, 1] * scales[scale]
            y_middles, heights, rows = _strips(ys, pitch[0], sensor[0])
            x_middles, widths, columns = _strips(xs, pitch[1], sensor[1])
            blind, once, suspects = 0.0, 0.0, 0
            for row in range(len(rows)):
                for column in range(len(columns)):
                    seen = rows[row] & columns[column]
                    if seen == 0:
                        blind += heights[row] * widths[column]
                        continue
                    first, others = _lowest_bit(seen), seen & (seen - np.uint64(1))
                    if others == 0:
                        once += heights[row] * widths[column]
                    elif others & ~repeated[first]:
                        continue  # one of its vectors is unique, and so its shape is
                    shapes[suspects], firsts[suspects] = 0, first
                    while others:
                        shapes[suspects] += labels[first, _lowest_bit(others)]
                        others &= others - np.uint64(1)
                    y = _wrapped(y_middles[row] + ys[first], pitch[0])
                    x = _wrapped(x_middles[column] + xs[first], pitch[1])
                    box = boxes[suspects]
                    box[0], box[1] = y - heights[row] / 2, y + heights[row] / 2
                    box[2], box[3] = x - widths[column] / 2, x + widths[column] / 2
                    suspects += 1
            shares[0, pattern, scale], shares[1, pattern, scale] = blind / area, once / area
            shares[2, pattern, scale] = _overlap(shapes, firsts, boxes, suspects) / area


@kernel
def _pan_visible(
    patterns: _Floats, pitch: _Floats, sensor: _Floats, verdicts: NDArray[np.bool_]
) -> None:
    for pattern in range(len(patterns)):
        rows = _strips(patterns[pattern, 0], pitch[0], sensor[0])[2]
        columns = _strips(patterns[pattern, 1], pitch[1], sensor[1])[2]
        blind = False
        for row in rows:
            for column in columns:
                blind |= row & column == 0
        verdicts[pattern] = not blind


@kernel
def _strips(offsets: _Floats, pitch: float, sensor: float) -> tuple[_Floats, _Floats, _Bits]:
    """Along one axis: the cells' middles and widths, and a bit for each spot that is visible."""
    k = len(offsets)
    edges, toggles, seen = np.empty(2 * k), np.empty(2 * k, np.uint64), np.uint64(0)
    for index in range(2 * k):
        bit = np.uint64(1) << np.uint64(index // 2)
        edge = _wrapped(index % 2 * sensor - offsets[index // 2], pitch)
        if index % 2 and _wrapped(-offsets[index // 2], pitch) + sensor - edge > pitch / 2:
            seen |= bit  # its stretch of visibility wraps round the period's end
        place = index
        while place and edges[place - 1] > edge:
            edges[place], toggles[place] = edges[place - 1], toggles[place - 1]
            place -= 1
        edges[place], toggles[place] = edge, bit
    middles, widths, bits, count = np.empty(2 * k), np.empty(2 * k), np.empty(2 * k, np.uint64), 0
    for index in range(2 * k):
        seen ^= toggles[index]
        width = (edges[index + 1] if index + 1 < 2 * k else edges[0] + pitch) - edges[index]
        if width > _THINNEST_UM:
            middles[count], widths[count], bits[count] = edges[index] + width / 2, width, seen
            count += 1
    return middles[:count], widths[:count], bits[:count]


@inlined
def _label_vectors(
    spots: _Floats, same: float, near: float, labels: _Bits, repeated: _Bits
) -> float:
    """Label spot-to-spot vectors so that sums of labels tell shapes apart; count near pairs."""
    k = len(spots)
    vectors, ends = np.empty((2, k * k)), np.empty((2, k * k), np.int64)
    count, crowding, label = 0, 0.0, np.uint64(1)
    for i in range(k):
        repeated[i] = 0
    for i in range(k):
        for j in range(i + 1, k):
            y, x = spots[j, 0] - spots[i, 0], spots[j, 1] - spots[i, 1]
            label = (label ^ label >> np.uint64(29)) * np.uint64(0x9E3779B97F4A7C15)
            labels[i, j] = label
            crowding += k * max(1 - (y * y + x * x) / near**2, 0.0) ** 2
            for other in range(count):
                dy, dx = y - vectors[0, other], x - vectors[1, other]
                if dy * dy + dx * dx < max(near**2, 2 * same**2):
                    crowding += max(1 - (dy * dy + dx * dx) / near**2, 0.0) ** 2
                    if abs(dy) < same and abs(dx) < same:
                        labels[i, j] = labels[ends[0, other], ends[1, other]]
                        repeated[i] |= np.uint64(1) << np.uint64(j)
                        repeated[ends[0, other]] |= np.uint64(1) << np.uint64(ends[1, other])
            vectors[0, count], vectors[1, count], ends[0, count], ends[1, count] = y, x, i, j
            count += 1
    return crowding


@inlined
def _overlap(shapes: _Bits, firsts: NDArray[np.int64], boxes: _Floats, count: int) -> float:
    total = 0.0
    for a in range(count):
        shared = 0.0
        for b in range(count):
            if shapes[a] == shapes[b] and firsts[a] != firsts[b]:
                height = min(boxes[a, 1], boxes[b, 1]) - max(boxes[a, 0], boxes[b, 0])
                width = min(boxes[a, 3], boxes[b, 3]) - max(boxes[a, 2], boxes[b, 2])
                if height > _THINNEST_UM and width > _THINNEST_UM:
                    shared += height * width
        total += min(shared, (boxes[a, 1] - boxes[a, 0]) * (boxes[a, 3] - boxes[a, 2]))
    return total


@inlined
def _wrapped(value: float, period: float) -> float:
    return float(value - np.floor(value / period) * period)


@inlined
def _lowest_bit(bits: np.uint64) -> int:
    index = 0
    while not bits >> np.uint64(index) & np.uint64(1):
        index += 1
    return index
