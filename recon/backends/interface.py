"""The arrays and the arguments that a back end's kernels take.

A *pool* holds an image's tiles, shaped (n + 2, 16, 16) in float32. Tile `i` of a set is slot
`i + 1`. Slot 0 is all zeros and stands for every tile that is absent; the last slot is padding
that vector loads may touch. A *table* gives the slot of each (row, column) of tiles, and *places*
are the inverse: each tile's (row, column). All arrays are contiguous and live on the back end's
device, and kernels write into the arrays that they are handed.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

TILE = 16
COARSE = 8
"""The side of a coarse pixel, in pixels."""

Array: TypeAlias = Any
"""A NumPy or a CuPy array."""


WIDEST_KERNEL = 49
"""The most taps that one term of a stencil may have along y or x."""
WIDEST_NORMAL = 17
"""The most taps that a `Fold`'s kernels may have along y or x."""


class Numbering(NamedTuple):
    """Some tiles of a plane, in row order."""

    table: Array
    places: Callable[[], Array]
    """Call it late. A GPU has to wait for their number, unless it has waited since it counted."""


class Stencil(NamedTuple):
    """out(y, x) = Σ_k Σ_ij kernel_k[i, j] · source((y, x) + boxes[k, :2] + (i, j)).

    Sharp copies have kernel_k[i, j] = taps[k, 0, i] · taps[k, 1, j], and `kernels` of no elements.
    """

    places: Array
    """int32 (n, 2): the tiles of `out`."""
    links: Array
    """uint64 (n,): bit k is set where term k reaches a tile of the source."""
    table: Array
    """int32: the source's table."""
    boxes: Array
    """int32 (terms, 4): each term's first y and x, and its kernel's height and width."""
    taps: Array
    """float32 (terms, 2, 3)."""
    kernels: Array
    """float32 (terms, height, width), each in the upper left corner and zero beyond its box."""
    spans: Array
    """int32 (terms, height, 2): each kernel row's first tap that is not zero, and its end."""


class Filters(NamedTuple):
    """A symmetric, separable filter for each tile of a plane."""

    choices: Array
    """int32 table: each tile's row of `taps`."""
    taps: Array
    """float32 (n, side), with an odd side of at most `WIDEST_KERNEL`. Outer zeros cost nothing."""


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
    """One image for each sensor, and what it takes to read light from them."""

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
    placements: Array
    """float32 (row, column, 4): each sensor's (shift_y, shift_x, angle, 1 / gain). A position p
    from its first pixel as drawn is its pixel turn(−angle) · (p − shift); angles go from y to x."""
    reach: float
    """At most this far along y or x from its drawn place does any pixel lie."""
    lamp: float = 1.0
    """What is subtracted is lamp · background(y − drift_y, x − drift_x), by Catmull-Rom's cubic.
    With a drift, a pixel is unknown unless all of that cubic's taps lie on the sensor."""
    drift_y: float = 0.0
    drift_x: float = 0.0
    shading: tuple[float, float, float, float] = (0.0, 0.0, 0.0, 0.0)
    """(a, m, b, n): a sensor's pixel (y, x) gets the share 1 − a · (y − m)² − b · (x − n)² of the
    light, but at least `LEAST_SHADE`."""
    scales: Array | None = None
    """float32 (row, column): this frame's own factors on the light, which a `Level` moves into
    `placements`."""


LEAST_SHADE = 0.05
TRUSTED = 0.9
"""A coarse pixel with more trust than this is wholly on a sensor."""


class Static(NamedTuple):
    """The binned background of one frame: Σ_k shares[k] · images[k]."""

    images: Array
    """float32 (k, row, column, y, x), with k from 0 to 4."""
    shares: tuple[float, float, float, float]


class Data(NamedTuple):
    """Pools of measured light, on the tiles `places` of the sensors' plane."""

    places: Array
    transmission: Array
    """float32 table: the share T of the light that vignetting leaves to each tile of the plane."""
    light: Array
    trust: Array
    weight: Array
    """Negative where the light is only a lower bound."""


class Thresholds(NamedTuple):
    """The coarse solve's levels of brightness, in counts as measured."""

    dark: float
    significant: float
    faint: float
    model_error: float
    """The share by which a prediction may fall short."""


class Ghosts(NamedTuple):
    """The coarse solve's priors. With x the estimate, B a 3 × 3 box mean, `wide` x's mean over a
    tile and its eight neighbours, weighted 1 2 1, and L the means of
    min(x, `body`) at the nine points p + k · step, k = −4…4, for each of the `LINE_STEPS`:

        speck   = 1 / (1 + (wide / lone)²)
        support = ridge_share · (max(L) − mean(L)) + near_share · (B²x + wide) + speck² · B²x
        penalty = l1 · place_penalty · max(copies, 1)^(1 − speck · relief) / (support + half)
        size    = B²x + floor
    """

    place_penalty: Array
    """float32 table of the object's tiles."""
    l1: float
    half: float
    body: float
    ridge_share: float
    near_share: float
    lone: float
    relief: float
    floor: float
    tv: float


LINE_STEPS = ((0, 3), (1, 3), (2, 2), (3, 1), (3, 0), (3, -1), (2, -2), (1, -3))


class Texture(NamedTuple):
    """The fine solve's priors. With m the absolute 3 × 3 box mean of the estimate:

    penalty = l1 / (m + l1_half)      tv = tv / (m + tv_half)      size = m + tv_half
    """

    l1: float
    l1_half: float
    tv: float
    tv_half: float


class Priors(NamedTuple):
    """The pools that a reweighting fills."""

    penalty: Array
    """Each pixel's L1 weight."""
    tv: Array
    """Each pixel's factor on the gradient of Σ sqrt(|∇x|² + tv_knee²), with forward differences."""
    size: Array
    """A positive guess of how far each pixel has to move."""


class Fold(NamedTuple):
    """Data that were moved into the object's frame. Their slope is

        curvature(p) · Σ_ij normals[tile, i, j] · x(p + (i, j) − side // 2) − target(p)

    All three have no elements where nothing was folded.
    """

    curvature: Array
    target: Array
    normals: Array
    """float32 (n, side, side), with an odd side; each sums to 1."""


class Sharing(NamedTuple):
    """Which tiles of the data hold one copy only, and which are shared or saturated."""

    own_table: Array
    """int32, zeroed by the caller: the data's table for the first kind alone."""
    shared_table: Array
    shared_links: Array
    """uint64 (n,): the stencil's links for the second kind, and zero for the first."""


class Descent(NamedTuple):
    """The pools and numbers of one step. With s = stride · step, the next estimate is

    estimate + momentum · (estimate − previous) − s · slope, shrunk towards zero by s · penalty.
    """

    table: Array
    """The table of all the pools below."""
    estimate: Array
    previous: Array
    """Replaced by the next estimate."""
    step: Array
    penalty: Array
    tv: Array
    momentum: float
    stride: float
    tv_knee: float
    non_negative: bool
