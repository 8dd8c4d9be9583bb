import threading
import time
import tracemalloc

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gapless.drivers.buffer.ring import RingBuffer
from gapless.drivers.micromanager.layout import Place
from gapless.drivers.recording.write_queue import OVERFLOW, WriteQueue
from gapless.drivers.streaming.assembler import Assembler
from gapless.storage import LostFrames

SHAPE = (1, 3, 4, 4)
PLACES = {label: Place(range(n, n + 1)) for n, label in enumerate("abc")}


def put(ring, t_s=None):
    slot = ring.claim()
    slot.pixels[:] = ring.next_number % 256
    ring.publish(slot, ring.next_number / 10 if t_s is None else t_s)


def drained(queue):
    queue.end()
    items = []
    while True:
        with queue.oldest() as item:
            if item is None:
                return items
            is_loss = isinstance(item, LostFrames)
            items.append(item if is_loss else (item.frame.number, int(item.frame.pixels.max())))


def test_newest_waits_for_a_later_frame():
    ring = RingBuffer(SHAPE, np.uint8)
    with ring.newest(timeout_s=0) as frame:
        assert frame is None
    put(ring)
    put(ring)
    with ring.newest(after=0) as frame:
        assert frame.number == 1
        with pytest.raises(ValueError, match="read-only"):
            frame.pixels[:] = 0
    with ring.newest(after=1, timeout_s=0) as frame:
        assert frame is None


def test_frames_on_loan_are_neither_overwritten_nor_in_the_way():
    ring = RingBuffer(SHAPE, np.uint8)
    put(ring)
    with ring.newest() as first:
        put(ring)
        with ring.newest() as second:
            for _ in range(50):
                put(ring)
            assert (first.pixels == 0).all()
            assert (second.pixels == 1).all()


def test_a_frame_on_loan_survives_a_change_of_shape():
    ring = RingBuffer(SHAPE, np.uint8)
    put(ring)
    put(ring)
    with ring.newest() as old:
        ring.reshape((1, 3, 8, 8), np.uint8, 1)
        for _ in range(10):
            put(ring)
        assert (old.pixels == 1).all()
    with ring.newest() as new:
        assert (new.number, new.pixels.shape) == (11, (1, 3, 8, 8))


def test_readers_on_other_threads_never_see_a_torn_frame():
    ring, seen = RingBuffer((1, 1, 256, 1024), np.uint8), []

    def read():
        after = -1
        while after < 1999:
            with ring.newest(after, timeout_s=60) as frame:
                after = frame.number
                seen.append(bool((frame.pixels == after % 256).all()))

    readers = [threading.Thread(target=read) for _ in range(2)]
    for reader in readers:
        reader.start()
    for _ in range(2000):
        put(ring)
    for reader in readers:
        reader.join()
    assert len(seen) >= 2
    assert all(seen)


def test_assembling_allocates_no_pixels():
    ring, image = RingBuffer((1, 3, 1024, 1024), np.uint8, 2), np.ones((1024, 1024), np.uint8)
    flipped = {label: Place(place.sensors, flip_x=True) for label, place in PLACES.items()}
    assembler = Assembler(ring, flipped, window=2)
    tracemalloc.start()
    for number in range(10):
        for label in PLACES:
            assembler.add(label, number, number, image)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert ring.next_number == 10
    assert peak < image.nbytes / 4


def test_an_overflow_is_counted_exactly_and_spares_the_preview():
    ring = RingBuffer(SHAPE, np.uint8)
    queue = WriteQueue(ring, slots=2)
    queue.begin_burst(8)
    for _ in range(9):
        put(ring)
    with ring.newest() as frame:
        assert frame.number == 8
    assert drained(queue) == [(0, 0), (1, 1), LostFrames(2, 6, OVERFLOW)]


@pytest.mark.parametrize(("slots", "spares"), [(5, True), (4, False)])
def test_writing_gives_way_to_late_cameras_only_if_the_burst_fits(monkeypatch, slots, spares):
    monkeypatch.setattr(time, "perf_counter", lambda: 100.0)
    ring = RingBuffer(SHAPE, np.uint8)
    queue = WriteQueue(ring, slots)
    queue.begin_burst(5)
    seen = []
    for t_s in (-0.01, -0.2, -0.01):
        put(ring, t_s)
        seen.append(queue.should_pause_writing)
    assert seen == [False, spares, False]


def test_a_burst_can_begin_in_the_past():
    ring = RingBuffer(SHAPE, np.uint8)
    ring.keep_history(5)
    for _ in range(30):
        put(ring)
    queue = WriteQueue(ring, slots=7)
    assert queue.begin_live(2, past=4, start_t_s=3.0, rate_fps=10) == 4
    for _ in range(3):
        put(ring)
    assert drained(queue) == list(enumerate(range(26, 32)))


def test_memory_is_given_back_and_not_taken_again_in_a_new_shape():
    ring = RingBuffer(SHAPE, np.uint8)
    idle = ring.capacity
    queue = WriteQueue(ring, slots=20)
    queue.allocate()
    assert ring.capacity == idle + 20
    queue.begin_burst(10)
    for _ in range(10):
        put(ring)
    queue.end()
    ring.reshape((1, 3, 16, 16), np.uint8, 1)
    assert ring.capacity == idle
    assert drained(queue) == [(n, n) for n in range(10)]
    queue.close()
    assert ring.capacity == idle


def test_a_camera_that_lags_too_far_is_missing_and_shifts_nothing():
    ring = RingBuffer(SHAPE, np.uint8, writer_slots=2)
    assembler, queue = Assembler(ring, PLACES, window=2, frames=4), WriteQueue(ring, 4)
    queue.begin_burst(4)
    for label, number in [*((k, n) for n in range(4) for k in "ab"), *(("c", n) for n in range(4))]:
        assembler.add(label, number, number, np.full((4, 4), 10 + number, np.uint8))
    for number, expected in enumerate([0, 0, 12, 13]):
        with queue.oldest() as item:
            assert item.frame.pixels[0, :, 0, 0].tolist() == [10 + number, 10 + number, expected]
            assert (item.frame.missing is None) == bool(expected)
    assert assembler.missed == {"c": 2}


STEPS = st.one_of(
    st.tuples(st.sampled_from(["deliver"] * 6 + ["skip", "repeat"]), st.sampled_from("abc")),
    st.tuples(st.sampled_from(["all"] * 3 + ["write", "borrow", "return"]), st.just("a")),
    st.tuples(st.sampled_from(["deliver"] * 9 + ["jump", "give up"]), st.sampled_from("abc")),
)


@settings(max_examples=300)
@given(st.lists(STEPS, min_size=20, max_size=80), st.integers(1, 4), st.integers(1, 5))
def test_stored_and_lost_make_up_acquired_in_order_under_any_interleaving(steps, window, slots):
    ring = RingBuffer(SHAPE, np.uint8, window)
    assembler, queue = Assembler(ring, PLACES, window=window, frames=60), WriteQueue(ring, slots)
    queue.begin_burst(60)
    following, sent, loans, numbers, times_s = dict.fromkeys(PLACES, 0), set(), [], [], []

    def deliver(label):
        number = following[label]
        following[label] += 1
        sent.add((label, number))
        value = min(1 + 3 * number + "abc".index(label), 255)
        assembler.add(label, number, number / 10, np.full((4, 4), value, np.uint8))

    def check(frame):
        for sensor, label in enumerate("abc"):
            if frame.missing is None or not frame.missing[0, sensor]:
                assert (label, frame.number) in sent
                assert (frame.pixels[0, sensor] == 1 + 3 * frame.number + sensor).all()

    def write():
        with queue.oldest(timeout_s=0) as item:
            if isinstance(item, LostFrames):
                numbers.extend(range(item.first, item.first + item.count))
            elif item:
                check(item.frame)
                numbers.append(item.frame.number)
                times_s.append(item.frame.t_s)
        return item

    for step, label in steps:
        if step in ("deliver", "all"):
            for each in label if step == "deliver" else "abc":
                deliver(each)
        elif step == "skip":
            following[label] += 1
        elif step == "repeat" and following[label] and (label, following[label] - 1) in sent:
            assembler.add(label, following[label] - 1, 0, np.zeros((4, 4), np.uint8))
        elif step == "jump":
            assembler.explain_gaps(following[label] + 2, "overflow")
            following.update({each: number + 2 for each, number in following.items()})
        elif step == "give up":
            assembler.give_up_on(label)
        elif step == "write":
            write()
        elif step == "borrow":
            loan = ring.newest(timeout_s=0)
            loans.append((loan, loan.__enter__()))
        elif step == "return" and loans:
            loan, frame = loans.pop(0)
            if frame:
                check(frame)
            loan.__exit__(None, None, None)
    assembler.end_at(0)
    assembler.skip_to(assembler.end, "stopped")
    while write():
        pass
    assert numbers == list(range(ring.next_number))
    assert len(times_s) + queue.lost == queue.acquired == ring.next_number == assembler.end
    assert (np.diff(times_s) > 0).all()
    for _, frame in loans:
        if frame:
            check(frame)
