"""Which patches of the images are worth matching, and which spot's copy each may be."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import fft, ndimage

from gapless.optics import Instrument
from gapless.recon.calibration import spots
from gapless.recon.calibration.images import Evidence, Floats, Images, Indices, Points, binned

COARSE_TEMPLATE_PX = 24
_COARSE_REACH_PX = 6
_CELL_PX = COARSE_TEMPLATE_PX // 2
_LIT_ENERGY = 3.0  # times the noise's, which a dark cell all but never reaches
_MOST_ANCHORS = 800
_LEAST_SIMILARITY = 0.35

_DENSE_TEMPLATE_PX = 120
_DENSE_REACH_PX = 12
_DENSE_ANCHORS = 150
_DENSE_SIMILARITY = 0.03
_SMOOTHING_BINS = 8  # enough to hide the fringes that the copies put in the spectrum

_IDENTITY_CELL_PX = 4
_PRESENT_SHARE = 0.15  # of the energy that a copy should have; blur and overlaps take the rest
_ABSENT_ODDS = 0.03
_LEAST_LIT_SHARE = 0.2  # an animal's copies cluster, so its surroundings are never emptier


def ranks(group: Indices, merit: Points) -> Indices:
    """Each member's place in its group, from 0 for the best."""
    order = np.lexsort((-merit, group))
    rank = np.empty_like(order)
    rank[order] = np.arange(len(order)) - np.searchsorted(group[order], group[order])
    return rank


@dataclass(frozen=True, eq=False)
class Plan:
    """Which patches to look for, how large, and how far from where they should be."""

    images: Images
    frames: Indices
    sensors: Indices
    anchors_um: Points
    size_px: int
    reach_px: int
    least_similarity: float = _LEAST_SIMILARITY
    margin_px: int = 0
    """If given, the images are unfiltered, and each patch is filtered with this margin."""
    least_share: float = 0.4
    """Of a patch's side that must lie on both sensors, whose facing edges are where copies meet."""
    surveyed: int = _MOST_ANCHORS
    """How many anchors `match_all_pairs` tries."""
    energy: Floats | None = None
    """Above the noise's, in cells of the images. If given, dark places are not searched."""

    def energy_at(self, frames: Indices, sensors: Indices, pixels: Points) -> Floats:
        if self.energy is None:
            return np.ones(pixels.shape[:-1], np.float32)
        cells = np.clip(pixels // _CELL_PX, 0, np.array(self.energy.shape[2:]) - 1).astype(int)
        return np.asarray(self.energy[frames, sensors, cells[..., 0], cells[..., 1]])


def sparse_plan(coarse: Images, noise: float) -> Plan:
    """Every patch with structure, the best first, with each sensor in turn."""
    energy = np.stack([binned(np.square(frame), _CELL_PX) for frame in coarse.values])
    cells = np.argwhere(energy > _LIT_ENERGY * noise**2)
    cells = cells[np.argsort(ranks(cells[:, 1], energy[*cells.T]), kind="stable")]
    centres_px = cells[:, 2:] * _CELL_PX + (_CELL_PX - 1) / 2
    return Plan(
        coarse,
        cells[:, 0],
        cells[:, 1],
        coarse.origins_um[cells[:, 1]] + centres_px * coarse.pixel_um,
        COARSE_TEMPLATE_PX,
        _COARSE_REACH_PX,
        energy=np.maximum(energy - np.float32(1.5 * noise**2), 0),
    )


def is_dense(evidence: Evidence) -> bool:
    """Whether most of the first frame has structure, on sensors with room for large patches."""
    roomy = min(evidence.coarse.instrument.sensor_shape) // evidence.fine_factor >= 4 * (
        _DENSE_TEMPLATE_PX + 2 * _DENSE_REACH_PX
    )
    return roomy and bool(np.median(np.abs(evidence.coarse.values[0])) > 1.5 * evidence.noise)


def dense_plan(fine: Images) -> Plan:
    """Large patches all over one frame, for a specimen such as a mask.

    Each copy is then a small share of a patch. It stands out only over a large patch, and only
    once the specimen's common patterns, such as long straight edges, are filtered away.
    """
    images = _whitened(fine.halved())
    edge = _DENSE_TEMPLATE_PX / 2 + _DENSE_REACH_PX
    axes = [np.linspace(edge, n - 1 - edge, 2 * n // _DENSE_TEMPLATE_PX) for n in images.shape]
    centres_px = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 2)
    order = np.random.default_rng(0).permutation(len(images.origins_um) * len(centres_px))
    sensors, place = np.divmod(order, len(centres_px))
    anchors_um = images.origins_um[sensors] + centres_px[place] * images.pixel_um
    frames = np.zeros_like(sensors)
    return Plan(
        images,
        frames,
        sensors,
        anchors_um,
        _DENSE_TEMPLATE_PX,
        _DENSE_REACH_PX,
        _DENSE_SIMILARITY,
        surveyed=_DENSE_ANCHORS,
    )


def _whitened(images: Images) -> Images:
    """Weight each frequency by √signal / (signal + noise), which times a correlation best."""
    spectra = fft.dctn(images.values, axes=(2, 3), norm="ortho")
    spectra[..., 0, 0] = 0
    power = ndimage.gaussian_filter(np.square(spectra).mean(axis=(0, 1)), _SMOOTHING_BINS)
    gain = np.sqrt(np.maximum(power - np.quantile(power, 0.02), 0)) / (power + 1e-12)
    whitened = fft.idctn(spectra * gain, axes=(2, 3), norm="ortho")
    return images.with_values(ndimage.gaussian_filter(whitened, 0.5, axes=(2, 3)))


@dataclass(frozen=True, eq=False)
class Identities:
    """The chance that the light in a place is each spot's copy, from its own sensor alone."""

    chances: NDArray[np.float16]
    """Shaped (frame, sensor, spot, y, x), in cells."""
    energy: Floats
    """Shaped (frame, sensor, y, x)."""

    @property
    def unlikely(self) -> float:
        """A chance for both ends of a match that is well below that of a blind guess."""
        return float(0.25 / self.chances.shape[2] ** 2)

    def at(self, frames: Indices, sensors: Indices, spot: Indices, pixels: Points) -> Floats:
        last = np.array(self.chances.shape[3:]) - 1
        y, x = np.moveaxis(np.clip(pixels // _IDENTITY_CELL_PX, 0, last).astype(int), -1, 0)
        return np.asarray(self.chances[frames, sensors, spot, y, x], np.float32)

    def light(self, sensor: int, spot: int, part: tuple[slice, ...]) -> Floats:
        """For each frame, how much of that spot's copies a part of a sensor may hold."""
        y, x = [slice(s.start // _IDENTITY_CELL_PX, s.stop // _IDENTITY_CELL_PX + 1) for s in part]
        shares = self.chances[:, sensor, spot, y, x] * self.energy[:, sensor, y, x]
        return np.asarray(shares.sum(axis=(1, 2)))

    def weights(self, frames: Indices, sensor: int, spot: int, part: tuple[slice, ...]) -> Floats:
        """The root of one spot's chance, for each pixel of a part of a sensor."""
        weights = np.sqrt(self.chances[frames, sensor, spot], dtype=np.float32)
        for axis, each in enumerate(part, start=1):
            cells = np.arange(each.start, each.stop) // _IDENTITY_CELL_PX
            weights = weights.take(cells, axis, mode="clip")
        return np.asarray(weights)


def identify(images: Images, instrument: Instrument) -> Identities:
    """If a place shows copy i, it is lit wherever the other copies then fall on the same sensor."""
    overlaps, weights = spots.overlaps(instrument), np.square(instrument.doe.weights)
    steps = np.rint(overlaps.steps_um / images.pixel_um / _IDENTITY_CELL_PX).astype(int)
    frames, sensors = images.values.shape[:2]
    shape = images.shape // _IDENTITY_CELL_PX
    chances = np.empty((frames, sensors, len(weights), *shape), np.float16)
    energies = np.empty((frames, sensors, *shape), np.float32)
    for sensor in range(sensors):
        energy = binned(np.square(images.values[:, sensor]), _IDENTITY_CELL_PX)
        energy = ndimage.gaussian_filter(energy, 0.8, axes=(1, 2)) + np.float32(1e-12)
        energies[:, sensor] = energy
        typical = np.square(energy).sum(axis=(1, 2)) / energy.sum(axis=(1, 2))
        lit = (energy / (energy + _PRESENT_SHARE * typical[:, None, None])).mean(axis=(1, 2))
        surprise = 1 / np.maximum(lit, _LEAST_LIT_SHARE)[:, None, None]
        odds = np.ones((len(weights), *energy.shape), np.float32)
        own = (overlaps.sensors == sensor).all(axis=1)
        for (i, j), step in zip(overlaps.pairs[own], steps[own], strict=True):
            first, second = facing(step, shape)
            ratio = energy[:, *second] / energy[:, *first] * float(weights[i] / weights[j])
            for spot, part, share in ((i, first, ratio), (j, second, 1 / ratio)):
                present = 1 - 1 / (1 + np.square(np.minimum(share / _PRESENT_SHARE, 100)))
                odds[spot, :, *part] *= _ABSENT_ODDS + present * surprise
        odds /= odds.sum(axis=0) + 1e-30
        chances[:, sensor] = np.maximum(odds, np.finfo(np.float16).tiny).swapaxes(0, 1)
    return Identities(chances, energies)


def facing(step: Indices, shape: Indices, slack: int = 0) -> list[tuple[slice, ...]]:
    """The parts of two images that meet if one's pixels move by `step`, give or take `slack`."""
    return [
        tuple(map(slice, np.clip(way - slack, 0, shape), np.clip(shape + way + slack, 0, shape)))
        for way in (-step, step)
    ]
