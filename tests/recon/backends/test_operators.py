from functools import cache

import numpy as np
import pytest
from scipy import ndimage

from gapless.optics import Lens, Spectrum, Vignetting, field_grid
from gapless.optics.geometry import with_sensors
from gapless.optics.lens import Shading
from gapless.recon.backends import open_backend
from gapless.recon.backends.interface import Data, Descent, Fold, Sensors, Sharing
from gapless.recon.backends.operations import no_array, nothing_folded
from gapless.recon.backends.tiling import TileSet
from gapless.recon.baseline.operator import ShiftVariantOperator
from gapless.recon.solver.copies import whole_copies
from gapless.recon.solver.level import Level
from support.equations import plain_frame
from support.instruments import TINY

# TINY is so small that its lenses need large coefficients to move anything by pixels.
WARPED = TINY.replace(
    tube_lens=Lens(centre=(0.01, -0.02), radial=(-3.0, 40.0)),
    objective=Lens(centre=(-0.02, 0.01), radial=(2.0,)),
)
BUILT = with_sensors(
    WARPED,
    poses=np.random.default_rng(5).uniform(-1, 1, (6, 3)) * (30, 30, 0.02),
    gains=np.linspace(0.8, 1.3, 6),
).replace(
    vignetting=Vignetting(centre=(0.004, -0.003), radial=(-120.0,)),
    spectrum=Spectrum(centre_nm=530, width_nm=16, focus_nm=526),
    shading=Shading(loss=(0.15, 0.4)),
)
INSTRUMENTS = {
    "sharp": WARPED,
    "built": BUILT,
    "comets": WARPED.replace(spectrum=Spectrum(width_nm=55, focus_nm=505, defocus_um_nm=1.5)),
}


def random_tiles(level, allowed, rng, share=0.6):
    chosen = allowed & (rng.random(allowed.shape) < share)
    return TileSet(level.backend, level.backend.to_device(chosen))


def random_pool(tiles, rng):
    pool = rng.standard_normal((len(tiles) + 2, 16, 16), np.float32)
    pool[[0, -1]] = 0
    return tiles.backend.to_device(pool)


def gathered(shifts, source_tiles, source, out_tiles):
    out = out_tiles.pool()
    out_tiles.backend.gather(shifts.between(source_tiles.table, out_tiles), source, out)
    return out_tiles.backend.to_host(out)


def dense(tiles, pool):
    blocks = tiles.backend.to_host(pool)[tiles.backend.to_host(tiles.table)]
    return blocks.swapaxes(1, 2).reshape(blocks.shape[0] * 16, -1)


def test_dense_operator_and_its_adjoint_agree():
    rng, operator = np.random.default_rng(0), ShiftVariantOperator(WARPED)
    field = rng.standard_normal(operator.field_shape, np.float32)
    frame = rng.standard_normal(operator.frame_shape, np.float32)
    forward = (operator.forward(field, np.zeros_like(frame)) * frame).sum(dtype=float)
    back = (field * operator.adjoint(frame, np.zeros_like(field))).sum(dtype=float)
    assert back == pytest.approx(forward, rel=1e-4)


def test_dense_operator_follows_the_equations():
    operator = ShiftVariantOperator(WARPED)
    field = np.random.default_rng(1).random(operator.field_shape, np.float32)
    expected = plain_frame(WARPED, operator.grid, field, order=0)
    # A lookup that falls almost halfway between two pixels may go either way.
    found = operator.forward(field, np.zeros(operator.frame_shape, np.float32))
    assert np.isclose(found, expected, atol=1e-4).mean() > 0.9


@pytest.mark.parametrize(
    ("name", "factor"), [("sharp", 1), ("sharp", 8), ("built", 1), ("comets", 2), ("comets", 8)]
)
def test_tile_operator_is_linear_and_agrees_with_its_adjoint(backend, name, factor):
    rng, level = np.random.default_rng(2), Level(open_backend(backend), INSTRUMENTS[name], factor)
    to_host, copies = level.backend.to_host, whole_copies(level, level.instrument)
    assert bool(copies.forward.kernels.size) == (name != "sharp")
    objects = random_tiles(level, np.ones(level.object_tiles, bool), rng)
    data = random_tiles(level, to_host(level.on_sensors), rng)
    x, other, y = random_pool(objects, rng), random_pool(objects, rng), random_pool(data, rng)

    def forward(pool):
        return gathered(copies.forward, objects, pool, data)

    np.testing.assert_allclose(forward(x + x + other), 2 * forward(x) + forward(other), atol=1e-4)
    there = (forward(x) * to_host(y)).sum(dtype=float)
    back = (to_host(x) * gathered(copies.adjoint, data, y, objects)).sum(dtype=float)
    assert abs(there) > 1
    assert back == pytest.approx(there, rel=1e-3)


@cache
def smooth_object(name):
    """The pool of an object that fills every tile, and the frame that the equations give for it."""
    level = Level(open_backend("cpu"), INSTRUMENTS[name], 1)
    rows, columns = level.object_tiles
    noise = np.random.default_rng(3).standard_normal((rows * 16, columns * 16))
    picture = ndimage.gaussian_filter(noise, 3).astype(np.float32)
    picture *= np.pad(np.ones(np.subtract(picture.shape, 64), np.float32), 32)
    picture = ndimage.gaussian_filter(picture, 2)
    tiles = picture.reshape(rows, 16, columns, 16).swapaxes(1, 2).reshape(-1, 16, 16)
    pool = np.pad(tiles, [(1, 1), (0, 0), (0, 0)])
    objects = TileSet(level.backend, np.ones(level.object_tiles, bool))
    field = level.to_field(objects, pool, signed=True)().dense()
    frame = plain_frame(level.instrument, field_grid(level.instrument), field, order=1)
    return pool, frame.astype(np.float32)


@pytest.mark.parametrize("name", ["sharp", "built"])
def test_tile_operator_follows_the_equations(backend, name):
    """An object's copies must equal the frame that the equations give for its field."""
    level = Level(open_backend(backend), INSTRUMENTS[name], 1)
    device, xp, (pool, frame) = level.backend, level.backend.xp, smooth_object(name)
    sensors = Sensors(
        pixels=device.to_device(frame),
        background=no_array(device, 4),
        black=xp.zeros(frame.shape[:2], np.float32),
        hot_above=xp.full((*frame.shape[:2], 2), 1e30, np.float32),
        saturation=np.inf,
        **dict.fromkeys(["pitch_y", "pitch_x", "placements", "reach"]),  # the level's to add
    )
    light, trust = level.sensed.pools(2)
    level.sample(sensors, level.sensed, 0.0, light, trust)
    light, trust = device.to_host(light)[1:-1], device.to_host(trust)[1:-1]
    assert trust.sum() == pytest.approx(frame.size, rel=0.03)

    objects = TileSet(device, xp.ones(level.object_tiles, bool))
    forward = whole_copies(level, level.instrument).forward
    copies = gathered(forward, objects, device.to_device(pool), level.sensed)[1:-1]
    copies *= device.to_host(level.transmission)[*device.to_host(level.sensed.places).T, None, None]
    whole = np.abs(trust - 1) < 1e-4
    error = np.linalg.norm((light - copies)[whole]) / np.linalg.norm(copies[whole])
    assert error < 0.025


def slope_at(tiles, x, adjoint, misfit, fold, tv=0.0, knee=1.0):
    """What one step of length 1, with no L1, takes from `x`."""
    xp, moved = tiles.backend.xp, x.copy()
    step, penalty, smoothing = (xp.full_like(x, value) for value in (1, 0, tv))
    pools = x, moved, step, penalty, smoothing
    descent = Descent(tiles.table, *pools, 0.0, 1.0, knee, False)
    tiles.backend.descend(adjoint, misfit, fold, descent)
    return dense(tiles, x - moved)


@pytest.mark.parametrize("name", ["sharp", "built"])
def test_a_fold_does_not_overshoot_at_any_period(name):
    """It would, wherever it has under half the curvature of the data that it stands for."""
    level = Level(open_backend("cpu"), INSTRUMENTS[name], 1)
    copies = whole_copies(level, level.instrument)
    for kernel, normal in zip(copies.shifts.each_kernel(), copies.normals, strict=True):
        centred = np.fft.ifftshift(np.pad(normal, (32 - len(normal) // 2, 31 - len(normal) // 2)))
        true = np.abs(np.fft.fft2(kernel, centred.shape)) ** 2
        assert (np.fft.fft2(centred).real > true / 2).all()


@pytest.mark.parametrize("name", ["sharp", "built"])
def test_folded_data_have_the_slope_of_the_unfolded(backend, name):
    """It is exact where they were folded, and holds nearly for a smooth change from there."""
    rng, level = np.random.default_rng(6), Level(open_backend(backend), INSTRUMENTS[name], 1)
    device, copies, sensed = level.backend, whole_copies(level, level.instrument), level.sensed
    seeds = rng.random(level.object_tiles) < 0.006
    tiles = TileSet(device, device.to_device(ndimage.binary_dilation(seeds, np.ones((3, 3)))))
    start, weight, misfit = random_pool(tiles, rng), sensed.pool(), sensed.pool()
    weight[1:-1] = 1
    data = Data(sensed.places, level.transmission, random_pool(sensed, rng), weight, weight)
    forward = copies.forward.between(tiles.table, sensed)
    tables = device.zeros((2, *level.data_tiles), np.int32)
    sharing = Sharing(tables[0], tables[1], device.xp.empty_like(forward.links))
    device.weigh_fine(forward, start, data, 0.0, misfit, sharing)
    linked = device.to_host(forward.links) > 0
    assert 0.1 < (device.to_host(sharing.shared_links)[linked] > 0).mean() < 0.9
    fold = Fold(*tiles.pools(2), device.empty((len(tiles), *copies.normals.shape[1:])))
    own = copies.adjoint.between(sharing.own_table, tiles)
    device.fold(own, misfit, weight, copies.normals, tiles.table, start, fold)

    def slope(x, links, table, fold):
        device.misfit(forward._replace(links=links), x, data.light, weight, misfit)
        return slope_at(tiles, x, copies.adjoint.between(table, tiles), misfit, fold)

    def both(x):
        return (
            slope(x, sharing.shared_links, sharing.shared_table, fold),
            slope(x, forward.links, sensed.table, nothing_folded(device)),
        )

    folded, unfolded = both(start)
    np.testing.assert_allclose(folded, unfolded, atol=1e-4 * np.abs(unfolded).max())
    bump = np.outer(*[np.sin(np.pi * (np.arange(16) + 0.5) / 16) ** 2] * 2).astype(np.float32)
    changed = start.copy()
    changed[1:-1] += device.to_device(bump)
    folded_after, unfolded_after = both(changed)
    error = np.linalg.norm(folded_after - unfolded_after) / np.linalg.norm(
        unfolded_after - unfolded
    )
    assert error < 0.01


def test_a_step_descends_the_total_variation(backend):
    """With no data and no L1, a step is against the gradient of Σ sqrt(|∇x|² + knee²)."""
    rng, level = np.random.default_rng(4), Level(open_backend(backend), TINY, 8)
    device, knee = level.backend, 0.5
    tiles = random_tiles(level, np.ones(level.object_tiles, bool), rng)
    start, nothing = random_pool(tiles, rng), device.xp.zeros_like(level.sensed.pool())
    adjoint = whole_copies(level, TINY).adjoint.between(level.sensed.table, tiles)
    gradient = slope_at(tiles, start, adjoint, nothing, nothing_folded(device), 1.0, knee)

    def variation(x):
        x = np.pad(x, 2)
        return np.sqrt(
            np.diff(x, axis=0)[:, :-1] ** 2 + np.diff(x, axis=1)[:-1] ** 2 + knee**2
        ).sum()

    x = dense(tiles, start).astype(float)
    direction = dense(tiles, random_pool(tiles, rng))
    slope = (variation(x + 1e-4 * direction) - variation(x - 1e-4 * direction)) / 2e-4
    assert (gradient * direction).sum() == pytest.approx(slope, rel=1e-2)
