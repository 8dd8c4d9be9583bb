"""A command's options, given one by one in Python, do what they do on the command line."""

import pytest

import gapless
from support.batch import SLOW


def test_they_reach_the_simulator_and_the_solver(tmp_path):
    raw = tmp_path / "raw"
    gapless.simulate(raw, specimen="empty", instrument=SLOW, frames=2, fps=4, strain="N2", note="x")
    field = gapless.reconstruct(raw, tmp_path / "field", background="none", l1=2, tv=None)
    assert field.times_s.tolist() == [0, 0.25]
    assert field.record.notes == {"strain": "N2", "text": "x"}
    assert field.settings["solver"] == gapless.SolverSettings(l1=2).model_dump()


def test_an_option_is_refused_beside_the_settings_that_hold_it_and_if_misspelt(tmp_path):
    with pytest.raises(gapless.GaplessError, match="settings holds l1 too"):
        gapless.analyze("raw", tmp_path, settings=gapless.SolverSettings(tv=2), l1=2)
    with pytest.raises(TypeError, match="l_1"):
        gapless.analyze("raw", tmp_path, l_1=2)


def test_a_bad_option_is_refused_before_any_plate_fails_for_it(tmp_path):
    with pytest.raises(gapless.GaplessError, match="l1 is -1"):
        gapless.analyze_plates(tmp_path, tmp_path / "results", l1=-1)
