"""How the DOE may lie, from the autocorrelations of the sensors' images.

They peak at every difference of two spots, whatever the specimen is and wherever the sensors lie.
They cannot tell an affine from its negative.
"""

from dataclasses import replace

import numpy as np
from scipy import fft, ndimage, optimize

from gapless.optics import Doe, Instrument
from gapless.progress import no_progress
from gapless.recon.calibration.images import MEDIUM, Floats, Images, Points, Pyramid
from gapless.recon.solver.noise import LIT
from gapless.storage import Frame

MOST_SCALE = 0.125
"""The logarithm of the largest change of scale that is sought."""

_SHORTEST_SHARE = 0.06  # of the spots' extent; over less, a long body matches itself
_STEP_PX = 0.8
_MOST_PROPOSALS = 4
_GLIMPSED_SENSORS, _GLIMPSED_SCALE = 10, 0.03
_CLEAR_PEAK = 7.0  # chance reaches about 4.5 among so many
_RIVAL = 0.7  # a peak with this share of the best one's height may yet be the right one


def glimpse_doe(instrument: Instrument, frame: Frame) -> Doe | None:
    """How the DOE lies in one frame, quickly enough to follow a hand. None if that does not show.

    Of two mountings half a turn apart, it is the one nearer to the instrument's.
    """
    missing = np.ones(frame.pixels.shape[:2], bool)
    present = np.asarray(frame.present_sensors())
    missing.flat[present[:: len(present) // _GLIMPSED_SENSORS + 1]] = False
    pyramid = Pyramid(instrument, [replace(frame, missing=missing)], None, no_progress)
    if len(set(instrument.doe.spots_um)) < 2 or not pyramid.at(MEDIUM).lit.any():
        return None
    for change in propose_changes(instrument, pyramid.at(MEDIUM), _GLIMPSED_SCALE, _CLEAR_PEAK):
        affine = change @ instrument.doe.affine
        sign = 1 if np.vdot(affine, instrument.doe.affine) >= 0 else -1
        return instrument.doe.replace(affine=(sign * affine).tolist())
    return None


def propose_changes(
    instrument: Instrument, images: Images, most_scale: float = MOST_SCALE, least_peak: float = 0
) -> list[Points]:
    """The likeliest changes of the DOE: any turn, mirrored or not, and a scale; best first.

    Args:
        least_peak: How far one must stand out, in standard deviations of all that are tried.
    """
    offsets_px = instrument.doe.offsets_um / (instrument.pixel_um * images.factor)
    first, second = np.triu_indices(len(offsets_px), 1)
    lags_px = offsets_px[first] - offsets_px[second]
    lags_px = lags_px[np.hypot(*lags_px.T) > _SHORTEST_SHARE * np.ptp(offsets_px, axis=0).max()]
    correlation = _autocorrelation(images)

    def score(changes: Points, order: int = 1) -> Points:
        places = np.moveaxis(changes @ lags_px.T, -2, 0).T + np.array(correlation.shape) // 2
        values = ndimage.map_coordinates(correlation, places.T, order=order, prefilter=False)
        return np.asarray(values.sum(axis=-1))

    step = _STEP_PX / min(max(images.light.shape[-2:]), np.abs(lags_px).max())
    turns = np.arange(0, np.pi, step)
    cos, sin = np.cos(turns), np.sin(turns)
    rotations = np.moveaxis(np.array([(cos, -sin), (sin, cos)]), -1, 0)
    scales = np.exp(np.arange(-most_scale, most_scale + step, step))[:, None, None, None]
    changes = np.array([scales * rotations, scales * rotations * (1, -1)])
    scores = np.array([[score(row) for row in half] for half in changes])
    scores -= scores.mean()
    peaks = scores == ndimage.maximum_filter(scores, (1, 5, 5), mode=("nearest", "nearest", "wrap"))
    peaks &= scores >= max(_RIVAL * scores.max(), least_peak * scores.std())
    proposals = []
    for change in changes[peaks][np.argsort(-scores[peaks])[:_MOST_PROPOSALS]]:
        (a, b), (c, d) = change
        moves = np.array([change, [(-c, -d), (a, b)]]) * step
        best = optimize.minimize(
            lambda x, at=change, by=moves: -score(at + np.tensordot(x, by, 1), order=3),
            np.zeros(2),
            method="Nelder-Mead",
            options={"initial_simplex": np.eye(3, 2) / 2, "xatol": 0.02, "fatol": np.inf},
        )
        proposals.append(change + np.tensordot(best.x, moves, 1))
    return proposals


def _autocorrelation(images: Images) -> Floats:
    """Summed over the images, with no shift at its centre.

    Each spectrum is divided by its own local mean. That takes out the specimen's shape, lines and
    lattices included, and leaves the ripple that its copies cause.
    """
    shape = [fft.next_fast_len(2 * length, real=True) for length in images.light.shape[-2:]]
    total = np.zeros((shape[0], shape[1] // 2 + 1), np.float32)
    for image in images.light[images.lit]:
        toned = np.arcsinh(image / np.float32(LIT * images.noise))
        power = np.abs(fft.rfft2(toned - ndimage.gaussian_filter(toned, 4), shape)) ** 2
        noise = image.size / LIT**2
        total += power / (ndimage.uniform_filter(power, 9, mode=("wrap", "reflect")) + 2 * noise)
    whole = fft.fftshift(fft.irfft2(total, shape))
    return np.asarray(ndimage.gaussian_filter(whole, 0.7) - ndimage.gaussian_filter(whole, 2.5))
