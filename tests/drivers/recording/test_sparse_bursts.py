import threading
from dataclasses import replace

from gapless.drivers import (
    FaultSettings,
    Protocol,
    Recorder,
    open_array,
    plan_recording,
)
from gapless.drivers.buffer.ring import RingBuffer
from gapless.drivers.recording import preflight, speed
from gapless.drivers.recording.writer_thread import THINNING_SLOW, TOO_DENSE
from gapless.storage import RecordingWriter, open_recording
from support.cameras import scripted_config, wait_until
from support.disks import blocked_disk, pretend_computer
from support.instruments import TINY

PAIR = TINY.with_array(1, 2)


def pretend_sparse(monkeypatch, array, slots):
    """A tenth of each frame is kept, and the disk is slow."""
    pretend_computer(monkeypatch, array, slots=slots)
    measured = speed.DiskSpeed(5, 1000, kept_share=0.1, thinning_fps=300)
    lossless = replace(measured, kept_share=0)
    monkeypatch.setattr(speed, "_measure_speed", lambda *given: measured if given[2] else lossless)


def test_only_what_is_kept_waits_so_a_burst_outlasts_the_memory(tmp_path, monkeypatch):
    flowing = blocked_disk(monkeypatch)
    with open_array(PAIR, specimen="empty") as array:
        pretend_sparse(monkeypatch, array, slots=90)
        protocol = Protocol(frames=150)
        assert not plan_recording(array, tmp_path / "r", protocol).fits
        with Recorder(array, tmp_path / "r", protocol, sparse=True) as recorder:
            recorder.start()
            wait_until(lambda: recorder.status.frames_acquired == 150)
            flowing.set()
    assert (recorder.plan.slots < 90, recorder.status.frames_stored) == (True, 150)


def test_a_scene_that_turns_dense_loses_frames_loudly_and_is_not_thinned_harder(
    tmp_path, monkeypatch, caplog
):
    flowing = blocked_disk(monkeypatch)
    with open_array(PAIR, specimen="empty") as array:
        pretend_sparse(monkeypatch, array, slots=100)
        with Recorder(array, tmp_path / "r", Protocol(frames=300), sparse=True) as recorder:
            publish = RingBuffer.publish

            def brightening(ring, slot, *given):
                if recorder.status.frames_acquired > 5:
                    slot.pixels[:] = 200
                publish(ring, slot, *given)

            monkeypatch.setattr(RingBuffer, "publish", brightening)
            recorder.start()
            wait_until(lambda: recorder.status.frames_lost)
            flowing.set()
    recording = open_recording(tmp_path / "r")
    assert (recording.lost[0].reason, TOO_DENSE in caplog.text) == (TOO_DENSE, True)
    assert (recording.read(-1).pixels == 200).all()


def test_slow_thinning_is_not_blamed_on_the_scene_while_memory_has_room(tmp_path, monkeypatch):
    with open_array(PAIR, specimen="empty") as array:
        pretend_sparse(monkeypatch, array, slots=100)
        with Recorder(array, tmp_path / "r", Protocol(frames=300), sparse=True) as recorder:
            going, submit = threading.Event(), RecordingWriter.submit

            def held_up(writer, *frame, **options):
                taken = int(0.7 * writer.policy.memory_bytes)
                writer.waiting_bytes += taken
                going.wait(120)
                writer.waiting_bytes -= taken
                return submit(writer, *frame, **options)

            monkeypatch.setattr(RecordingWriter, "submit", held_up)
            recorder.start()
            wait_until(lambda: recorder.status.frames_lost)
            monkeypatch.setattr(RecordingWriter, "submit", submit)
            going.set()
    assert open_recording(tmp_path / "r").lost[0].reason == THINNING_SLOW


def test_a_background_that_is_not_dark_is_learned_by_itself(tmp_path, monkeypatch):
    monkeypatch.setattr(preflight, "_watch_s", lambda *_: 0.1)
    config = scripted_config(tmp_path, cameras=2, kind="PillarCamera")
    with open_array(PAIR, config, faults=FaultSettings(timeout_s=60)) as array:
        with Recorder(array, tmp_path / "r", Protocol(frames=40), sparse=True) as recorder:
            recorder.start()
            assert recorder.wait(120)
        assert recorder.status.size_bytes < 0.1 * 40 * array.ring.frame_bytes
        assert (
            abs(open_recording(tmp_path / "r").read(9).pixels - 1.0 * array.snap().pixels).mean()
            < 2
        )
