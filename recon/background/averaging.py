"""The automatic background: each pixel's mean over the frames in which nothing covers it.

One pass over the frames measures their motion and finds when each block was clear. A second
averages them. Both first undo the lamp's flicker and the chip's drift.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from gapless.recon.background import blocks
from gapless.recon.background.blocks import Balance, Floats
from gapless.recon.background.motion import STILL, BackgroundFollower, Motion, registered
from gapless.storage import Frame

LEAST_FRAMES = 4

_FLOOR_PERCENTILE = 5  # above the minimum, so that one dim frame does not set the floor
_DIPPED_SHARE = 0.02
_FADED = 0.5  # under this, the lamp is off or the landmarks were animals that have left
_DIMMEST_LAMP = 0.75  # of the usual; making up for less would multiply the noise
_MORE_THAN_ANIMALS = 0.7  # of the sensors' area
_NEARLY_ALWAYS = 0.9
_FAR_NOISIER = 2.0

_Mask = NDArray[np.bool_]


@dataclass(frozen=True, eq=False)
class Survey:
    """What the first pass found."""

    clear: NDArray[np.uint8]
    """When each block was clear, as (sample, row, column, y, x) with eight samples to a byte."""
    motions: list[Motion]
    """Of each sample, from the typical one."""
    balance: Balance
    strayed: int
    """In how many samples the chip lay too far from its usual place to be found."""
    unsound: _Mask
    """(row, column, sample): where a sensor was not its usual self."""


def survey_frames(
    frames: Iterable[Frame], count: int, shape: tuple[int, ...], chip: BackgroundFollower | None
) -> Survey:
    """Survey `count` frames of a `shape`, registered by `chip` if there is one."""
    grid = [-(-length // blocks.BLOCK_PX) for length in shape[2:]]
    means = np.empty((*shape[:2], count, *grid), np.float32)
    usable, motions = np.empty((*shape[:2], count), bool), np.full((count, 3), np.nan)
    noises = np.empty(usable.shape)
    for sample, frame in enumerate(frames):
        usable[..., sample] = delivered(frame)
        motions[sample] = (chip and chip.locate(frame.pixels, frame.missing)) or np.nan
        motion = Motion(*motions[sample]) if motions[sample, 0] > _FADED else STILL
        for sensor in np.ndindex(shape[:2]):
            means[sensor][sample] = blocks.block_means(registered(frame.pixels[sensor], motion))
            noises[sensor][sample] = blocks.image_noise(frame.pixels[sensor])
    unsound = np.zeros_like(usable)
    for sensor in np.ndindex(shape[:2]):
        given = usable[sensor]
        unsound[sensor][given] = _unsound(means[sensor][given], noises[sensor][given])
    usable &= ~unsound
    lit, located = _illuminated(means, usable), motions[:, 0] > _FADED
    strayed = int((lit & np.isnan(motions[:, 0])).sum())
    if located.sum() >= max(lit.sum() / 2, LEAST_FRAMES):
        usual = np.median(motions[located], axis=0)
        motions[:, 0] /= usual[0]
        motions[:, 1:] -= usual[1:]
        lit &= motions[:, 0] > _DIMMEST_LAMP
        motions[~lit] = STILL
    else:
        motions[:] = STILL
        if not (chip and chip.coverage > _MORE_THAN_ANIMALS and located.sum() >= LEAST_FRAMES):
            strayed = 0  # what seemed a chip may be a crowd of animals
    usable &= lit

    balance, packed = Balance(), np.zeros((-(-count // 8), *shape[:2], *grid), np.uint8)
    for sensor in np.ndindex(shape[:2]):
        if usable[sensor].any():
            clear = np.zeros(means[sensor].shape, bool)
            clear[usable[sensor]], part = _find_clear(means[sensor][usable[sensor]])
            packed[:, *sensor] = np.packbits(clear, axis=0, bitorder="little")
            balance += part
    return Survey(packed, [Motion(*each) for each in motions.tolist()], balance, strayed, unsound)


def average_clear(
    frames: Iterable[Frame], survey: Survey, shape: tuple[int, ...]
) -> tuple[Floats, NDArray[np.uint8]]:
    """From the same frames again: the background, and how many samples each block's holds."""
    counts, seen = np.zeros(shape, np.float32), np.zeros_like(survey.clear[0])
    for sample, (frame, motion) in enumerate(zip(frames, survey.motions, strict=True)):
        for sensor in np.ndindex(shape[:2]):
            now = survey.clear[sample // 8][sensor] >> sample % 8 & 1
            seen[sensor] += now
            image = registered(frame.pixels[sensor], motion)
            blocks.blend(counts[sensor], image, now / np.maximum(seen[sensor], 1))
    return counts, seen


def delivered(frame: Frame) -> _Mask:
    return np.ones(frame.pixels.shape[:2], bool) if frame.missing is None else ~frame.missing


def _unsound(means: Floats, noises: NDArray[np.float64]) -> _Mask:
    """When a sensor was covered or its gain was up, from its means shaped (sample, y, x)."""
    lit = np.array([blocks.plainly_lit(*each) for each in zip(means, noises, strict=True)])
    unsound, on_chip = np.zeros(len(means), bool), [blocks.is_spread(each) for each in lit]
    if sum(on_chip) >= LEAST_FRAMES:
        static = lit[on_chip].mean(axis=0) >= _NEARLY_ALWAYS
        unsound[:] = [blocks.has_gone_dark(each, static) for each in lit]
    if (~unsound).sum() >= LEAST_FRAMES:
        unsound |= noises > _FAR_NOISIER * np.sort(noises[~unsound])[LEAST_FRAMES - 1]
    return unsound


def _illuminated(means: Floats, usable: _Mask) -> _Mask:
    """The samples taken with the lamp on. Dark ones would set every block's floor."""
    contrast = means[..., ::4, ::4].std(axis=(3, 4)) * usable
    contrast = contrast.sum(axis=(0, 1)) / np.maximum(usable.sum(axis=(0, 1)), 1)
    return np.asarray(contrast >= 0.5 * np.median(contrast))


def _find_clear(means: Floats) -> tuple[_Mask, Balance]:
    """When nothing covered each block of one sensor, from its means shaped (sample, y, x)."""
    if len(means) < 2:
        return np.ones(means.shape, bool), Balance()
    black = np.quantile(means[:, ::2, ::2], 0.1, axis=(1, 2), keepdims=True)
    means = means - (black - np.median(black))  # the black level drifts as a sensor warms
    noise = blocks.block_noise(np.diff(means, axis=0))
    ordered = np.sort(means, axis=0)
    floor = ordered[len(means) * _FLOOR_PERCENTILE // 100]
    # A few blocks under the floor were uncovered for a moment. Many mean that the lamp dipped.
    under = means < floor - blocks.tolerance(floor, noise)
    under &= under.mean(axis=(1, 2), keepdims=True) < _DIPPED_SHARE
    floor = np.where(under, means, floor).min(axis=0)
    covered = np.abs(means - floor) > blocks.tolerance(floor, noise)
    clear = ~blocks.widened(covered)
    # Beside a busy block, a little of an animal's edge is better than the noise of few frames.
    clear = np.where(clear.sum(axis=0) >= LEAST_FRAMES, clear, ~covered)
    return clear, Balance.weigh(floor, means.mean(axis=0), ordered[-1], noise)
