"""Putting the sensors' images where they belong.

Frames, their `missing` sensors and backgrounds are stored and passed on as the cameras deliver
them. Whatever needs their geometry arranges them first. Placements are those of the true places.
"""

from typing import Any, NamedTuple, Self, TypeVar

import numpy as np
from numpy.typing import NDArray

from gapless.optics.instrument import Instrument, Wire

_Values = TypeVar("_Values", bound=np.generic)


class Wiring(NamedTuple):
    """For each place of the array, row by row, the image that belongs there."""

    sources: NDArray[np.int64]
    """Its number, row by row, in a frame as delivered."""
    flips: NDArray[np.bool_]
    """(place, 2): whether it must be reversed along y and along x."""

    @classmethod
    def of(cls, instrument: Instrument) -> Self:
        rows, columns = instrument.frame_shape[:2]
        sources, flips = np.arange(rows * columns), np.zeros((rows * columns, 2), bool)
        for wire in instrument.wiring:
            place = wire.row * columns + wire.column
            sources[place] = wire.from_row * columns + wire.from_column
            flips[place] = wire.flip_y, wire.flip_x
        return cls(sources, flips)

    @property
    def changed(self) -> NDArray[np.int64]:
        """The places whose image does not arrive upright in that place."""
        return np.flatnonzero((self.sources != np.arange(len(self.sources))) | self.flips.any(1))

    def inverse(self) -> Self:
        """The wiring that takes arranged images back to how they were delivered."""
        places = np.argsort(self.sources)
        return type(self)(places, self.flips[places])

    def on(self, instrument: Instrument) -> Instrument:
        """The instrument with this wiring in place of its own."""
        wires, columns = [], instrument.array.columns
        for place in self.changed.tolist():
            values: tuple[Any, ...] = (
                *divmod(place, columns),
                *divmod(int(self.sources[place]), columns),
                *self.flips[place].tolist(),
            )
            wires.append(Wire(**dict(zip(Wire.model_fields, values, strict=True))))
        return instrument.replace(wiring=wires)

    def arrange(self, values: NDArray[_Values]) -> NDArray[_Values]:
        """Images (row, column, y, x), or one value for each sensor, in their true places.

        If none has to move, this is the same array and no copy.
        """
        if not len(self.changed):
            return values
        arranged, columns = np.empty_like(values, order="C"), values.shape[1]
        for place, (source, (down, across)) in enumerate(zip(*self, strict=True)):
            image = values[divmod(source, columns)]
            if values.ndim == 4:
                image = image[:: -1 if down else 1, :: -1 if across else 1]
            arranged[divmod(place, columns)] = image
        return arranged
