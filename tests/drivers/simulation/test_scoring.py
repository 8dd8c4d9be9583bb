import numpy as np
import pytest
from scipy import ndimage

from gapless.drivers.simulation import Sprite, StillSpecimen, ghost_light, nrmse, truth_image
from gapless.drivers.simulation.scoring import align_truth
from gapless.errors import GaplessError
from gapless.optics import Grid
from gapless.storage import TiledImage

GRID = Grid((150, 170), (0.0, 0.0), 1.0)


@pytest.mark.parametrize("size", [4, 16, 64])
def test_scores_on_tiles_equal_those_on_whole_images(size):
    rng = np.random.default_rng(0)
    truth = np.zeros(GRID.shape, np.float32)
    truth[20:50, :17] = truth[140:, 100:] = 5
    image = (2 * truth + 30 * (rng.random(GRID.shape) < 0.01)).astype(np.float32)
    image[140:, 120:] = 0
    tiled = TiledImage.from_dense(GRID, image, size), TiledImage.from_dense(GRID, truth)
    gain, norm = (image * truth).sum() / (image**2).sum(), np.linalg.norm
    assert nrmse(*tiled) == pytest.approx(norm(gain * image - truth) / norm(truth), rel=1e-5)
    assert nrmse(*tiled, fit_gain=False) == pytest.approx(
        norm(image - truth) / norm(truth), rel=1e-5
    )
    far = ndimage.distance_transform_cdt(truth == 0) > 8
    assert ghost_light(*tiled) == pytest.approx(image[far].sum() / image.sum())


def test_an_empty_image_is_wholly_wrong_but_has_no_ghosts():
    empty, lit = (TiledImage.from_dense(GRID, np.full(GRID.shape, v, np.float32)) for v in (0, 1))
    assert (nrmse(empty, lit), ghost_light(empty, lit), ghost_light(lit, empty)) == (1, 0, 1)
    with pytest.raises(GaplessError, match="different grids"):
        nrmse(lit.binned(2), lit)


def test_aligning_forgives_each_object_its_own_small_shift_but_not_a_ghost():
    grid = Grid((300, 400), (-50.0, 20.0), 2.0)
    profile = np.exp(-(np.arange(-12, 13) ** 2) / 18)
    places_um = np.array([(100.0, 200.0), (400.0, 600.0)])

    def drawn(centres_um):
        blobs = [Sprite.centred(np.outer(profile, profile), each, 2.0) for each in centres_um]
        return truth_image(StillSpecimen(blobs), 0.0, grid)

    truth, image = drawn(places_um), drawn(np.add(places_um, [(7.4, -3.0), (-20.0, 0.6)]))
    assert nrmse(image, truth) > 0.5
    assert nrmse(image, align_truth(truth, image)) < 0.02
    haunted = drawn([places_um[0], places_um[1] + 100])
    assert ghost_light(haunted, align_truth(truth, haunted)) == pytest.approx(0.5, abs=0.01)
