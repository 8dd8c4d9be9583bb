"""Which sensors are neighbours, and how far out of place: two that are see the same strip."""

from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage

from gapless.optics import Instrument
from gapless.recon.calibration.images import Flags, Floats, Images, Points
from gapless.recon.solver.noise import LIT

MOST_SHIFT_UM = 300.0
"""How far from its place a sensor is sought."""

_TEXTURE_PX = 2.0
_FAR_SHIFTS = 0.7  # what a match counts for at the largest shift, where most are chance
_ORDINARY = 90  # the percentile of chance matches that is no evidence at all


@dataclass(frozen=True)
class Seams:
    """For each axis and pair (a, b): how well b continues a, as its next neighbour on that axis."""

    evidence: Points
    """(axis, a, b). Below 1 it may be chance: the best of as many false pairs reaches that."""
    steps_um: Points
    """(axis, a, b, 2): from a's centre to b's, in the plane between the lenses."""

    def mirrored(self, flips: Flags) -> "Seams":
        """Those of the same images in an array that is mirrored as a whole, along y and x."""
        evidence, steps_um = self.evidence.copy(), self.steps_um * np.where(flips, -1, 1)
        evidence[flips] = evidence[flips].swapaxes(1, 2)
        steps_um[flips] = -steps_um[flips].swapaxes(1, 2)
        return Seams(evidence, steps_um)


def match_seams(instrument: Instrument, images: Images, objects: Floats) -> Seams:
    """Compare the strips of `Views.objects` that neighbours would share."""
    pixel_um, count = instrument.pixel_um * images.factor, objects.shape[1]
    reach = int(np.ceil(2 * MOST_SHIFT_UM / pixel_um))
    scores, chance = np.zeros((2, 2, count, count))
    steps_px = np.zeros((2, count, count, 2))
    for axis in np.flatnonzero(np.array(instrument.frame_shape[:2]) > 1):
        views = objects.swapaxes(2, 3) if axis else objects
        pitch = round(instrument.array.pitch_um[axis] / pixel_um)
        depth = min(views.shape[2] - pitch + reach, views.shape[2])
        if depth > 0:
            ends = _texture(views[:, :, -depth:], images.noise)
            starts = _texture(views[:, :, :depth], images.noise)
            first = pitch - (views.shape[2] - depth)
            scores[axis], shifts = _best_shifts(ends, starts, first, reach)
            elsewhere = np.roll(starts, 3 * reach, axis=-1)
            chance[axis] = _best_shifts(ends, elsewhere, first, reach)[0]
            steps_px[axis] = (shifts + np.array([pitch, 0]))[..., :: -1 if axis else 1]
    scores[:, np.arange(count), np.arange(count)] = 0
    ordinary = np.percentile(chance[chance > 0], _ORDINARY) if chance.any() else 0
    evidence = np.maximum(scores - ordinary, 0) / max(chance.max() - ordinary, ordinary / 2, 1)
    return Seams(evidence, steps_px * pixel_um)


def _texture(strips: Floats, noise: float) -> Floats:
    toned = np.sqrt(strips / np.float32(noise * LIT) + 1)
    return np.asarray(toned - ndimage.gaussian_filter(toned, _TEXTURE_PX, axes=(2, 3)))


def _best_shifts(ends: Floats, starts: Floats, first: int, reach: int) -> tuple[Points, Points]:
    """Each pair's best score, and how far from row `first` of its end its start then lies."""
    height, width = ends.shape[2:]
    shape = [fft.next_fast_len(n + reach, real=True) for n in (height + abs(first), width)]
    shifts = np.arange(-reach, reach + 1)
    taper = 1 - (1 - _FAR_SHIFTS) * np.hypot(shifts[:, None], shifts) / reach
    down = np.exp(2j * np.pi * np.outer(shifts + first, fft.fftfreq(shape[0])))
    across = 2 * np.exp(2j * np.pi * np.outer(fft.rfftfreq(shape[1]), shifts))
    across[0] /= 2
    down, across = down.astype(np.complex64), (across / np.prod(shape)).astype(np.complex64)
    # Their geometric mean makes a score of both how much matches and how little does not.
    sizes = [(np.square(each).sum(axis=(0, 2, 3)) + 1) ** 0.25 for each in (ends, starts)]
    lit = [np.flatnonzero(size > 1.01) for size in sizes]
    left = np.ascontiguousarray(fft.rfft2(ends[:, lit[0]], shape).transpose(2, 3, 1, 0))
    right = np.ascontiguousarray(fft.rfft2(starts[:, lit[1]], shape).conj().transpose(2, 3, 0, 1))
    lines = np.stack(
        [np.tensordot(across, a @ b, (0, 0)) for a, b in zip(left, right, strict=True)]
    )
    table = np.tensordot(down, lines, 1).real * taper[..., None, None]
    table = table.reshape(taper.size, *map(len, lit))
    scores, best = np.zeros((2, len(sizes[0]), len(sizes[1])))
    scores[np.ix_(*lit)], best[np.ix_(*lit)] = table.max(axis=0), table.argmax(axis=0)
    return scores / np.outer(*sizes), np.stack(np.divmod(best, len(shifts)), axis=-1) - reach
