import numpy as np
import pytest
import tifffile

from gapless.drivers.simulation import Imager, make_specimen
from gapless.recon import Reconstructor
from gapless.storage import open_recording
from support.files import write_mcam, write_raw
from support.instruments import SMALL
from support.scoring import scores


def test_a_frame_scores_alike_through_every_reader_and_bit_depth(tmp_path):
    specimen = make_specimen("worms", SMALL)
    video = Imager(SMALL, specimen).frame(0, 0.0).pixels[None]
    twelve_bits = video * np.uint16(16) + np.random.default_rng(0).integers(
        16, size=video.shape, dtype="u2"
    )
    write_raw(tmp_path / "lossless", video, SMALL)
    write_raw(tmp_path / "sparse", video, SMALL, sparse=True)
    write_mcam(tmp_path / "twelve bits.nc", twelve_bits)
    tifffile.imwrite(tmp_path / "sixteen bits.tif", twelve_bits * 16, photometric="minisblack")
    errors = {}
    for path in tmp_path.iterdir():
        with open_recording(path, SMALL) as recording:
            solved = Reconstructor(recording.instrument).reconstruct(recording.read(0))
        errors[path.name] = scores(solved, specimen)[0]
    assert errors["lossless"] < 0.1
    assert errors == pytest.approx(dict.fromkeys(errors, errors["lossless"]), abs=0.01)
