"""Which part of the frame each camera fills."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from gapless.drivers.buffer.copying import copy_image
from gapless.drivers.buffer.ring import Pixels
from gapless.drivers.controls import BINNINGS
from gapless.errors import GaplessError
from gapless.optics import Instrument


@dataclass(frozen=True)
class Place:
    """A camera's sensors, numbered row by row, and how its image is set upright."""

    sensors: range
    across: int = 1
    """The sensors side by side in its image."""
    flip_y: bool = False
    flip_x: bool = False

    @property
    def is_stacked(self) -> bool:
        """Whether its image lies in memory as the frame's sensors do."""
        return self.across == 1 and not (self.flip_y or self.flip_x)

    def part(self, pixels: Pixels) -> Pixels:
        """Its sensors in a frame, shaped (sensor, y, x)."""
        return pixels.reshape(-1, *pixels.shape[2:])[self.sensors.start : self.sensors.stop]

    def copy(self, image: Pixels, pixels: Pixels) -> None:
        """Copy its image into a frame."""
        columns, height, width = pixels.shape[1:]
        if len(self.sensors) == 1 and self.is_stacked:  # thousands a second take this way
            copy_image(image, pixels[divmod(self.sensors.start, columns)])
            return
        tiles = image.reshape(-1, height, self.across, width).swapaxes(1, 2)
        upright = tiles[..., :: -1 if self.flip_y else 1, :: -1 if self.flip_x else 1]
        np.copyto(self.part(pixels).reshape(upright.shape), upright)


def arrange(
    instrument: Instrument, shapes: Mapping[str, tuple[int, int]]
) -> tuple[dict[str, Place], int]:
    """Place cameras, given in file order with their images' shapes; also return the binning."""
    rows, columns = instrument.array.rows, instrument.array.columns
    labels = _array_cameras(instrument, list(shapes))
    shape = Counter(shapes[label] for label in labels).most_common(1)[0][0]
    for label in labels:
        if shapes[label] != shape:
            raise GaplessError(
                f"camera '{label}' delivers {_size(shapes[label])} pixels but others deliver "
                f"{_size(shape)}; give all cameras the same size and binning"
            )
    tiled = len(labels) == 1
    tilings = [(rows, columns), (rows * columns, 1)] if tiled else [(1, 1)]
    for binning in (instrument.sensor.binning, *BINNINGS):
        height, width = instrument.with_binning(binning).sensor_shape
        for down, across in tilings:
            if shape == (down * height, across * width):
                return _places(instrument, labels, across if tiled else None), binning
    height, width = instrument.sensor_shape
    expected = _size((tilings[0][0] * height, tilings[0][1] * width))
    if tiled and rows * columns > 1:
        raise GaplessError(
            f"the only camera, '{labels[0]}', delivers {_size(shape)} pixels; {rows} × {columns} "
            f"sensors need {rows * columns} cameras, or one that delivers {expected}; "
            "describe your array in an --instrument file"
        )
    raise GaplessError(
        f"camera '{labels[0]}' delivers {_size(shape)} pixels but the instrument's sensors give "
        f"{expected} at binning {instrument.sensor.binning}; correct the camera's size, or "
        "[sensor] in an --instrument file"
    )


def _array_cameras(instrument: Instrument, loaded: list[str]) -> list[str]:
    rows, columns = instrument.array.rows, instrument.array.columns
    labels = [camera.label for camera in instrument.cameras] or loaded
    for label in labels:
        if label not in loaded:
            raise GaplessError(
                f"the instrument places camera '{label}', which the configuration does not load; "
                "correct the label"
            )
        if labels.count(label) > 1:
            raise GaplessError(f"the instrument places camera '{label}' twice; keep one")
    if len(labels) not in (1, rows * columns):
        last = f", the last being '{labels[-1]}'," if labels else ""
        raise GaplessError(
            f"there are {len(labels)} cameras{last} but {rows} × {columns} sensors need "
            f"{rows * columns}, or one that delivers them tiled; give an --instrument file "
            "with your [array], or correct the list of cameras"
        )
    return labels


def _places(instrument: Instrument, labels: Sequence[str], across: int | None) -> dict[str, Place]:
    rows, columns = instrument.array.rows, instrument.array.columns
    if across is not None:
        flips = [(camera.flip_y, camera.flip_x) for camera in instrument.cameras]
        return {labels[0]: Place(range(rows * columns), across, *(flips or [(False, False)])[0])}
    if not instrument.cameras:
        return {label: Place(range(n, n + 1)) for n, label in enumerate(labels)}
    taken: dict[int, str] = {}
    places = {}
    for camera in instrument.cameras:
        where = f"camera '{camera.label}' is placed at row {camera.row}, column {camera.column}"
        if camera.row >= rows or camera.column >= columns:
            raise GaplessError(f"{where}, outside the {rows} × {columns} array; count from 0")
        sensor = camera.row * columns + camera.column
        if taken.setdefault(sensor, camera.label) != camera.label:
            raise GaplessError(f"{where}, and so is '{taken[sensor]}'; move one of them")
        places[camera.label] = Place(range(sensor, sensor + 1), 1, camera.flip_y, camera.flip_x)
    return places


def _size(shape: tuple[int, int]) -> str:
    return f"{shape[0]} × {shape[1]}"
