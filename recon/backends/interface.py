"""What the solver asks of a back end.

A *pool* holds an image's tiles, shaped (n + 2, 16, 16) in float32. Tile `i` of a set is slot
`i + 1`. Slot 0 is all zeros and stands for every tile that is absent; the last slot is padding
that vector loads may touch. A *table* gives the slot of each (row, column) of tiles, and *places*
are the inverse: each tile's (row, column). All arrays are contiguous and live on the back end's
device, and kernels write into the arrays that they are handed.
"""

from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any, NamedTuple, Protocol, TypeAlias

import numpy as np
from numpy.typing import NDArray

TILE = 16
COARSE = 8
"""The side of a coarse pixel, in pixels."""

Array: TypeAlias = Any
"""A NumPy or a CuPy array."""


class Stencil(NamedTuple):
    """out(y, x) = Σ_k Σ_ij taps[k, 0, i] · taps[k, 1, j] · source((y, x) + offsets[k] + (i, j))."""

    places: Array
    """int32 (n, 2): the tiles of `out`."""
    links: Array
    """uint64 (n,): bit k is set where term k reaches a tile of the source."""
    table: Array
    """int32: the source's table."""
    offsets: Array
    """int32 (terms, 2)."""
    taps: Array
    """float32 (terms, 2, 3)."""


class Warp(NamedTuple):
    """Where the pixels of some tiles lie in another image, interpolated on a lattice."""

    places: Array
    """int32 (n, 2): the tiles to fill."""
    lattice: Array
    """float32 (rows, columns, 2): the source position of every `spacing`-th pixel."""
    spacing: int
    softness: float
    """B of the cubic with B + 2C = 1, which blurs by B/3 px²: 0 interpolates, 1 is B-spline."""


class Sensors(NamedTuple):
    """One picture for each sensor, and what it takes to read light from them."""

    pixels: Array
    """uint8, uint16 or float32 (row, column, y, x)."""
    background: Array
    """float32, shaped like `pixels` and subtracted from them; or with no elements."""
    black: Array
    """float32 (row, column): subtracted as well. NaN marks a sensor that is missing."""
    hot_above: Array
    """float32 (row, column, 2): a pixel is hot if it exceeds the second value, and does so by more
    than `HOT_CONTRAST` times what its brightest neighbour exceeds the first."""
    saturation: float
    pitch_y: float
    """From one sensor's first pixel to the next's, in pixels."""
    pitch_x: float


HOT_CONTRAST = 4.0


class Descent(NamedTuple):
    """The pools and numbers of one accelerated proximal gradient step."""

    table: Array
    """The table of all the pools below."""
    estimate: Array
    """Replaced by the next estimate."""
    ahead: Array
    """The point where the gradient is taken."""
    next_ahead: Array
    """Receives next estimate + momentum · (next estimate − estimate)."""
    step: Array
    penalty: Array
    """Each pixel's L1 weight."""
    tv: Array
    """Each pixel's factor on the gradient of Σ sqrt(|∇x|² + tv_knee²), with forward differences."""
    momentum: float
    tv_knee: float
    non_negative: bool


class Backend(Protocol):
    """Arrays and kernels on one device."""

    name: str
    xp: Any
    """The module that makes and combines its arrays: NumPy or CuPy."""

    failures: tuple[type[Exception], ...]
    """What it raises when the device fails or runs out of memory, so that the CPU can take over."""

    def in_use(self) -> AbstractContextManager[None]:
        """Make the device this thread's. Everything but `upload` happens inside this context."""

    def empty(self, shape: tuple[int, ...]) -> Array:
        """Uninitialised float32 memory, taken from what earlier frames gave back."""

    def to_device(self, array: NDArray[Any]) -> Array:
        """A contiguous array on the device, which may share memory with `array`."""

    def upload(self, pixels: NDArray[Any]) -> Callable[[], Array]:
        """Start `to_device` beside other work, from any thread. Call the result for the array.

        A device with memory of its own has no more need of `pixels` once this returns.
        """

    def to_host(self, array: Array) -> NDArray[Any]:
        """A NumPy array, which may share memory with `array`."""

    def bin_sensors(self, sensors: Sensors, means: Array, peaks: Array) -> None:
        """For each coarse pixel, the triangle-weighted mean and the peak of the 16 × 16 raw pixels
        round it. A hot pixel counts as its neighbours' mean. Nothing is subtracted."""

    def sample_sensors(self, sensors: Sensors, warp: Warp, light: Array, trust: Array) -> None:
        """Resample the light into a pool. `trust` is the share of each value that came from known
        pixels, negated where one was saturated; where that share is under half, both are zero."""

    def resample(self, source: Array, table: Array, warp: Warp, out: Array) -> None:
        """Resample one pool into another."""

    def enlarge(self, source: Array, table: Array, places: Array, out: Array) -> None:
        """Interpolate a coarse pool bilinearly into full-resolution tiles."""

    def number_tiles(self, flat: Array, shape: tuple[int, int]) -> tuple[Array, Array]:
        """The places and the table of the tiles that have these int64 indices in a flat table."""

    def mark_reach(self, places: Array, offsets: Array, reached: Array) -> None:
        """Set the entries of a boolean table that a stencil with these offsets would read."""

    def link(self, stencil: Stencil) -> None:
        """Fill in `stencil.links`."""

    def gather(self, stencil: Stencil, source: Array, out: Array) -> None:
        """out = stencil(source)."""

    def misfit(
        self, stencil: Stencil, source: Array, data: Array, weight: Array, out: Array
    ) -> None:
        """out = |weight| · (stencil(source) − data), but at most zero where weight is negative.

        With `data` of no elements, out = |weight| · stencil(source). Tiles with no links may be
        left as they are, since the adjoint never reads them.
        """

    def descend(self, stencil: Stencil, misfit: Array, descent: Descent) -> None:
        """Step against stencil(misfit) and the total variation, then shrink by the L1 weight."""


def no_array(backend: Backend, dimensions: int) -> Array:
    """The float32 array of no elements that stands for an argument left out."""
    return backend.xp.empty((0,) * dimensions, np.float32)
