"""Learning static images from frames in which animals come and go.

Animals only add light. So each cell is averaged while it looks as it did, is left alone while it is
brighter, and starts afresh when it is darker.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from gapless.jit import kernel
from gapless.progress import Progress, no_progress
from gapless.storage.cells import CELL_AREA, CELL_PX, Floats, cell_sums, counts_of, white_noise
from gapless.storage.frames import Frame
from gapless.storage.static.landmarks import DIM, Landmarks, commonest
from gapless.storage.static.posing import in_pose, undone, without_hot_pixels
from gapless.threads import THREADS

FEWEST_SAMPLES = 4
CHANGE_SIGMAS = 5.0

_MEMORY_SAMPLES = 240  # after which what has covered a cell is static itself, like new debris
_UNSTEADY = 0.05  # static light varies by this share, with its pose's error and its shot noise
_MORE_THAN_ANIMALS = 0.7  # of a sensor's area
_USUAL_LAMP = 0.75  # making up for less would multiply the noise


class StaticLight:
    """What has been learnt of each sensor, numbered row by row. Threads may share the sensors.

    A sensor passes over images that are unlike the others, as when the chip has jumped. It starts
    afresh once those are in the majority, or at once if they are clearer.
    """

    def __init__(self, frame_shape: tuple[int, ...], patience: int) -> None:
        """`patience` is the most such images in a row that a sensor passes over."""
        sensors, shape = math.prod(frame_shape[:2]), frame_shape[2:]
        self.images = np.zeros((sensors, *shape), np.float32)
        self.landmarks = Landmarks(sensors, shape)
        self.clear = np.zeros((sensors, *counts_of(shape, CELL_PX)), np.uint8)
        """How many samples each cell's mean holds."""
        self.samples = np.zeros(sensors, np.int64)
        self.noises = np.zeros(sensors)
        """Of a pixel in one image."""
        self.moved = np.zeros(sensors)
        """The counts by which an image exceeds the static one, on average."""
        self.poses = np.zeros((sensors, 4), np.float32)
        """The latest, in the images that were learnt from."""
        self._lamps, self._followed = np.ones(sensors), np.zeros(sensors, bool)
        self._covered = np.zeros_like(self.clear)
        self._trust, self._patience = np.zeros(sensors, np.int64), patience

    def add(self, sensor: int, pixels: NDArray[Any]) -> bool:
        """Learn from a sensor's image, and say whether it was like the others."""
        noise, own_noise = max(white_noise(pixels), 0.1), self.noises[sensor]
        if not self.samples[sensor]:
            self._begin(sensor, pixels, noise)
            return True
        found = self.landmarks.locate(pixels, noise, sensor)
        posed = bool(found.fits[0]) and _USUAL_LAMP < found.poses[0, 1] < 1 / _USUAL_LAMP
        on_chip = self._followed[sensor] and self.landmarks.spread[sensor]
        pose = found.poses[0] if posed else None
        alike = 1 / 2 < noise / own_noise < 2 and (posed or not on_chip)
        if alike and self._average(sensor, pixels, pose, noise):
            self._trust[sensor] = min(self._trust[sensor] + 1, self._patience)
            self._followed[sensor] |= posed
            return True
        # The solver can leave out a sensor that is covered or amplified, if it knows the sound one.
        own, its = (cell_sums(each).std() for each in (self.images[sensor], pixels))
        clearer = its / noise / (own / own_noise + 1e-9)
        if clearer > 1 / 2 and noise < 2 * own_noise:
            self._trust[sensor] -= 1
            if self._trust[sensor] <= 0 or clearer > 2 or 2 * noise < own_noise:
                self._begin(sensor, pixels, noise)
        return False

    def usual(self) -> Floats:
        """The images under the mean lamp. They take the place of `images`, so learning must end."""
        for image, lamp in zip(self.images, self._lamps, strict=True):
            image += np.float32(lamp - 1) * (image - black_level(image))
        return self.images

    def keep_up(self, sensor: int) -> None:
        """Move an image to where the chip last was, by whole pixels, which blurs nothing."""
        pose = self.poses[sensor]
        pose[2:] = np.trunc(pose[2:] / 2) * 2
        if pose[2:].any() or abs(pose[1] - 1) > _UNSTEADY:
            self.images[sensor] = in_pose(self.images[sensor], pose)
            self.clear[sensor][~_in_view(self.clear.shape[1:], -pose[2:])] = 0
            self.landmarks.mark(sensor, self.images[sensor])
        pose[:] = 0, 1, 0, 0

    def _begin(self, sensor: int, pixels: NDArray[Any], noise: float) -> None:
        self.images[sensor], self.noises[sensor], self.poses[sensor] = pixels, noise, (0, 1, 0, 0)
        self.clear[sensor] = self.samples[sensor] = self._trust[sensor] = self._lamps[sensor] = 1
        self._covered[sensor] = self.moved[sensor] = self._followed[sensor] = 0
        self.landmarks.mark(sensor, self.images[sensor])

    def _average(
        self, sensor: int, pixels: NDArray[Any], pose: Floats | None, noise: float
    ) -> bool:
        mean, clear, covered = self.images[sensor], self.clear[sensor], self._covered[sensor]
        if posed := pose is not None:
            image = in_pose(without_hot_pixels(pixels, black_level(pixels), noise), undone(pose))
        else:
            image, pose = pixels.astype(np.float32), np.array([0, 1, 0, 0], np.float32)
        static, sums = cell_sums(mean), cell_sums(image)
        offset = commonest((sums - static)[::3, ::3].flatten())[0] / CELL_AREA
        excess = smoothed(sums - static - np.float32(CELL_AREA * offset))
        # Rows may share noise, but an image that has changed must not pass for that.
        spread = np.clip(commonest(excess[::4, ::4].flatten())[1], noise / 9, noise / 4)
        light = smoothed(np.maximum(static - np.float32(black_level(static)), 0))
        excess /= (limits := np.float32(CHANGE_SIGMAS * spread) + _UNSTEADY * light)
        in_view = _in_view(clear.shape, pose[2:])
        changed = (np.abs(excess) > 1) & in_view
        if not posed and changed.mean() > _MORE_THAN_ANIMALS:
            return False
        brighter = changed & (excess > 0)
        covered[...] = (covered + 1) * brighter
        # The neighbours may hold an animal's edge that is too faint to tell.
        darker, absorbed = changed & ~brighter, covered > _MEMORY_SAMPLES
        taken = darker | absorbed | (in_view & ((clear == 0) | ~widened(brighter)))
        clear[taken & widened(darker | absorbed)] = 0
        clear[...] = np.minimum(clear + taken, _MEMORY_SAMPLES)
        blend(mean, image - np.float32(offset), taken / np.maximum(clear, 1, dtype=np.float32))

        self.samples[sensor] = samples = self.samples[sensor] + 1
        share, self.poses[sensor] = 1 / min(samples - 1, _MEMORY_SAMPLES), pose
        moved = CELL_AREA * (excess * limits)[brighter].sum()
        self.moved[sensor] += share * (moved - self.moved[sensor])
        self._lamps[sensor] += share * (pose[1] - self._lamps[sensor])
        if samples.bit_count() == 1 or samples % 64 == 0:
            self.landmarks.mark(sensor, mean)  # with ever less of the animals and of the noise
        return True


def learn_static(
    read: Callable[[int], Frame],
    indices: Sequence[int],
    screened: Callable[[Iterator[Frame]], Iterator[Frame]] = iter,
    progress: Progress = no_progress,
) -> tuple[StaticLight, dict[int, Floats | None]]:
    """From frames that span some seconds. `screened` sees them in order, and may drop sensors.

    For each frame in which the lamp was on it also gives the poses, unless most were not as usual.
    """
    lights, present, steps = {}, {}, 2 * len(indices)
    for done, frame in enumerate(screened(map(read, indices))):
        progress("Background", done, steps)
        present[indices[done]] = sensors = frame.present_sensors()
        rows = frame.pixels[:, :, ::16].reshape(math.prod(frame.pixels.shape[:2]), -1)[sensors]
        lights[indices[done]] = rows.std(axis=1, dtype=np.float32).sum() / max(len(rows), 1)
    # A frame in the dark would be the darkest everywhere.
    lit = [index for index in indices if lights[index] >= DIM * np.median([*lights.values()])]
    static, poses = StaticLight(frame.pixels.shape, len(lit)), dict[int, Floats | None]()
    with ThreadPoolExecutor(THREADS) as pool:
        for done, index in enumerate(_scattered(lit), start=len(indices)):
            progress("Background", done, steps)
            sensors, images = present[index], read(index).pixels.reshape(static.images.shape)
            alike = [*pool.map(static.add, sensors, [images[sensor] for sensor in sensors])]
            poses[index] = static.poses.copy() if 2 * sum(alike) > len(alike) else None
    progress("Background", steps, steps)
    return static, dict(sorted(poses.items()))


def _scattered(indices: Sequence[int]) -> Iterator[int]:
    """From the middle, which is nearest to all others, so that no spell of a fault comes first."""
    places = np.argsort(np.argsort((0.5 + np.arange(len(indices)) * (5**0.5 - 1) / 2) % 1))
    return (indices[place] for place in places)


def _in_view(shape: tuple[int, ...], shift_px: Floats) -> NDArray[np.bool_]:
    """The cells of the static image that a sensor still sees after a shift."""
    seen = np.zeros(shape, bool)
    y, x = (np.sign(shift_px) * np.ceil((np.abs(shift_px) - 0.5) / CELL_PX)).astype(int)
    seen[max(-y, 0) : shape[0] - max(y, 0), max(-x, 0) : shape[1] - max(x, 0)] = True
    return seen


def black_level(image: NDArray[Any]) -> float:
    sample = np.sort(image[:: len(image) // 32 + 1, ::3], axis=None)
    return float(sample[len(sample) // 10])


def smoothed(sums: Floats) -> Floats:
    """From the cells' sums, the mean counts about each. They have a tenth of a pixel's noise."""
    taps = np.array([1, 2, 1]) / (4 * CELL_PX)
    down = ndimage.correlate1d(sums, taps, 0, mode="constant")
    return np.asarray(ndimage.correlate1d(down, taps, 1, mode="constant"))


def widened(cells: NDArray[np.bool_]) -> NDArray[np.bool_]:
    padded = np.pad(cells, 1)
    rows = padded[:-2] | padded[1:-1] | padded[2:]
    return np.asarray(rows[:, :-2] | rows[:, 1:-1] | rows[:, 2:])


@kernel
def blend(mean: Floats, image: Floats, shares: Floats) -> None:
    """Move an image towards another, by a share that is given for each cell."""
    line = np.empty(mean.shape[1], np.float32)
    for y in range(len(mean)):
        if y % CELL_PX == 0:
            for x in range(len(line)):
                line[x] = shares[y // CELL_PX, x // CELL_PX]
        for x in range(len(line)):
            mean[y, x] += line[x] * (image[y, x] - mean[y, x])
