"""What is on disk follows OME-Zarr 0.5, and what earlier versions wrote still opens.

The folders in examples/ are never rewritten. A new format version adds its own beside them.
"""

import json
from pathlib import Path

import numpy as np
import pytest
import tensorstore
import zarr
from ome_zarr_models.v05 import Image

from gapless import GaplessError
from gapless.storage import (
    LostFrames,
    Quality,
    ReconstructedFrame,
    ReconstructionWriter,
    describe,
    open_reconstruction,
    open_recording,
)
from support.files import MICRO, noise_video, random_image, write_raw, write_reconstruction

EXAMPLES = Path(__file__).parent / "examples"
WRITERS = {
    "lossless": lambda path: write_raw(path, noise_video()),
    "16 bits": lambda path: write_raw(path, noise_video(dtype=np.uint16)),
    "sparse": lambda path: write_raw(path, noise_video(), sparse=True),
    "sparse with a background": lambda path: write_raw(
        path, noise_video(), sparse=True, background=np.full(MICRO.frame_shape, 4.5, np.float32)
    ),
    "reconstruction": write_reconstruction,
}


@pytest.mark.filterwarnings("ignore:Object at")
@pytest.mark.parametrize("kind", WRITERS)
def test_an_independent_library_accepts_it_as_ome_zarr(tmp_path, kind):
    group = zarr.open_group(WRITERS[kind](tmp_path / "a.ome.zarr"), mode="r")
    (image,) = Image.from_zarr(group).ome_attributes.multiscales
    middle = [] if kind == "reconstruction" else ["sensor"]
    assert [axis.type for axis in image.axes] == ["time", *middle, "space", "space"]
    assert group["0"][0].any()


@pytest.mark.parametrize("kind", WRITERS)
def test_two_independent_libraries_read_every_array_alike(tmp_path, kind):
    """Both check the chunks' checksums, and tensorstore is strict about Zarr 3's metadata."""
    path = WRITERS[kind](tmp_path / "a.ome.zarr")
    folders = [file.parent for file in path.glob("*/zarr.json")]
    assert len(folders) == {"sparse": 2, "sparse with a background": 3, "reconstruction": 4}.get(
        kind, 1
    )
    for folder in folders:
        place = {"driver": "zarr3", "kvstore": {"driver": "file", "path": str(folder)}}
        values = tensorstore.open(place).result().read().result()
        assert values.any()
        np.testing.assert_array_equal(values, zarr.open_array(folder, mode="r"))


@pytest.mark.filterwarnings("ignore:Object at")
@pytest.mark.parametrize("sparse", [False, True])
def test_a_recording_without_frames_is_ome_zarr_too(tmp_path, sparse):
    group = zarr.open_group(write_raw(tmp_path / "a", noise_video(0), sparse=sparse), mode="r")
    assert Image.from_zarr(group).members["0"].shape[0] == 0


def test_values_that_json_lacks_are_stored_as_null(tmp_path):
    def refuse(constant):
        raise AssertionError(f"{constant} is no JSON")

    writer = ReconstructionWriter.create(tmp_path, MICRO, [0], [0], settings={"limit": np.inf})
    writer.write(0, ReconstructedFrame(random_image()[1], quality=Quality(np.nan)))
    for file in tmp_path.rglob("*.json"):
        json.loads(file.read_bytes(), parse_constant=refuse)
    stored = open_reconstruction(tmp_path)
    assert stored.settings == {"limit": None}
    assert np.isnan(stored.quality(0).unexplained_light)


@pytest.mark.parametrize("kind", WRITERS)
def test_a_newer_format_version_is_refused_with_that_reason(tmp_path, kind):
    path = WRITERS[kind](tmp_path / "a.ome.zarr")
    group = json.loads((path / "zarr.json").read_text())
    group["attributes"]["gapless"]["format_version"] = 99
    (path / "zarr.json").write_text(json.dumps(group))
    with pytest.raises(GaplessError, match=r"a.ome.zarr: its format_version is 99.*newer gapless"):
        describe(path)


@pytest.mark.parametrize("kind", ["lossless", "sparse"])
def test_a_recording_of_version_1_opens(kind):
    recording = open_recording(EXAMPLES / f"{kind}-1.ome.zarr")
    expected = np.full((2, 1, 2, 24, 32), 4)
    expected[0, 0, 0, 2:5, 8:11] = expected[0, 0, 1, 20:23, 1:4] = expected[1, 0, 0, 3:6, 9:12] = 90
    expected[1, 0, 1] = 0
    np.testing.assert_array_equal(recording.pixels(), expected)
    assert (recording.numbers.tolist(), recording.times_s.tolist()) == ([0, 3], [0, 0.025])
    assert recording.lost == (LostFrames(1, 2, "the buffer overflowed"),)
    assert recording.read(1).missing.tolist() == [[False, True]]
    assert (recording.z_um.tolist(), recording.bursts.tolist()) == ([0, 2.5], [0, 1])
    assert (recording.complete, recording.lossy) == (True, kind == "sparse")
    assert recording.settings == {"exposure_ms": 5}


def test_a_reconstruction_of_version_1_opens():
    reconstruction = open_reconstruction(EXAMPLES / "reconstruction-1.ome.zarr")
    frame = reconstruction.read(0)
    expected = np.zeros((76, 146))
    expected[16:24, 120:136] = 2.5
    np.testing.assert_array_equal(frame.image.dense(), expected)
    assert reconstruction.read(0, 3).image.dense()[2, 15:18].tolist() == [2.5, 2.5, 0]
    assert frame.image.grid.pixel_um == pytest.approx(1.584)
    assert (frame.number, frame.t_s) == (3, 0.025)
    assert frame.quality == Quality(0.01, 0.02, False, ("too dense",))
    assert reconstruction.written().tolist() == [True, False]
