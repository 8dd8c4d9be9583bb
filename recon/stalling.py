"""Sensors that have stopped. A working one shows noise, and other noise in every frame.

Only noise on another sensor proves that there should be some, so noiseless frames have none.
"""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gapless.storage import Frame

_Mask = NDArray[np.bool_]

_LINES, _STRETCH_PX = 8, 32
_EVERYWHERE = 0.9  # of a sensor's stretches: more than any specimen that can be solved lights


def dead_sensors(pixels: NDArray[Any]) -> _Mask:
    """Those (row, column) of a frame that show one value throughout."""
    stretches = _stretches(pixels)
    flat = (stretches == stretches[:, :, :1, :1]).all(axis=(2, 3))
    return np.asarray(flat & (flat.any() and _noisy(stretches).any()))


class FreezeWatch:
    """Is shown frames in their order, and finds the sensors that repeat their last image."""

    def __init__(self) -> None:
        self._moment: tuple[int, float] | None = None
        self._latest: NDArray[Any] | None = None
        self._earlier: NDArray[Any] | None = None

    def frozen(self, frame: Frame) -> _Mask:
        """Those (row, column) of this frame. After a later frame was shown, there are none."""
        moment, now = (frame.number, frame.t_s), _stretches(frame.pixels)
        if moment != self._moment:
            self._earlier = self._latest if self._moment and self._moment < moment else None
        self._moment, self._latest = moment, now
        if self._earlier is None:
            return np.zeros(now.shape[:2], bool)
        changed = now != self._earlier
        repeated = np.asarray(~changed.any(axis=(2, 3)))
        if frame.missing is not None:
            repeated &= ~frame.missing
        if repeated.any():
            repeated &= _noisy(now) & _everywhere(changed).any()
        return repeated

    def marked(self, frame: Frame) -> Frame:
        """The frame with its frozen and its dead sensors `missing`."""
        return frame.without(self.frozen(frame) | dead_sensors(frame.pixels))


def mark_stalled(frames: Iterable[Frame]) -> Iterator[Frame]:
    """Frames in their order, with their frozen and their dead sensors `missing`."""
    return map(FreezeWatch().marked, frames)


def _stretches(pixels: NDArray[Any]) -> NDArray[Any]:
    """A copy of a few lines of each sensor, as (row, column, stretch, pixel)."""
    rows, columns, height, width = pixels.shape
    length = min(_STRETCH_PX, width)
    lines = (2 * np.arange(_LINES) + 1) * height // (2 * _LINES)
    return pixels[:, :, lines, : width - width % length].reshape(rows, columns, -1, length)


def _noisy(stretches: NDArray[Any]) -> _Mask:
    return _everywhere(stretches != stretches[..., :1])


def _everywhere(differs: _Mask) -> _Mask:
    return np.asarray(differs.any(axis=3).mean(axis=2) > _EVERYWHERE)
