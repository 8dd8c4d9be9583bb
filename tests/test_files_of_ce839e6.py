"""What the first release (0.1.0, commit ce839e6) wrote opens whole, and can be carried on.

The archive is never rewritten. Its values below were printed by that release.
"""

import shutil
from pathlib import Path

import numpy as np
import pytest

import gapless as api
from gapless.recon.background import load_background

ARCHIVE = Path(__file__).parent / "storage" / "examples" / "release-ce839e6.zip"


@pytest.fixture
def old(tmp_path):
    shutil.unpack_archive(ARCHIVE, tmp_path)
    return tmp_path


def test_recordings_read_back_count_for_count(old):
    with api.open_recording(old / "raw.ome.zarr") as raw:
        assert (len(raw), raw.complete, int(np.asarray(raw.pixels()).sum())) == (7, True, 641199)
        assert not raw.record
    with api.open_recording(old / "sparse.ome.zarr") as sparse:
        assert [int(frame.pixels.sum()) for frame in sparse] == [97921, 103368]


def test_a_calibration_and_a_background_open(old):
    affine = api.load_instrument(old / "calibration.toml").doe.affine
    np.testing.assert_allclose(affine, [(1.010003, -0.017638), (0.017654, 1.010012)], atol=1e-6)
    with api.open_recording(old / "raw.ome.zarr") as raw:
        counts = load_background(old / "background.npz", raw.instrument)
    assert counts.mean() == pytest.approx(4.155985)


def test_results_open_with_their_edits_and_images_and_survive_a_resume(gapless, old):
    def check():
        results = api.load_results(old / "finished")
        assert [edit.action for edit in results.edits] == ["delete"]
        assert results.settings.length_um == 70
        assert results.tracks["x_um"].tolist() == pytest.approx([119.4797, 93.8552, 69.2265], 1e-5)
        images = results.open_images()
        light = [images.read(index).image.tiles.sum() for index in range(len(images))]
        assert light == pytest.approx([11431.56, 11439.07, 11420.94], 1e-5)

    check()
    assert gapless("analyze", old / "raw.ome.zarr", old / "finished", "--resume").status == 0
    check()
    assert "An earlier version" in (old / "finished" / "report.html").read_text("utf-8")


@pytest.mark.parametrize(("raw", "folder"), [("raw", "begun"), ("sparse", "begun-sparse")])
def test_an_interrupted_reconstruction_is_finished_as_it_was_begun(old, raw, folder):
    out = old / folder / "reconstruction.ome.zarr"
    begun = api.open_reconstruction(out)
    first, identity = begun.read(0).image.tiles, begun.identity
    # A field that the release did not know is no reason to refuse, and must not join in halfway.
    newer = begun.instrument.replace(camera_properties={"gain": "Gain Raw"})
    done = api.reconstruct(old / f"{raw}.ome.zarr", out, instrument=newer, resume=True)
    assert (done.complete, done.identity, done.instrument) == (True, identity, begun.instrument)
    np.testing.assert_array_equal(done.read(0).image.tiles, first)
    assert done.read(-1).image.tiles.sum() == pytest.approx(first.sum(), rel=0.15)
