import errno
import math

import pytest

from gapless import GaplessError, acquire
from gapless.app.pipelines import acquire as pipeline
from gapless.drivers import FaultSettings, Protocol, Recorder, open_array
from gapless.storage import RecordingWriter, open_recording
from gapless.storage.ome_zarr import raw_folder
from gapless.storage.ome_zarr.raw import CUT_SHORT
from support.cameras import picture, scripted_config, wait_until
from support.disks import before_each_frame_write
from support.instruments import TINY

PAIR = TINY.with_array(1, 2)
PATIENT = FaultSettings(timeout_s=60)


@pytest.fixture
def array(tmp_path):
    with open_array(PAIR, scripted_config(tmp_path, cameras=2), faults=PATIENT) as opened:
        yield opened


def assert_whole(path, frames):
    recording = open_recording(path)
    assert (len(recording), recording.lost, recording.complete) == (frames, (), True)
    assert all((frame.pixels[0, 1] == picture(1, frame.number)).all() for frame in recording)


def fill_the_disk_of(monkeypatch, folder, after):
    write_at = raw_folder.write_at

    def write(path, *arguments, **options):
        if path.is_relative_to(folder) and int(path.name.split(".")[1]) >= after:
            raise OSError(errno.ENOSPC, "No space left on device")
        write_at(path, *arguments, **options)

    monkeypatch.setattr(raw_folder, "write_at", write)


def test_passing_errors_of_the_disk_cost_no_frame(array, tmp_path, monkeypatch):
    def fail(count):
        if count in (3, 4, 5, 12):
            raise OSError(errno.EIO, "Input/output error")

    before_each_frame_write(monkeypatch, fail)
    with Recorder(array, tmp_path / "r", Protocol(frames=12)) as recorder:
        recorder.start()
        assert recorder.wait(120)
    assert_whole(tmp_path / "r", 12)


@pytest.mark.parametrize("sparse", [False, True])
def test_a_disk_that_stays_bad_is_left_for_another(array, tmp_path, monkeypatch, sparse):
    fill_the_disk_of(monkeypatch, tmp_path / "r", after=4)
    protocol = Protocol(frames=12)
    with Recorder(array, tmp_path / "r", protocol, sparse=sparse, retry_s=math.inf) as recorder:
        recorder.start()
        wait_until(lambda: recorder.status.write_error and not recorder.status.filming)
        with pytest.raises(GaplessError, match="exists"):
            recorder.continue_in(tmp_path)
        recorder.continue_in(tmp_path / "other")
        assert recorder.wait(120)
    first, moved = open_recording(tmp_path / "r"), open_recording(recorder.path)
    assert (len(first), first.complete, len(moved), moved.complete) == (4, False, 12, True)
    assert (moved.read(3).pixels == first.read(3).pixels).all()
    if not sparse:
        assert_whole(tmp_path / "other" / "r", 12)


def test_acquire_goes_on_in_the_folder_that_it_is_told(tmp_path, monkeypatch):
    monkeypatch.setattr(pipeline, "_HICCUP_S", 0)
    fill_the_disk_of(monkeypatch, tmp_path / "r", after=2)
    config, answers = scripted_config(tmp_path, cameras=2), iter([tmp_path, tmp_path / "b"])
    options = {"instrument": PAIR, "config": config, "faults": PATIENT}
    acquire(tmp_path / "r", Protocol(frames=6), fallback=lambda: next(answers, None), **options)
    assert_whole(tmp_path / "b" / "r", 6)


def test_stored_and_lost_make_up_the_plan_though_the_disk_took_no_list(
    array, tmp_path, monkeypatch
):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    with Recorder(array, tmp_path / "r", Protocol(frames=40), retry_s=0) as recorder:
        monkeypatch.setattr(raw_folder.RawFolder, "add_line", full)
        recorder.start()
        with pytest.raises(GaplessError, match="is full"):
            recorder.wait(120)
    recording = open_recording(tmp_path / "r")
    assert len(recording) + sum(run.count for run in recording.lost) == 40
    assert (recording.lost[0].reason, recording.complete) == (CUT_SHORT, False)


def test_a_recording_that_is_being_written_cannot_be_overwritten(tmp_path):
    with RecordingWriter(tmp_path / "r", PAIR, planned_frames=5):
        during = open_recording(tmp_path / "r")
        assert (during.being_written, during.lost) == (True, ())
        with pytest.raises(GaplessError, match="still being written"):
            RecordingWriter(tmp_path / "r", PAIR, overwrite=True)
    RecordingWriter(tmp_path / "r", PAIR, overwrite=True).close()
    assert sorted(each.name for each in (tmp_path / "r").iterdir()) == [
        "0",
        "frames.jsonl",
        "zarr.json",
    ]


def test_one_failed_burst_does_not_end_a_time_lapse(tmp_path):
    config = scripted_config(tmp_path, "C1,FailsInRun,1", cameras=2)
    protocol = Protocol.time_lapse(3, 0.05, frames=2)
    status = acquire(tmp_path / "r", protocol, instrument=PAIR, config=config, faults=PATIENT)
    recording = open_recording(tmp_path / "r")
    whole = [frame.number for frame in recording if frame.missing is None]
    assert (whole, status.bursts_failed, recording.complete) == ([0, 1, 4, 5], 1, True)
    assert len(recording) + sum(run.count for run in recording.lost) == 6
    assert "burst 1 failed" in recording.warnings[-1]
