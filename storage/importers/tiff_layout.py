"""Finding the sensors in a stack of images that does not say where they are."""

import logging
import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from gapless.errors import GaplessError
from gapless.optics import Instrument
from gapless.storage.recording import binning_for
from gapless.warning import Warnings, WarningText

_log = logging.getLogger(__name__)

# The axis letters are tifffile's.
_SENSOR_AXES = "CRS"  # channel, position and sample: never time
_UNLABELLED = "QI"
_AXIS_NAMES = {"T": "times", "Z": "slices", "C": "channels", "R": "positions", "S": "samples"}


@dataclass(frozen=True)
class Arrangement:
    """Which images of the stack, counted in storage order, make each frame."""

    frame_shape: tuple[int, int, int, int]
    images: NDArray[np.int64]
    """(frame, sensor), or (frame, 1) if one image holds all sensors side by side."""
    warnings: Warnings = ()


def arrange(
    path: Path, axes: list[tuple[str, int]], image: tuple[int, int], instrument: Instrument
) -> Arrangement:
    """Match images along `axes`, each a letter and a length, to the instrument's sensors.

    Where several readings are possible, the one closest to the instrument is taken.
    """
    grid, sensor = instrument.frame_shape[:2], instrument.sensor_shape
    height, width = image
    single = all(letter not in _SENSOR_AXES or length == 1 for letter, length in axes)
    in_order = np.arange(math.prod(length for _, length in axes))[:, None]
    if single and image == (grid[0] * sensor[0], grid[1] * sensor[1]):
        return Arrangement((*grid, *sensor), in_order)
    if binning_for(instrument, image) and (found := _as_separate_images(axes, grid)):
        return Arrangement((*found[0], *image), found[1])
    if single and image == sensor and all(letter == "T" or n == 1 for letter, n in axes):
        raise GaplessError(
            f"{path} holds {axes_in_words(axes)} of {height}×{width} pixels from one sensor, but "
            f"the instrument has {grid[0]}×{grid[1]}; give the folder that holds one TIFF for each "
            "sensor, or describe the array and its binning with --instrument"
        )
    part = (height // grid[0], width // grid[1])
    if single and not (height % grid[0] or width % grid[1]) and binning_for(instrument, part):
        return _side_by_side(path, instrument, (*grid, *part), in_order)
    if single and image != sensor and not (height % sensor[0] or width % sensor[1]):
        shape = (height // sensor[0], width // sensor[1], *sensor)
        return _side_by_side(path, instrument, shape, in_order)
    raise GaplessError(
        f"{path} is a TIFF with {axes_in_words(axes)} of {height}×{width} pixels, "
        f"which is no recording of {grid[0]}×{grid[1]} sensors of {sensor[0]}×{sensor[1]} as "
        "pages, channels or one tiled image; check the file, or describe its array with "
        "--instrument"
    )


def axes_in_words(axes: list[tuple[str, int]]) -> str:
    counts = [f"{n} {_AXIS_NAMES.get(letter, 'pages')}" for letter, n in axes if n > 1]
    return " × ".join(counts) or "one image"


def _side_by_side(
    path: Path, instrument: Instrument, shape: tuple[int, int, int, int], images: NDArray[np.int64]
) -> Arrangement:
    """A guess from the size alone, which is a warning if one sensor could have that size too."""
    rows, columns, height, width = shape
    guess = f"{path} is taken as {rows}×{columns} sensors side by side, from its size"
    if rows * columns > 1 and binning_for(instrument, (rows * height, columns * width)):
        text = (
            f"{guess}, but one sensor's images could have that size too; state the array and its "
            "binning in an instrument file."
        )
        return Arrangement(shape, images, (WarningText("layout", text),))
    _log.info("%s.", guess)
    return Arrangement(shape, images)


def _as_separate_images(
    axes: list[tuple[str, int]], grid: tuple[int, int]
) -> tuple[tuple[int, int], NDArray[np.int64]] | None:
    sensors = math.prod(grid)
    images = np.arange(math.prod(length for _, length in axes))
    if len(axes) == 3 and all(letter in _UNLABELLED for letter, _ in axes):
        return (axes[1][1], axes[2][1]), images.reshape(axes[0][1], -1)  # (frame, row, column)
    axes = [axis for axis in axes if axis[1] > 1]
    lengths = tuple(length for _, length in axes)
    labelled = [i for i, (letter, _) in enumerate(axes) if letter in _SENSOR_AXES]
    timeless = [i for i, (letter, _) in enumerate(axes) if letter != "T"]
    if len(axes) == len(timeless) == 1 and not labelled:
        return (grid, images.reshape(-1, sensors)) if len(images) % sensors == 0 else None
    for innermost in ([], timeless[-1:], timeless[-2:]):
        candidate = sorted({*labelled, *innermost})
        if tuple(lengths[i] for i in candidate) in (
            (sensors,),
            grid,
            *([()] if sensors == 1 else []),
        ):
            moved = np.moveaxis(images.reshape(lengths), candidate, range(-len(candidate), 0))
            return grid, moved.reshape(-1, sensors)
    return None
