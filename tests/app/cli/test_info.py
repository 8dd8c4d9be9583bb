import json
import re
from datetime import datetime

import numpy as np
import pytest

from gapless.optics import save_instrument
from gapless.storage import (
    Event,
    Frame,
    LostFrames,
    Quality,
    ReconstructedFrame,
    ReconstructionWriter,
    Record,
    RecordingWriter,
)
from support.files import (
    MICRO,
    noise_video,
    random_image,
    write_mcam,
    write_raw,
    write_reconstruction,
)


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
    assert re.search(r"^gain +2$", table, re.MULTILINE)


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
        None,  # the file has no time stamps that could show a loss
        True,
    )


@pytest.mark.parametrize("damage", [None, b"", b"cut"])
@pytest.mark.parametrize("name", ["0/c.1.0.0", "3/c.1.0.0", "quality/1.json"])
def test_info_and_resume_agree_on_which_frames_are_whole(gapless, tmp_path, name, damage):
    path = write_reconstruction(tmp_path / "recon")
    (path / name).unlink()
    if damage is not None:
        (path / name).write_bytes(damage)
    assert counts(gapless("info", path, "--json")) == (1, 0, False)
    assert ReconstructionWriter.reopen(path).written().tolist() == [True, False]


def test_the_record_travels_to_the_reconstruction_and_is_printed_for_people(gapless, tmp_path):
    record = Record(
        datetime.fromisoformat("2025-03-14T09:26:53+01:00"),
        {"strain": "N2", "text": "fed at noon"},
        measured_fps=120.0,
        events=(Event(0.0125, 2, "stimulus", "blue light", 1),),
    )
    settings = {"controls": {"exposure_ms": 5.0, "sensors": None}}
    raw = write_raw(tmp_path / "raw", noise_video() // 64, record=record, settings=settings)
    assert gapless("reconstruct", raw, tmp_path / "out", "--frames", "2:").status == 0
    for path in (raw, tmp_path / "out"):
        shown = gapless("info", path).out
        for words in ("2025-03-14 09:26:53 (UTC+01:00)", "N2", "fed at noon", "kB", "blue light"):
            assert words in shown
        assert not re.search(r"[{}\[\]]|None|True", shown.replace(str(tmp_path), ""))
        assert Record.from_json(json.loads(gapless("info", path, "--json").out)["record"]) == record
    assert "exposure 5 ms" in gapless("info", raw).out
