import numpy as np
import pytest

from gapless.app.viewing.images import Box, FieldImage, View
from gapless.app.viewing.mosaic import SensorImage
from gapless.app.viewing.pyramid import lazy_levels
from gapless.optics import Bounds, Doe, Grid, sample_to_sensor, sensor_origins_um
from gapless.optics.geometry import sensor_at, sensor_outlines_um
from gapless.storage import Frame, TiledImage
from support.instruments import TINY, as_delivered, miswired

GRID = Grid((700, 530), (-100.0, 40.0), 2.0)


@pytest.fixture
def fine():
    pixels = np.zeros(GRID.shape, np.float32)
    pixels[200:420, 90:300] = np.random.default_rng(0).random((220, 210))
    return TiledImage.from_dense(GRID, pixels)


@pytest.mark.parametrize("level", [0, 1, 2])
def test_a_window_is_fine_where_it_was_refined_and_coarse_elsewhere(fine, level):
    view, coarse = View(Bounds(400, 300, 560, 500), level), fine.binned(8)
    picture, shape = FieldImage(GRID, coarse, [(view, fine)]), GRID.coarser(2**level).shape
    expected = np.kron(coarse.dense(), np.ones((8 >> level,) * 2))[: shape[0], : shape[1]]
    top, left, height, width = box = view.box(GRID)
    expected[top : top + height, left : left + width] = fine.binned(2**level).crop(*box)
    assert np.array_equal(picture.window(level, Box(0, 0, *shape)), expected)
    assert np.array_equal(picture.window(level, Box(7, 5, 90, 80)), expected[7:97, 5:85])
    assert np.array_equal(picture.cut(view), fine.binned(2**level).crop(*box))


def test_every_level_is_exactly_half_the_last_and_holds_the_same_light(fine):
    levels = lazy_levels(GRID, 1, lambda _: FieldImage(GRID, fine))
    for n, level in enumerate(levels):
        assert np.array_equal(np.multiply(level.shape[1:], 2**n), levels[0].shape[1:])
        assert np.asarray(level).sum() * 4**n == pytest.approx(fine.tiles.sum(), rel=1e-4)


def test_faint_skirts_do_not_set_the_white_level_and_darkness_has_none():
    pixels = np.zeros(GRID.shape, np.float32)
    assert FieldImage(GRID, TiledImage.from_dense(GRID, pixels)).white_level() is None
    pixels[:100, :100], pixels[40:50, :50] = 0.05, 12
    assert FieldImage(GRID, TiledImage.from_dense(GRID, pixels)).white_level() == 12


@pytest.mark.parametrize("level", [0, 3])
def test_raw_sensors_lie_at_their_true_positions(level):
    pixels = np.broadcast_to(np.arange(1, 7, dtype=np.uint8).reshape(2, 3, 1, 1), TINY.frame_shape)
    picture = SensorImage(TINY, Frame(pixels, missing=np.arange(6).reshape(2, 3) == 4))
    grid = picture.grid.coarser(2**level)
    shown = picture.window(level, Box(0, 0, *grid.shape))
    points_um = grid.to_um(np.moveaxis(np.indices(grid.shape), 0, -1)) * TINY.magnification
    expected = sensor_at(TINY, points_um) + 1
    expected[expected == 5] = 0
    assert (shown == expected).mean() > (0.96 if level else 0.995)
    assert np.array_equal(picture.window(level, Box(5, 9, 30, 40)), shown[5:35, 9:49])


def test_miswired_sensors_are_shown_upright_in_their_own_places():
    pixels = np.random.default_rng(0).integers(255, size=TINY.frame_shape, dtype=np.uint8)
    plain = SensorImage(TINY, Frame(pixels))
    wired, box = SensorImage(miswired(TINY), Frame(as_delivered(pixels))), (0, 0, *plain.grid.shape)
    assert np.array_equal(wired.window(0, Box(*box)), plain.window(0, Box(*box)))


def test_outlines_follow_the_lenses_distortion():
    central = TINY.replace(doe=Doe(spots_um=[(0, 0)], weights=[1]))
    first_corners_um = sample_to_sensor(central, sensor_outlines_um(TINY)[:, 0])[:, 0]
    expected_um = sensor_origins_um(TINY).reshape(-1, 2) - TINY.pixel_um / 2
    assert first_corners_um == pytest.approx(expected_um, abs=1e-3)
