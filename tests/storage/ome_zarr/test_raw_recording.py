import errno
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import zarr

from gapless import GaplessError, files
from gapless.storage import Frame, LostFrames, RecordingWriter, open_recording
from support.files import MICRO, all_pixels, noise_video, write_raw, write_reconstruction


@pytest.mark.parametrize("dtype", [np.uint8, np.uint16])
def test_frames_read_back_bit_for_bit_here_and_in_plain_zarr(tmp_path, dtype):
    video = noise_video(dtype=dtype)
    path = write_raw(tmp_path / "raw", video, settings={"gain": np.float32(2), "cfg": Path("a")})
    recording = open_recording(path)
    np.testing.assert_array_equal(all_pixels(recording), video)
    np.testing.assert_array_equal(zarr.open_group(path)["0"], video.reshape(3, 6, 24, 32))
    assert (recording.instrument, recording.complete, recording.lossy) == (MICRO, True, False)
    assert recording.settings == {"gain": 2, "cfg": "a"}


def test_lost_frames_missing_sensors_focus_and_bursts_are_kept(tmp_path):
    video, missing = noise_video(2), np.array([[0, 1, 0], [0, 0, 1]], bool)
    with RecordingWriter(tmp_path / "raw", MICRO) as writer:
        writer.append(Frame(video[0], 0, 0.0), z_um=-5)
        writer.mark_lost(LostFrames(1, 3, "the buffer overflowed"))
        writer.append(Frame(video[1], 4, 0.25, missing), z_um=5, burst=1)
    recording = open_recording(writer.path)
    frame = recording.read(1)
    assert (frame.number, frame.t_s, recording.read(0).missing) == (4, 0.25, None)
    np.testing.assert_array_equal(frame.missing, missing)
    np.testing.assert_array_equal(frame.pixels, video[1] * ~missing[..., None, None])
    assert recording.lost == (LostFrames(1, 3, "the buffer overflowed"),)
    assert (recording.z_um.tolist(), recording.bursts.tolist()) == ([-5, 5], [0, 1])


def test_submitted_pixels_may_be_reused_at_once(tmp_path):
    video, slot = noise_video(10), np.empty(MICRO.frame_shape, np.uint8)
    with RecordingWriter(tmp_path / "raw", MICRO) as writer:
        for number in range(10):
            slot[:] = video[number]
            writer.submit(Frame(slot, number))
    np.testing.assert_array_equal(all_pixels(open_recording(writer.path)), video)
    assert writer.bytes_written == sum(p.stat().st_size for p in writer.path.glob("0/c.*"))


def test_it_opens_whole_between_any_two_steps_of_the_writer(tmp_path, monkeypatch):
    """Which is what a reader sees during the writing, and what a kill at that step leaves."""
    video, path, seen, synced = noise_video(), tmp_path / "raw", [], set()

    def look():
        if path.exists():
            recording = open_recording(path)
            for index, frame in enumerate(recording):
                np.testing.assert_array_equal(frame.pixels, video[index])
                assert (path / f"0/c.{index}.0.0.0").stat().st_ino in synced
            assert len(zarr.open_array(path / "0", mode="r")[:]) >= len(recording)
            seen.append((len(recording), recording.complete))

    def flush(handle):
        look()
        synced.add(os.fstat(handle).st_ino)

    monkeypatch.setattr(os, "fsync", flush)
    write_raw(path, video)
    assert sorted(set(seen)) == [(0, False), (1, False), (2, False), (3, False), (3, True)]


def test_a_killed_writer_leaves_every_committed_frame(tmp_path):
    script = (
        "import sys, numpy as np\n"
        "from gapless.storage import *\n"
        "from gapless.optics import Instrument\n"
        "writer = RecordingWriter(sys.argv[1], Instrument().with_array(1, 2).with_binning(16))\n"
        "for n in range(100000):\n"
        "    writer.submit(Frame(np.full(writer.instrument.frame_shape, n % 251, 'u1'), n))\n"
        "    print(writer.committed, flush=True)\n"
    )
    command = [sys.executable, "-c", script, tmp_path / "raw"]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as child:
        committed = next(count for count in map(int, child.stdout) if count >= 10)
        child.kill()
    recording = open_recording(tmp_path / "raw")
    assert len(recording) >= committed
    assert not recording.complete
    assert all((frame.pixels == frame.number % 251).all() for frame in recording)


@pytest.mark.parametrize("tail", [b'{"index": 2, "byt', b'{"index"\0\0\0\0: 1}\n'])
def test_a_torn_last_line_is_a_frame_that_was_not_committed(tmp_path, tail):
    journal = write_raw(tmp_path / "raw", noise_video()) / "frames.jsonl"
    journal.write_bytes(b"".join(journal.read_bytes().splitlines(True)[:2]) + tail)
    recording = open_recording(tmp_path / "raw")
    assert (len(recording), recording.complete) == (2, False)


def fail_flushes(monkeypatch, error, calls):
    """Make the chosen calls of fsync, counted from 0, raise."""
    count = iter(range(10**6))

    def flush(handle):
        if next(count) in calls:
            raise error

    monkeypatch.setattr(os, "fsync", flush)


@pytest.mark.parametrize("step", [0, 2], ids=["shard", "journal"])
def test_a_full_disk_stops_clearly_and_keeps_the_earlier_frames(tmp_path, monkeypatch, step):
    video, writer = noise_video(), RecordingWriter(tmp_path / "raw", MICRO)
    writer.append(Frame(video[0], 0))
    monkeypatch.setattr(
        "gapless.storage.ome_zarr.raw_folder.sync_folder", lambda folder: os.fsync(0)
    )
    fail_flushes(monkeypatch, OSError(errno.ENOSPC, "No space left on device"), [step])
    for number in (1, 2):
        with pytest.raises(GaplessError, match=r"is full.*The 1 frames stored before are intact"):
            writer.append(Frame(video[number], number))
    writer.mark_lost(LostFrames(1, 2, "disk full"))
    writer.close(complete=False)
    recording = open_recording(writer.path)
    np.testing.assert_array_equal(all_pixels(recording), video[:1])
    assert (recording.lost, recording.complete) == ((LostFrames(1, 2, "disk full"),), False)


@pytest.mark.parametrize("step", range(7))
def test_a_brief_permission_error_neither_repeats_nor_shifts_a_frame(tmp_path, monkeypatch, step):
    video, replace, refused = noise_video(), Path.replace, set()

    def replace_at_the_second_try(source, target):
        if source not in refused:
            refused.add(source)
            raise PermissionError
        return replace(source, target)

    with RecordingWriter(tmp_path / "raw", MICRO) as writer:
        fail_flushes(monkeypatch, PermissionError(), [step, step + 1])
        monkeypatch.setattr(Path, "replace", replace_at_the_second_try)
        for number in range(3):
            writer.append(Frame(video[number], number))
    recording = open_recording(writer.path)
    np.testing.assert_array_equal(all_pixels(recording), video)
    assert (recording.numbers.tolist(), recording.complete) == ([0, 1, 2], True)


def test_a_queued_write_that_fails_is_not_closed_as_complete(tmp_path, monkeypatch):
    writer = RecordingWriter(tmp_path / "raw", MICRO)
    monkeypatch.setattr(files, "_RETRY_WAITS_S", (0, 0))
    fail_flushes(monkeypatch, PermissionError(errno.EACCES, "Permission denied"), range(3))
    writer.submit(Frame(noise_video(1)[0]))
    with pytest.raises(GaplessError, match=r"cannot write.*Permission denied"):
        writer.close()
    assert not open_recording(writer.path).complete


def test_a_partial_copy_loses_only_the_frames_that_it_lacks(tmp_path, caplog):
    video = noise_video(4)
    path = write_raw(tmp_path / "raw", video)
    (path / "0/c.1.0.0.0").unlink()
    (path / "0/c.2.0.0.0").write_bytes(b"cut")
    recording = open_recording(path)
    np.testing.assert_array_equal(all_pixels(recording), video[[0, 3]])
    assert ([run.first for run in recording.lost], recording.complete) == ([1, 2], False)
    assert "2 of the 4 frames" in caplog.text


@pytest.mark.parametrize(
    ("frame", "words"),
    [
        (Frame(np.zeros((2, 3, 12, 16), np.uint8), 1), "start another recording"),
        (Frame(np.zeros(MICRO.frame_shape, np.uint16), 1), "is uint16"),
        (Frame(np.zeros(MICRO.frame_shape, np.uint8), 0), "rising numbers"),
        (Frame(np.zeros(MICRO.frame_shape, np.uint8), 1, np.nan), "finite times"),
    ],
)
def test_a_frame_that_does_not_belong_is_refused(tmp_path, frame, words):
    writer = RecordingWriter(tmp_path / "raw", MICRO)
    writer.append(Frame(noise_video(1)[0]))
    with pytest.raises(GaplessError, match=words), writer:
        writer.append(frame)
    recording = open_recording(writer.path)
    assert (len(recording), recording.complete) == (1, False)


def test_only_our_own_recording_is_overwritten_and_only_when_asked(tmp_path):
    path = write_raw(tmp_path / "raw", noise_video(3))
    with pytest.raises(GaplessError, match="--overwrite"):
        write_raw(path, noise_video(1))
    assert len(open_recording(write_raw(path, noise_video(2), overwrite=True))) == 2
    assert list(tmp_path.iterdir()) == [path]
    with pytest.raises(GaplessError, match="not a gapless reconstruction"):
        write_reconstruction(path, overwrite=True)
    with pytest.raises(GaplessError, match="not a gapless recording"):
        write_raw(tmp_path, noise_video(1), overwrite=True)
    (path / "notes.txt").write_text("mine")
    with pytest.raises(GaplessError, match=r"also holds 'notes.txt'"):
        write_raw(path, noise_video(1), overwrite=True)
    assert len(open_recording(path)) == 2


@pytest.mark.parametrize("name", ["2026", ".git"])
def test_a_folder_of_the_users_within_a_recording_is_never_deleted(tmp_path, name):
    path = write_raw(tmp_path / "raw", noise_video(1))
    (path / name).mkdir()
    with pytest.raises(GaplessError, match="also holds"):
        write_raw(path, noise_video(1), overwrite=True)


def test_the_current_folder_is_filled_but_not_replaced(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_raw(".", noise_video(2))
    assert sorted(path.name for path in Path().iterdir()) == ["0", "frames.jsonl", "zarr.json"]
    with pytest.raises(GaplessError, match="current folder"):
        write_raw(".", noise_video(1), overwrite=True)
    assert len(open_recording(".")) == 2


def test_the_old_recording_returns_if_the_new_one_cannot_take_its_name(tmp_path, monkeypatch):
    path, rename = write_raw(tmp_path / "raw", noise_video(2)), Path.rename

    def refuse_the_new_one(source, target):
        if not (source / "0/c.0.0.0.0").exists():
            raise OSError(errno.EIO, "Input/output error")
        return rename(source, target)

    monkeypatch.setattr(Path, "rename", refuse_the_new_one)
    with pytest.raises(GaplessError, match="cannot write"):
        write_raw(path, noise_video(1), overwrite=True)
    assert (len(open_recording(path)), list(tmp_path.iterdir())) == (2, [path])


def test_an_old_recording_that_cannot_be_deleted_is_named(tmp_path, monkeypatch, caplog):
    path = write_raw(tmp_path / "raw", noise_video(2))
    monkeypatch.setattr(shutil, "rmtree", lambda *arguments, **options: None)
    write_raw(path, noise_video(1), overwrite=True)
    (left,) = set(tmp_path.iterdir()) - {path}
    assert left.name in caplog.text


def test_a_program_that_holds_the_arrays_description_costs_no_frame(tmp_path, monkeypatch, caplog):
    """Windows does not replace a file that is open."""

    def refuse(source, target):
        raise PermissionError(errno.EACCES, "Access is denied")

    with RecordingWriter(tmp_path / "raw", MICRO) as writer, monkeypatch.context() as held:
        held.setattr(files, "_RETRY_WAITS_S", ())
        held.setattr(Path, "replace", refuse)
        for number, pixels in enumerate(noise_video(3)):
            writer.append(Frame(pixels, number))
    assert len(caplog.records) == 1
    assert len(open_recording(writer.path)) == 3
    assert json.loads((writer.path / "0/zarr.json").read_bytes())["shape"][0] == 3


@pytest.mark.parametrize("sparse", [False, True])
def test_big_endian_counts_keep_their_values(tmp_path, sparse):
    video = np.full((1, *MICRO.frame_shape), 7, ">u2")
    video[..., 4:8, 4:8] = 300
    found = all_pixels(open_recording(write_raw(tmp_path / "raw", video, sparse=sparse)))
    np.testing.assert_array_equal(found, video)
