"""The pose of static images in a frame, from a sample of their edges.

An edge is two neighbouring cells, and its contrast the difference of their sums. That ignores the
offset, and the smooth light of an animal which covers both.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gapless.jit import inlined, kernel
from gapless.storage.cells import CELL_AREA, CELL_PX, Floats, counts_of, white_noise, whole_cells
from gapless.storage.saturation import piled_ceilings
from gapless.storage.static.posing import cubic

REACH_PX = 6
"""The largest shift along y or x that is looked for."""
DIM = 0.5
"""With less of the lamp than this, a frame does not show the static image."""

_MARGIN_PX = REACH_PX + 2  # for the cubic
_EDGES = 12288  # on all sensors together
_PLAIN_SIGMAS = 6.0
_MODEL_ERROR = 0.1  # of the contrast, and the most that the lamp may be in doubt

_Flags = NDArray[np.bool_]


class Marks(NamedTuple):
    """What the kernels know of each sensor's edges, of which the strongest come first."""

    cells: NDArray[np.int64]
    """(sensor, 2 · edge): the numbers, row by row, of all first cells and then of all second."""
    tables: Floats
    """(sensor, shift y, shift x, 2, edge): the contrast and the sum of the two at each shift."""
    plain: NDArray[np.int64]
    """(sensor,): how many stand out from the image's own noise."""
    centres: Floats
    """(sensor, 2): the shift in the middle of the tables."""


class Sighting(NamedTuple):
    """The static images in one frame. Where a sensor shows no pose, only its offset is measured."""

    poses: Floats
    """(sensor, 4): the offset, the lamp, and the shift along y and x."""
    errors: Floats
    """(sensor, 3): of all but the offset. They are infinite if the image has too few edges."""
    fits: _Flags
    """Whether the image is there in that pose, if only with the lamp off."""

    @property
    def shown(self) -> _Flags:
        return np.asarray(self.fits & (self.poses[:, 1] > DIM))


class Landmarks:
    """The edges of some sensors' static images. Any thread may `locate` them, in any order."""

    def __init__(self, sensors: int, shape: tuple[int, ...]) -> None:
        cells, side = math.prod(counts_of(shape, CELL_PX)), 2 * _MARGIN_PX + 1
        count = min(_EDGES // min(max(sensors, 12), 48), cells // 2)
        self.marks = Marks(
            np.zeros((sensors, 2 * count), np.int64),
            np.zeros((sensors, side, side, 2, count), np.float32),
            np.zeros(sensors, np.int64),
            np.zeros((sensors, 2), np.float32),
        )
        self.spread = np.zeros(sensors, bool)
        """Whether a sensor's edges lie all over it, as a chip's do and a few animals' do not."""

    @classmethod
    def of(cls, counts: NDArray[Any]) -> "Landmarks":
        """From images shaped (..., y, x), which are not kept."""
        images = counts.reshape(-1, *counts.shape[-2:])
        landmarks = cls(len(images), images.shape[1:])
        for sensor, image in enumerate(images):
            landmarks.mark(sensor, image)
        return landmarks

    def mark(self, sensor: int, image: NDArray[Any], shift: Floats | float = 0.0) -> None:
        """Choose a sensor's edges from its image, which may be given at a `shift`."""
        marks, image = self.marks, whole_cells(np.asarray(image, np.float32))
        (rows, columns), count = counts_of(image.shape, CELL_PX), marks.tables.shape[-1]
        inner = np.array([rows - 1, columns - 1, 2])
        drawn = np.random.default_rng(0).choice(inner.prod(), min(8 * count, inner.prod()), False)
        y, x, down = np.unravel_index(drawn, tuple(inner))
        y, x = np.stack([y, y + down]), np.stack([x, x + 1 - down])
        pixels = np.sort(image.reshape(rows, CELL_PX, -1, CELL_PX)[y, :, x].reshape(*y.shape, -1))
        # A hot pixel does not move with the chip, and a saturated one does not follow the lamp.
        clipped = pixels[..., -2] >= piled_ceilings(np.rint(pixels.reshape(1, -1)))[0]
        strengths = np.ptp(pixels[..., :-1].sum(axis=-1), axis=0) * ~clipped.any(axis=0)
        noise = max(white_noise(image), 0.1) * math.sqrt(2 * CELL_AREA)
        plain = strengths > _PLAIN_SIGMAS * noise
        parts = np.unique((y[0] * 4 // rows * 4 + x[0] * 4 // columns)[plain])
        chosen = np.argsort(-strengths, kind="stable")[:count]
        marks.cells[sensor] = (y * columns + x)[:, chosen].ravel()
        marks.plain[sensor], marks.centres[sensor] = plain[chosen].sum(), shift
        self.spread[sensor] = len(parts) > 8
        _tabulate(image, marks.cells[sensor], marks.tables[sensor])

    def locate(self, pixels: NDArray[Any], noise: float | None = None, first: int = 0) -> Sighting:
        """In images (..., y, x), from the `first` sensor on, with a dark pixel's noise if known."""
        images = whole_cells(pixels.reshape(-1, *pixels.shape[-2:]))
        noise = noise or float(np.median([*map(white_noise, images[:: len(images) // 8 + 1])]))
        poses, errors = (np.zeros((len(images), length), np.float32) for length in (4, 3))
        poses[:, 1], poses[:, 2:] = 1, self.marks.centres[first:][: len(images)]
        found = Sighting(poses, errors, np.zeros(len(images), bool))
        _locate(self.marks, first, images, np.float32(noise), *found)
        return found

    def contradicted(self, found: Sighting, missing: _Flags | None) -> bool:
        """Whether most of the sensors that should show a chip do not."""
        due = self.spread & np.isfinite(found.errors[:, 0])
        due = due if missing is None else due & ~missing.ravel()
        return bool(2 * found.shown[due].sum() < due.sum())


@kernel
def _tabulate(image: Floats, cells: NDArray[np.int64], table: Floats) -> None:
    (height, width), side, count = image.shape, len(table), table.shape[-1]
    line, across = np.empty(side + 3, np.float32), np.empty((side + 3, side), np.float32)
    table[:] = 0
    for n in range(2 * count):
        row, column = divmod(cells[n], width // CELL_PX)
        top, left = CELL_PX * row - _MARGIN_PX, CELL_PX * column - _MARGIN_PX
        for i in range(side + 3):
            for j in range(side + 3):
                line[j] = image[min(max(top + i, 0), height - 1), min(max(left + j, 0), width - 1)]
            for j in range(side):
                across[i, j] = line[j] + line[j + 1] + line[j + 2] + line[j + 3]
        for i in range(side):
            for j in range(side):
                total = across[i, j] + across[i + 1, j] + across[i + 2, j] + across[i + 3, j]
                table[side - 1 - i, side - 1 - j, 0, n % count] += total if n < count else -total
                table[side - 1 - i, side - 1 - j, 1, n % count] += total


@kernel
def _locate(
    marks: Marks,
    first: int,
    images: NDArray[Any],
    noise: np.float32,
    poses: Floats,
    errors: Floats,
    fits: _Flags,
) -> None:
    seen = np.empty(marks.cells.shape[1], np.float32)
    for index in range(len(images)):
        for n, cell in enumerate(marks.cells[first + index]):
            row, column = divmod(cell, images.shape[2] // CELL_PX)
            total = np.float32(0)
            for y in range(CELL_PX * row, CELL_PX * (row + 1)):
                for x in range(CELL_PX * column, CELL_PX * (column + 1)):
                    total += images[index, y, x]
            seen[n] = total
        fits[index] = fit_pose(marks, first + index, seen, noise, poses[index], errors[index])


@kernel
def fit_pose(
    marks: Marks, sensor: int, seen: Floats, noise: np.float32, pose: Floats, errors: Floats
) -> bool:
    """Improve a pose from the sums `seen` in a sensor's `cells`, and say whether it fits."""
    table, count, plain = marks.tables[sensor], len(seen) // 2, marks.plain[sensor]
    contrasts, sigma, energy = np.empty(plain, np.float32), noise * math.sqrt(2 * CELL_AREA), 1e-9
    for n in range(plain):
        contrasts[n] = seen[n] - seen[count + n]
        energy += table[_MARGIN_PX, _MARGIN_PX, 0, n] ** 2
    (centre_y, centre_x), fits = marks.centres[sensor], False
    errors[:], pose[2], pose[3] = np.inf, pose[2] - centre_y, pose[3] - centre_x
    if sigma < _MODEL_ERROR * math.sqrt(energy) and plain >= CELL_AREA:
        typical = math.sqrt(energy / plain)
        for searching in range(2):
            if searching:
                _search(table, contrasts, typical, pose)
            misfit = _descend(table, contrasts, pose, errors)
            fits = misfit < 1.5 * sigma + _MODEL_ERROR * pose[1] * typical
            if fits and pose[1] > DIM:
                break
    if not fits:
        pose[1], pose[2], pose[3] = 1, 0, 0
    left = np.empty(count, np.float32)
    _shift(table, 1, float(pose[2]), float(pose[3]), left)
    for n in range(count):
        left[n] = seen[n] + seen[count + n] - pose[1] * left[n]
    pose[0] = commonest(left)[0] / (2 * CELL_AREA)
    pose[2], pose[3] = pose[2] + centre_y, pose[3] + centre_x
    return fits


@kernel
def commonest(values: Floats) -> tuple[float, float]:
    """The middle and the standard deviation of the peak, which may hold only some of the values."""
    ordered, run, first = np.sort(values), len(values) // 3, 0
    for n in range(len(ordered) - run):
        if ordered[n + run] - ordered[n] < ordered[first + run] - ordered[first]:
            first = n
    level = float(ordered[first + run // 2])
    spread = (ordered[first + run] - ordered[first]) / 0.86  # a third of a normal curve
    for _ in range(3):
        total, count = 0.0, 1e-9
        for value in ordered:
            if abs(value - level) <= 2.5 * spread:
                total, count = total + value - level, count + 1
        level += total / count
    return level, spread


@kernel
def _shift(table: Floats, kind: int, y: float, x: float, out: Floats) -> None:
    (top, down), (left, across) = cubic(-y), cubic(-x)
    out[:] = 0
    for i in range(4):
        for j in range(4):
            values = table[_MARGIN_PX + top + i, _MARGIN_PX + left + j, kind]
            weight = down[i] * across[j]
            for n in range(len(out)):
                out[n] += weight * values[n]


@kernel
def _search(table: Floats, contrasts: Floats, typical: float, pose: Floats) -> None:
    """Go to the whole shift that correlates best, or to the least of those that do alike."""
    best, bound = np.float64(-np.inf), np.float32(typical)  # animals may be far brighter
    for y in range(-REACH_PX, REACH_PX + 1):
        for x in range(-REACH_PX, REACH_PX + 1):
            values = table[_MARGIN_PX + y, _MARGIN_PX + x, 0]
            shared, energy = np.float32(0), np.float32(1e-9)
            for n in range(len(contrasts)):
                shared += min(max(contrasts[n], -bound), bound) * values[n]
                energy += values[n] * values[n]
            score = np.float64(shared) / math.sqrt(energy) * (1 - (y * y + x * x) / 500)
            if score > best:
                best, pose[1], pose[2], pose[3] = score, 1, y, x


@kernel
def _descend(table: Floats, contrasts: Floats, pose: Floats, errors: Floats) -> float:
    """Gauss-Newton with weights 1 / (1 + (r / 4s)²)², where s shrinks with the residuals r.

    It gives the standard deviation of those that fit.
    """
    count, system, sigma = len(contrasts), np.empty((3, 4)), 0.0
    weights, terms = np.ones(count, np.float32), np.empty((4, count), np.float32)
    for number in range(12):
        lamp, y, x = pose[1], float(pose[2]), float(pose[3])
        for k, (down, across) in enumerate(((0.0, 0.0), (0.1, 0.0), (0.0, 0.1))):
            _shift(table, 0, y + down, x + across, terms[k])
        for n in range(count):
            terms[1, n] = (terms[1, n] - terms[0, n]) * (np.float32(10) * lamp)
            terms[2, n] = (terms[2, n] - terms[0, n]) * (np.float32(10) * lamp)
            terms[3, n] = contrasts[n] - lamp * terms[0, n]
        for _ in range(2):
            size, total = np.float32(1e-3), np.float32(1e-6)
            for n in range(count):
                size, total = size + weights[n] * abs(terms[3, n]), total + weights[n]
            sigma, inverse = 1.6 * float(size / total), total / (np.float32(4) * size)
            for n in range(count):
                damping = np.float32(1) + (terms[3, n] * inverse) * (terms[3, n] * inverse)
                weights[n] = np.float32(1) / (damping * damping)
        for i in range(3):
            for j in range(4):
                product = np.float32(0)
                for n in range(count):
                    product += weights[n] * terms[i, n] * terms[j, n]
                system[i, j] = product
            errors[i] = sigma / math.sqrt(system[i, i] + 1e-9)
            # A prior of a pixel decides along walls that all run one way, and with the lamp off.
            system[i, i] += sigma**2
            system[i, 3] -= sigma**2 * (pose[1 + i] if i else 0)
        _solve(system)
        settled = number > 0
        for i in range(3):
            step = min(max(system[i, 3], -1), 1)
            pose[1 + i] = min(max(pose[1 + i] + step, -REACH_PX - 0.5 if i else 0), REACH_PX + 0.5)
            settled &= abs(step) < errors[i]
        if settled:
            break
    return sigma


@inlined
def _solve(system: NDArray[np.float64]) -> None:
    """Gauss-Jordan on a positive definite system, whose last column becomes the solution."""
    for pivot in range(len(system)):
        for row in range(len(system)):
            if row != pivot:
                factor = system[row, pivot] / system[pivot, pivot]
                for column in range(len(system) + 1):
                    system[row, column] -= factor * system[pivot, column]
    for row in range(len(system)):
        system[row, -1] /= system[row, row]
