import json
from datetime import datetime, timedelta, timezone

import numpy as np

from gapless.storage import Event, Frame, Record, RecordingWriter, open_recording
from support.files import MICRO, noise_video, write_raw

ON, OFF = Event(1, 120, "stimulus", "blue", "1"), Event(2, 240, "stimulus", "blue", 0, ends=True)
RECORD = Record(
    started=datetime(2026, 3, 4, 5, 6, 7, tzinfo=timezone(timedelta(hours=-5))),
    notes={"strain": "N2", "text": "20 °C"},
    configuration="Device,Z,DemoCamera,DStage\n",
    properties={"Z": {"Position": "3"}},
    bit_depth=8,
    events=(ON, OFF),
)


def test_a_record_survives_json_with_its_time_zone():
    found = Record.from_json(json.loads(json.dumps(RECORD.to_json())))
    assert (found, found.started.utcoffset()) == (RECORD, timedelta(hours=-5))


def test_stimuli_are_paired_with_their_ends():
    again, mark = Event(3, 360, "stimulus", "blue"), Event(1.5, 180, "mark", "blue")
    assert Record(events=(ON, mark, OFF, again)).stimuli() == [(ON, OFF), (again, None)]


def test_the_file_holds_the_record_with_later_events_in_order(tmp_path):
    mark = Event(np.float64(1.5), np.int64(180), "mark", "food")
    with RecordingWriter(tmp_path / "r", MICRO, record=RECORD) as writer:
        writer.append(Frame(noise_video(1)[0]))
        writer.add_event(mark)
    found = open_recording(writer.path)
    assert (found.record.events, found.record.notes) == ((ON, mark, OFF), RECORD.notes)
    assert found.complete


def test_a_file_without_a_record_has_an_empty_one(tmp_path):
    assert not open_recording(write_raw(tmp_path / "r", noise_video(1))).record
