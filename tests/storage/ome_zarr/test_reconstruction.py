import errno
import pickle
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import zarr
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import basic_indices

from gapless import GaplessError
from gapless.optics import Instrument, field_grid
from gapless.storage import (
    Quality,
    ReconstructedFrame,
    ReconstructionWriter,
    TiledImage,
    describe,
    open_reconstruction,
)
from support.files import MICRO, random_image, write_reconstruction
from support.instruments import TINY


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    path = write_reconstruction(tmp_path_factory.mktemp("stored") / "recon", 3)
    return open_reconstruction(path), np.stack([random_image(seed=n)[0] for n in range(3)])


@pytest.mark.parametrize("tile_px", [4, 16, 256])
def test_every_level_holds_block_means_in_their_true_places(tmp_path, tile_px):
    dense, image = random_image(TINY, tile_px=tile_px)
    quality = Quality(0.1, 0.2, False, ("too dense",))
    writer = ReconstructionWriter.create(tmp_path / "recon", TINY, [7], [0.5])
    writer.write(0, ReconstructedFrame(image, quality=quality))
    reconstruction, group = open_reconstruction(writer.path), zarr.open_group(writer.path, mode="r")
    datasets = group.attrs["ome"]["multiscales"][0]["datasets"]
    assert len(datasets) == len(reconstruction.grids) == 4
    for level, dataset in enumerate(datasets):
        frame, grid = reconstruction.read(0, level), field_grid(TINY).coarser(2**level)
        assert (frame.number, frame.t_s, frame.quality, frame.image.grid) == (7, 0.5, quality, grid)
        scale, translation = dataset["coordinateTransformations"]
        assert scale["scale"][1:] == [grid.pixel_um] * 2
        assert translation["translation"] == [0.5, *grid.origin_um]
        np.testing.assert_allclose(frame.image.dense(), dense, rtol=1e-5 * level)
        np.testing.assert_array_equal(group[dataset["path"]][0], frame.image.dense())
        dense = np.pad(dense, [(0, length % 2) for length in dense.shape])
        dense = dense.reshape(len(dense) // 2, 2, -1, 2).mean(axis=(1, 3))


def test_a_full_size_frame_costs_a_few_files_and_only_its_lit_chunks(tmp_path):
    grid = field_grid(Instrument())
    places = np.array([(0, 0), (1000, 700), (-1, 3), (5000, 3)], np.int32)  # two lie outside
    image = TiledImage(grid, places, np.ones((4, 16, 16), np.float32))
    writer = ReconstructionWriter.create(tmp_path / "recon", Instrument(), range(1800), range(1800))
    before = set(writer.path.rglob("*"))
    writer.write(900, ReconstructedFrame(image))
    added = set(writer.path.rglob("*")) - before
    assert len(added) == 7
    assert sum(path.stat().st_size for path in added) < 300_000
    reconstruction = open_reconstruction(writer.path)
    np.testing.assert_array_equal(reconstruction.read(900).image.places, places[:2])
    y_um, x_um = grid.to_um((16008, 11208))
    near = reconstruction.read(900, region_um=(y_um - 1, x_um - 1, y_um + 1, x_um + 1))
    np.testing.assert_array_equal(near.image.places, places[1:2])
    assert np.asarray(reconstruction.levels()[0][:, 15990:16100, 11190:11300][900]).sum() == 256


def test_an_empty_frame_is_written_and_dark(tmp_path):
    grid = field_grid(MICRO)
    writer = ReconstructionWriter.create(tmp_path / "recon", MICRO, [0], [0])
    writer.write(0, ReconstructedFrame(TiledImage.from_dense(grid, np.zeros(grid.shape))))
    assert open_reconstruction(writer.path).read(0).image.tiles.shape == (0, 16, 16)
    assert not zarr.open_group(writer.path)["0"][0].any()


@given(st.data())
def test_lazy_levels_are_indexed_like_numpy_arrays(stored, data):
    lazy, dense = stored[0].levels()[0], stored[1]
    for _ in range(2):
        if dense.ndim:
            key = data.draw(basic_indices(dense.shape))
            lazy, dense = lazy[key], dense[key]
    assert lazy.shape == dense.shape
    np.testing.assert_array_equal(np.asarray(lazy), dense)


def test_separate_writers_fill_frames_in_any_order_while_it_is_read(tmp_path):
    writer = ReconstructionWriter.create(tmp_path / "recon", MICRO, range(6), range(6))
    reconstruction = open_reconstruction(writer.path)

    def write(index):
        own = pickle.loads(pickle.dumps(writer))
        own.write(index, ReconstructedFrame(random_image(seed=index)[1]))

    with ThreadPoolExecutor(3) as pool:
        list(pool.map(write, [5, 0, 3, 1, 4]))
    assert reconstruction.written().tolist() == [True, True, False, True, True, True]
    assert not reconstruction.complete
    assert not np.asarray(reconstruction.levels()[0][2]).any()
    with pytest.raises(GaplessError, match="--resume"):
        reconstruction.read(2)
    write(2)
    assert reconstruction.complete
    for index in range(6):
        found = reconstruction.read(index).image.dense()
        np.testing.assert_array_equal(found, random_image(seed=index)[0])


@pytest.mark.parametrize("step", range(5))
def test_a_frame_stopped_at_any_step_does_not_count(tmp_path, monkeypatch, step):
    writer = ReconstructionWriter.reopen(write_reconstruction(tmp_path / "recon"))
    replace, count = Path.replace, iter(range(99))

    def fail_at_step(source, target):
        if next(count) == step:
            raise OSError(errno.ENOSPC, "No space left on device")
        return replace(source, target)

    monkeypatch.setattr(Path, "replace", fail_at_step)
    with pytest.raises(GaplessError, match=r"is full.*--resume"):
        writer.write(1, ReconstructedFrame(random_image(seed=9)[1]))
    assert writer.written().tolist() == [True, False]
    assert open_reconstruction(writer.path).written().tolist() == [True, False]


def test_resuming_redoes_a_shard_that_was_cut_short_and_clears_leftovers(tmp_path):
    path = write_reconstruction(tmp_path / "recon")
    (path / "2/c.0.0.0").write_bytes(b"")
    (path / "0/.c.1.0.0.dead.partial").touch()
    with ReconstructionWriter.reopen(path) as writer:
        assert writer.written().tolist() == [False, True]
        writer.write(0, ReconstructedFrame(random_image()[1]))
    assert writer.written().all()
    assert not list(path.rglob("*.partial"))


def test_a_preview_or_a_frame_beyond_the_end_is_refused(stored):
    writer, image = ReconstructionWriter.reopen(stored[0].path), random_image()[1]
    with pytest.raises(GaplessError, match="full-resolution"):
        writer.write(0, ReconstructedFrame(image.binned(8)))
    with pytest.raises(GaplessError, match="no frame 3; use 0 to 2"):
        writer.write(3, ReconstructedFrame(image))


def test_a_frame_whose_last_file_a_power_cut_left_empty_is_not_written(tmp_path):
    path = write_reconstruction(tmp_path / "recon")
    (path / "quality/1.json").write_bytes(b"")
    assert (describe(path)["frames"], describe(path)["complete"]) == (1, False)
    with pytest.raises(GaplessError, match="--resume"):
        open_reconstruction(path).read(1)


def test_sizes_that_are_no_power_of_two_are_refused():
    with pytest.raises(GaplessError, match="power of two"):
        random_image(tile_px=12)
    for factor in 3, 0, -2:
        with pytest.raises(GaplessError, match="power of two"):
            random_image()[1].binned(factor)


@pytest.mark.parametrize("key", [[0, 1], np.array([0, 1]), None, True, 0.5], ids=repr)
def test_lazy_levels_refuse_other_indices_with_the_remedy(stored, key):
    with pytest.raises(IndexError, match=r"np\.asarray"):
        stored[0].levels()[0][key]


@pytest.mark.parametrize("tile_px", [2, 16, 128])
def test_any_pattern_of_light_and_dark_is_read_back_exactly_by_zarr(tmp_path, tile_px):
    """Our own LZ4 writer: runs of every length, at a chunk's very ends, and no runs at all."""
    grid, rng = field_grid(TINY), np.random.default_rng(0)
    chunks = [np.zeros(128 * 128, np.float32) for _ in range(20)]
    for chunk, share in zip(chunks, (0.001, 0.02, 0.2, 0.5, 0.9, 0.99, 0.998, 1), strict=False):
        chunk[:] = rng.normal(size=chunk.size) * (rng.random(chunk.size) < share)
    for n in range(6):
        chunks[8 + n][[n, -1 - n]] = np.nan, np.inf
        chunks[14 + n][: 64 + 63 * n] = 1  # lengths on both sides of LZ4's steps of 255 bytes
        chunks[14 + n][128 + 127 * n] = 2
    dense = np.zeros((4 * 128, 5 * 128), np.float32)
    dense[:] = np.reshape(chunks, (4, 5, 128, 128)).swapaxes(1, 2).reshape(dense.shape)
    writer = ReconstructionWriter.create(tmp_path / "recon", TINY, [0], [0])
    with np.errstate(invalid="ignore"):
        writer.write(0, ReconstructedFrame(TiledImage.from_dense(grid, dense, tile_px)))
    np.testing.assert_array_equal(zarr.open_group(writer.path)["0"][0, :512, :640], dense)


def test_the_identity_follows_the_content_and_not_the_name_or_the_progress(tmp_path):
    def begin(name, fingerprint, **settings):
        source = {"path": name, "fingerprint": fingerprint}
        options = {"source": source, "settings": settings}
        return ReconstructionWriter.create(tmp_path / name, MICRO, [0], [0], **options)

    writers = [begin("a", "1"), begin("b", "1"), begin("c", "2"), begin("d", "1", tv=2)]
    writers[1].write(0, ReconstructedFrame(random_image()[1]))
    first, *others = (open_reconstruction(writer.path).identity for writer in writers)
    assert [identity == first for identity in others] == [True, False, False]
