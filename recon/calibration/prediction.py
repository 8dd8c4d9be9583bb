"""The measure of an instrument: how well a reconstruction predicts pixels that it was not given.

A fit alone proves little, since points that only one copy sees can explain almost any light.
"""

import logging
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from gapless.optics import Instrument
from gapless.optics.geometry import drawn_centres_um, nearest_sensor, sensor_gains, to_drawn
from gapless.recon.backends import ChosenBackend
from gapless.recon.backends.interface import TILE
from gapless.recon.calibration.errors import MisfitError
from gapless.recon.calibration.images import Floats, Images, Indices, Points
from gapless.recon.calibration.microscope import Microscope
from gapless.recon.calibration.parameters import with_doe_changed
from gapless.recon.solver.noise import LIT
from gapless.recon.trust import DENSE_SHARE

CHANCE_SHARE = 0.02
"""The solver's choices vary with any change of the optics, and so much of the errors with them."""

_BLOCK_PX, _TURNS = 8, 4
_PARTS = 4  # along each side of a sensor
_CHANCE_TURN = np.array([(0.8, -0.6), (0.6, 0.8)])
_EXPLAINED = 0.3  # of the way from what wrong optics predict to a perfect prediction
_TELLING_PIECES = 6, 24  # the fewer, the more of them may be objects that only one copy sees

logger = logging.getLogger(__name__)


class Prediction(NamedTuple):
    """Σ (light − prediction)² and Σ light², each term weighted by 1 / light: (sensor, part)."""

    errors: Points
    energies: Points

    @property
    def share(self) -> float:
        """1 at best, though light that no other copy shows cannot be predicted."""
        return float(1 - self.errors.sum() / self.energies.sum()) if self.energies.any() else 0.0


def predict_hidden(instrument: Instrument, images: Images, backend: ChosenBackend) -> Prediction:
    """Hide each block of the images in turn, and predict it from the rest."""
    microscope = Microscope(instrument, backend)
    model = microscope.model(images.factor)
    sensed, floor = model.level.sensed, LIT * images.noise
    turns, parts, sensitivity = _blocks(microscope, images)
    sums = np.zeros((2, images.missing[0].size * _PARTS**2))
    for frame in range(len(images)):
        light, weight = microscope.sample(images, frame, sensed)
        predicted = np.zeros_like(light)
        for turn in range(_TURNS):
            coarse = microscope.solve(images, frame, turns != turn)
            hidden = model.copies.forward.apply(coarse.estimate, coarse.tiles, sensed)
            np.copyto(predicted, hidden, where=turns == turn)
        light, predicted = light * sensitivity, predicted * sensitivity
        lit = (weight > 0) & (np.maximum(light, predicted) > floor)
        light, predicted = np.maximum(light[lit], 0), predicted[lit]
        errors = (light - predicted) ** 2 / (np.maximum(light, predicted) + floor)
        for total, terms in zip(sums, (errors, light**2 / (light + floor)), strict=True):
            total += np.bincount(parts[lit], terms, len(total))
    return Prediction(*sums.reshape(2, -1, _PARTS**2))


def _blocks(microscope: Microscope, images: Images) -> tuple[Indices, Indices, Floats]:
    """Pools of the turn in which each pixel is hidden, its sensor's part, and its sensitivity.

    Two instruments are put to the same test: of the same blocks, in the sensors' own counts.
    """
    level, instrument = microscope.level(images.factor), microscope.instrument
    middles_um = level.data_grid.to_um(level.sensed.places * TILE + (TILE - 1) / 2)
    built_um = instrument.tube_lens.undistort(middles_um)
    sensors = nearest_sensor(instrument, built_um)
    within_um = to_drawn(instrument, sensors, built_um) - drawn_centres_um(instrument)[sensors]
    shape = np.array(images.light.shape[-2:])
    firsts = within_um / level.data_grid.pixel_um + (shape - TILE + 1) / 2
    y, x = (
        np.clip(firsts[:, n, None] + np.arange(TILE), 0, shape[n] - 1).astype(int) for n in (0, 1)
    )
    y, x, sensors = y[:, :, None], x[:, None, :], sensors[:, None, None]
    table = np.random.default_rng(0).integers(_TURNS, size=shape // _BLOCK_PX + 1)
    turns = (table[y // _BLOCK_PX, x // _BLOCK_PX] + sensors) % _TURNS
    parts = (sensors * _PARTS + y * _PARTS // shape[0]) * _PARTS + x * _PARTS // shape[1]
    across = np.stack(np.broadcast_arrays(y, x), axis=-1) * 2 / (shape - 1) - 1
    passed = level.transmission[*level.sensed.places.T][:, None, None]
    gains = sensor_gains(instrument)[sensors]
    sensitivity = passed * gains * instrument.shading.transmission(across)
    ends = (1, 1), (0, 0), (0, 0)
    return np.pad(turns, ends), np.pad(parts, ends), np.pad(sensitivity, ends).astype(np.float32)


def check_fit(instrument: Instrument, images: Images, backend: ChosenBackend, remedy: str) -> float:
    """The share of hidden light that the optics predict.

    Raises:
        MisfitError: If there is light enough to tell, and wrong optics predict it nearly as well.
    """
    share = predict_hidden(instrument, images, backend).share
    wrong = with_doe_changed(instrument, _CHANCE_TURN)
    # Any optics predict a dense specimen's even glow, so only what lies beyond that counts.
    chance = max(predict_hidden(wrong, images, backend).share, 0)
    logger.debug("The optics predict %.3f, and wrong ones %.3f.", share, chance)
    expected = np.interp(pieces := _pieces(images), _TELLING_PIECES, (0, _EXPLAINED))
    if share - chance >= expected * (1 - chance) or pieces < _TELLING_PIECES[0]:
        return share
    found = (
        f"the optics do not explain the light: they predict {max(share, 0):.0%} of it from its "
        f"other copies, and wrong optics predict {chance:.0%}"
    )
    if images.lit_share > DENSE_SHARE:
        raise MisfitError(
            f"{found}. The specimen lights {images.lit_share:.0%} of the sensors, which is too "
            "dense to separate; thin it, or give a background that holds what is static"
        )
    raise MisfitError(f"{found}; {remedy}")


def _pieces(images: Images) -> float:
    """How many separate bright things a frame shows. A large one counts as several."""
    bright = images.light > 2 * LIT * images.noise
    within_images = np.pad(np.ones((1, 1, 1, 3, 3)), ((1, 1),) * 3 + ((0, 0),) * 2)
    labels = ndimage.label(bright, within_images)[0]
    return float((1 + np.bincount(labels[bright])[1:] // (2 * TILE) ** 2).sum() / len(images))
