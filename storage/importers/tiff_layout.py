"""Finding the sensors in a stack of pictures that does not say where they are."""

import logging
import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from gapless.errors import GaplessError
from gapless.optics import Instrument
from gapless.storage.recording import binning_for

_log = logging.getLogger(__name__)

# The axis letters are tifffile's.
_SENSOR_AXES = "CRS"  # channel, position and sample: never time
_UNLABELLED = "QI"
_AXIS_NAMES = {"T": "times", "Z": "slices", "C": "channels", "R": "positions", "S": "samples"}


@dataclass(frozen=True)
class Arrangement:
    """Which pictures of the stack, counted in storage order, make each frame."""

    frame_shape: tuple[int, int, int, int]
    pictures: NDArray[np.int64]
    """(frame, sensor), or (frame, 1) if one picture holds all sensors side by side."""


def arrange(
    path: Path, axes: list[tuple[str, int]], picture: tuple[int, int], instrument: Instrument
) -> Arrangement:
    """Match pictures along `axes`, each a letter and a length, to the instrument's sensors.

    Where several readings are possible, the one closest to the instrument is taken.
    """
    grid, sensor = instrument.frame_shape[:2], instrument.sensor_shape
    height, width = picture
    single = all(letter not in _SENSOR_AXES or length == 1 for letter, length in axes)
    in_order = np.arange(math.prod(length for _, length in axes))[:, None]
    if single and picture == (grid[0] * sensor[0], grid[1] * sensor[1]):
        return Arrangement((*grid, *sensor), in_order)
    if binning_for(instrument, picture) and (found := _as_separate_pictures(axes, grid)):
        return Arrangement((*found[0], *picture), found[1])
    part = (height // grid[0], width // grid[1])
    if single and not (height % grid[0] or width % grid[1]) and binning_for(instrument, part):
        return Arrangement((*grid, *part), in_order)
    if single and picture != sensor and not (height % sensor[0] or width % sensor[1]):
        grid = (height // sensor[0], width // sensor[1])
        _log.info("%s is taken as %d×%d sensors side by side, from its size", path, *grid)
        return Arrangement((*grid, *sensor), in_order)
    counts = [f"{n} {_AXIS_NAMES.get(letter, 'pages')}" for letter, n in axes if n > 1]
    raise GaplessError(
        f"{path} is a TIFF with {' × '.join(counts) or 'one picture'} of {height}×{width} pixels, "
        f"which is no recording of {grid[0]}×{grid[1]} sensors of {sensor[0]}×{sensor[1]} as "
        "pages, channels or one tiled picture; check the file, or describe its array with "
        "--instrument"
    )


def _as_separate_pictures(
    axes: list[tuple[str, int]], grid: tuple[int, int]
) -> tuple[tuple[int, int], NDArray[np.int64]] | None:
    sensors = math.prod(grid)
    pictures = np.arange(math.prod(length for _, length in axes))
    if len(axes) == 3 and all(letter in _UNLABELLED for letter, _ in axes):
        return (axes[1][1], axes[2][1]), pictures.reshape(axes[0][1], -1)  # (frame, row, column)
    axes = [axis for axis in axes if axis[1] > 1]
    lengths = tuple(length for _, length in axes)
    labelled = [i for i, (letter, _) in enumerate(axes) if letter in _SENSOR_AXES]
    if len(axes) == 1 and not labelled:
        return (grid, pictures.reshape(-1, sensors)) if len(pictures) % sensors == 0 else None
    last = len(axes) - 1
    for candidate in (labelled, sorted({*labelled, last}), sorted({*labelled, last - 1, last})):
        if min(candidate, default=0) >= 0 and tuple(lengths[i] for i in candidate) in (
            (sensors,),
            grid,
            *([()] if sensors == 1 else []),
        ):
            moved = np.moveaxis(pictures.reshape(lengths), candidate, range(-len(candidate), 0))
            return grid, moved.reshape(-1, sensors)
    return None
