"""A second look at the places that were rarely clear, as where animals' paths cross.

A whole block there may never be uncovered, though each of its pixels is at some moment. So these
few places are judged pixel by pixel, and in more frames. What is never uncovered at all is taken
from a place whose surroundings look the same, as chips repeat themselves.
"""

from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage, signal

from gapless.recon.background.averaging import delivered
from gapless.recon.background.blocks import BLOCK_PX, Floats, noise_variances, widened
from gapless.recon.background.motion import STILL, BackgroundFollower, registered
from gapless.storage import Frame

_RIM_PX = 2
_SIDE_PX = BLOCK_PX + 2 * _RIM_PX
_SMOOTHING_PX = 1.0
_SMOOTHED_NOISE = 0.28  # of a pixel's
_CLEAR_SIGMAS = 2.5
_LAMP = (0.9, 1.1)
_MOST_BLOCKS = 4096
_MOST_BYTES = 1 << 27
_BLOCKS_AT_ONCE = 64
_FEW_MOMENTS = 7
_UNLIKE = 0.2  # the share of the surroundings' variance that a match may leave, besides noise
_MOST_HOLES = 64
_SURROUNDINGS_PX = 24
_SEARCH_PX = 320
_BORROWING_SIGMAS = 3


def rarely_clear(clear_samples: NDArray[np.uint8], samples: int, frames: int) -> NDArray[np.int64]:
    """The (row, column, y, x) of the blocks that most need a second look in so many `frames`."""
    rare = np.argwhere((clear_samples > 0) & (clear_samples <= max(samples // 4, 3)))
    rarest = np.argsort(clear_samples[*rare.T], kind="stable")
    return rare[rarest[: min(_MOST_BLOCKS, _MOST_BYTES // (frames * _SIDE_PX**2 * 4))]]


def mend_crossings(
    counts: Floats, places: NDArray[np.int64], frames: Iterable[Frame], count: int
) -> None:
    """Take what is left of the animals out of the blocks at `places`, using `count` frames."""
    # Blocks that the sensor's edge cuts short hold too few pixels to judge.
    places = places[((places[:, 2:] + 1) * BLOCK_PX <= counts.shape[2:]).all(axis=1)]
    if not len(places):
        return
    follower = BackgroundFollower(counts)
    stacks = np.full((len(places), count, _SIDE_PX, _SIDE_PX), np.nan, np.float32)
    index = _squares(places, counts.shape, _RIM_PX)
    held = counts[index]
    sparse = counts[..., ::16, ::16]
    dark, bright = np.quantile(sparse, [0.05, 0.98])
    for sample, frame in enumerate(frames):
        motion = follower.locate(frame.pixels, frame.missing) or STILL
        # A frame with the lamp off has nothing to locate, and would be the darkest everywhere.
        lit = (sparse >= bright) & delivered(frame)[..., None, None]
        lost = (sparse[lit] - frame.pixels[..., ::16, ::16][lit]).sum() / max(lit.sum(), 1)
        if lost > (bright - dark) / 2 or not _LAMP[0] < motion.lamp < _LAMP[1]:
            continue
        # Only the squares are registered, as one tall image, each with room for the drift.
        room = int(max(abs(motion.drift_y_px), abs(motion.drift_x_px))) + 2
        squares = frame.pixels[_squares(places, counts.shape, _RIM_PX + room)]
        squares = registered(squares.reshape(-1, squares.shape[2]), motion).reshape(squares.shape)
        there = delivered(frame)[*places[:, :2].T]
        stacks[there, sample] = squares[there, room:-room, room:-room]
    hidden = np.zeros(len(places), bool)
    for start in range(0, len(places), _BLOCKS_AT_ONCE):
        part = slice(start, start + _BLOCKS_AT_ONCE)
        mended, moments = _uncovered(stacks[part], held[part])
        counts[_squares(places[part], counts.shape, 0)] = mended[
            :, _RIM_PX:-_RIM_PX, _RIM_PX:-_RIM_PX
        ]
        hidden[part] = np.median(moments, axis=(1, 2)) <= min(count // 4, _FEW_MOMENTS)
    _fill_holes(counts, places[hidden])


def _squares(
    places: NDArray[np.int64], shape: tuple[int, ...], rim_px: int
) -> tuple[NDArray[np.int64], ...]:
    """An index into a frame of each block with a rim, which repeats the sensor's edge."""
    row, column, y, x = places.T[..., None, None]
    steps = np.arange(-rim_px, BLOCK_PX + rim_px)
    ys = np.clip(y * BLOCK_PX + steps[:, None], 0, shape[2] - 1)
    return row, column, ys, np.clip(x * BLOCK_PX + steps, 0, shape[3] - 1)


def _uncovered(stacks: Floats, held: Floats) -> tuple[Floats, NDArray[np.int64]]:
    """Each pixel's mean over its darkest moments, or what is `held` if it has none.

    `stacks` are (block, sample, y, x), with NaN for samples that cannot be used. Also returns how
    many such moments each pixel had: static light gives many, and passing animals few.
    """
    usable = ~np.isnan(stacks[..., :1, :1])
    excess = np.where(usable, stacks - held[:, None], np.float32(0))
    variances = np.where(usable[..., 0, 0], noise_variances(np.nan_to_num(stacks)), np.inf)
    quiet = np.take_along_axis(np.sort(variances), usable.sum(axis=1)[:, 0] // 3, axis=1)
    noise = _SMOOTHED_NOISE * np.sqrt(quiet)[..., None]
    smooth = np.where(usable, _smoothed(excess), np.inf)
    clear = usable & (smooth <= (smooth.min(axis=1) + _CLEAR_SIGMAS * noise)[:, None])
    moments = clear.sum(axis=1)
    # The lowest value is mostly noise, so the mean of those near it is the better reference.
    for _ in range(2):
        level = np.where(clear, smooth, 0).sum(axis=1) / np.maximum(clear.sum(axis=1), 1)
        clear = usable & (smooth <= (level + _CLEAR_SIGMAS * noise)[:, None])
    change = (excess * clear).sum(axis=1) / np.maximum(clear.sum(axis=1), 1)
    return np.asarray(held + change, np.float32), moments


def _fill_holes(counts: Floats, places: NDArray[np.int64]) -> None:
    """Darken the largest groups of blocks that may never have been uncovered."""
    hidden = np.zeros((*counts.shape[:2], *(-(-n // BLOCK_PX) for n in counts.shape[2:])), bool)
    hidden[*places.T] = True
    labels, _ = ndimage.label(hidden, np.pad(np.ones((1, 1, 3, 3)), [(1, 1)] * 2 + [(0, 0)] * 2))
    boxes, sizes = ndimage.find_objects(labels), np.bincount(labels[hidden])[1:]
    for hole in np.argsort(-sizes, kind="stable")[:_MOST_HOLES]:
        row, column, *box = boxes[hole]
        sensor = row.start, column.start
        y, x = (
            slice(
                max(s.start * BLOCK_PX - _SURROUNDINGS_PX, 0), s.stop * BLOCK_PX + _SURROUNDINGS_PX
            )
            for s in box
        )
        unknown = widened(hidden[sensor]).repeat(BLOCK_PX, 0).repeat(BLOCK_PX, 1)
        height, width = counts.shape[2:]
        _borrow(counts[sensor], y, x, unknown[:height, :width][y, x])


def _borrow(image: Floats, y: slice, x: slice, unknown: NDArray[np.bool_]) -> None:
    """Where `unknown` in a box, take the counts of its best match if they are clearly lower."""
    own, known = image[y, x], (~unknown).astype(np.float32)
    if known.mean() < 0.3:
        return
    top, left = max(y.start - _SEARCH_PX, 0), max(x.start - _SEARCH_PX, 0)
    near = image[top : y.stop + _SEARCH_PX, left : x.stop + _SEARCH_PX]
    level = own[~unknown].mean()
    # Σ known · (near − own)², less a constant. Hot pixels must not choose the match.
    ceiling = np.quantile(near, 0.999) - level
    theirs, ours = np.minimum(near - level, ceiling), np.minimum(own - level, ceiling)
    misfits = signal.correlate(theirs**2, known, "valid", "fft")
    misfits -= 2 * signal.correlate(theirs, ours * known, "valid", "fft")
    i, j = np.ogrid[: misfits.shape[0], : misfits.shape[1]]
    misfits[(abs(top + i - y.start) < len(own)) & (abs(left + j - x.start) < own.shape[1])] = np.inf
    if np.isinf(misfits).all():
        return
    down, across = np.unravel_index(misfits.argmin(), misfits.shape)
    change = theirs[down:, across:][: len(own), : own.shape[1]] - ours
    noise = (np.diff(ours, 2)[~unknown[:, 1:-1]] ** 2).mean() / 6
    if change[~unknown].var() > _UNLIKE * ours[~unknown].var() + 3 * noise:
        return
    smooth = ndimage.gaussian_filter(change, 3 * _SMOOTHING_PX)
    limit = -_BORROWING_SIGMAS * np.sqrt((smooth[~unknown] ** 2).mean())
    # What an animal leaves is a blob. A thin line is a rim that the match lacks.
    blobs = ndimage.maximum_filter(_smoothed(change), BLOCK_PX - 1) < limit
    own += change * (unknown & ndimage.binary_propagation(blobs, mask=smooth < limit))


def _smoothed(images: Floats) -> Floats:
    return np.asarray(ndimage.gaussian_filter(images, _SMOOTHING_PX, radius=_RIM_PX, axes=(-2, -1)))
