import numpy as np
import pytest
from scipy import ndimage

from gapless.optics import Lens, field_grid
from gapless.recon.backends import open_backend
from gapless.recon.backends.interface import Sensors, no_array
from gapless.recon.backends.tiling import TileSet
from gapless.recon.baseline.operator import ShiftVariantOperator
from gapless.recon.solver.fit import Data, Fit
from gapless.recon.solver.level import Level
from support.equations import plain_frame
from support.instruments import TINY

# TINY is so small that its lenses need large coefficients to move anything by pixels.
WARPED = TINY.replace(
    tube_lens=Lens(centre=(0.01, -0.02), radial=(-3.0, 40.0)),
    objective=Lens(centre=(-0.02, 0.01), radial=(2.0,)),
)


def random_tiles(level, allowed, rng):
    chosen = allowed & (rng.random(allowed.shape) < 0.6)
    return TileSet(level.backend, level.backend.to_device(chosen))


def random_pool(tiles, rng):
    pool = rng.standard_normal((len(tiles) + 2, 16, 16), np.float32)
    pool[[0, -1]] = 0
    return tiles.backend.to_device(pool)


def gathered(shifts, source_tiles, source, out_tiles):
    out = out_tiles.pool()
    out_tiles.backend.gather(shifts.between(source_tiles, out_tiles), source, out)
    return out_tiles.backend.to_host(out)


def dense(tiles, pool):
    blocks = tiles.backend.to_host(pool)[tiles.backend.to_host(tiles.table)]
    return blocks.swapaxes(1, 2).reshape(blocks.shape[0] * 16, -1)


def test_dense_operator_and_its_adjoint_agree():
    rng, operator = np.random.default_rng(0), ShiftVariantOperator(WARPED)
    field = rng.standard_normal(operator.field_shape, np.float32)
    frame = rng.standard_normal(operator.frame_shape, np.float32)
    forward = (operator.forward(field) * frame).sum(dtype=float)
    assert (field * operator.adjoint(frame)).sum(dtype=float) == pytest.approx(forward, rel=1e-4)


def test_dense_operator_follows_the_equations():
    operator = ShiftVariantOperator(WARPED)
    field = np.random.default_rng(1).random(operator.field_shape, np.float32)
    expected = plain_frame(WARPED, operator.grid, field, order=0)
    # A lookup that falls almost halfway between two pixels may go either way.
    assert np.isclose(operator.forward(field), expected, atol=1e-4).mean() > 0.9


@pytest.mark.parametrize("factor", [1, 8])
def test_tile_operator_is_linear_and_agrees_with_its_adjoint(backend, factor):
    rng, level = np.random.default_rng(2), Level(open_backend(backend), WARPED, factor)
    to_host = level.backend.to_host
    objects = random_tiles(level, np.ones(level.object_tiles, bool), rng)
    data = random_tiles(level, to_host(level.on_sensors), rng)
    x, other, y = random_pool(objects, rng), random_pool(objects, rng), random_pool(data, rng)

    def forward(pool):
        return gathered(level.forward, objects, pool, data)

    np.testing.assert_allclose(forward(x + x + other), 2 * forward(x) + forward(other), atol=1e-4)
    there = (forward(x) * to_host(y)).sum(dtype=float)
    back = (to_host(x) * gathered(level.adjoint, data, y, objects)).sum(dtype=float)
    assert abs(there) > 1
    assert back == pytest.approx(there, rel=1e-3)


def test_tile_operator_with_both_lenses_follows_the_equations(backend):
    """An object's copies must equal the frame that the equations give for its field."""
    level = Level(open_backend(backend), WARPED, 1)
    device, xp = level.backend, level.backend.xp
    objects = TileSet(device, xp.ones(level.object_tiles, bool))
    rows, columns = level.object_tiles
    noise = np.random.default_rng(3).standard_normal((rows * 16, columns * 16))
    picture = ndimage.gaussian_filter(noise, 3).astype(np.float32)
    picture *= np.pad(np.ones(np.subtract(picture.shape, 64), np.float32), 32)
    picture = ndimage.gaussian_filter(picture, 2)
    tiles = picture.reshape(rows, 16, columns, 16).swapaxes(1, 2).reshape(-1, 16, 16)
    pool = device.to_device(np.pad(tiles, [(1, 1), (0, 0), (0, 0)]))

    field = level.to_field(objects, pool, signed=True).dense()
    frame = plain_frame(WARPED, field_grid(WARPED), field, order=3).astype(np.float32)
    sensors = Sensors(
        device.to_device(frame),
        no_array(device, 4),
        xp.zeros(frame.shape[:2], np.float32),
        xp.full((*frame.shape[:2], 2), 1e30, np.float32),
        np.inf,
        *level.pitch_px.tolist(),
    )
    light, trust = level.sensed.pool(), level.sensed.pool()
    device.sample_sensors(sensors, level.sensor_warp(level.sensed, 0.0), light, trust)

    trust = device.to_host(trust)
    assert trust.sum() == pytest.approx(frame.size, rel=0.03)
    whole = np.abs(trust - 1) < 1e-4
    copies = gathered(level.forward, objects, pool, level.sensed)[whole]
    assert np.linalg.norm(device.to_host(light)[whole] - copies) < 0.02 * np.linalg.norm(copies)


def test_a_step_descends_the_total_variation(backend):
    """With no data and no L1, a step is against the gradient of Σ sqrt(|∇x|² + knee²)."""
    rng, level = np.random.default_rng(4), Level(open_backend(backend), TINY, 8)
    xp = level.backend.xp
    tiles = random_tiles(level, np.ones(level.object_tiles, bool), rng)
    start = random_pool(tiles, rng)
    nothing = xp.zeros_like(level.sensed.pool())
    knee = 0.5
    fit = Fit(
        level, Data(level.sensed, nothing, nothing), tiles, start.copy(), knee, non_negative=False
    )
    fit.penalty.fill(0)
    fit.tv.fill(1)
    fit.scale_steps(xp.ones_like(start))
    fit.advance(range(1), 0.0)

    def variation(x):
        x = np.pad(x, 2)
        return np.sqrt(
            np.diff(x, axis=0)[:, :-1] ** 2 + np.diff(x, axis=1)[:-1] ** 2 + knee**2
        ).sum()

    x = dense(tiles, start).astype(float)
    direction = dense(tiles, random_pool(tiles, rng))
    slope = (variation(x + 1e-4 * direction) - variation(x - 1e-4 * direction)) / 2e-4
    gradient = (x - dense(tiles, fit.estimate)) * 8 / knee
    assert (gradient * direction).sum() == pytest.approx(slope, rel=1e-2)
