import json

import numpy as np

from gapless.optics import save_instrument
from gapless.storage import (
    Frame,
    LostFrames,
    Quality,
    ReconstructedFrame,
    ReconstructionWriter,
    RecordingWriter,
)
from support.files import MICRO, noise_video, random_image, write_mcam


def counts(result):
    figures = json.loads(result.out)
    return figures["frames"], figures["lost_frames"], figures["complete"]


def test_info_follows_a_recording_while_it_is_written(gapless, tmp_path):
    with RecordingWriter(tmp_path / "raw", MICRO, settings={"gain": 2}) as writer:
        assert counts(gapless("info", writer.path, "--json")) == (0, 0, False)
        writer.append(Frame(noise_video(1)[0], missing=np.eye(2, 3, dtype=bool)))
        writer.mark_lost(LostFrames(1, 4, "the buffer overflowed"))
        assert counts(gapless("info", writer.path, "--json")) == (1, 4, False)
    result = gapless("info", writer.path, "--json")
    assert counts(result) == (1, 4, True)
    assert json.loads(result.out)["missing_sensor_frames"] == 2
    table = gapless("info", writer.path).out
    assert "4 from frame 1: the buffer overflowed" in table
    assert "gain = 2" in table


def test_info_counts_the_written_frames_of_a_reconstruction_and_shows_warnings(gapless, tmp_path):
    lost = [LostFrames(1, 2, "disk full")]
    writer = ReconstructionWriter.create(tmp_path / "recon", MICRO, [0, 3], [0, 1], lost=lost)
    frame = ReconstructedFrame(random_image()[1], quality=Quality(warnings=("too dense",)))
    writer.write(1, frame)
    assert counts(gapless("info", writer.path, "--json")) == (1, 2, False)
    writer.write(0, frame)
    assert counts(gapless("info", writer.path, "--json")) == (2, 2, True)
    assert "too dense" in gapless("info", writer.path).out


def test_info_on_a_file_of_another_instrument_says_how_to_open_it(gapless, tmp_path):
    path = write_mcam(tmp_path / "a.nc", noise_video())
    refused = gapless("info", path)
    assert (refused.status, refused.out, refused.err.count("\n")) == (1, "", 1)
    assert "--instrument" in refused.err
    save_instrument(MICRO, tmp_path / "i.toml")
    assert counts(gapless("info", path, "--json", "--instrument", tmp_path / "i.toml")) == (
        3,
        0,
        True,
    )
