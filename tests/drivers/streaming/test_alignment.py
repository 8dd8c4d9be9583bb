from types import SimpleNamespace

import numpy as np
import pytest

from gapless.drivers.streaming.alignment import Aligner
from gapless.drivers.streaming.counters import Clock, Counter
from support.rigs import WINDOW, aligned, random_rig


def rig_of(times, *, expected_s=0.01, triggered=True):
    """From each camera's {pulse: time in periods of 10 ms}."""
    arrivals = [
        (t / 100, label, serial, pulse)
        for label, each in times.items()
        for serial, (pulse, t) in enumerate(each.items())
    ]
    return SimpleNamespace(
        labels=list(times), arrivals=sorted(arrivals), expected_s=expected_s, triggered=triggered
    )


def mixed(frames):
    return [number for number, pulses in frames.items() if len(set(pulses.values())) > 1]


def test_in_1000_runs_no_frame_mixes_two_pulses_and_no_healthy_camera_is_accused():
    kept = delivered = 0
    for seed in range(1000):
        rig = random_rig(seed, faulty=seed % 3 > 0)
        frames, accused = aligned(rig)
        assert (mixed(frames), accused - rig.dropping) == ([], set()), seed
        if not rig.dropping:
            assert all(frames[n] == dict.fromkeys(rig.labels, n) for n in range(90)), seed
        kept, delivered = kept + sum(map(len, frames.values())), delivered + len(rig.arrivals)
    assert kept > 0.75 * delivered  # so it is not safe by leaving everything out


@pytest.mark.parametrize("at", [1, 7, 40])
def test_one_dropped_image_costs_one_more_and_names_its_camera(at):
    times = {label: {n: n for n in range(100) if (label, n) != ("b", at)} for label in "abc"}
    frames, accused = aligned(rig_of(times))
    assert [n for n in range(100) if frames[n] != dict.fromkeys("abc", n)] == [at, at + 1]
    assert (mixed(frames), accused) == ([], {"b"})


def test_48_cameras_that_take_turns_on_one_link_are_in_step():
    times = {c: {n: n + 0.75 * c / 48 for n in range(80) if (c, n) != (9, 30)} for c in range(48)}
    frames, accused = aligned(rig_of(times))
    assert (mixed(frames), accused, len(frames[0]), len(frames[79])) == ([], {9}, 48, 48)


@pytest.mark.parametrize("pause", [1, 2.5, 300])
def test_a_pause_of_the_trigger_accuses_nobody_and_a_later_drop_is_found(pause):
    times = {label: {n: n + pause * (n > 40) for n in range(120)} for label in "ab"}
    del times["b"][90]
    frames, accused = aligned(rig_of(times))
    assert (mixed(frames), accused) == ([], {"b"})
    assert all(len(frames[n]) == 2 for n in [*range(90), 119])


def test_a_camera_that_drifts_behind_is_put_back_in_step():
    times = {"a": {n: n for n in range(900)}, "b": {n: 1.005 * n for n in range(895)}}
    frames, accused = aligned(rig_of(times))
    apart = [abs(times["a"][f["a"]] - times["b"][f["b"]]) for f in frames.values() if len(f) == 2]
    assert (accused, max(apart) < 1, len(apart) > 850) == ({"b"}, True, True)


def test_counters_are_trusted_through_a_lasting_delay_but_not_through_late_arming():
    times = {"a": {n: n for n in range(99)}, "b": {n: n + 2 * (n > 50) for n in range(3, 99)}}
    frames, _ = aligned(rig_of(times), certain=True)
    assert [len(frames[n]) for n in range(99)] == [1] * 3 + [2] * 96
    assert mixed(frames) == []


def test_a_lasting_delay_that_passed_for_a_drop_is_owned_up_to():
    times = {"a": {n: n for n in range(120)}, "b": {n: n + (30 < n < 70) for n in range(120)}}
    told, rig = [], rig_of(times)
    aligner = Aligner(
        "ab",
        0.01,
        lambda *_: None,
        lambda *said: told.append(said),
        window=27,
        from_first_pulse=True,
    )
    for t_s, label, serial, pulse in rig.arrivals:
        aligner.add(label, serial, t_s, pulse)
    assert told[-1][0] == "b"
    assert "frames 31 to 70" in told[-1][1]


def test_pulses_given_by_hand_are_settled_one_at_a_time():
    frames, accused, serials = {}, set(), dict.fromkeys("ab", 0)
    aligner = Aligner(
        "ab",
        0.01,
        lambda label, number, _, pulse: frames.setdefault(number, {}).update({label: pulse}),
        lambda label, _: accused.add(label),
        window=WINDOW,
        from_first_pulse=False,
    )
    for pulse, t_s in enumerate([0, 1.3, 4, 4.9, 7, 9.5, 12]):
        for label in "a" if pulse == 3 else "ab":
            aligner.add(label, serials[label], t_s, pulse)
            serials[label] += 1
        aligner.settle()
    assert (mixed(frames), accused) == ([], {"b"})
    assert [len(frames[n]) for n in range(7)] == [2, 2, 2, 1, 1, 2, 2]


@pytest.mark.parametrize(
    ("counts", "serials"),
    [
        ([700, 701, 704], [0, 1, 4]),
        ([65534, 65535, 0, 1], [0, 1, 2, 3]),
        ([65535, 1, 2], [0, 1, 2]),
        ([253, 0], [0, 3]),
        ([9998, 9999, 0], [0, 1, 2]),
        ([32767, -32768, -32767], [0, 1, 2]),
    ],
)
def test_a_counter_may_start_anywhere_and_wrap(counts, serials):
    counter = Counter()
    assert [counter.follow(count)[0] for count in counts] == serials


@pytest.mark.parametrize("then", [500, 499])
def test_a_counter_that_stands_or_steps_back_is_refused(then):
    counter = Counter()
    counter.follow(500)
    with pytest.raises(ValueError, match=f"from 500 to {then}"):
        counter.follow(then)


def test_a_cameras_own_clock_takes_out_the_jitter_also_after_a_reset():
    clock, true_s = Clock(), np.arange(200) / 100
    delays_s = np.random.default_rng(0).uniform(0, 0.05, 200) * (np.arange(200) % 20 > 0)
    found = [clock.time_s(t % 1, 9 + t + late) for t, late in zip(true_s, delays_s, strict=True)]
    np.testing.assert_allclose(found, 9 + true_s, atol=1e-4)
