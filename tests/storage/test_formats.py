"""What is on disk follows OME-Zarr 0.5, and what earlier versions wrote still opens.

The folders in examples/ are never rewritten. A new format version adds its own beside them.
"""

import json
from pathlib import Path

import numpy as np
import pytest
import zarr
from ome_zarr_models.v05 import Image

from gapless import GaplessError
from gapless.storage import LostFrames, Quality, describe, open_reconstruction, open_recording
from support.files import noise_video, write_raw, write_reconstruction

EXAMPLES = Path(__file__).parent / "examples"
WRITERS = {
    "lossless": lambda path: write_raw(path, noise_video()),
    "sparse": lambda path: write_raw(path, noise_video(), sparse=True),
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
def test_a_newer_format_version_is_refused_with_that_reason(tmp_path, kind):
    path = WRITERS[kind](tmp_path / "a.ome.zarr")
    group = json.loads((path / "zarr.json").read_text())
    group["attributes"]["gapless"]["format_version"] += 1
    (path / "zarr.json").write_text(json.dumps(group))
    with pytest.raises(GaplessError, match=r"format version 2, newer.*update gapless"):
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
    assert recording.attributes == {"exposure_ms": 5}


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
