"""Rates, chances and latencies count only what could be seen."""

import dataclasses
import json

import numpy as np
import pytest

from gapless.storage import Event, Record
from gapless.tracking import Results
from gapless.tracking.features.heads import UncertainHead
from gapless.tracking.features.responses import event_names
from gapless.tracking.observations import CONTACT
from support.videos import crawler, true_results, worms

FLASH = Record(events=(Event(4, 40, "stimulus", "LED"),))
ONE_OF_TWO = worms(crawler((0, 0), 0, reversals_s=[(4.5, 7)]), crawler((0, 0), 0))


def test_a_clip_that_ends_too_soon_gives_no_chance_even_for_those_that_reversed():
    responses = true_results(ONE_OF_TWO, np.arange(55) / 10, record=FLASH).responses
    assert responses[["reversed", "latency_s"]].isna().all(axis=None)
    assert set(responses["why_empty"]) == {"not filmed or followed for long enough"}


def test_a_burst_that_begins_with_the_stimulus_gives_the_chance_and_the_latency():
    times_s = np.r_[0:1:0.1, 4.02:8:0.1]
    responses = true_results(ONE_OF_TWO, times_s, record=FLASH).responses
    assert responses["reversed"].tolist() == [1, 0]
    assert responses["latency_s"][0] == pytest.approx(0.5, abs=0.15)


def test_a_slow_video_gives_the_chance_but_no_latency():
    responses = true_results(ONE_OF_TWO, np.arange(16) / 2, record=FLASH).responses
    assert responses["reversed"].tolist() == [1, 0]
    assert (responses["latency_s"].count(), responses["why_empty"][0]) == (
        0,
        "a latency needs 4 fps",
    )


def test_a_reversal_that_began_in_a_contact_has_no_latency():
    automatic = true_results(ONE_OF_TWO, np.arange(80) / 10, record=FLASH)._automatic
    automatic.tracks[0]["state"][38:47] = CONTACT
    first = Results(dataclasses.replace(automatic)).responses.iloc[0]
    assert (first["reversed"], np.isnan(first["latency_s"])) == (1, True)
    assert "touching" in first["why_empty"]


def test_the_reversal_rate_does_not_depend_on_the_length_of_the_bursts():
    specimen = worms(crawler((0, 0), 0, reversals_s=[(10, 13)], repeat_s=20))
    bursts_s = np.add.outer(7.0 * np.arange(20) + 0.5, np.arange(11) / 5).ravel()
    for times_s in (np.arange(301) / 5, bursts_s):
        rate = true_results(specimen, times_s).population["reversals_per_min"]
        assert rate == pytest.approx(3, rel=0.1)


def test_bursts_too_short_to_show_a_turn_give_no_rate_of_turns():
    specimen = worms(crawler((0, 0), 0, turns_s=(4,)))
    short, whole = (true_results(specimen, t_s) for t_s in (np.r_[0:2:0.2], np.r_[0:12:0.2]))
    assert np.isnan(short.population["turns_per_min"])
    assert whole.population["turns_per_min"] == pytest.approx(6, rel=0.1)


def test_only_like_stimuli_share_a_name():
    def flash(t_s, value, lasting_s):
        on = Event(t_s, 0, "stimulus", "Channel", value)
        return on, dataclasses.replace(on, t_s=t_s + lasting_s, ends=True)

    events = (
        *flash(1, "Blue", 1),
        *flash(5, "Red", 1),
        *flash(9, "Red", 5),
        *flash(20, "Blue", 1.02),
    )
    assert event_names([Record(events=events), FLASH]) == [
        ["Channel Blue", "Channel Red for 1 s", "Channel Red for 5 s", "Channel Blue"],
        ["LED"],
    ]


def test_wcon_says_where_the_head_is_in_doubt(tmp_path):
    doubt = UncertainHead(1, 1, 2, 0.1, 0, 0, 0.5)
    true_results(ONE_OF_TWO, np.arange(5) / 10, uncertain_heads=(doubt,)).save(tmp_path)
    records = json.loads((tmp_path / "tracks.wcon").read_bytes())["data"]
    assert ["".join(record["head"]) for record in records] == ["LLLLL", "L??LL"]
