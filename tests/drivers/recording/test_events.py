from datetime import datetime, timedelta

import numpy as np
import pytest

from gapless import GaplessError
from gapless.drivers import (
    Controls,
    FaultSettings,
    Protocol,
    Recorder,
    Stimulus,
    open_array,
)
from gapless.drivers.buffer.ring import RingBuffer
from gapless.drivers.simulation import Animals
from gapless.storage import open_recording
from support.cameras import Led, picture, scripted_config, wait_until
from support.instruments import SMALL, TINY

PRESETS = ["ConfigGroup,Blue,Dim,L,Power,5", "ConfigGroup,Blue,Bright,L,Power,90"]


@pytest.fixture
def array(tmp_path):
    config = scripted_config(tmp_path, cameras=2, devices={"L": "Led"}, lines=PRESETS)
    with open_array(TINY.with_array(1, 2), config, faults=FaultSettings(timeout_s=60)) as opened:
        yield opened


def flash(text):
    return Protocol(frames=3000, stimuli=[Stimulus.parse(text)])


def test_the_record_holds_the_date_the_devices_the_notes_and_every_change(array, tmp_path):
    before = datetime.now().astimezone()
    with Recorder(array, tmp_path / "r", Protocol(frames=3000), notes={"strain": "N2"}) as recorder:
        recorder.start()
        wait_until(lambda: recorder.status.frames_acquired > 2)
        array.apply(Controls(illumination=0))
        array.set_property("L", "Power", 30)
        array.set_preset("Blue", "Dim")
        recorder.mark("food")
        with pytest.raises(GaplessError, match="during a recording"):
            array.set_property("C0", "Exposure", 3)
        marked_t_s = array.recent_events[-1].t_s
        wait_until(lambda: array.ring.history()[-1][1].t_s > marked_t_s)
    recording = open_recording(tmp_path / "r")
    record = recording.record
    assert before - timedelta(seconds=0.1) < record.started < datetime.now().astimezone()
    assert (record.notes, record.bit_depth) == ({"strain": "N2"}, 8)
    assert (record.properties["L"], PRESETS[0] in record.configuration) == ({"Power": "0"}, True)
    assert [(event.kind, event.name, event.value) for event in record.events] == [
        ("change", "illumination", 0),
        ("change", "L.Power", "30"),
        ("change", "Blue", "Dim"),
        ("mark", "food", None),
    ]
    for event in record.events:
        assert event.frame == np.searchsorted(recording.times_s, event.t_s) > 2


@pytest.mark.parametrize(
    ("text", "states"),
    [("L.Power=40@0.02-0.04x2/0.05", [40, 0, 40, 0]), ("Blue=Bright/Dim@0.02-0.04", [5, 90, 5])],
)
def test_stimuli_are_given_and_stored_with_their_measured_times(array, tmp_path, text, states):
    with Recorder(array, tmp_path / "r", flash(text)) as recorder:
        recorder.start()
        wait_until(lambda: len(Led.states) == len(states))
    pairs = open_recording(tmp_path / "r").record.stimuli()
    assert (Led.states, len(pairs)) == (states, len(states) // 2)
    assert all(0.02 < on.t_s < off.t_s and off.t_s > 0.04 for on, off in pairs)


@pytest.mark.parametrize("way_out", ["stop", "close", "fault"])
def test_a_stimulus_returns_to_rest_on_every_way_out(array, tmp_path, way_out):
    recorder = Recorder(array, tmp_path / "r", flash("L.Power=40@0-999"))
    recorder.start()
    wait_until(lambda: Led.states)
    if way_out == "fault":
        array.core.setProperty("C1", "FailsAt", array.status.frames_acquired + 60)
    else:
        recorder.stop() if way_out == "stop" else array.close()
    wait_until(lambda: recorder.status.done)
    ((_, ending),) = open_recording(tmp_path / "r").record.stimuli()
    assert (Led.states, ending.ends) == ([40, 0], True)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("blue light", "not understood"),
        ("L.Power=1@2-1", "end after"),
        ("L.Power=1@0-2x3/1", "interval above"),
        ("M.Power=1@0-1", "no device 'M'"),
        ("L.Powr=1@0-1", "no property 'Powr'; use one of Power"),
        ("L.Power=101@0-1", "use 0 to 100"),
        ("L.Power=0@0-1", "change nothing"),
        ("C0.Exposure=2@0-1", "sets the camera"),
        ("Blue=Red@0-1", "no preset 'Red'"),
        ("L.Power=1@26-27", "ends at 25 s"),
    ],
)
def test_a_stimulus_that_cannot_be_given_is_refused_beforehand(array, tmp_path, text, words):
    with pytest.raises(GaplessError, match=words):
        Recorder(array, tmp_path / "r", flash(text))
    assert (Led.states, (tmp_path / "r").exists()) == ([], False)
    Recorder(array, tmp_path / "r", Protocol()).close()  # the array is free for another


def test_stimuli_of_one_device_may_follow_each_other_but_not_overlap():
    Protocol(stimuli=[Stimulus.parse("L.Power=1@0-1"), Stimulus.parse("L.Power=2@1-2")])
    with pytest.raises(GaplessError, match="two stimuli"):
        Protocol(stimuli=[Stimulus.parse("L.Power=1@0-2"), Stimulus.parse("L.Power=2@1-3")])


def test_the_simulators_led_startles_its_worms(monkeypatch):
    startled = []
    monkeypatch.setattr(Animals, "startle", lambda self, t_s: startled.append(t_s))
    with open_array(SMALL.with_array(1, 1)) as array:
        for preset in ("On", "Off"):
            array.set_preset("Stimulus", preset)
    assert len(startled) == 1


def test_the_pre_trigger_counts_from_the_click_however_slow_the_memory(
    array, tmp_path, monkeypatch
):
    def slowly(*arguments, **options):
        wait_until(lambda: array.status.frames_acquired > clicked.number + 50)
        return allocate(*arguments, **options)

    array.keep_history(0.2)
    array.start()
    wait_until(lambda: array.status.frames_acquired > 40)
    allocate = RingBuffer.allocate
    with array.ring.changed:  # so that no frame arrives in between
        clicked = array.ring.history()[-3][1]
        clicked_s = array.ring.clock_origin_s + clicked.t_s - 1e-4
        protocol = Protocol(frames=60, pre_trigger_s=0.1)
        recorder = Recorder(array, tmp_path / "r", protocol, clicked_s=clicked_s)
    monkeypatch.setattr(RingBuffer, "allocate", slowly)
    with recorder:
        wait_until(lambda: array.status.frames_acquired > clicked.number + 40)
        recorder.start()
        assert recorder.wait(120)
    recording = open_recording(tmp_path / "r")
    assert (len(recording), recording.lost, recording.record.events[0].frame) == (72, (), 12)
    for frame in recording:
        assert (frame.pixels[0, 0] == picture(0, clicked.number - 12 + frame.number)).all()
