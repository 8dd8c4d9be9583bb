import errno
import threading

import numpy as np
import pytest

from gapless import GaplessError
from gapless.drivers import FaultSettings, Protocol, Recorder, open_array
from gapless.drivers.recording.recorder import STOPPED
from gapless.drivers.recording.write_queue import OVERFLOW
from gapless.drivers.recording.writer_thread import ABANDONED, WRITE_FAILED
from gapless.drivers.streaming.acquisition import AcquisitionThread
from gapless.drivers.streaming.native_feed import CORE_OVERFLOW
from gapless.storage import LostFrames, open_recording
from support.cameras import (
    Lamp,
    demo_lines,
    frame_pixels,
    scripted_config,
    wait_until,
    write_config,
)
from support.disks import before_each_frame_write, blocked_disk, pretend_computer
from support.instruments import TINY


def time_out_once(monkeypatch, label, images):
    """Let the time-out pass at once for a camera that is silent after this many images."""
    find_faults = AcquisitionThread._find_faults

    def hurried(run, arming):
        others = [count for each, count in run._state.images.items() if each != label]
        if run._state.images[label] == images < min(others) - 2:
            run._state.silence_s[label] += 60
        find_faults(run, arming)

    monkeypatch.setattr(AcquisitionThread, "_find_faults", hurried)


def scripted(tmp_path, *properties, timeout_s=60, **faults):
    faults["timeout_s"] = timeout_s
    return open_array(TINY, scripted_config(tmp_path, *properties), faults=FaultSettings(**faults))


def started(array, path, protocol, **options):
    recorder = Recorder(array, path, protocol, **options)
    recorder.start()
    return recorder


def finished(recorder):
    wait_until(lambda: recorder.status.done)
    return recorder.status


def checked(recorder, pixels=frame_pixels):
    """Hold the file to its promises, and return it with each frame's missing sensors."""
    status, gaps = finished(recorder), {}
    with open_recording(recorder.path) as recording:
        lost = [n for run in recording.lost for n in range(run.first, run.first + run.count)]
        assert sorted([*recording.numbers, *lost]) == list(range(recording.planned_frames))
        assert len(recording) == status.frames_stored == status.frames_acquired - status.frames_lost
        assert len(lost) == status.frames_lost + status.frames_cancelled
        for frame in recording:
            present = np.ones((2, 3), bool) if frame.missing is None else ~frame.missing
            assert pixels is None or (frame.pixels == pixels(frame.number))[present].all()
            if not present.all():
                gaps[frame.number] = np.flatnonzero(~present).tolist()
    return recording, gaps


def test_closing_the_array_stops_drains_and_closes_the_file(tmp_path, monkeypatch):
    flowing = blocked_disk(monkeypatch)
    with scripted(tmp_path) as array:
        recorder = started(array, tmp_path / "r", Protocol(frames=3000))
        wait_until(lambda: recorder.status.frames_acquired > 12)
    assert Lamp.states[-2:] == [False, False]
    flowing.set()
    recording, _ = checked(recorder)
    assert (recording.complete, [run.reason for run in recording.lost]) == (True, [STOPPED])
    assert 12 < len(recording) < 3000


def test_frames_given_up_are_listed(tmp_path, monkeypatch):
    flowing = blocked_disk(monkeypatch)
    with scripted(tmp_path) as array:
        recorder = started(array, tmp_path / "r", Protocol(frames=20))
        wait_until(lambda: not recorder.status.filming)
        recorder.stop(abandon=True)
        flowing.set()
        recording, _ = checked(recorder)
    assert ({lost.reason for lost in recording.lost}, recording.complete) == ({ABANDONED}, False)


@pytest.mark.parametrize(
    ("code", "words"), [(errno.ENOSPC, "is full"), (errno.EIO, "cannot write")]
)
def test_a_failed_write_stops_clearly_and_keeps_earlier_frames(tmp_path, monkeypatch, code, words):
    def fail(count):
        if count > 5:
            raise OSError(code, "failed")

    before_each_frame_write(monkeypatch, fail)
    with scripted(tmp_path) as array:
        recorder = started(array, tmp_path / "r", Protocol(frames=40), retry_s=0)
        with pytest.raises(GaplessError, match=f"{words}.*5 frames stored before are intact"):
            recorder.wait()
        assert (array.running, Lamp.states[-1]) == (False, False)
    recording, _ = checked(recorder)
    assert (recording.numbers.tolist(), recording.complete) == (list(range(5)), False)
    assert {lost.reason for lost in recording.lost} == {WRITE_FAILED}


def test_a_brief_permission_error_repeats_and_shifts_nothing(tmp_path, monkeypatch):
    def refuse(count):
        if count in (3, 4, 9):
            raise PermissionError

    before_each_frame_write(monkeypatch, refuse)
    with scripted(tmp_path) as array:
        recording, gaps = checked(started(array, tmp_path / "r", Protocol(frames=12)))
    assert (len(recording), recording.complete, gaps) == (12, True, {})


def test_our_overflow_is_counted_exactly_and_times_keep_the_gap(tmp_path, monkeypatch, caplog):
    flowing = blocked_disk(monkeypatch)
    with scripted(tmp_path) as array:
        pretend_computer(monkeypatch, array, slots=32)
        recorder = started(array, tmp_path / "r", Protocol(frames=3000))
        wait_until(lambda: recorder.status.frames_lost >= 10)
        assert recorder.status.buffer_fill == 1
        flowing.set()
        wait_until(lambda: recorder.status.frames_stored > 45)
        recorder.stop()
        recording, _ = checked(recorder)
    lost = recording.lost[0]
    assert (lost.reason, recording.complete) == (OVERFLOW, True)
    assert np.diff(recording.times_s)[lost.first - 1] > 5 / 120
    assert OVERFLOW in caplog.text


def test_micro_managers_overflow_is_counted_exactly_and_the_cameras_go_on(tmp_path, caplog):
    popped, waiting = set(), [0]
    with open_array(TINY, write_config(tmp_path, demo_lines())) as array:
        core, pop = array.core, array.core.pop_native

        def noting_pop(tags):
            image = pop(tags)
            popped.add((int(tags["ImageNumber"]), int(tags["Camera"].removeprefix("Cam"))))
            return image

        def emptied_itself():
            waiting.append(core.native_images_waiting())
            return waiting[-1] < waiting[-2] - 6

        core.pop_native = noting_pop
        core.reserve_native_buffer(8)
        recorder = started(array, tmp_path / "r", Protocol(frames=5000))
        wait_until(lambda: recorder.status.frames_acquired > 2)
        with array.ring.changed:  # nothing can be taken from Micro-Manager meanwhile
            wait_until(emptied_itself)
        wait_until(lambda: recorder.status.frames_lost)
        acquired = recorder.status.frames_acquired
        wait_until(lambda: recorder.status.frames_acquired > acquired + 3)
        recorder.stop()
        recording, gaps = checked(recorder, pixels=None)
    lost = recording.lost[0]
    assert lost.reason == CORE_OVERFLOW
    assert recording.numbers[-1] > lost.first
    kept = {
        (n, each) for n in recording.numbers for each in range(6) if each not in gaps.get(n, ())
    }
    assert kept <= popped
    # Images that might be torn are given up: the one taken as the buffer emptied, and the one
    # before each camera's gap. How many of them lie in wholly lost frames depends on timing.
    assert sum(lost.first <= number < lost.first + lost.count for number, _ in popped) <= 1 + 6
    assert CORE_OVERFLOW in caplog.text


@pytest.mark.parametrize(
    ("fault", "words"),
    [("StallsAt", "delivered nothing for 60 s"), ("FailsAt", "is gone"), ("EndsAt", "stopped")],
)
def test_a_camera_that_stalls_or_vanishes_is_named(tmp_path, monkeypatch, fault, words):
    if fault == "StallsAt":  # the others report themselves, perhaps after a hurried time-out
        time_out_once(monkeypatch, "C4", 3)
    with scripted(tmp_path, f"C4,{fault},3") as array:
        recorder = started(array, tmp_path / "r", Protocol(frames=3000))
        with pytest.raises(GaplessError, match=f"camera 'C4' .*{words}.* after 3 images"):
            recorder.wait()
        assert (array.running, Lamp.states[-1]) == (False, False)
        assert array.health()[4].state == "failed"
    recording, gaps = checked(recorder)
    assert (min(gaps, default=3), recording.complete) == (3, False)
    assert recorder.status.frames_acquired == 3000
    assert "C4" in recording.lost[-1].reason


@pytest.mark.parametrize("fault", ["StallsAt", "FailsAt"])
def test_the_others_go_on_if_asked(tmp_path, monkeypatch, fault, caplog):
    time_out_once(monkeypatch, "C1", 3)
    with scripted(tmp_path, f"C1,{fault},3", keep_going=True) as array:
        recorder = started(array, tmp_path / "r", Protocol(frames=10))
        recording, gaps = checked(recorder)
    assert (recording.complete, gaps) == (True, {n: [1] for n in range(3, 10)})
    assert recorder.status.frames_incomplete == 7
    assert "camera 'C1'" in caplog.text


def test_a_native_camera_that_stops_is_named(tmp_path):
    with open_array(TINY, write_config(tmp_path, demo_lines())) as array:
        array.start()
        wait_until(lambda: array.status.frames_acquired)
        array.core.stopSequenceAcquisition("Cam3")
        with pytest.raises(GaplessError, match="camera 'Cam3'"):
            array.wait()
        assert not array.core.getShutterOpen("Shutter")
        assert array.snap().missing is None


@pytest.mark.parametrize(("fault", "at"), [("Skips", 41), ("EndsAt", 99), ("StallsAt", 99)])
def test_99_of_100_frames_end_the_run_with_that_gap_marked(tmp_path, monkeypatch, fault, at):
    time_out_once(monkeypatch, "C2", 99 if at == 99 else -1)
    with scripted(tmp_path, f"C2,{fault},{at}") as array:
        recording, gaps = checked(started(array, tmp_path / "r", Protocol(frames=100)))
        assert [sensor.frames_missed for sensor in array.health()] == [0, 0, 1, 0, 0, 0]
    assert (len(recording), recording.complete, gaps) == (100, True, {at: [2]})


def test_a_frame_that_every_camera_skips_is_lost_by_their_own_counter(tmp_path):
    with scripted(tmp_path, *(f"C{n},Skips,2" for n in range(6)), counter_tag="Counter") as array:
        recording, _ = checked(started(array, tmp_path / "r", Protocol(frames=5)))
        assert recording.lost == (LostFrames(2, 1, "no camera delivered it"),)
        array.faults = FaultSettings(counter_tag="Countre")
        with pytest.raises(GaplessError, match="no tag 'Countre'"):
            array.snap()


def test_a_second_recording_while_the_first_drains_leaves_both_whole(tmp_path, monkeypatch):
    flowing, recorders = blocked_disk(monkeypatch), []
    with scripted(tmp_path) as array:
        for name in "ab":
            recorders.append(started(array, tmp_path / name, Protocol(frames=15)))
            wait_until(lambda: not (recorders[-1].status.filming or array.running))
        flowing.set()
        for recorder in recorders:
            recording, gaps = checked(recorder)
            assert (len(recording), recording.complete, gaps) == (15, True, {})


def test_a_second_recording_without_room_waits_and_says_why(tmp_path, monkeypatch, caplog):
    flowing, recorders = blocked_disk(monkeypatch), []
    with scripted(tmp_path) as array:
        pretend_computer(monkeypatch, array, slots=20)

        def record(name):
            recorders.append(started(array, tmp_path / name, Protocol(frames=15)))

        record("a")
        wait_until(lambda: not recorders[0].status.filming)
        second = threading.Thread(target=record, args="b")
        second.start()
        wait_until(lambda: "still needs the memory" in caplog.text)
        flowing.set()
        second.join()
        assert [len(checked(recorder)[0]) for recorder in recorders] == [15, 15]


def test_a_later_burst_without_room_waits_and_says_why(tmp_path, monkeypatch, caplog):
    flowing = blocked_disk(monkeypatch)
    with scripted(tmp_path) as array:
        pretend_computer(monkeypatch, array, slots=12)
        recorder = started(array, tmp_path / "r", Protocol.time_lapse(2, 0.1, frames=10))
        wait_until(lambda: "burst 1 waits" in caplog.text)
        flowing.set()
        recording, _ = checked(recorder, lambda number: frame_pixels(number % 10))
    assert (len(recording), recording.lost) == (20, ())


def test_a_reader_that_raises_or_falls_behind_leaves_the_recording_untouched(tmp_path):
    with scripted(tmp_path) as array:
        recorder = started(array, tmp_path / "r", Protocol(frames=30))
        with array.ring.newest(timeout_s=60) as slow:
            for _ in range(10):
                with pytest.raises(ZeroDivisionError), array.ring.newest():
                    _ = 1 / 0
            recording, gaps = checked(recorder)
            assert (slow.pixels == frame_pixels(slow.number)).all()
    assert (len(recording), recording.complete, gaps) == (30, True, {})


def test_the_light_goes_off_when_the_callers_code_raises(tmp_path):
    def careless():
        with scripted(tmp_path) as array:
            array.start()
            wait_until(lambda: Lamp.states[-1])
            raise KeyError

    with pytest.raises(KeyError):
        careless()
    assert Lamp.states[-1] is False
