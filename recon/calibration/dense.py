"""Matching for a specimen so dense that every patch holds many objects, such as a mask.

Each copy is then a small share of a patch. It stands out only over a large patch, and only once
the specimen's common patterns, such as long straight edges, are filtered away.
"""

import numpy as np
from scipy import fft, ndimage

from gapless.recon.calibration.matching import Plan
from gapless.recon.calibration.pictures import Evidence, Pictures

_TEMPLATE_PX = 120
_REACH_PX = 12
_MOST_ANCHORS = 150
_LEAST_SIMILARITY = 0.03
_SMOOTHING_BINS = 8  # enough to hide the fringes that the copies put in the spectrum


def is_dense(evidence: Evidence) -> bool:
    """Whether most of the first frame has structure, on sensors with room for large patches."""
    roomy = min(evidence.fine.values.shape[2:]) >= 4 * (_TEMPLATE_PX + 2 * _REACH_PX)
    return roomy and bool(np.median(np.abs(evidence.coarse.values[0])) > 1.5 * evidence.noise)


def dense_plan(fine: Pictures) -> Plan:
    """Large patches all over the first frame's sensors."""
    pictures = _whitened(fine.with_values(fine.values[:1]).halved())
    shape = np.array(pictures.values.shape[2:])
    axes = [
        np.linspace(_TEMPLATE_PX / 2, n - 1 - _TEMPLATE_PX / 2, n // _TEMPLATE_PX) for n in shape
    ]
    centres_px = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 2)
    anchors_um = (pictures.origins_um[:, None] + centres_px * pictures.pixel_um).reshape(-1, 2)
    anchors_um = np.random.default_rng(0).permutation(anchors_um)[:_MOST_ANCHORS]
    frames = np.zeros(len(anchors_um), np.int64)
    return Plan(pictures, frames, anchors_um, _TEMPLATE_PX, _REACH_PX, _LEAST_SIMILARITY)


def _whitened(pictures: Pictures) -> Pictures:
    """Weight each frequency by √signal / (signal + noise), which times a correlation best."""
    spectra = fft.dctn(pictures.values, axes=(2, 3), norm="ortho")
    spectra[..., 0, 0] = 0
    power = ndimage.gaussian_filter(np.square(spectra).mean(axis=(0, 1)), _SMOOTHING_BINS)
    gain = np.sqrt(np.maximum(power - np.quantile(power, 0.02), 0)) / (power + 1e-12)
    whitened = fft.idctn(spectra * gain, axes=(2, 3), norm="ortho")
    return pictures.with_values(ndimage.gaussian_filter(whitened, 0.5, axes=(2, 3)))
