"""Taking resting and slow animals back out of the static light.

Frames are reconstructed with only the lattice or the haze subtracted. Static light beyond that is
an animal's wherever most of them have a copy of a slender body, and there it is given back.
"""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from gapless.optics import Instrument, sample_to_sensor, sensor_origins_um
from gapless.optics.geometry import sensor_at, sensor_blurs_um, to_drawn
from gapless.optics.psf import blur_reach_um
from gapless.optics.wiring import Wiring
from gapless.recon.background.lattice import haze, repeated
from gapless.recon.reconstructor import Reconstructor
from gapless.recon.trust import DENSE_SHARE
from gapless.storage import Frame, TiledImage
from gapless.storage.cells import CELL_AREA, CELL_PX, Floats, cell_sums, counts_of
from gapless.storage.static.landmarks import REACH_PX
from gapless.storage.static.learning import (
    CHANGE_SIGMAS,
    FEWEST_SAMPLES,
    StaticLight,
    black_level,
    blend,
    smoothed,
    widened,
)
from gapless.threads import THREADS

Bodies = NDArray[np.bool_]
"""The cells (row, column, y, x) whose static light one frame shows to be an animal's."""

# In sample µm. The tracker is the stricter judge.
_THINNEST_UM, _SHORTEST_UM = 14.0, 90.0
_LONGEST_UM = 4000.0  # of animals that touch; more is a wall
_SLENDER = 2.5  # lengths over widths; an egg has under 2
_ALL_STATIC = 1e-4  # of the light; one larva in a whole field of pillars is more than that


@dataclass(frozen=True, eq=False)
class Stillness:
    """The static light of all sensors as delivered, shaped (row, column, y, x), in two parts."""

    counts: Floats
    scenery: Floats
    """The lattice, or else the haze: what is certainly no animal's."""
    on_chip: bool
    """Whether most sensors see a lattice."""
    static: float
    """The counts above the haze."""
    objects: float
    """Those above the scenery."""
    crowded: bool
    """Whether those light too much of the sensors to be reconstructed."""
    moving: float
    least: float
    """The smoothed counts that stand out from a frame's noise."""

    @classmethod
    def of(cls, counts: Floats, learnt: StaticLight) -> Self:
        """`counts` are the images that were `learnt`, in some pose."""
        images = counts.reshape(learnt.images.shape)
        scenery, enough = np.empty_like(images), learnt.samples >= FEWEST_SAMPLES
        least = CHANGE_SIGMAS * max(float(np.median(learnt.noises)), 0.1) / 10

        def part(sensor: int) -> tuple[float, ...]:
            image, floor = images[sensor], haze(images[sensor], least)
            lattice = repeated(image)
            scenery[sensor] = floor if lattice is None else lattice
            static, objects = (_above(image, each) for each in (floor, scenery[sensor]))
            if not enough[sensor]:  # its few images may hold anything
                image[...] = scenery[sensor]
            sums = (CELL_AREA * float(each[each > least].sum()) for each in (static, objects))
            return lattice is not None, *sums, float((objects > least).mean())

        with ThreadPoolExecutor(THREADS) as pool:
            parts = np.array([*pool.map(part, range(len(images)))])
        (lattices, static, objects, lit), seen = parts.sum(axis=0), (learnt.samples > 0).sum()
        on_chip, crowded = bool(2 * lattices >= max(seen, 1)), bool(lit > DENSE_SHARE * seen)
        amounts = static, objects, crowded, learnt.moved.sum(), least
        return cls(counts, scenery.reshape(counts.shape), on_chip, *amounts)

    @property
    def moves(self) -> bool:
        return self.moving > _ALL_STATIC * self.static

    @property
    def static_share(self) -> float:
        return self.static / (self.static + self.moving or 1)

    @property
    def may_hold_animals(self) -> bool:
        return self.objects > 0 and not self.crowded

    def holds_anything(self) -> bool:
        """Whether `counts` are more than each sensor's black level, as they stand now."""
        images = self.counts.reshape(-1, *self.counts.shape[2:])
        return any(_above(image, black_level(image)).max() > 2 * self.least for image in images)

    def without_thick_objects(self, instrument: Instrument) -> Floats:
        """A copy of `counts` that needs no optics to leave out the animals, with eggs and such."""
        counts, pixel_um = self.counts.copy(), instrument.pixel_um / instrument.magnification
        side = int(_THINNEST_UM / pixel_um / CELL_PX) + 1
        for place in np.ndindex(counts.shape[:2]):
            lit = cell_sums(counts[place] - self.scenery[place]) > 2 * CELL_AREA * self.least
            thick = ndimage.maximum_filter(ndimage.minimum_filter(lit, side), side + 4)
            blend(counts[place], self.scenery[place], thick.astype(np.float32))
        return counts

    def bodies(self, frames: Sequence[Frame], instrument: Instrument) -> list[Bodies]:
        solver, found = Reconstructor(instrument, backend="cpu"), []
        solver.background = self.scenery
        for frame in frames:
            solver.reset()
            points_um = _slender(solver.reconstruct(frame).image, self.least)
            found.append(cells := _copies(instrument, points_um))
            for place in map(tuple, np.argwhere(cells.any(axis=(2, 3)))):
                # An animal that only passes over something static is brighter than that.
                static, seen = (
                    _above(each[place], self.scenery[place]) for each in (self.counts, frame.pixels)
                )
                cells[place] &= static > np.maximum(seen / 3, self.least)
        return found

    def release(self, bodies: Sequence[Bodies], instrument: Instrument) -> Self:
        """Without the light of most frames' `bodies`. It takes over this one's `counts`."""
        covered, released = 2 * np.sum(bodies, axis=0) > len(bodies), 0.0
        blur_um = blur_reach_um(instrument) + 2 * sensor_blurs_um(instrument).max()
        side = 2 * int((blur_um / instrument.pixel_um + 2 * REACH_PX) / CELL_PX) + 1
        for place in map(tuple, np.argwhere(covered.any(axis=(2, 3)))):
            excess = _above(self.counts[place], self.scenery[place])
            theirs = ndimage.maximum_filter(covered[place], side)  # with the blur and the drift
            theirs &= widened(widened(excess > self.least))
            blend(self.counts[place], self.scenery[place], theirs.astype(np.float32))
            released += CELL_AREA * float(excess[theirs & (excess > self.least)].sum())
        return replace(self, static=max(self.static - released, 0), moving=self.moving + released)


def _above(image: NDArray[Any], floor: Floats | float) -> Floats:
    return smoothed(cell_sums(np.subtract(image, floor, dtype=np.float32)))


def _slender(image: TiledImage, least: float) -> NDArray[np.float64]:
    """Points in sample µm, a few pixels apart, on the bodies that may be animals."""
    found = [np.empty((0, 2))]
    for grid, pixels in image.patches():
        if max(grid.shape) * grid.pixel_um < _SHORTEST_UM:
            continue
        smooth = ndimage.gaussian_filter(pixels, 1)
        thinnest_px = max(round(_THINNEST_UM / grid.pixel_um), 1)
        lit = smooth > np.maximum(ndimage.maximum_filter(smooth, 4 * thinnest_px) / 4, least)
        # Pillars' rims are thin all along, and a tail or an isthmus only near what is thicker.
        thick = ndimage.maximum_filter(ndimage.minimum_filter(lit, thinnest_px), 5 * thinnest_px)
        labels, _ = ndimage.label(lit & thick)
        for label, box in enumerate(ndimage.find_objects(labels), start=1):
            body = labels[box] == label
            length_um = np.hypot(*body.shape) * grid.pixel_um
            width_um = 2 * np.max(ndimage.distance_transform_edt(np.pad(body, 1))) * grid.pixel_um
            if max(_SLENDER * width_um, _SHORTEST_UM) < length_um < _LONGEST_UM:
                corner = np.array([each.start for each in box])
                found.append(grid.to_um(corner + CELL_PX * np.argwhere(body[::CELL_PX, ::CELL_PX])))
    return np.concatenate(found)


def _copies(instrument: Instrument, points_um: NDArray[np.float64]) -> Bodies:
    copies_um = sample_to_sensor(instrument, points_um).reshape(-1, 2)
    sensors, (rows, columns, *shape) = sensor_at(instrument, copies_um), instrument.frame_shape
    sensors, copies_um = sensors[sensors >= 0], copies_um[sensors >= 0]
    origins_um = sensor_origins_um(instrument).reshape(-1, 2)[sensors]
    pixels = np.rint((to_drawn(instrument, sensors, copies_um) - origins_um) / instrument.pixel_um)
    y, x = (np.clip(pixels, 0, np.subtract(shape, 1)) // CELL_PX).astype(int).T
    covered = np.zeros((rows, columns, *counts_of(tuple(shape), CELL_PX)), bool)
    covered[*np.divmod(sensors, columns), y, x] = True
    return Wiring.of(instrument).inverse().arrange(covered)
