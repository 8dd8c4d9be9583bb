"""What the solver asks of a back end. `interface` describes pools, tables and places."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from gapless.recon.backends.interface import (
    Array,
    Data,
    Descent,
    Filters,
    Fold,
    Ghosts,
    Numbering,
    Priors,
    Sensors,
    Sharing,
    Static,
    Stencil,
    Texture,
    Thresholds,
    Warp,
)


class Backend(Protocol):
    """Arrays and kernels on one device."""

    name: str
    xp: Any
    """The module that makes and combines its arrays: NumPy or CuPy."""

    failures: tuple[type[Exception], ...]
    """What it raises when the device fails or runs out of memory, so that the CPU can take over."""

    remote: bool
    """Whether it has memory of its own and lags behind the host. Then a wait or a transfer is
    dearer than some work that proves needless."""

    def __hash__(self) -> int: ...

    def in_use(self) -> AbstractContextManager[None]:
        """Make the device this thread's. Everything but `upload` happens inside this context."""

    def batched(self) -> AbstractContextManager[None]:
        """Kernels called in here may be held back, and launched together.

        `flush` before anything but a kernel or a download uses one of their arrays.
        """

    def flush(self) -> None:
        """Launch the kernels that are held back."""

    def empty(self, shape: tuple[int, ...]) -> Array:
        """Uninitialised float32 memory, taken from what earlier frames gave back."""

    def zeros(self, shape: tuple[int, ...], dtype: type) -> Array:
        """Zeroed memory, likewise."""

    def clear_ends(self, pools: Array) -> None:
        """Zero the first and the last slot of each of some pools."""

    def to_device(self, array: NDArray[Any]) -> Array:
        """A contiguous array on the device, which may share memory with `array`."""

    def upload(self, pixels: NDArray[Any]) -> Callable[[], Array]:
        """Start `to_device` beside other work, from any thread. Call the result for the array.

        A device with memory of its own has no more need of `pixels` once this returns.
        """

    def to_host(self, array: Array) -> NDArray[Any]:
        """A NumPy array, which may share memory with `array`."""

    def download(self, *arrays: Array) -> list[NDArray[Any]]:
        """`to_host` of several arrays, for one wait."""

    def download_lit(
        self, places: Array, pixels: Array, lit: Array
    ) -> Callable[[], list[NDArray[Any]]]:
        """Start bringing the places and the pixels of the `lit` tiles to the host. Call the result
        for them, which costs no wait if there has been one since."""

    def bin_sensors(
        self, sensors: Sensors, shift: tuple[int, int], static: Static, means: Array, peaks: Array
    ) -> None:
        """For each coarse pixel, the triangle-weighted mean less `static`, and the peak, of the
        16 × 16 raw pixels round it, once those have moved by `shift`. A hot pixel counts as its
        neighbours' mean. A peak below `LOWEST_CEILING` is given as zero."""

    def sample_sensors(self, sensors: Sensors, warp: Warp, light: Array, trust: Array) -> None:
        """Resample the light, divided by the gain and the shading, into a pool. `trust` is the
        share of each value that came from known pixels, negated where one was saturated; where
        that share is under half, both are zero."""

    def resample(
        self, source: Array, table: Array, warp: Warp, floor: float, out: Array, lit: Array
    ) -> None:
        """Resample one pool into `out` (n, 16, 16), raising values to `floor`. The boolean `lit`
        (n,) says which of those tiles are not all zero; the others may be left unwritten."""

    def enlarge(self, source: Array, table: Array, places: Array, zoom: int, out: Array) -> None:
        """Interpolate a pool bilinearly into tiles whose pixels are 2, 4 or 8 times smaller."""

    def shrink(self, source: Array, table: Array, places: Array, zoom: int, out: Array) -> None:
        """Fill tiles whose pixels are the means of `zoom` × `zoom` of a pool's; 1 copies them."""

    def filter_tiles(
        self, source: Array, table: Array, places: Array, filters: Filters, out: Array
    ) -> None:
        """Fill tiles with a pool's, correlated along y and along x with each tile's own taps."""

    def number_tiles(self, chosen: Array) -> Numbering:
        """The tiles that are set in a boolean table."""

    def mark_reach(self, marking: Numbering, amounts: Array, boxes: Array, reached: Array) -> None:
        """Set the entries of a boolean table that a stencil with these boxes would read. If the
        float32 `amounts` (n,) has elements, only tiles with a positive one count."""

    def mark_lit(
        self, pool: Array, places: Array, least: float, spill: float, chosen: Array
    ) -> None:
        """In a boolean table, set each tile with an absolute value above `least`, and with it each
        neighbour that touches one of its pixels with an absolute value above `spill`."""

    def mark_under(
        self, pool: Array, places: Array, least: float, zoom: int, chosen: Array
    ) -> None:
        """In the boolean table of a plane whose pixels are `zoom` (1 to 8) times smaller, set each
        tile that lies under a value above `least`."""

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

    def descend(self, stencil: Stencil, misfit: Array, fold: Fold, descent: Descent) -> None:
        """Step against stencil(misfit), the fold's slope and the total variation, then shrink by
        the L1 weight."""

    def choose_steps(
        self, stencil: Stencil, misfit: Array, fold: Fold, priors: Priors, knee: float, step: Array
    ) -> None:
        """step = 1 / max(stencil(misfit) / size + fold.curvature + 8 · tv / knee, 1e-12)."""

    def survey(self, estimate: Array, previous: Array, every: int, sums: Array) -> None:
        """`sums` (m, 2) = Σ|estimate| and Σ|estimate − previous| of each `every`-th tile."""

    def weigh_coarse(self, data: Data, levels: Thresholds, sums: Array) -> None:
        """Prepare sampled light for the coarse solve, and sum up each tile.

        weight = T · trust · |trust|³ / (max(light, 0) + faint); then trust becomes |trust| and
        light becomes light / T. With seen = light · |trust| as measured, `sums` (n, 5) receives
        Σ seen and Σ seen² where that is significant, the number of `TRUSTED` pixels that are dark
        and of all that are, and Σ seen where the weight is negative.
        """

    def cast_ballots(self, data: Data, levels: Thresholds, predicted: Array, sums: Array) -> None:
        """With left = T · (light · trust − (1 + model_error) · predicted), replace `predicted` by
        1 where left is significant, less 1 where T · light is dark and `TRUSTED`. `sums` (n,)
        receives each tile's Σ left where that is significant."""

    def reweight_coarse(
        self,
        places: Array,
        table: Array,
        estimate: Array,
        sums: Array,
        copies: Array,
        ghosts: Ghosts,
        out: Priors,
    ) -> None:
        """Fill the priors as `Ghosts` says. `sums` is the `survey` of every tile."""

    def reweight_fine(
        self, places: Array, table: Array, estimate: Array, texture: Texture, out: Priors
    ) -> None:
        """Fill the priors as `Texture` says."""

    def weigh_fine(
        self, stencil: Stencil, source: Array, data: Data, shot: float, out: Array, sharing: Sharing
    ) -> None:
        """Prepare sampled light for the fine solve. `data.weight` is its own trust at first.

        With predicted = stencil(source): light becomes light / T, weight becomes
        weight · T² / (1 + shot · T · max(predicted, 0)), and `out` is the `misfit`.
        A tile is shared if it has more than one link, or a negative weight.
        """

    def fold(
        self,
        stencil: Stencil,
        misfit: Array,
        weight: Array,
        normals: Array,
        table: Array,
        estimate: Array,
        out: Fold,
    ) -> None:
        """Fill a `Fold` whose slope at `estimate` (with its `table`) is stencil(misfit).

        `normals` (terms, side, side) are the autocorrelations of the terms' kernels. With
        n_k = sqrt(Σ normals[k]) · term_k(weight), curvature = Σ_k n_k, and a tile's kernel is the
        mean of normals[k] / Σ normals[k], weighted by n_k's sum over it; zero if those are all 0.
        """

    def correlate_residual(
        self, stencil: Stencil, source: Array, data: Data, every: int, sums: Array
    ) -> None:
        """With w = max(weight, 0) and r = sqrt(w) · (stencil(source) − light), fill `sums` (m, 2)
        with Σ r(y, x) · (r(y + 2, x + 1) + r(y + 1, x + 2)) within each `every`-th tile, and
        with Σ w · light²."""


def no_array(backend: Backend, dimensions: int) -> Array:
    """The float32 array of no elements that stands for an argument left out."""
    return backend.xp.empty((0,) * dimensions, np.float32)


def nothing_folded(backend: Backend) -> Fold:
    return Fold(*[no_array(backend, 3)] * 3)
